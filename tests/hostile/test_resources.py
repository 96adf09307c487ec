"""Guests that try to take too much time, memory, stack, output or handles."""

import json
import signal

import pytest
from stage import MAKES_LONG, stage, stopped

QUICK = {"timeout": "500ms"}
FOREVER = 10**15
ZEROS = ["buffers", 1000, [[1000, 0]], [0, 8000], []]
GREED = {
    "spin": ([["spin"]], "timeout limit"),
    "sleep": ([["sleep", 600_000]], "timeout limit"),
    "grow": ([["grow", 60_000]], "memory limit"),
    "recurse": ([["recurse"]], "stack limit"),
    "trap": ([["trap"]], "it crashed"),
}


@pytest.mark.parametrize("greed", GREED)
@pytest.mark.parametrize("call", ["describe", "plan", "open", "process", "finish", "read"])
def test_each_call_is_limited(project, call, greed):
    acts, words = GREED[greed]
    limits = QUICK if "timeout" in words else {}
    if call == "describe":
        stage(project, limits=limits, manifest="!" + json.dumps(acts))
    elif call == "plan":
        stage(project, limits=limits, planning=acts)
    elif call == "read":
        stage(project, MAKES_LONG, limits, kind="source", read=acts)
    else:
        stage(project, limits=limits, **{call: acts})
    assert stopped(project, words).status == (2 if call in ("describe", "plan") else 1)


CASES = {
    "a slow leak": ({"memory": "32MiB"}, [["repeat", FOREVER, [["leak", 1 << 20]]]], "32MiB"),
    "many short sleeps": (QUICK, [["repeat", FOREVER, [["sleep", 1]]]], "500ms"),
    "endless host calls": (QUICK, [["repeat", FOREVER, [["locate"]]]], "timeout limit"),
    "endless logging": (QUICK, [["repeat", FOREVER, [["log", ""]]]], "timeout limit"),
    "endless printing": (QUICK, [["repeat", FOREVER, [["print", "x"]]]], "timeout limit"),
    "time in all": ({"total_time": "500ms"}, [["spin"]], "total time limit"),
    "timers": ({}, [["repeat", FOREVER, [["timer"]]]], "handles limit"),
    "streams": ({}, [["repeat", FOREVER, [["stream"]]]], "handles limit"),
    "random bytes": ({}, [["random_bytes", 1 << 40]], "it crashed"),
    "a wild pointer": ({}, [["wild"]], "out of bounds"),
    "an exit": ({}, [["exit"]], "exited"),
    "one large batch": ({"output": "1MiB"}, [["emit", 2 << 20, []]], "output limit"),
    "many batches": ({"output": "1MiB"}, [["repeat", FOREVER, [ZEROS]]], "output limit"),
    "empty batches": (
        {"output": "1MiB"},
        [["repeat", FOREVER, [["buffers", 0, [[0, 0]], [0, 0], []]]]],
        "output limit",
    ),
    "many rows": ({"output_rows": 5000}, [["repeat", FOREVER, [ZEROS]]], "output rows limit"),
    "output in all": ({"total_output": "100KiB"}, [["repeat", 100, [ZEROS]]], "total output limit"),
    "rejections": ({"output": "1MiB"}, [["repeat", FOREVER, [["reject", 0, "no"]]]], "output limit"),
    "a trap after good rows": ({}, [ZEROS, ["trap"]], "it crashed"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_transformation_is_stopped(project, case):
    limits, acts, words = CASES[case]
    stage(project, MAKES_LONG, limits, process=acts)
    stopped(project, words)


def test_repeating_a_carried_column_counts_as_output(project):
    stage(project, {"shape": "rows"}, {"output": "8MiB"}, process=[["buffers", 100_000, [], [], 100_000]])
    stopped(project, "output limit")


def test_guest_memory_is_charged_to_the_run(project):
    stage(project, process=[["grow", 6_000]])
    stopped(project, "--memory", "--memory", "128MiB")


@pytest.mark.parametrize("acts", [[], [["read_at", 0, 100]]], ids=["idle", "rereading"])
def test_a_source_that_never_ends_is_stopped(project, acts):
    stage(project, MAKES_LONG, QUICK, kind="source", read=[*acts, ["answer", "more"]])
    stopped(project, "timeout limit")


def test_a_source_of_endless_rows_is_stopped(project):
    stage(project, MAKES_LONG, {"total_output": "1MiB"}, kind="source", read=[ZEROS, ["answer", "more"]])
    stopped(project, "total output limit")


@pytest.mark.parametrize(
    "acts", [{"process": [["repeat", FOREVER, [["append", 1000]]]]}, {"finish": [["append", 10], ["append", 2 << 20]]}]
)
def test_a_sink_that_writes_too_much_leaves_no_file(project, acts):
    stage(project, limits={"output": "1MiB"}, kind="sink", **acts)
    stopped(project, "output limit")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_spinning_guest(project, number):
    stage(project, limits={"timeout": "1h"}, process=[["log", "spinning"], ["spin"]])
    process = project.start("run", "pipeline.conf", "--report", "report.json")
    next(line for line in process.stderr if "spinning" in line)
    process.send_signal(number)
    assert process.wait(timeout=30) == 1
    assert project.report()["status"] == "failure" and not (project / "out.parquet").exists()
