"""A run reads no more than it needs, and that changes no result. Data that must not be read is damaged."""

import json
import random
from datetime import date, timedelta
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from project import contract, file_sink, in_any_order, query, source, table_source, transform

ROWS = pa.table({"id": range(4_000), "word": [f"w{n}" for n in range(4_000)], "notes": ["text"] * 4_000})
COLUMNS = [{"name": "id", "type": "long"}, {"name": "notes", "type": "string", "transformations": [{"type": "upper"}]}]
REDACT = {"columns": [{"name": "word", "method": "redact"}]}


def damage(path, group, column, share=1):
    """Overwrites the last `share` of a column chunk."""
    chunk = pq.ParquetFile(path).metadata.row_group(group).column(column)
    size = int(chunk.total_compressed_size * share)
    with open(path, "r+b") as file:
        file.seek((chunk.dictionary_page_offset or chunk.data_page_offset) + chunk.total_compressed_size - size)
        file.write(b"\xff" * size)


def damaged(project, *chunks):
    pq.write_table(ROWS, project / "in.parquet", 1_000)
    for group, column in chunks:
        damage(project / "in.parquet", group, column)


STEPS = {
    "query": query("SELECT *, id + 1 AS next FROM input", "middle"),
    "columns": transform("builtin:columns", {"columns": COLUMNS}, "middle"),
    "deduplicate": transform("builtin:deduplicate", {"keys": ["id"]}, "middle"),
    "guest": transform("std:mask", REDACT, "middle"),
    "check": query("FROM input SELECT *", "middle", quality_checks=[{"type": "not_null", "column": "word"}]),
    "contract": query("FROM input SELECT *", "middle", output_schema=contract(word="string")),
    "input contract": query("FROM input SELECT *", "middle", input_schema=contract(word="string")),
}
JUDGES = ["guest", "check", "contract", "input contract"]


@pytest.mark.parametrize("step", STEPS)
def test_a_column_that_nobody_wants_is_not_read(project, step):
    damaged(project, *[(group, 2) for group in range(4)])
    project.define(source("in.parquet"), STEPS[step], query("SELECT sum(id) AS n FROM middle", on=()), file_sink())
    project.run()
    assert project.rows() == [{"n": sum(range(4_000))}]


@pytest.mark.parametrize("step", [name for name in STEPS if name not in JUDGES])
def test_a_later_filter_rules_row_groups_out(project, step):
    damaged(project, (0, 0), (3, 0))
    project.define(
        source("in.parquet"), STEPS[step], query("SELECT id FROM middle WHERE id = 1500", on=()), file_sink()
    )
    project.run()
    assert project.rows() == [{"id": 1500}]


@pytest.mark.parametrize("step", JUDGES)
@pytest.mark.parametrize("rest", ["WHERE id = 5", "LIMIT 1", "WHERE false"])
def test_a_contract_a_check_and_a_guest_see_every_row(project, step, rest):
    damaged(project, (3, 1))
    project.define(source("in.parquet"), STEPS[step], query(f"SELECT id FROM middle {rest}", on=()), file_sink())
    assert "in.parquet" in project.run(status=1).err
    assert project.report("input")["status"] == "failed" and not (project / "out.parquet").exists()


def test_pages_that_a_filter_rules_out_are_not_read(project):
    pages = {"data_page_size": 512, "write_batch_size": 100, "write_page_index": True}
    pq.write_table(ROWS, project / "in.parquet", use_dictionary=False, **pages)
    damage(project / "in.parquet", 0, 1, share=0.5)
    project.define(source("in.parquet"), query("SELECT word FROM input WHERE id = 5"), file_sink())
    project.run()
    assert project.rows() == [{"word": "w5"}]


def test_not_a_number_is_above_the_bounds_that_leave_it_out(project):
    pq.write_table(pa.table({"id": [1, 2, 3], "x": [1.0, float("nan"), 2.0]}), project / "in.parquet")
    project.define(source("in.parquet"), query("SELECT id FROM input WHERE x > 100"), file_sink())
    project.run()
    assert project.rows() == [{"id": 2}]


def test_each_reader_of_a_parquet_source_gets_its_own_filter(project):
    damaged(project, (1, 0), (2, 0))
    low, high = query("SELECT id FROM input WHERE id = 1", "low"), query("SELECT id FROM input WHERE id = 3999", "high")
    project.define(source("in.parquet"), low, high, file_sink("low"), file_sink("high", "high.parquet", "other"))
    project.run()
    assert project.rows() == [{"id": 1}] and project.rows("high.parquet") == [{"id": 3999}]


def test_a_source_that_is_scanned_twice_counts_and_is_announced_once(project):
    damaged(project)
    twice = query("SELECT count(*) AS n FROM input a JOIN input b ON a.id = b.id + 1")
    hooks = {"on": [{"events": ["pre_read", "post_read"], "command": ["sh", "-c", "cat >>events; echo >>events"]}]}
    project.define(source("in.parquet"), twice, file_sink(), hooks=hooks)
    project.run()
    events = [json.loads(line) for line in (project / "events").read_text().splitlines() if line]
    assert [event["event"] for event in events] == ["pre_read", "post_read"] and events[1]["row_count"] == 4_000
    assert project.rows() == [{"n": 3_999}] and project.report("input")["rows_out"] == 4_000


def test_a_source_that_a_sink_replaces_is_read_once(project):
    damaged(project)
    replace = file_sink("step", "in.parquet")
    late = file_sink("input", "copy.parquet", "late") | {"depends_on": ["input", "output"]}
    project.define(source("in.parquet"), query("SELECT id FROM input WHERE id < 3"), replace, late)
    project.run()
    assert len(project.rows("in.parquet")) == 3 and project.rows("copy.parquet") == ROWS.to_pylist()


def test_a_shared_output_keeps_only_the_columns_that_are_read(project):
    damaged(project, *[(group, 2) for group in range(4)])
    ids, words = query("SELECT max(id) AS m FROM middle", "ids", ()), query("SELECT min(word) m FROM middle", on=())
    project.define(
        source("in.parquet"), STEPS["guest"], ids, words, file_sink(), file_sink("ids", "ids.parquet", "two")
    )
    project.run()
    assert project.rows() == [{"m": "***"}] and project.rows("ids.parquet") == [{"m": 3_999}]
    assert project.report("middle")["rows_in"] == 4_000


def mixed(count):
    def column(values, kind):
        return pa.array([None if n % 11 == 0 or 600 <= n < 800 else v for n, v in enumerate(values)], kind)

    numbers = range(count)
    return pa.table(
        {
            "id": numbers,
            "n": column((n - 500 for n in numbers), pa.int32()),
            "word": column((f"{'aäz😀'[n * 4 // count]}{n:04}{'x' * 70}" for n in numbers), pa.string()),
            "day": column((date(2024, 1, 1) + timedelta(n // 10) for n in numbers), pa.date32()),
            "price": column((Decimal(n - 300) / 4 for n in numbers), pa.decimal128(20, 2)),
        }
    )


def condition(chance, depth=2):
    if depth and chance.random() < 0.6:
        shape = chance.choice(["({} AND {})", "({} OR {})", "({} AND NOT {})"])
        return shape.format(condition(chance, depth - 1), condition(chance, depth - 1))
    column = chance.choice(["n", "word", "day", "price"])
    n = chance.randrange(2_000)
    value = {
        "n": str(n - 500),
        "word": f"'{'aäz😀'[n // 500]}{n:04}{'x' * 70}'",
        "day": f"DATE '{date(2024, 1, 1) + timedelta(n // 10)}'",
        "price": f"CAST('{Decimal(n - 300) / 4}' AS DECIMAL(20, 2))",
    }[column]
    compared = [f"{sign} {value}" for sign in ("=", "<>", "<", "<=", ">", ">=", "IS DISTINCT FROM")]
    return f"({column} {chance.choice([*compared, 'IS NULL', 'IS NOT NULL', f'NOT IN ({value}, NULL)'])})"


@pytest.mark.parametrize("form", ["parquet", "delta"])
def test_pruned_reads_equal_duckdbs(project, form):
    rows, chance = mixed(2_000), random.Random(15)
    if form == "parquet":
        pq.write_table(rows, project / "in.parquet", 400, data_page_size=1, write_batch_size=50, write_page_index=True)
        read = source("in.parquet")
    else:
        for start in range(0, 2_000, 200):
            write_deltalake(project / "warehouse/db/input", rows.slice(start, 200), mode="append")
        read = table_source("db.input")
    cases = [f"SELECT {number} AS c, id FROM input WHERE {condition(chance)}" for number in range(60)]
    project.define(read, query(" UNION ALL ".join(cases)), file_sink())
    project.run()
    connection = duckdb.connect()
    connection.execute("CREATE TABLE input AS FROM rows")
    wanted = connection.sql(" UNION ALL ".join(cases)).to_arrow_table().to_pylist()
    assert wanted and in_any_order(project.rows()) == in_any_order(wanted)


def test_explain_tells_reads_and_crossings_and_writes_nothing(project):
    damaged(project, (0, 0))
    first = query("SELECT * FROM input WHERE id > 10", "first")
    masked = transform("std:mask", REDACT, "masked", ["first"])
    project.define(source("in.parquet"), first, masked, query("SELECT id, word FROM masked", on=()), file_sink())
    before = sorted(project.folder.rglob("*"))
    lines = project.host("explain", "pipeline.conf", "--threads", 4).out.splitlines()
    assert lines[:8] == [
        "stage 1: output",
        "  source input",
        "    columns: id, word",
        "    filters: id > Int64(10)",
        "  sandbox masked (mask)",
        "    in: word",
        "    out: word",
        "  plan",
    ]
    assert any("WasmExec" in line and "instances=4" in line for line in lines)
    assert sorted(project.folder.rglob("*")) == before


def test_a_json_log_names_the_stage_and_the_component(project):
    damaged(project)
    checks = [{"type": "max", "column": "id", "value": 5, "on_fail": "warn"}]
    project.define(source("in.parquet"), query("SELECT id FROM input", quality_checks=checks), file_sink())
    events = map(json.loads, project.run("--log-format", "json").err.splitlines())
    assert [(e["stage"], e["component"]) for e in events if e["level"] == "WARN"] == [("output", "step")]
