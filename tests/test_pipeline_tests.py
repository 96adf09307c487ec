"""`host test`, which runs a pipeline on given rows."""

import pytest
from project import contract, file_sink, query, source, table_sink, table_source


def case(given, expected):
    return {"tests": [{"name": "case", "given": given, "expect": {"step": expected}}]}


@pytest.mark.parametrize("typed_by", ["the file", "the contract"])
def test_given_rows_take_the_sources_types(project, typed_by):
    origin = source("in.csv", output_schema=contract(day="date", amount="double"))
    if typed_by == "the file":
        origin = source(project.write("in.csv", "day,amount\n2020-01-01,2.5\n"))
    step = query("SELECT amount / 2 AS half, day + INTERVAL 1 DAY AS next FROM input")
    tests = case({"input": [{"day": "2024-02-28", "amount": 3}]}, [{"half": 1.5, "next": "2024-02-29"}])
    project.define(origin, step, file_sink(), **tests)
    project.host("test", "pipeline.conf")


@pytest.fixture
def stored(project):
    project.write("in.parquet", [{"rate": 0.5}])
    project.define(source("in.parquet"), table_sink("input", "db.rates"))
    project.run()


@pytest.mark.parametrize("exists", [True, False])
def test_a_table_in_sql_can_be_given(project, request, exists):
    if exists:
        request.getfixturevalue("stored")
    step = query("SELECT rate / 2 AS half FROM db.rates", on=())
    project.define(
        step, file_sink(), **case({"db.rates": [{"rate": 3 if exists else 3.5}]}, [{"half": 1.5 if exists else 1.75}])
    )
    project.host("test", "pipeline.conf")


@pytest.mark.parametrize("reader", [query("SELECT * FROM db.rates", on=()), table_source("db.rates", "step")])
def test_a_test_reads_no_stored_row(project, stored, reader):
    project.define(reader, file_sink(), **case({}, [{"rate": 0.5}]))
    said = project.host("test", "pipeline.conf", status=(1, 2))
    assert "given" in said.err + said.out


@pytest.mark.parametrize("faulty", [case({"nobody": []}, []), {"tests": [{"name": "case", "expcet": {}}]}])
def test_a_faulty_test_does_not_block_a_run(project, faulty):
    project.write("in.parquet", [{"id": 1}])
    project.define(source("in.parquet"), query("SELECT * FROM input"), file_sink(), **faulty)
    project.host("test", "pipeline.conf", status=2)
    project.run()
    assert project.rows() == [{"id": 1}]
