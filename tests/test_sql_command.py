"""What `host sql` answers beside queries."""

import json
import shutil
import time
from datetime import UTC, datetime

import pyarrow as pa
import pytest
from manual import follow
from project import ROOT, file_sink, query, source, table_sink


def ask(project, sql, *flags):
    return [json.loads(line) for line in project.host("sql", sql, "--format", "json", *flags).out.splitlines()]


@pytest.fixture
def between_versions(project):
    """`shop.orders` and the Iceberg table `lake.orders` have had the amounts 1 and then 2. Gives a time between."""
    times = []
    for amount in (1, 2):
        project.write("in.parquet", [{"amount": amount}])
        delta = table_sink("input", "shop.orders", change_feed=True)
        project.define(source("in.parquet"), delta, table_sink("input", "lake.orders", "iceberg", table_type="iceberg"))
        project.run()
        time.sleep(0.02)
        times.append(datetime.now(UTC).isoformat())
    return times[0]


def test_show_describe_and_explain(project, between_versions):
    delta, iceberg = {"table": "shop.orders", "format": "delta"}, {"table": "lake.orders", "format": "iceberg"}
    assert ask(project, "show tables;") == [iceberg, delta]
    assert ask(project, "SHOW TABLES IN shop") == [delta]
    assert ask(project, "SHOW TABLES", "--warehouse", "nowhere") == []
    for asked in [
        "DESCRIBE shop.orders",
        "desc table lake.orders",
        "DESCRIBE SELECT amount + 1 AS amount FROM shop.orders",
    ]:
        assert [(row["column"], row["type"]) for row in ask(project, asked)] == [("amount", "long")]
    assert any("AggregateExec" in row["plan"] for row in ask(project, "EXPLAIN SELECT sum(amount) FROM shop.orders"))
    assert "one query" in project.host("sql", "EXPLAIN DROP TABLE shop.orders", status=2).err


@pytest.mark.parametrize("dialect", ["datafusion", "spark"])
def test_earlier_versions(project, between_versions, dialect):
    both = "SELECT orders.amount AS old, n.amount AS new FROM shop.orders VERSION AS OF 0, shop.orders n"
    assert ask(project, both, "--dialect", dialect) == [{"old": 1, "new": 2}]
    for table in ("shop.orders", "lake.orders"):
        sql = f"SELECT t.amount FROM {table} TIMESTAMP AS OF '{between_versions}' AS t"
        assert ask(project, sql, "--dialect", dialect) == [{"amount": 1}]
    changes = "SELECT amount, _change_type AS kind FROM table_changes('shop.orders', 1) ORDER BY amount"
    assert ask(project, changes, "--dialect", dialect) == [
        {"amount": 1, "kind": "delete"},
        {"amount": 2, "kind": "insert"},
    ]
    assert "VERSION AS OF 3" in project.host("sql", "SELECT * FROM shop.orders VERSION AS OF x", status=2).err
    project.host("sql", "SELECT * FROM shop.orders VERSION AS OF 9", status=2)


def test_a_step_reads_an_earlier_version(project, between_versions):
    project.define(query("SELECT * FROM shop.orders VERSION AS OF 0", on=[]), file_sink())
    project.run()
    assert project.rows() == [{"amount": 1}]


def test_settings_and_the_dialect_come_from_a_pipeline(project, between_versions):
    project.define(source("in.parquet"), sql_dialect="spark", catalog={"warehouse": "elsewhere"})
    flags = ["--pipeline", "pipeline.conf", "--set", "catalog.warehouse=warehouse"]
    assert ask(project, "SELECT amount / 4 AS v FROM shop.orders", *flags) == [{"v": 0.5}]
    assert ask(project, "SELECT amount / 4 AS v FROM shop.orders", *flags, "--dialect", "datafusion") == [{"v": 0}]


def test_the_manual_shows_real_output(project):
    shutil.copytree(
        ROOT / "pipelines/quickstart", project.folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("warehouse")
    )
    project.run()
    follow(project, "docs/sql.md")


def test_rows_as_an_arrow_stream(project):
    written = pa.table({"n": [1, None], "tags": [["a"], []], "price": pa.array([1, 2], pa.decimal128(8, 2))})
    project.write("in.parquet", written)
    project.define(source("in.parquet"), table_sink("input"))
    project.run()
    for command in (["sql", "SELECT * FROM db.target"], ["preview", "pipeline.conf", "input"]):
        stream = project.start(*command, "--format", "arrow", encoding=None).communicate()[0]
        assert pa.ipc.open_stream(stream).read_all().to_pylist() == written.to_pylist()
