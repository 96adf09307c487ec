"""A guest that writes out its whole memory finds only what it was shown."""

import pyarrow as pa
import pytest
from building import puppet, script
from project import query, sink, source
from stage import stage, stopped

WORDS = ["OUTSIDE-before-the-slice", "INSIDE-of-the-slice", "OUTSIDE-after-the-slice"]
LAYOUTS = {
    "plain": pa.array(WORDS),
    "views": pa.array(WORDS, pa.string_view()),
    "dictionary": pa.array(WORDS).dictionary_encode(),
    "list": pa.array([[word] for word in WORDS]),
    "list of views": pa.array([[word] for word in WORDS], pa.list_(pa.string_view())),
    "list view": pa.array([[word] for word in WORDS], pa.list_view(pa.string())),
    "struct": pa.StructArray.from_arrays([pa.array(WORDS).dictionary_encode()], ["a"]),
    "map": pa.array([{word: word} for word in WORDS], pa.map_(pa.string(), pa.string())),
}


def dump(project, column, sql, exact):
    table = pa.table({"shown": column, "HIDDEN_name": ["HIDDEN value"] * 3}, metadata={"HIDDEN key": "HIDDEN note"})
    project.write("in.arrow", table)
    config = script({"reads": [{"name": "shown"}], "exact_layouts": exact}, process=[["dump"]]) | {"path": "memory"}
    guest = sink(puppet(project, kind="sink"), config, grants={"columns": ["shown"]})
    project.define(source("in.arrow"), query(sql), guest)
    project.run()
    memory = (project / "memory").read_bytes()
    assert WORDS[1].encode() in memory
    assert b"HIDDEN" not in memory and b"OUTSIDE" not in memory


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_other_columns_and_rows_are_not_in_its_memory(project, layout, exact):
    dump(project, LAYOUTS[layout], "SELECT * FROM input LIMIT 1 OFFSET 1", exact)


def test_values_under_nulls_are_not_in_its_memory(project):
    masked = pa.Array.from_buffers(pa.string(), 3, [pa.py_buffer(b"\x02"), *pa.array(WORDS).buffers()[1:]])
    dump(project, masked, "SELECT * FROM input", True)


@pytest.mark.parametrize(
    "plan", [{"reads": [{"name": "text"}]}, {"drops": ["text"]}, {"run": "keyed", "keys": ["text"]}]
)
def test_a_hidden_column_cannot_be_named(project, plan):
    stage(project, plan, grants={"columns": ["id"]})
    assert stopped(project, "text").status == 2
