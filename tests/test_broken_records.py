"""`on_error` sets single records aside, and keeps all others."""

import json
import random

import pytest
from project import contract, file_sink, query, source, table_sink

QUARANTINE = "quarantine.test.input"


def lenient(path, on_error="quarantine", **keys):
    component = source(path, **keys)
    component["config"]["on_error"] = on_error
    return component


def set_aside(project):
    return sorted((row["_line"], row["_record"]) for row in project.table(QUARANTINE))


FORMS = {
    "in.csv": (["id,v"], lambda n: f'{n},"a, b"', ["7", "7,a,b", "x,a", '7,"a"b', '7,"a']),
    "in.jsonl": (
        [],
        lambda n: json.dumps({"id": n, "v": "a, b"}),
        ['{"id": 7, "v', '{"id": 7,', "[7]", '{"id": "x"}', '{"id": nope}', '{"id": 1, "id": 2}', "}"],
    ),
}


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize("name", FORMS)
def test_each_line_is_a_row_or_is_set_aside(project, name, end):
    header, sound, faults = FORMS[name]
    chance = random.Random(20)
    lines, ids, broken = list(header), [], []
    for n in range(90_000):
        lines.append(sound(n))
        ids.append(n)
        if n > 300 and chance.random() < 0.002:
            lines.append(chance.choice(faults))
            broken.append((len(lines), lines[-1]))
    project.write(name, end.join(lines))
    project.define(lenient(name, output_schema=contract(id="long")), file_sink("input"))
    project.run()
    assert project.rows() == [{"id": n, "v": "a, b"} for n in ids]
    assert set_aside(project) == broken
    assert project.report("input")["rows_in"] == len(ids) + len(broken)


def test_the_same_records_are_dropped_whatever_a_query_reads(project):
    project.write("in.csv", "id,v\n1,a\nx,b\n3,c\n")
    counted = query("SELECT count(v) AS n FROM input")
    project.define(lenient("in.csv", "drop", output_schema=contract(id="long")), counted, file_sink())
    project.run()
    assert project.rows() == [{"n": 2}]
    assert project.report("input")["rows_dropped"] == 1


def test_an_array_loses_only_its_unfit_records(project):
    project.write("in.json", json.dumps([{"id": 1}, {"id": "x"}, 5, {"id": 4}], indent=1))
    project.define(lenient("in.json", output_schema=contract(id="long")), file_sink("input"))
    project.run()
    assert project.rows() == [{"id": 1}, {"id": 4}]
    assert [line for line, _ in set_aside(project)] == [5, 8]
    assert {row["_file"] for row in project.table(QUARANTINE)} == {"in.json"}


def test_arriving_files_set_each_record_aside_once(project):
    arriving = lenient("in")
    arriving["config"]["incremental"] = True
    project.define(arriving, table_sink("input", load_type="append"))
    for day in (1, 2):
        project.write(f"in/{day}.csv", f"id,v\n{day},a\n{day},a,a\n{day},b\n")
        project.run()
    assert set_aside(project) == [(3, "1,a,a"), (3, "2,a,a")]


def test_parquet_has_no_such_records(project):
    project.write("in.parquet", [{"id": 1}])
    project.define(lenient("in.parquet"), file_sink("input"))
    assert "take `on_error` out" in project.run(status=2).err
