"""A project's folder as a module, and builds that are older than their source."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from building import made, through, write_component, write_python

CHANGES_CASE = """
    @airlock.rows(reads={"v": "string"}, makes={"made": "string"})
    def f(row):
        return {"made": row["v"].upper()}"""
ADDS_A_NUMBER = """
#include "airlock.h"
#include "../shared/number.h"

void airlock_plan(al_json request) { al_shape("columns"); al_makes("made", "long"); }
void airlock_process(const al_batch *batch, al_column *out) { al_add_integer(out, NUMBER); }
"""


def edit(path, old, new):
    """Keeps the file's size and time, which a copy or a checkout may do too."""
    before = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def code_of(path):
    return path.read_bytes().split(b"\x0dairlock:files")[0]


def test_a_folder_is_built_when_it_has_changed_and_python_keeps_its_code(project):
    write_python(project, CHANGES_CASE)
    assert "building" in through(project, "mine", ["ab"]) and made(project) == ["AB"]
    code = code_of(project / "mine/mine.wasm")
    assert "building" not in through(project, "mine", ["ab"])
    edit(project / "mine/component.py", "upper", "title")
    assert "component.py has changed" in through(project, "mine", ["ab"]) and made(project) == ["Ab"]
    assert code_of(project / "mine/mine.wasm") == code
    edit(project / "mine/component.conf", "0.1.0", "0.2.0")
    assert "component.conf has changed" in through(project, "mine", ["ab"])


def test_the_same_source_gives_the_same_bytes(project):
    write_python(project, CHANGES_CASE)
    project.host("component", "build", "mine")
    first = (project / "mine/mine.wasm").read_bytes()
    os.utime(project / "mine/component.py", (0, 0))
    project.host("component", "build", "mine")
    assert (project / "mine/mine.wasm").read_bytes() == first


def test_a_header_outside_the_folder_counts_and_a_broken_build_is_not_passed_over(project):
    write_component(project, "c", {"component.c": ADDS_A_NUMBER})
    header = project.write("shared/number.h", "#define NUMBER 1\n")
    through(project, "mine", ["a"])
    edit(header, "1", "2")
    through(project, "mine", ["a"])
    assert made(project) == [2]
    edit(header, "2", "?")
    assert "number.h" in through(project, "mine", ["a"], status=2)


@pytest.mark.parametrize("has_record", [True, False])
def test_a_stale_file_is_pointed_out_and_a_test_of_the_folder_builds(project, has_record):
    project.host("component", "new", "mine", "--lang", "c")
    project.host("component", "build", "mine")
    pipeline = project / "mine/pipeline.conf"
    pipeline.write_text(pipeline.read_text().replace('module: "."', 'module: "mine.wasm"'))
    if not has_record:
        shutil.rmtree(project / "mine/.airlock")
    commands = [["run", "mine/pipeline.conf"], ["component", "test", "mine/mine.wasm"], ["component", "vet", "mine"]]
    assert not any("old build" in project.host(*command).err for command in commands)
    source = project / "mine/component.c"
    source.write_text(source.read_text().replace('"length"', '"size"'))
    assert all("old build: component.c has changed" in project.host(*command).err for command in commands)
    assert "building mine" in project.host("component", "test", "mine", status=1).err


def test_runs_at_once_build_once(project):
    project.host("component", "new", "mine", "--lang", "c")
    with ThreadPoolExecutor() as pool:
        runs = list(pool.map(lambda _: project.host("component", "test", "mine"), range(4)))
    assert sum("building" in run.err for run in runs) == 1


def test_a_policy_builds_nothing(project):
    project.host("component", "new", "mine", "--lang", "c")
    project.host("key", "generate", "team")
    allow = {"modules": ["*", "**", "builtin:*"], "read": ["."], "write": ["."]}
    project.write("policy.conf", json.dumps({"tenant": "acme", "trust": {"keys": ["team.pub"]}, "allow": allow}))
    project.flags = ["--policy", "policy.conf"]
    assert "under a policy no folder is built" in through(project, "mine", ["a"], status=2)
    assert not (project / "mine/mine.wasm").exists()


def test_a_name_that_is_no_module_says_what_one_is(project):
    assert "`builtin:NAME`" in through(project, "read_file", ["a"], status=2)
    (project / "empty").mkdir()
    assert "has no component.conf" in through(project, "empty", ["a"], status=2)


def test_a_folder_is_built_once_for_a_cluster(project, anywhere):
    write_component(project, "c", {"component.c": ADDS_A_NUMBER})
    project.write("shared/number.h", "#define NUMBER 7\n")
    project.flags = anywhere
    assert through(project, "mine", ["a"]).count("building") == 1 and made(project) == [7]
