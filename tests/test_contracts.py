"""Contracts, checks and the messages of a faulty pipeline."""

import pyarrow as pa
import pytest
from project import contract, file_sink, query, source, table_sink, transform

ROWS = [{"n": 1, "s": "ab"}, {"n": 5, "s": "äöü"}, {"n": 5, "s": None}, {"n": None, "s": "abcd"}]


def test_all_faults_are_listed_with_their_places(project):
    project.write("in.csv", "email\na\n")
    project.write(
        "pipeline.conf",
        """name: test
components: [
  {name: input, component_type: source, module: "builtin:read_file", config.path: "in.csv", retyr {}}
  {name: save, component_type: sink, module: "builtin:write_file", depends_on: [inptu], config.path: "out.csv"}
]""",
    )
    said = project.host("validate", "pipeline.conf", status=2).err
    assert all(part in said for part in ("pipeline.conf:3", "`retry`", "pipeline.conf:4", "`input`"))


def test_a_mismatch_is_a_table_before_any_row_moves(project):
    project.write("in.parquet", ROWS)
    project.define(
        source("in.parquet"), query("SELECT * FROM input", input_schema=contract(n="integer", t="string")), file_sink()
    )
    rows = [line.replace("|", " ").split()[:3] for line in project.run(status=2).err.splitlines()]
    assert ["column", "expected", "found"] in rows and ["n", "integer", "long"] in rows


def test_a_limit_hides_no_violation(project):
    project.write("in.parquet", pa.table({"n": [*range(49_999), None]}))
    required = {"fields": [{"name": "n", "type": "long", "nullable": False}]}
    project.define(source("in.parquet", output_schema=required), query("SELECT * FROM input LIMIT 1"), table_sink())
    said = project.run(status=1).err.replace(",", "")
    assert all(part in said for part in ("`input`", "output", "`n`", "50000"))
    assert not (project / "warehouse/db/target/_delta_log").exists()


@pytest.mark.parametrize("terms", [300, 40_000])
def test_an_expression_past_the_limit_is_refused(project, terms):
    project.write("in.parquet", ROWS)
    project.define(source("in.parquet"), query(f"SELECT {'+'.join('n' * terms)} FROM input"), file_sink())
    assert "256 operators" in project.run(status=2).err


@pytest.mark.parametrize("sql", ["COPY input TO 'copy.csv'", "CREATE TABLE t AS SELECT 1", "SELECT 1; SELECT 2"])
def test_sql_can_only_query(project, sql):
    project.write("in.parquet", ROWS)
    project.define(source("in.parquet"), query(sql), file_sink())
    project.run(status=2)


@pytest.mark.parametrize(
    ("check", "failing"),
    [
        ({"type": "not_null", "column": "s"}, [2]),
        ({"type": "max_length", "column": "s", "length": 3}, [3]),
        ({"type": "min_length", "column": "s", "length": 4}, [0, 1]),
        ({"type": "value_in", "column": "n", "values": [5]}, [0]),
        ({"type": "regexp_match", "column": "s", "pattern": "^a"}, [1]),
        ({"type": "value_in_range", "column": "n", "min_value": 1, "max_value": 4}, [1, 2]),
        ({"type": "expression", "sql": "n < length(s)"}, [1]),
    ],
)
def test_rows_in_are_rows_out_and_quarantined(project, check, failing):
    project.write("in.parquet", ROWS)
    project.define(source("in.parquet", quality_checks=[check | {"on_fail": "quarantine"}]), file_sink("input"))
    project.run()
    assert project.rows() == [row for index, row in enumerate(ROWS) if index not in failing]
    assert {row["s"] for row in project.table("quarantine.test.input")} == {ROWS[index]["s"] for index in failing}


@pytest.mark.parametrize(
    ("check", "passed"),
    [
        ({"type": "unique", "column": "n"}, False),
        ({"type": "unique", "columns": ["n", "s"]}, True),
        ({"type": "row_count", "min_value": 4, "max_value": 4}, True),
        ({"type": "row_count", "max_value": 3}, False),
        ({"type": "relationship", "column": "n", "to": "known", "field": "id"}, False),
        ({"type": "recency", "column": "day", "within": "2d"}, True),
        ({"type": "recency", "column": "day", "within": "1d"}, False),
    ],
)
def test_a_check_on_the_table_settles_before_the_commit(project, check, passed):
    project.write("in.parquet", ROWS)
    dated = query("SELECT *, DATE '2024-01-13' AS day FROM input", quality_checks=[check])
    project.define(source("in.parquet"), query("SELECT 1 AS id", "known", ()), dated, file_sink())
    project.run("--date", "2024-01-15", status=int(not passed))
    assert (project / "out.parquet").exists() == project.report("step")["checks"][0]["passed"] == passed


def test_a_components_own_contract_is_checked(project):
    project.write("in.parquet", ROWS)
    project.define(
        source("in.parquet"), transform("std:mask", {"key": "k", "columns": [{"name": "n", "method": "hash"}]})
    )
    assert "its own contract" in project.run(status=2).err
