"""Components that are made for each row of a list or a control table."""

import json

import pytest
import tenancy
from project import file_sink, query, source, table_sink

COPIES = [
    source("{{ row.name }}.csv", "{{ row.name }}"),
    table_sink(
        "{{ row.name }}", "raw.{{ row.name }}", "save_{{ row.name }}", load_type="merge", merge_keys="{{ row.keys }}"
    ),
]
ROWS = [{"name": "a", "keys": ["id"]}, {"name": "b", "keys": ["id", "v"]}]
AS_TEXT = [row | {"keys": json.dumps(row["keys"])} for row in ROWS]


def from_file(path):
    return {"from": {"module": "builtin:read_file", "config": {"path": path}}}


def rows_from(place, project, request):
    if place == "a list":
        return {"rows": ROWS}
    if place == "a database":
        pg = request.getfixturevalue("pg")
        pg.execute("create table jobs (name text, keys jsonb)")
        pg.execute("""insert into jobs values ('a', '["id"]'), ('b', '["id", "v"]')""")
        return {"from": {"module": "builtin:read_database", "config": {"url": pg.url, "table": "jobs"}}}
    project.write("jobs.parquet", ROWS if place == "a table" else AS_TEXT)
    if place == "a file":
        return from_file("jobs.parquet")
    project.define(source("jobs.parquet"), table_sink("input", "control.jobs"))
    project.run()
    return {"from": {"module": "builtin:read_table", "config": {"table_name": "control.jobs"}}}


@pytest.mark.parametrize("place", ["a list", "a file", "a table", "a database"])
def test_each_row_makes_its_components(project, request, place):
    project.define(for_each=[rows_from(place, project, request) | {"components": COPIES}])
    for value in "xy":
        for name in "ab":
            project.write(f"{name}.csv", f"id,v\n1,{value}\n")
        project.run()
    assert project.table("raw.a") == [{"id": 1, "v": "y"}]
    assert project.table("raw.b") == [{"id": 1, "v": "x"}, {"id": 1, "v": "y"}]


@pytest.mark.parametrize("cell", ["${HOME}", "{{ row.other }}", '["text"]', "007", "a: b, c {d}"])
def test_a_cell_is_data(project, cell):
    project.write("jobs.parquet", [{"text": cell, "other": "no"}])
    project.write("in.parquet", [{"id": 1}])
    described = source("in.parquet", description="{{ row.text }}")
    project.define(for_each=[from_file("jobs.parquet") | {"components": [described, file_sink("input")]}])
    project.run()
    assert project.report("input")["description"] == cell


@pytest.mark.parametrize("template", ["{{ row.path }}", "secret://{{ row.rest }}"])
def test_a_cell_names_no_secret(project, template):
    project.write("jobs.parquet", [{"path": "secret://env/HOME", "rest": "env/HOME"}])
    project.define(for_each=[from_file("jobs.parquet") | {"components": [source(template), file_sink("input")]}])
    assert "secret://" in project.run(status=2).err and not (project / "out.parquet").exists()


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([{"nmae": "a", "keys": ["id"]}], "no column `name`"),
        ([ROWS[0], {"name": None, "keys": ["id"]}], "row 2 of `for_each`: `name` is null"),
        ([ROWS[0], ROWS[0]], "`a`"),
        ([{"name": f"t{number}", "keys": ["id"]} for number in range(1001)], "may have 1000 rows"),
    ],
)
def test_faulty_rows_are_refused(project, rows, words):
    project.write("jobs.parquet", rows)
    project.write("a.csv", "id\n1\n")
    project.define(for_each=[from_file("jobs.parquet") | {"components": COPIES}])
    assert words in project.run(status=2).err


def test_an_empty_control_table_is_noticed(project):
    project.write("jobs.csv", "name,keys\n")
    project.write("in.parquet", [{"id": 1}])
    project.define(source("in.parquet"), file_sink("input"), for_each=[from_file("jobs.csv") | {"components": COPIES}])
    assert "warning" in project.run().err and project.rows() == [{"id": 1}]


def test_a_control_table_that_cannot_be_read_is_told(project, web):
    hooks = {"on": [{"events": ["on_error"], "webhook": web.url}]}
    project.define(for_each=[from_file("jobs.csv") | {"components": COPIES}], hooks=hooks)
    project.run(status=2)
    assert "jobs.csv" in json.loads(web.requests[0].body)["error"]


@pytest.mark.parametrize(("table", "status"), [("jobs.csv", 0), ("trespass.csv", 2), ("../south/jobs.csv", 2)])
def test_the_policy_holds_for_the_table_and_for_its_components(project, table, status):
    tenancy.policy(project)
    project.write("north/jobs.csv", "path,id\nin.csv,1\n")
    project.write("south/jobs.csv", "path,id\nin.csv,1\n")
    project.write("north/trespass.csv", "path,id\n../south/in.csv,1\n")
    copy = [source("{{ row.path }}"), query("SELECT * FROM input"), file_sink(path="out/a.csv")]
    tenancy.define(project, for_each=[from_file(table) | {"components": copy}])
    tenancy.run(project, status=status)
    assert (project / "north/out/a.csv").exists() == (status == 0)
