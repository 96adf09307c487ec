"""The graph, retries, the breaker, resume, the lock and reports."""

import json
import re

import pytest
from building import identity, puppet, script
from project import file_sink, query, source, table_sink, transform
from servers import wait_until

ROWS = [{"id": number} for number in range(3)]


def with_remote(project, web, **keys):
    """A guest that emits its rows, then asks `web`, and fails as retryable if that hangs up."""
    project.write("in.parquet", ROWS)
    config = script(identity("id", run="single"), process=[["echo"]], finish=[["fetch", "GET", web.url]])
    guest = transform(puppet(project, powers=["http"]), config, grants={"http": [web.url]}, **keys)
    project.define(source("in.parquet"), guest, table_sink(load_type="append"))


def test_a_retry_repeats_no_row(project, web):
    web.answer = lambda request: (200, {}, b"") if len(web.requests) > 2 else None
    with_remote(project, web, retry={"max_attempts": 3, "initial_delay_seconds": 0.01})
    project.run()
    assert project.table() == ROWS and project.report("step")["attempts"] == 3


def test_a_lasting_fault_is_not_retried(project):
    project.write("in.parquet", ROWS)
    project.define(source("in.parquet"), query("SELECT 1 / id FROM input", retry={"max_attempts": 5}), file_sink())
    project.run(status=1)
    assert project.report("step")["attempts"] == 1


def test_a_breaker_stays_open_across_runs(project, web):
    web.answer = lambda request: None
    with_remote(project, web, circuit_breaker={"failure_threshold": 2, "timeout_seconds": 3600})
    said = [project.run(status=1).err for _ in range(3)]
    assert len(web.requests) == 2 and "circuit breaker" in said[2]


def two_sinks(project, divisor, **root):
    project.write("in.parquet", ROWS)
    late = query(f"SELECT id / {divisor} AS id FROM again", on=["again", "first"])
    first = table_sink("input", "db.first", "first", load_type="append")
    project.define(source("in.parquet"), first, source("in.parquet", "again"), late, table_sink(), **root)


def test_resume_repeats_no_committed_sink(project):
    two_sinks(project, 0)
    project.run(status=1)
    assert project.report()["status"] == "partial_success"
    project.write("pipeline.conf", (project / "pipeline.conf").read_text().replace("id / 0", "id / 1"))
    project.run("--resume")
    assert project.report("first")["status"] == "resumed" and project.table("db.first") == project.table() == ROWS


def test_resume_refuses_when_what_it_would_skip_has_changed(project):
    two_sinks(project, 0)
    project.run(status=1)
    project.write("pipeline.conf", (project / "pipeline.conf").read_text().replace("append", "overwrite"))
    assert "first" in project.run("--resume", status=2).err


def test_resume_finds_a_commit_that_has_no_checkpoint(project):
    two_sinks(project, 0)
    project.run(status=1)
    state = project / ".airlock/pipelines/test/checkpoints.json"
    as_if_killed, changes = re.subn('"committed": ?true', '"committed": false', state.read_text())
    assert changes == 1
    state.write_text(as_if_killed)
    project.run("--resume", status=1)
    assert project.table("db.first") == ROWS


def test_the_lock_dies_with_its_process(project):
    two_sinks(project, 1, hooks={"on": [{"events": ["pipeline_start"], "command": ["sh", "wait.sh"], "timeout": "1m"}]})
    project.write("wait.sh", "touch started; for i in $(seq 600); do [ -e go ] || sleep 0.1; done")
    process = project.start("run", "pipeline.conf")
    wait_until((project / "started").exists)
    assert "in progress" in project.run(status=2).err
    process.kill()
    process.wait()
    project.write("go", "")
    project.run()


def test_without_fail_fast_other_branches_finish(project):
    project.write("in.parquet", ROWS)
    broken = [query("SELECT 1 / id FROM input"), file_sink()]
    project.define(
        source("in.parquet"), *broken, source("in.parquet", "other"), table_sink("other", name="kept"), max_workers=1
    )
    project.run("--no-fail-fast", status=1)
    assert [project.report(name)["status"] for name in ("step", "output", "kept")] == ["failed", "skipped", "success"]


def test_a_backfill_runs_each_day(project):
    for day in (30, 31):
        project.write(f"in/202401{day}.csv", f"day\n{day}\n")
    project.define(source("in/{{ ds_nodash }}.csv"), table_sink("input", load_type="append"))
    project.run("--from", "2024-01-30", "--to", "2024-01-31")
    assert project.table() == [{"day": 30}, {"day": 31}]


@pytest.mark.parametrize("form", ["text", "mermaid", "dot"])
def test_a_graph_names_every_component(project, form):
    two_sinks(project, 1)
    drawn = project.host("graph", "pipeline.conf", "--format", form).out
    assert all(name in drawn for name in ("input", "first", "again", "step", "output"))


def test_a_preview_commits_nothing(project):
    two_sinks(project, 1)
    shown = project.host("preview", "pipeline.conf", "step", "--limit", "2", "--format", "json").out
    assert [json.loads(line) for line in shown.splitlines()] == ROWS[:2] and not (project / "warehouse").exists()


def test_the_html_report_is_self_contained_and_escaped(project):
    project.write("in.parquet", [{"text": "<script>alert(1)</script>"}])
    check = {"type": "max_length", "column": "text", "length": 1}
    project.define(source("in.parquet", quality_checks=[check]), file_sink("input"))
    project.host("run", "pipeline.conf", "--report", "report.html", status=1)
    page = (project / "report.html").read_text()
    assert "&#60;script&#62;" in page and "<script" not in page and "<svg" in page and "src=" not in page


def test_to_timestamp_reads_a_column_in_the_pipelines_zone(project):
    project.write("in.parquet", [{"text": "2024-01-01 09:00:00"}, {"text": "2024-01-01 10:00:00"}])
    sql = "select to_unixtime(to_timestamp(text)) a, to_timestamp_seconds(text, '%Y-%m-%d %H:%M:%S') b from input"
    project.define(source("in.parquet"), query(sql), file_sink(), timezone="Asia/Tokyo")
    project.run()
    assert [(row["a"], row["b"].timestamp()) for row in project.rows()] == [(t, t) for t in (1704067200, 1704070800)]


@pytest.mark.parametrize(
    ("flags", "written"), [(["--select", "a"], ["a"]), (["--layer", "gold"], ["b"]), ([], ["a", "b"])]
)
def test_only_what_is_chosen_runs(project, flags, written):
    project.write("in.parquet", ROWS)
    sinks = [
        file_sink("input", f"{name}.csv", name) | {"layer": layer} for name, layer in (("a", "silver"), ("b", "gold"))
    ]
    project.define(source("in.parquet", layer="bronze"), *sinks, layer_order=["bronze", "silver", "gold"])
    project.run(*flags)
    assert sorted(file.stem for file in project.folder.glob("*.csv")) == written


def test_a_layer_can_be_held_to_one_worker(project):
    project.write("in.parquet", ROWS)
    branches = [(source("in.parquet", f"in{n}"), file_sink(f"in{n}", f"{n}.csv", f"out{n}")) for n in range(3)]
    parts = [part | {"layer": "one"} for branch in branches for part in branch]
    hooks = {"on": [{"events": ["pre_read", "post_save"], "command": ["sh", "-c", "cat >>events; echo >>events"]}]}
    project.define(*parts, layers={"one": {"max_workers": 1}}, hooks=hooks)
    project.run()
    assert re.findall("pre_read|post_save", (project / "events").read_text()) == ["pre_read", "post_save"] * 3


def test_completions_know_the_commands(project):
    script = (
        project.host("completions", "bash").out
        + '\nCOMP_WORDS=(host clu) COMP_CWORD=1; _host host clu host; echo "$COMPREPLY"'
    )
    assert project.shell(script).out == "cluster\n"
