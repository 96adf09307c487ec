"""Airlock and another tool take turns at one table. After each turn, both read what a plain model has.

`AIRLOCK_TEST_MINUTES=15` goes on with more seeds for that long, and `AIRLOCK_TEST_SEED` sets the first.
"""

import os
import time
from datetime import date, timedelta
from itertools import count

import pytest
from model import HISTORY, PARTITION_COLUMNS, Model, comparable
from peers import DeltaPeer, IcebergPeer, MappedDeltaPeer
from project import Project, file_sink, query, source, table_sink, table_source

KINDS = ["delta", "delta with column mapping", "iceberg 1", "iceberg 2"]
SECONDS = float(os.environ.get("AIRLOCK_TEST_MINUTES", 0)) * 60
TURNS = 14
FILTERS = 4


class History:
    def __init__(self, project, kind, seed, place=None, options=None):
        self.project, self.model, self.turns = project, Model(seed), [f"seed {seed}"]
        place, options = place or f"file://{project / 'warehouse'}", options or {}
        catalog = project / "iceberg.db"
        self.root = {
            "catalog": {"warehouse": place, "storage_options": options, "iceberg": {"uri": f"sqlite:///{catalog}"}}
        }
        if kind.startswith("iceberg"):
            self.peer = IcebergPeer(place, options, catalog, kind[-1])
        else:
            self.peer = (DeltaPeer if kind == "delta" else MappedDeltaPeer)(place, options)
        self.is_delta = self.peer.table_type == "delta"
        self.model.rows = self.model.new_rows()
        self.peer.create(self.model, self.model.rows)

    def load(self, rows, *flags, status=0, **config):
        self.project.write("in.parquet", rows)
        sink = table_sink("input", table_type=self.peer.table_type, **config)
        self.project.define(source("in.parquet"), sink, **self.root)
        self.project.run(*flags, status=status)

    def upkeep(self, command, *flags):
        self.project.host("table", command, "db.target", "--pipeline", "pipeline.conf", *flags)

    def append(self, model):
        if model.chance.random() < 0.3:
            model.add_column()
        rows = model.new_rows()
        self.load(model.arrow(rows), load_type="append", merge_schema=True)
        model.rows += rows

    def overwrite(self, model):
        model.partitions = model.chance.sample(PARTITION_COLUMNS, model.chance.randrange(3))
        model.rows = model.new_rows()
        self.load(model.arrow(model.rows), partition_columns=model.partitions)

    def error_if_exists(self, model):
        self.load(model.arrow(model.new_rows()), load_type="error_if_exists", status=1)

    def partition_overwrite(self, model):
        # An Iceberg table may keep a function of `at`, for which the load is refused.
        if not model.partitions or ("at" in model.partitions and not self.is_delta):
            return self.overwrite(model)
        rows = model.new_rows(known_ids=2)
        self.load(model.arrow(rows), load_type="partition_overwrite", partition_columns=model.partitions)
        arrived = [[row[name] for name in model.partitions] for row in rows]
        model.delete(lambda row: [row[name] for name in model.partitions] in arrived)
        model.rows += rows

    def merge(self, model):
        rows = {row["id"]: row for row in model.new_rows(known_ids=4)}
        self.load(
            model.arrow(list(rows.values())), load_type="merge", merge_keys=["id"], delete_when="source.id % 5 = 0"
        )
        known = {row["id"] for row in model.rows}
        model.rows = [rows.get(row["id"], row) for row in model.rows] + [r for n, r in rows.items() if n not in known]
        model.delete(lambda row: row["id"] in rows and row["id"] % 5 == 0)

    def scd2(self, model):
        model.day += timedelta(1)
        model.add_columns(HISTORY)
        rows = model.new_rows(known_ids=3)
        config = {"load_type": "scd2", "merge_keys": ["id"], "merge_schema": True}
        self.load(model.arrow(rows).drop_columns(list(HISTORY)), "--date", model.day, **config)
        closed = {"effective_end_date": model.day, "is_current": False}
        opened = {"effective_start_date": model.day, "effective_end_date": date(9999, 12, 31), "is_current": True}
        # Random rows of so many columns all differ from those that they follow.
        ids = {row["id"] for row in rows}
        model.rows = [row | closed if row["id"] in ids and row["is_current"] else row for row in model.rows]
        model.rows += [row | opened for row in rows]

    def optimize(self, model):
        self.upkeep("optimize", *model.chance.choice([[], ["--zorder-by", "id"]]))

    def vacuum(self, model):
        self.upkeep("vacuum", "--retain", "0s", "--force")
        model.versions.clear()

    def restore(self, model):
        if (version := model.restore(self.peer.table().version())) is not None:
            self.upkeep("restore", "--version", version)

    def check(self):
        model = self.model
        conditions = [model.condition() for _ in range(FILTERS)]
        parts = [f"SELECT {n} AS filter, * FROM input WHERE {each.sql()}" for n, each in enumerate(conditions)]
        sql = " UNION ALL ".join([*parts, "SELECT -1 AS filter, * FROM input"])
        read = table_source("db.target", table_type=self.peer.table_type)
        self.project.define(read, query(sql), file_sink(), **self.root)
        self.project.run()
        ours = {number: [] for number in range(-1, FILTERS)}
        for row in self.project.rows():
            ours[row.pop("filter")].append(row)
        assert comparable(ours[-1]) == comparable(model.rows), self.turns
        assert comparable(self.peer.read()) == comparable(model.rows), self.turns
        for number, condition in enumerate(conditions):
            wanted = comparable(filter(condition.holds, model.rows))
            assert comparable(ours[number]) == wanted, (self.turns, condition)
            # The peers each have their own idea of NaN.
            if condition.column != "x":
                assert comparable(self.peer.read(condition)) == wanted, (self.turns, condition)
        if self.is_delta:
            model.remember(self.peer.table().version())

    def play(self, turns):
        loads = [self.append, self.overwrite, self.error_if_exists, self.partition_overwrite, self.merge, self.scd2]
        upkeep = [self.optimize, self.vacuum, self.restore] if self.is_delta else []
        changes = [*loads, self.merge, *upkeep, *self.peer.changes()]
        self.check()
        for _ in range(turns):
            change = self.model.chance.choice(changes)
            self.turns.append(change.__qualname__)
            try:
                change(self.model)
            except Exception as error:
                error.add_note(str(self.turns))
                raise
            self.check()


@pytest.mark.timeout(0)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.timeout(SECONDS + 900)
def test_random_histories(tmp_path, kind):
    deadline = time.monotonic() + SECONDS / len(KINDS)
    first = int(os.environ.get("AIRLOCK_TEST_SEED", 0))
    for seed in count(first):
        (folder := tmp_path / str(seed)).mkdir()
        History(Project(folder), kind, seed).play(TURNS)
        if seed > first and time.monotonic() > deadline:
            print(f"{kind}: seeds {first} to {seed}")
            break
