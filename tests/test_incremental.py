"""After any history of the sources, an incremental target equals a full recomputation."""

import random
from datetime import UTC, date, datetime

import duckdb
import pyarrow as pa
import pytest
from delta_log import Log, field, mapped
from deltalake import DeltaTable, write_deltalake
from project import delta, in_any_order, query, source, table_sink, table_source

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


def follow(project, sql, *flags, status=0, name="test", table="raw.a", **config):
    load = config or {"load_type": "merge", "merge_keys": ["id"]}
    project.define(table_source(table, "a", incremental=True), query(sql, on=()), table_sink(**load), name=name)
    return project.run(*flags, status=status).err


def put(project, rows, mode="append", table="raw/a", **options):
    path = project / "warehouse" / table
    write_deltalake(path, pa.Table.from_pylist(rows), mode=mode, configuration=FEED, **options)
    return DeltaTable(path)


def test_a_source_may_be_partitioned_anew(project):
    for rows, by in (([{"id": 1, "v": 0}, {"id": 2, "v": 0}], ["id"]), ([{"id": 2, "v": 1}], None)):
        project.write("in.parquet", rows)
        project.define(source("in.parquet"), table_sink("input", "raw.a", partition_columns=by or [], change_feed=True))
        project.run()
        assert "warning" not in follow(project, "SELECT * FROM a") and project.table() == rows


def test_a_column_that_is_renamed_into_place_is_noticed(project):
    log, settings = Log(project / "warehouse/raw/a"), {"delta.columnMapping.mode": "name"} | FEED
    add = log.file("a.parquet", [{"col-1": 1, "col-2": 10, "col-3": 20}])
    log.create(mapped("id", 1), mapped("v", 2), mapped("w", 3), versions=(2, 5), settings=settings, add=add)
    follow(project, "SELECT id, v FROM a")
    log.alter([*log.fields(), mapped("new", 4)])
    assert "warning" not in follow(project, "SELECT id, v FROM a")
    log.alter([mapped("id", 1), mapped("v", 3)])
    assert "renamed" in follow(project, "SELECT id, v FROM a") and project.table() == [{"id": 1, "v": 20}]


@pytest.mark.parametrize("value", ["now()", "max(now()) FILTER (WHERE id > 0)", "(SELECT now())", "'{{ ds }}'"])
def test_a_merge_of_what_depends_on_the_time_is_computed_again(project, value):
    for number in (1, 2):
        put(project, [{"id": number}])
        follow(project, f"SELECT id, {value} AS t FROM a GROUP BY id", "--date", f"2024-01-0{number}")
    assert len({row["t"] for row in project.table()}) == 1 and len(project.table()) == 2


def test_an_append_may_only_stamp_its_rows_with_the_time(project):
    put(project, [{"id": 1, "due": datetime(2024, 1, 1, tzinfo=UTC)}])
    assert "on the time" in follow(project, "SELECT due < now() AS late FROM a", status=2, load_type="append")
    follow(project, "SELECT id, now() AS loaded_at FROM a", load_type="append")
    assert len(project.table()) == 1


def test_a_computed_key_that_repeats_stops_the_load(project):
    sql = "SELECT lower(name) AS id, name FROM a"
    put(project, [{"name": "ann"}])
    follow(project, sql)
    table = put(project, [{"name": "Ann"}])
    assert 'repeated `merge_keys`: a changed row has id = "ann"' in follow(project, sql, status=1)
    table.delete("name = 'ann'")
    follow(project, sql)
    assert project.table() == [{"id": "ann", "name": "Ann"}]


def test_a_dimension_closes_the_keys_that_vanish_and_only_once(project):
    config, table = {"load_type": "scd2", "merge_keys": ["id"]}, put(project, [{"id": 1}, {"id": 2}])
    follow(project, "SELECT * FROM a", "--date", "2024-01-01", **config)
    table.delete("id = 1")
    follow(project, "SELECT * FROM a", "--date", "2024-02-01", **config)
    follow(project, "SELECT * FROM a", "--date", "2024-03-01", "--full-refresh", **config)
    ends = [(row["id"], row["effective_end_date"], row["is_current"]) for row in project.table()]
    assert ends == [(1, date(2024, 2, 1), False), (2, date(9999, 12, 31), True)]


def test_two_pipelines_that_share_a_target_delete_only_their_own_rows(project):
    ours = put(project, [{"id": 1}, {"id": 2}, {"id": 3}])
    put(project, [{"id": 9}], table="raw/b")
    follow(project, "SELECT * FROM a")
    follow(project, "SELECT * FROM a", name="other", table="raw.b")
    ours.delete("id = 1")
    follow(project, "SELECT * FROM a WHERE id <> 2")
    follow(project, "SELECT id FROM a", name="other", table="raw.b")
    assert project.table() == [{"id": 3}, {"id": 9}]
    assert "Others may write" in follow(project, "SELECT * FROM a", table="raw.b", status=1)
    assert project.table() == [{"id": 3}, {"id": 9}]


def test_a_watermark_that_has_expired_is_noticed(project):
    log = Log(project / "warehouse/db/target")
    log.create(field("id"), settings={"delta.setTransactionRetentionDuration": "interval 1 millisecond"})
    for number in (1, 2):
        put(project, [{"id": number}])
        follow(project, "SELECT * FROM a", load_type="append")
    assert project.table() == [{"id": 1}, {"id": 2}] and all(mark["lastUpdated"] for mark in log.actions("txn"))
    put(project, [{"id": 3}], table="db/target").create_checkpoint()
    for entry in log.entries()[:-1]:
        entry.unlink()
    assert "expire" in follow(project, "SELECT * FROM a", load_type="append", status=1)


def test_followed_files_are_not_lost_to_a_restore(project):
    arriving = source("in")
    arriving["config"]["incremental"] = True
    project.define(arriving, table_sink("input", load_type="append"))
    for number in (1, 2):
        project.write(f"in/{number}.parquet", [{"id": number}])
        project.run()
    project.host("table", "restore", "db.target", "--version", 0)
    assert "restored" in project.run(status=1).err
    project.run("--full-refresh")
    project.run()
    assert project.table() == [{"id": 1}, {"id": 2}]
