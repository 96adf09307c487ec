"""Every load type in PostgreSQL, DuckDB and SQLite, read back by each one's own client."""

import sqlite3
from contextlib import closing
from datetime import UTC, date, datetime, time
from decimal import Decimal

import adbc_driver_duckdb
import adbc_driver_sqlite
import duckdb
import pyarrow as pa
import pytest
from project import contract, database_sink, database_source, file_sink, query, source, table_sink

DRIVERS = {"duckdb": adbc_driver_duckdb.driver_path(), "sqlite": adbc_driver_sqlite._driver_path()}


class Database:
    def __init__(self, project, config, execute):
        self.project, self.config, self.execute = project, config, execute

    def load(self, rows, *flags, table="t", status=0, **config):
        self.project.write("in.parquet", rows)
        self.project.define(source("in.parquet"), database_sink(self.config, table=table, **config))
        return self.project.run(*flags, status=status)

    def read(self, *flags, **config):
        self.project.define(database_source(self.config, **config), file_sink("input"))
        self.project.run(*flags)
        return self.project.rows()


def in_file(project, system):
    def execute(sql):
        with closing({"duckdb": duckdb, "sqlite": sqlite3}[system].connect(project / "data.db")) as connection:
            rows = connection.execute(sql).fetchall()
            connection.commit()
            return rows

    return Database(project, {"driver": DRIVERS[system], "options": {"path": "data.db"}}, execute)


@pytest.fixture(params=["postgres", "duckdb", "sqlite"])
def db(request, project):
    if request.param != "postgres":
        return in_file(project, request.param)
    server = request.getfixturevalue("pg")
    return Database(project, {"url": server.url}, server.execute)


def rows(*triples):
    return [{"id": key, "day": day, "v": value} for key, day, value in triples]


def test_load_types(db):
    def after(*triples, **config):
        db.load(rows(*triples), **config)
        return db.execute("select id, day, v from t order by id")

    assert after((1, "a", "x"), (2, None, "y")) == [(1, "a", "x"), (2, None, "y")]
    assert after((3, "b", "z"), load_type="append") == [(1, "a", "x"), (2, None, "y"), (3, "b", "z")]
    by_day = {"load_type": "partition_overwrite", "partition_columns": ["day"]}
    assert after((4, None, "n"), (5, "b", "m"), **by_day) == [(1, "a", "x"), (4, None, "n"), (5, "b", "m")]
    merge = {"load_type": "merge", "merge_keys": ["id"], "delete_when": "source.v = 'gone'"}
    merged = after((1, "c", None), (4, "", "gone"), (6, "d", "new"), (7, "", "gone"), **merge)
    assert merged == [(1, "c", None), (5, "b", "m"), (6, "d", "new")]
    assert "exists already" in db.load(rows((9, "a", "x")), load_type="error_if_exists", status=1).err
    assert "repeated `merge_keys`" in db.load(rows((1, "a", "x"), (1, "b", "y")), status=1, **merge).err
    assert after((8, "e", "only"), load_type="full_dump") == [(8, "e", "only")]


def test_a_dimension_keeps_its_history(db):
    scd2 = {"load_type": "scd2", "merge_keys": ["id"]}
    db.load(rows((1, "a", None), (2, "a", "x")), "--date", "2024-01-01", **scd2)
    db.load(rows((1, "a", None), (2, "a", None), (3, "b", "y")), "--date", "2024-02-01", **scd2)
    found = db.execute("select id, v, effective_start_date, effective_end_date, is_current from t order by 1, 3")
    assert [(key, v, str(start), str(end), bool(current)) for key, v, start, end, current in found] == [
        (1, None, "2024-01-01", "9999-12-31", True),
        (2, "x", "2024-01-01", "2024-02-01", False),
        (2, None, "2024-02-01", "9999-12-31", True),
        (3, "y", "2024-02-01", "9999-12-31", True),
    ]


def test_values_come_back_as_they_went(db):
    values = {
        "flag": [None, True],
        "n": [None, -(2**63)],
        "x": [None, 0.1 + 0.2],
        "text": [None, 'it\'s \\ "é"\n'],
        "bytes": [None, b"\0\xff"],
        "money": pa.array([None, Decimal("1234567890123456789012345678.0000000001")], pa.decimal128(38, 10)),
        "day": [None, date(1969, 12, 31)],
        "clock": [None, time(23, 59, 59, 999999)],
        "at": [None, datetime(2024, 3, 31, 1, 30, 0, 1, UTC)],
        "wall": [None, datetime(2024, 3, 31, 2, 30)],
    }
    table = pa.concat_tables([pa.table(values).take([0] * 2000), pa.table(values)])
    db.load(table)
    db.load(table, load_type="append")
    assert db.read(table="t") == table.to_pylist() * 2


def test_names_and_values_are_never_sql(db):
    name = "x\"; drop table t; --'`]"
    db.load(rows((1, "a", "x")))
    for _ in range(2):
        db.load([{name: name, "select": 1}], table="a'; drop table t", load_type="merge", merge_keys=[name])
    assert db.read(table="a'; drop table t") == [{name: name, "select": 1}]
    assert db.execute("select count(*) from t") == [(1,)]


def test_a_failed_load_leaves_the_table_as_it_was(db):
    db.execute("create table t (id bigint not null, price decimal(5, 2))")
    db.load([{"ID": 1, "price": 12.5}])
    assert "null" in db.load([{"id": 2, "price": 1.0}, {"id": None, "price": 1.0}], status=1).err.lower()
    assert 'column `price`, row 1: "1.005"' in db.load([{"id": 2, "price": 1.005}], status=1).err
    assert "set `merge_schema: true`" in db.load([{"id": 2, "extra": "x"}], status=2).err
    assert "another type" in db.load([{"id": date(2024, 1, 1)}], status=2).err
    db.load([{"id": 2, "extra": "x"}], load_type="append", merge_schema=True)
    assert db.execute("select * from t order by id") == [(1, 12.5, None), (2, None, "x")]


def test_reading_by_query_and_by_date(db):
    at = [datetime(2024, 1, 14, 23, 59, tzinfo=UTC), datetime(2024, 1, 15, tzinfo=UTC)]
    db.load([{"id": n, "at": at[n], "data_date": date(2024, 1, 15 + n)} for n in range(2)])
    assert db.read(query="select id + 1 as next from t where id = 1; ") == [{"next": 2}]
    assert [row["id"] for row in db.read("--date", "2024-01-15", table="t")] == [0]
    assert [row["id"] for row in db.read("--date", "2024-01-15", table="t", date_column="at")] == [1]
    for wrong, words in [({"table": "none"}, "no table"), ({"query": "select 1; drop table t"}, "one query")]:
        db.project.define(database_source(db.config, **wrong), file_sink("input"))
        assert words in db.project.run(status=2).err


def test_a_cursor_reads_each_row_once(db):
    def follow(*flags):
        parts = database_source(db.config, table="t", cursor_column="id"), table_sink("input", load_type="append")
        db.project.define(*parts)
        db.project.run(*flags)
        return db.project.report("input")["rows_out"], len(db.project.table())

    db.load(rows((1, "a", "x"), (None, "a", "y"), (2, "a", "z")))
    assert [follow(), follow()] == [(3, 3), (0, 3)]
    db.load(rows((3, "b", "x")), load_type="append")
    assert [follow(), follow("--full-refresh")] == [(1, 4), (4, 4)]


def test_duckdb_keeps_nested_values_and_validation_makes_no_file(project):
    db, nested = in_file(project, "duckdb"), [{"list": [1, None], "record": {"a b": [{"c": "x"}]}}]
    project.write("in.parquet", nested)
    project.define(source("in.parquet"), database_sink(db.config, table="s.t"))
    project.host("validate", "pipeline.conf")
    assert not (project / "data.db").exists()
    project.run()
    project.define(database_source(db.config, table="s.t"), database_sink(db.config, table="copy"))
    project.run()
    assert db.read(table="copy") == nested


def test_sqlite_values_of_another_type_are_not_misread(project):
    db = in_file(project, "sqlite")
    db.execute(
        "create table t as with n(i) as (select 1 union all select i + 1 from n limit 3000) select i + 0 x from n"
    )
    db.execute("insert into t values (1.5)")
    project.define(database_source(db.config, table="t"), file_sink("input"))
    assert "mismatch" in project.run(status=1).err


def test_a_tenant_gets_only_the_listed_driver_and_options(project):
    db = in_file(project, "duckdb")
    db.load(rows((1, "a", "x")))
    project.write("other.csv", "a\n1\n")
    allowed = f'drivers: [{{driver: "{DRIVERS["duckdb"]}", options.path: "data*"}}]'
    project.write(
        "policy.conf", f'tenant: acme, allow {{modules: ["builtin:*"], read: ["."], write: ["."], {allowed}}}'
    )
    assert db.read("--policy", "policy.conf", table="t") == rows((1, "a", "x"))
    for config, words in [
        ({"driver": DRIVERS["sqlite"], "table": "t"}, "allow.drivers"),
        ({"options": {"path": "data.db", "threads": 1}, "table": "t"}, "allow.drivers"),
        ({"dialect": "sqlite", "table": "t"}, "its own choosing"),
        ({"query": f"select * from '{project / 'other.csv'}'"}, "disabled"),
    ]:
        project.define(database_source(db.config | config), file_sink("input"))
        assert words in project.run("--policy", "policy.conf", status=2).err


def test_a_double_column_takes_money_times_a_literal(db):
    db.load([{"v": 0.5}])
    db.project.write("in.parquet", [{"net": Decimal("1.19")}])
    save = database_sink(db.config, on="step", table="t", load_type="append")
    db.project.define(source("in.parquet"), query("SELECT net * 1.19 AS v FROM input"), save)
    db.project.run()
    assert db.execute("select v from t order by v") == [(0.5,), (1.4161,)]


@pytest.mark.parametrize(
    ("system", "column", "kept", "changed"),
    [
        ("sqlite", "decimal(20,4)", Decimal("12345678901.2500"), Decimal("1234567890123456.7891")),
        ("sqlite", "numeric", "0.5", "007"),
        ("sqlite", "real", float("inf"), float("nan")),
        ("sqlite", "real", 2**53 // 1024, 2**53 + 1),
        ("duckdb", "float", 0.1, 0.123456789012),
        ("duckdb", "double", Decimal("0.25"), Decimal("1234567890123456.7891")),
        ("duckdb", "timestamp_ms", datetime(2024, 1, 1, 0, 0, 0, 123000), datetime(2024, 1, 1, 0, 0, 0, 123400)),
        ("duckdb", "timestamp_s", datetime(2024, 1, 1, 0, 0, 1), datetime(2024, 1, 1, 0, 0, 0, 500000)),
        ("duckdb", "uhugeint", str(2**128 - 1)[:38], "1.5"),
    ],
)
def test_a_value_arrives_unchanged_or_is_refused_by_name(project, system, column, kept, changed):
    db = in_file(project, system)
    db.execute(f"create table t (v {column})")
    db.load([{"v": kept}])
    assert "column `v`, row 1" in db.load([{"v": changed}], status=1).err
    [(stored,)] = db.execute("select v from t")
    assert stored == kept or float(stored) == pytest.approx(float(kept))


def test_duckdbs_odd_types_are_copied_whole(project):
    db = in_file(project, "duckdb")
    values = "'10:00:00+02'::timetz a, '101'::bit b, {x: ['1'::bit]} c, '123'::bignum d, 5::hugeint e, 7::uhugeint f"
    db.execute(f"create table a as select {values}; create table t as from a limit 0")
    assert db.read(table="a") == [{"a": "10:00:00+02", "b": "101", "c": {"x": ["1"]}, "d": "123", "e": 5, "f": 7}]
    project.define(database_source(db.config, table="a"), database_sink(db.config, table="t"))
    project.run()
    assert db.execute("select columns(*)::text from t") == db.execute("select columns(*)::text from a")

    greatest = database_source(db.config, query=f"select {2**128 - 1}::uhugeint as v")
    project.define(greatest, file_sink("input"))
    assert "column `v`" in project.run(status=1).err
    project.define(greatest | {"output_schema": contract(v="string")}, file_sink("input"))
    project.run()
    assert project.rows() == [{"v": str(2**128 - 1)}]


@pytest.mark.parametrize("spelled", ["2024-01-01 10:00:00", "2024-01-01T10:00:00.000", "2024-01-01 11:00+01:00"])
@pytest.mark.parametrize("load_type", ["merge", "partition_overwrite"])
def test_sqlite_finds_a_datetime_in_any_spelling(project, spelled, load_type):
    db = in_file(project, "sqlite")
    db.execute("create table t (at datetime primary key, v integer)")
    db.execute(f"insert into t values ('{spelled}', 1), ('2024-01-01{spelled[10]}10:00:00.0001', 1)")
    key = {"merge_keys" if load_type == "merge" else "partition_columns": ["at"]}
    db.load([{"at": datetime(2024, 1, day, 10), "v": 2} for day in (1, 2)], load_type=load_type, **key)
    assert db.execute("select at from t where v = 2 order by 1") == [(spelled,), (f"2024-01-02{spelled[10]}10:00:00",)]
    assert db.execute("select count(*) from t") == [(3,)]


def test_sqlite_reads_late_values_and_all_digits(project):
    db = in_file(project, "sqlite")
    db.execute("create table t (a, b, c numeric)")
    db.execute("insert into t values " + "(null, null, 0.1), " * 1500 + "('x', 0.5, 0.1 + 0.2)")
    assert db.read(query="select a, b from t")[-1] == {"a": "x", "b": 0.5}
    found = db.read(table="t")
    assert (found[0]["c"], float(found[-1]["c"])) == ("0.1", 0.1 + 0.2)


def test_no_collation_hides_a_change_from_a_dimension(db):
    if "url" in db.config:
        db.execute("create extension citext")
    text = "citext" if "url" in db.config else "text collate nocase"
    dates = "effective_start_date date, effective_end_date date, is_current boolean"
    db.execute(f"create table t (id bigint, v {text}, {dates})")
    for name in ("smith", "Smith", "Smith"):
        db.load([{"id": 1, "v": name}], load_type="scd2", merge_keys=["id"])
    assert sorted(db.execute("select v from t")) == [("Smith",), ("smith",)]


def test_a_merge_on_an_identity_key(project, pg):
    db = Database(project, {"url": pg.url}, pg.execute)
    db.execute("create table t (id bigint generated always as identity primary key, v text)")
    db.execute("insert into t (v) values ('old')")
    db.load([{"id": 1, "v": "new"}, {"id": 2, "v": "new"}], load_type="merge", merge_keys=["id"])
    db.execute("insert into t (v) values ('own')")
    assert db.execute("select id, v from t order by id") == [(1, "new"), (2, "new"), (3, "own")]


def test_a_decimal_without_a_fraction_is_a_cursor(db):
    db.execute("create table t (id decimal(38,0))")
    followed = database_source(db.config, table="t", cursor_column="id")
    db.project.define(followed, table_sink("input", load_type="append"))
    for number in (9, 10):
        db.execute(f"insert into t values ({number})")
        db.project.run()
    assert sorted(row["id"] for row in db.project.table()) == [9, 10]


def test_ids_that_started_over_and_passed_the_cursor_are_noticed(db):
    db.execute("create table t (id bigint, v text)")
    followed = database_source(db.config, table="t", cursor_column="id")
    db.project.define(followed, table_sink("input", load_type="append"))
    db.execute("insert into t values (1, 'a'), (2, 'a')")
    db.project.run()
    db.execute("update t set v = 'b' where id = 2")
    db.execute("insert into t values (3, 'a')")
    assert "--full-refresh" not in db.project.run().err
    db.execute("drop table t")
    db.execute("create table t (id bigint, v text)")
    db.execute("insert into t values (1, 'c'), (2, 'c'), (3, 'c'), (4, 'c')")
    assert "--full-refresh" in db.project.run(status=1 if "url" in db.config else 0).err
