"""A run reads what it has written, and says so where a pipeline would quietly mean something else."""

from datetime import date

import pytest
from project import file_sink, query, source, table_sink, table_source

READERS = {
    "a query": [query("SELECT * FROM silver.t", on=())],
    "a source": [table_source("silver.t", "step")],
    "a file": [source("copy.parquet", "step")],
}


def define(project, reader, **root):
    writers = [table_sink("input", "silver.t", "save"), file_sink("input", "copy.parquet", "copy")]
    project.define(*READERS[reader], file_sink(), source("in.parquet"), *writers, **root)


@pytest.mark.parametrize("reader", READERS)
def test_a_reader_runs_after_the_writer(project, reader):
    define(project, reader)
    for value in (1, 2):
        project.write("in.parquet", [{"id": value}])
        project.run()
        assert project.rows() == [{"id": value}]


@pytest.mark.parametrize("reader", READERS)
def test_a_preview_works_behind_a_sink_that_never_ran(project, reader):
    define(project, reader)
    project.write("in.parquet", [{"id": 1}])
    assert project.host("preview", "pipeline.conf", "step", "--format", "csv").out == "id\n1\n"
    assert not (project / "warehouse").exists() and not (project / "copy.parquet").exists()


@pytest.mark.parametrize("form", ["text", "mermaid", "dot"])
def test_a_graph_shows_tables(project, form):
    define(project, "a query")
    assert "silver.t" in project.host("graph", "pipeline.conf", "--format", form).out


def test_a_query_reads_its_own_target_from_the_first_run(project):
    new = query("SELECT * FROM input WHERE id > (SELECT coalesce(max(id), 0) FROM db.target)")
    project.define(source("in.parquet"), new, table_sink(load_type="append"))
    for last in (2, 2, 3):
        project.write("in.parquet", rows := [{"id": id} for id in range(1, last + 1)])
        project.run()
        assert project.table() == rows


def test_a_table_that_nothing_writes_is_still_missing(project):
    project.write("in.parquet", [{"id": 1}])
    project.define(source("in.parquet"), query("SELECT * FROM input EXCEPT SELECT * FROM db.tarjet"), table_sink())
    assert "db.tarjet" in project.run(status=2).err


@pytest.mark.parametrize(
    ("text", "advice"),
    [("${environment}", '${environment}"'), ("{{ execution_date }}", "{{ ds }}")],
)
def test_a_placeholder_that_stays_unfilled_gets_a_warning(project, text, advice):
    project.write("in.parquet", [{"id": 1}])
    project.define(source("in.parquet"), file_sink("input", f"out_{text}.parquet"))
    said = project.host("validate", "pipeline.conf").err
    assert "warning" in said and advice in said


def test_a_mistyped_environment_is_noticed(project):
    project.write("in.parquet", [{"id": 1}])
    project.define(source("in.parquet"), file_sink("input"), environments={"prod": {"description": "live"}})
    assert "warning" not in project.run("--env", "prod").err
    assert "`prod`" in project.run("--env", "prdo", status=(0, 2)).err


def test_recency_is_judged_by_the_target_when_no_row_is_new(project):
    project.write("in.parquet", [{"day": date(2024, 1, 1)}])
    new = query("SELECT * FROM input WHERE day > (SELECT coalesce(max(day), DATE '2000-01-01') FROM db.target)")
    recent = {"quality_checks": [{"type": "recency", "column": "day", "within": "2d"}]}
    project.define(source("in.parquet"), new, table_sink(load_type="append") | recent)
    project.run("--date", "2024-01-01")
    project.run("--date", "2024-01-02")
    assert "2024-01-01" in project.run("--date", "2024-01-09", status=1).err


def test_a_change_feed_into_a_merge_points_to_incremental(project):
    project.write("in.parquet", [{"id": 1}])
    project.define(source("in.parquet"), table_sink("input", "db.origin", change_feed=True))
    project.run()
    changes = table_source("db.origin", changes={"from_version": 0})
    project.define(changes, table_sink("input", load_type="merge", merge_keys=["id"]))
    assert "incremental: true" in project.host("validate", "pipeline.conf").err
