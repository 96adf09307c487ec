"""Guests that lie in their manifest or plan, or break the interface's rules."""

import json

import pytest
from building import identity
from stage import MAKES_LONG, stage, stopped


def makes(kind="long", **members):
    return {"makes": [{"name": "x", "type": kind}]} | members


def zeros(rows, parents=()):
    return ["buffers", rows, [[rows, 0]], [0, rows * 8], list(parents)]


def manifest(**members):
    return json.dumps({"name": "a", "version": "1", "kind": "transformation"} | members)


MANIFESTS = {
    "no JSON": ("{", "manifest is not valid"),
    "deep JSON": ("!" + json.dumps([["answer", ["[", 100_000]]]), "manifest is not valid"),
    "a huge one": ("!" + json.dumps([["answer", [" ", 2 << 20]]]), "document size"),
    "a path as its name": (manifest(name="../a"), "manifest is not valid"),
    "an unknown power": (manifest(powers=["root"]), "manifest is not valid"),
    "another kind": (manifest(kind="sink"), "it is a sink"),
    "rows in describe": ("!" + json.dumps([zeros(1)]), "before there was any data"),
}
PLANS = {
    "no JSON": ("nonsense", "plan is not valid"),
    "an unknown type": (makes("quaternion"), "plan is not valid"),
    "a deep type": (makes("array<" * 99 + "long" + ">" * 99), "depth"),
    "a wide schema": ({"makes": [{"name": f"c{i}", "type": "long"} for i in range(5000)]}, "schema width"),
    "a long name": ({"makes": [{"name": "n" * 5000, "type": "long"}]}, "1,024"),
    "a column twice": ({"makes": [{"name": "x", "type": "long"}] * 2}, "twice"),
    "a missing column": ({"reads": [{"name": "absent"}]}, "absent"),
    "a missing input": ({"reads": [{"name": "id", "input": 7}]}, "input"),
    "keyed without keys": ({"run": "keyed"}, "keys"),
}
CALLS = {
    "too few rows": (makes(), [zeros(2)], "2 rows for 3"),
    "too many rows": (makes(), [zeros(4)], "4 rows for 3"),
    "no rows": (makes(), [], "0 rows for 3"),
    "a parent outside the batch": (makes(shape="rows"), [zeros(1, [3])], "as a parent"),
    "a huge parent": (makes(shape="rows"), [zeros(1, [2**32 - 1])], "as a parent"),
    "too few parents": (makes(shape="rows"), [zeros(2, [0])], "1 parents"),
    "parents in a table": (MAKES_LONG, [zeros(1, [0])], "gave parents"),
    "a rejection outside the batch": (makes(), [["reject", 3, ""]], "rejected row 3"),
    "a rejection too late": (makes(), [zeros(3), ["reject", 0, ""]], "after emitting"),
    "short buffers": (MAKES_LONG, [["buffers", 9, [[9, 0]], [0, 8], []]], "its rows need"),
    "spare buffers": (MAKES_LONG, [["buffers", 1, [[1, 0]], [0, 8, 8], []]], "more nodes or buffers"),
    "rows of no columns": ({"shape": "rows"}, [["buffers", 2**32 - 1, [], [], []]], "output rows limit"),
    "a null against its word": (
        {"shape": "table", "makes": [{"name": "x", "type": "long", "nullable": False}]},
        [["buffers", 1, [[1, 1]], [1, 8], []]],
        "null",
    ),
    "a file to write": (makes(), [["append", 1]], "is no sink"),
    "a file to read": (makes(), [["read_at", 0, 1]], "has no file"),
}


@pytest.mark.parametrize("case", MANIFESTS)
def test_a_manifest_is_refused(project, case):
    stage(project, manifest=MANIFESTS[case][0])
    assert stopped(project, MANIFESTS[case][1]).status == 2


@pytest.mark.parametrize("case", PLANS)
def test_a_plan_is_refused(project, case):
    stage(project, PLANS[case][0])
    assert stopped(project, PLANS[case][1]).status == 2


@pytest.mark.parametrize("case", CALLS)
def test_a_call_is_refused(project, case):
    stage(project, CALLS[case][0], process=CALLS[case][1])
    assert stopped(project, CALLS[case][2]).status == 1


def test_rows_without_an_input_row_are_refused(project):
    stage(project, makes(), process=[zeros(3)], finish=[zeros(1)])
    stopped(project, "1 rows for 0")


def test_a_sink_may_not_emit(project):
    stage(project, kind="sink", process=[["buffers", 1, [], [], []]])
    stopped(project, "is a sink")


def test_a_guest_without_an_sdk_works(project):
    stage(project, identity("id", shape="rows"), process=[["echo", [2, 0, 1]]])
    project.run()
    assert [(row["id"], row["text"]) for row in project.rows()] == [(1, None), (2, "a" * 1000), (3, "b")]
