"""After any history of the sources, an incremental target equals a full recomputation."""

import random

import duckdb
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from project import delta, in_any_order, query, table_sink, table_source

FEED = {"delta.enableChangeDataFeed": "true"}
QUERIES = {
    "filter": ("SELECT id, k, v FROM a WHERE v % 3 <> 0", "id"),
    "aggregate": ("SELECT k, count(*) AS n, max(v) AS most FROM a GROUP BY k HAVING count(*) > 1", "k"),
    "join": ("SELECT a.k, count(b.id) AS n, min(a.v + b.v) AS least FROM a LEFT JOIN b ON a.k = b.k GROUP BY a.k", "k"),
}


class History:
    def __init__(self, folder, seed):
        self.folder, self.chance, self.next_id = folder, random.Random(seed), 0

    def rows(self, count):
        self.next_id += count
        numbers = {name: [self.chance.randrange(6) for _ in range(count)] for name in "kv"}
        return pa.table({"id": range(self.next_id - count, self.next_id)} | numbers)

    def create(self, name):
        write_deltalake(self.folder / name, self.rows(12), configuration=FEED)

    def change(self):
        path, pick = self.folder / self.chance.choice("ab"), self.chance.randrange
        table = DeltaTable(path)
        changes = [
            lambda: write_deltalake(path, self.rows(3), mode="append"),
            lambda: table.update({"v": "v + 1"}, predicate=f"id % 4 = {pick(4)}"),
            lambda: table.update({"k": str(pick(8))}, predicate=f"id % 5 = {pick(5)}"),
            lambda: table.update({"id": "id + 1000"}, predicate=f"id = {pick(self.next_id)}"),
            lambda: table.delete(f"k = {pick(6)}"),
            lambda: write_deltalake(path, self.rows(8), mode="overwrite"),
            lambda: table.optimize.compact(),
        ]
        self.chance.choice(changes)()


def define(project, sql, key):
    keys = {"keys": [key]} if " b " in sql else {}
    inputs = [table_source(f"raw.{name}", name, incremental=True, **keys) for name in "ab" if f" {name} " in sql]
    project.define(*inputs, query(sql, on=()), table_sink(load_type="merge", merge_keys=[key]))


def recomputed(project, sql):
    duck = duckdb.connect()
    for name in "ab":
        duck.register(name, delta(project / f"warehouse/raw/{name}"))
    return in_any_order(duck.sql(sql).to_arrow_table().to_pylist())


def started(project, name, seed=0):
    history = History(project / "warehouse/raw", seed)
    for table in "ab":
        history.create(table)
    define(project, *QUERIES[name])
    return history


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", QUERIES)
def test_the_target_equals_a_full_recomputation(project, name, seed):
    history = started(project, name, seed)
    for _ in range(8):
        project.run()
        assert project.table() == recomputed(project, QUERIES[name][0])
        for _ in range(history.chance.randrange(4)):
            history.change()


def test_with_no_change_nothing_is_committed(project):
    started(project, "join")
    for _ in range(2):
        project.run()
    assert DeltaTable(project / "warehouse/db/target").version() == 0


@pytest.mark.parametrize("event", ["recreated", "vacuumed", "feed turned off"])
def test_lost_history_falls_back_to_a_snapshot(project, event):
    history, path = started(project, "filter"), project / "warehouse/raw/a"
    project.run()
    if event == "recreated":
        path.rename(path.with_name("old"))
        history.create("a")
    if event == "feed turned off":
        DeltaTable(path).alter.set_table_properties({"delta.enableChangeDataFeed": "false"})
    DeltaTable(path).delete("id % 2 = 0")
    if event == "vacuumed":
        for file in (path / "_change_data").iterdir():
            file.unlink()
    assert "warning" in project.run().err
    assert project.table() == recomputed(project, QUERIES["filter"][0])


@pytest.mark.parametrize("sql", ["SELECT max(id) AS id FROM a ", "SELECT id, rank() OVER (ORDER BY v) AS r FROM a "])
def test_what_cannot_keep_the_rule_is_refused(project, sql):
    started(project, "filter")
    define(project, sql, "id")
    assert "incrementally" in project.run(status=2).err


def test_an_append_cannot_follow_a_delete(project):
    started(project, "filter")
    project.define(table_source("raw.a", incremental=True), table_sink("input", load_type="append"))
    project.run()
    DeltaTable(project / "warehouse/raw/a").delete("id < 3")
    assert "--full-refresh" in project.run(status=(1, 2)).err
    project.run("--full-refresh")
    assert project.table() == project.table("raw.a")
