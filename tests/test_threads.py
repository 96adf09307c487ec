"""A run gives the same rows, in the same order, and the same error on any number of threads."""

import hmac
import json

import duckdb
import pyarrow as pa
import pyarrow.csv as csv
import pyarrow.parquet as pq
import pytest
from project import contract, file_sink, in_any_order, query, source, table_sink, table_source, transform

pytestmark = pytest.mark.parametrize("threads", [1, 2, 64])

FILES, GROUPS, GROUP_ROWS = 5, 4, 3_000
COUNT = FILES * GROUPS * GROUP_ROWS
HASH = {"key": "k", "columns": [{"name": "word", "method": "hash"}]}


def numbered(start, count):
    ids = range(start, start + count)
    return pa.table({"id": ids, "key": [n * 7919 % 1_000 for n in ids], "word": [f"w{n % 97}" for n in ids]})


ALL = numbered(0, COUNT)


def spread(project, extension="parquet"):
    (project / "in").mkdir()
    for number in range(FILES):
        rows = ALL.slice(number * GROUPS * GROUP_ROWS, GROUPS * GROUP_ROWS)
        path = project / f"in/{number}.{extension}"
        if extension == "parquet":
            pq.write_table(rows, path, GROUP_ROWS)
        elif extension == "csv":
            csv.write_csv(rows, path)
        elif extension == "jsonl":
            path.write_text("".join(json.dumps(row) + "\n" for row in rows.to_pylist()))
        else:
            project.write(path, pa.Table.from_batches(rows.to_batches(GROUP_ROWS)))


def in_duckdb(sql):
    connection = duckdb.connect()
    connection.register("input", ALL)
    return connection.sql(sql).to_arrow_table().to_pylist()


@pytest.mark.parametrize("extension", ["parquet", "csv", "jsonl", "arrow"])
def test_a_file_keeps_the_order_of_its_input(project, threads, extension):
    spread(project, extension)
    masked = transform("std:mask", HASH, "masked", quality_checks=[{"type": "not_null", "column": "id"}])
    project.define(source("in"), masked, query("SELECT id, word FROM masked WHERE id % 3 = 0", on=()), file_sink())
    project.run("--threads", threads)
    hashes = [hmac.new(b"k", f"w{n}".encode(), "sha256").hexdigest() for n in range(97)]
    assert project.rows() == [{"id": n, "word": hashes[n % 97]} for n in range(0, COUNT, 3)]
    counts = [(each["rows_in"], each["rows_out"]) for each in project.report()["components"]]
    assert counts == [(COUNT, COUNT), (COUNT, COUNT), (COUNT, COUNT // 3), (COUNT // 3, COUNT // 3)]


@pytest.mark.parametrize(
    ("first", "second", "wanted"),
    [
        ("FROM input ORDER BY key, id DESC", "SELECT id FROM a WHERE id % 2 = 0", "ORDER BY key, id DESC"),
        ("FROM input WHERE id % 2 = 0", "SELECT id FROM a LIMIT 9000 OFFSET 100", "ORDER BY id LIMIT 9000 OFFSET 100"),
        ("FROM input WHERE id % 2 = 0", "SELECT unnest([id]) AS id FROM a", "ORDER BY id"),
        ("FROM input WHERE id % 2 = 0", "SELECT 2 * row_number() OVER () - 2 AS id FROM a", "ORDER BY id"),
        (
            "FROM input WHERE id % 2 = 0",
            "SELECT id FROM a WHERE key < 500 UNION ALL SELECT id FROM a WHERE key >= 500",
            "ORDER BY key >= 500, id",
        ),
    ],
    ids=["sorted", "limited", "unnested", "numbered", "united"],
)
def test_order_lasts_from_one_query_to_the_next(project, threads, first, second, wanted):
    spread(project)
    project.define(source("in"), query(f"SELECT * {first}", "a"), query(second, on=()), file_sink())
    project.run("--threads", threads)
    assert project.rows() == in_duckdb(f"SELECT id FROM input WHERE id % 2 = 0 {wanted}")


@pytest.mark.parametrize("form", ["delta", "iceberg"])
def test_a_table_is_read_in_the_order_in_which_it_was_written(project, threads, form):
    spread(project)
    for number in range(FILES):
        project.define(source(f"in/{number}.parquet"), table_sink("input", load_type="append", table_type=form))
        project.run("--threads", threads)
    project.define(table_source("db.target", table_type=form), file_sink("input"))
    project.run("--threads", threads)
    assert pq.read_table(project / "out.parquet")["id"].to_pylist() == list(range(COUNT))


def test_a_partitioned_table_gets_every_row(project, threads):
    spread(project)
    project.define(source("in"), table_sink("input", partition_columns=["word"]))
    project.run("--threads", threads, "--memory", "128MiB")
    assert project.table() == in_any_order(ALL.to_pylist())


def test_a_sort_that_spills_keeps_the_first_of_each_key(project, threads):
    spread(project)
    project.define(source("in"), transform("builtin:deduplicate", {"keys": ["key"], "order_by": "word"}), file_sink())
    project.run("--threads", threads, "--memory", "4MiB")
    first = "FROM input QUALIFY row_number() OVER (PARTITION BY key ORDER BY word, id) = 1 ORDER BY key"
    assert project.rows() == in_duckdb(first)


def test_a_keyed_component_sees_each_key_whole_and_in_order(project, threads):
    spread(project)
    timed = query("SELECT key, id, to_timestamp_micros(id * id * 1000) AS t FROM input", "timed")
    sessions = transform("std:sessionize", {"key": "key", "time": "t", "gap": "10h"}, "sessions", ["timed"])
    project.define(source("in"), timed, sessions, query("SELECT id, session FROM sessions", on=()), file_sink())
    project.run("--threads", threads)
    assert project.rows() == in_duckdb("""
        SELECT id, 1 + count(*) FILTER (pause > 36e6) OVER (PARTITION BY key ORDER BY id) AS session
        FROM (SELECT *, id * id - lag(id * id) OVER (PARTITION BY key ORDER BY id) AS pause FROM input)
        ORDER BY key, id""")


HOLES = "SELECT id, CASE WHEN id % 1000 <> 999 OR id < 20000 THEN id END AS value FROM input"
NOT_NULL = {"fields": [{"name": "value", "type": "long", "nullable": False}]}
TWO_CHECKS = [{"type": "max", "column": "id", "value": 21_000}, {"type": "not_null", "column": "value"}]


@pytest.mark.parametrize(
    ("keys", "kind"), [({"output_schema": NOT_NULL}, "contract"), ({"quality_checks": TWO_CHECKS}, "check")]
)
def test_the_earliest_bad_row_is_named(project, threads, keys, kind):
    spread(project)
    project.define(source("in"), query(HOLES, "holes", **keys), query("SELECT count(*) FROM holes", on=()), file_sink())
    project.run("--threads", threads, status=1)
    report = project.report("holes")
    assert "row 21000" in report["error"] and report["error_kind"] == kind
    assert [each["name"] for each in project.report()["components"] if each["status"] == "failed"] == ["holes"]


def test_the_earliest_bad_file_is_named_below_an_aggregate(project, threads):
    for number in range(8):
        good = 40_000 if number == 2 else 1
        project.write(f"in/{number}.csv", "id\n" + "1\n" * good + ("x\n" if number >= 2 else ""))
    project.define(source("in", output_schema=contract(id="long")), query("SELECT sum(id) FROM input"), file_sink())
    error = project.run("--threads", threads, status=1).err
    assert "2.csv" in error and "40002" in error


def test_many_files_of_many_row_groups_do_not_exhaust_the_threads(project, threads):
    (project / "in").mkdir()
    for number in range(40):
        pq.write_table(pa.table({"n": pa.repeat(number, 40 * 20_000)}), project / f"in/{number}.parquet", 20_000)
    project.define(source("in", output_schema=contract(n="long")), query("SELECT sum(n) AS n FROM input"), file_sink())
    project.run("--threads", threads)
    assert project.rows() == [{"n": sum(range(40)) * 40 * 20_000}]
