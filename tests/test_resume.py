"""`--resume` and backfills, against a model of which sink owes which day."""

import json
import random
from collections import Counter
from datetime import date

import pytest
from project import file_sink, query, source, table_sink

DAYS = [date(2024, 1, day) for day in (1, 2, 3)]
SINKS = ["a", "b", "c"]


def define(project):
    """Three sinks, each in a layer of its own, that append a row for the run's day."""
    project.write("in.parquet", [{"data_date": day} for day in DAYS])
    components = []
    for name in SINKS:
        check = {"type": "expression", "sql": "NOT broken"}
        sql = f"SELECT data_date, broken FROM days_{name} JOIN faults_{name} ON day = data_date"
        parts = [
            source("in.parquet", f"days_{name}"),
            source(f"{name}.parquet", f"faults_{name}"),
            query(sql, f"checked_{name}", on=(), quality_checks=[check]),
            table_sink(f"checked_{name}", f"db.{name}", name, load_type="append"),
        ]
        components += [part | {"layer": f"layer_{name}"} for part in parts]
    project.define(*components, layer_order=[f"layer_{name}" for name in SINKS])


def break_only(project, broken):
    for name in SINKS:
        project.write(f"{name}.parquet", [{"day": day, "broken": (name, day) in broken} for day in DAYS])


def appended(project):
    written = [name for name in SINKS if (project / f"warehouse/db/{name}/_delta_log").exists()]
    return Counter((name, row["data_date"]) for name in written for row in project.table(f"db.{name}"))


class Model:
    """A run without `--resume` owes all that it chooses, and one with it whatever is not yet done."""

    def __init__(self):
        self.appended = Counter()
        self.done = {day: set() for day in DAYS}
        self.unfinished = set()

    def run(self, day, chosen, broken, resume):
        was_unfinished = day in self.unfinished
        if not resume:
            self.done[day] -= set(chosen)
        self.unfinished.add(day)
        for name in [name for name in chosen if name not in self.done[day]]:
            if (name, day) in broken:
                return False
            self.appended[name, day] += 1
            self.done[day].add(name)
        if not was_unfinished or self.done[day] == set(SINKS):
            self.unfinished.remove(day)
        return True

    def backfill(self, chosen, broken, resume):
        for day in DAYS[1:]:
            if not resume and day not in self.unfinished and self.done[day]:
                self.done[day] -= set(chosen)
                self.unfinished.add(day)
        return all(self.run(day, chosen, broken, resume) for day in DAYS)


@pytest.mark.parametrize("seed", range(8))
def test_random_runs_append_what_the_model_does(project, seed):
    chance, model, commands = random.Random(seed), Model(), []
    define(project)
    for _ in range(14):
        broken = {(name, day) for name in SINKS for day in DAYS if chance.random() < 0.2}
        break_only(project, broken)
        one, day = chance.choice(SINKS), chance.choice(DAYS)
        parts = [([], SINKS), ([], SINKS), (["--select", one], [one]), (["--layer", f"layer_{one}"], [one])]
        flags, chosen = chance.choice(parts)
        resume = chance.random() < 0.5
        flags = flags + ["--resume"] * resume
        kind = chance.choice(["day", "day", "backfill", "bare"])
        if kind == "bare" and model.unfinished:
            flags = ["--resume"]
            ran = project.run(*flags, status=(0, 1))
            day = date.fromisoformat(project.report()["date"])
            assert day in model.unfinished, commands
            succeeded = model.run(day, SINKS, broken, True)
        elif kind == "backfill":
            flags += ["--from", DAYS[0], "--to", DAYS[-1]]
            ran = project.run(*flags, status=(0, 1))
            succeeded = model.backfill(chosen, broken, resume)
        else:
            flags += ["--date", day]
            ran = project.run(*flags, status=(0, 1))
            succeeded = model.run(day, chosen, broken, resume)
        commands.append((" ".join(map(str, flags)), ran.status))
        assert (ran.status == 0, appended(project)) == (succeeded, model.appended), commands


def test_a_bare_resume_keeps_the_date_filter(project):
    define(project)
    break_only(project, {("b", DAYS[1])})
    project.run("--date", DAYS[1], status=1)
    break_only(project, set())
    assert "resuming the run for 2024-01-02" in project.run("--resume").err
    assert appended(project) == {(name, DAYS[1]): 1 for name in SINKS}


def test_a_bare_resume_takes_up_a_run_that_was_refused(project):
    project.define(source("{{ ds }}.csv"), table_sink("input", load_type="append"))
    project.run("--date", DAYS[0], status=2)
    project.write("2024-01-01.csv", "id\n1\n")
    project.run("--resume")
    assert project.table() == [{"id": 1}]


def test_a_refused_run_of_one_sink_leaves_the_others_committed(project):
    rows = {"module": "builtin:read_file", "config": {"path": "names.csv", "options": {"header": True}}}
    each = table_sink("input", "db.{{ row.name }}", "{{ row.name }}", load_type="append")
    project.write("in.parquet", [{"data_date": DAYS[0]}])
    names = project.write("names.csv", "name\na\nb\n")
    project.define(source("in.parquet"), for_each=[{"from": rows, "components": [each]}])
    project.run("--date", DAYS[0])
    away = names.rename(project / "away")
    project.run("--date", DAYS[0], "--select", "a", status=2)
    away.rename(names)
    project.run("--resume")
    assert appended(project) == {("a", DAYS[0]): 2, ("b", DAYS[0]): 1}


def test_a_backfills_report_has_every_day(project):
    define(project)
    break_only(project, {("a", DAYS[1])})
    span = ["--from", DAYS[0], "--to", DAYS[-1], "--select", "a", "--report", "report.html"]
    said = project.run(*span, status=1).err
    assert "1 of 3 days succeeded; failed: 2024-01-02; not run: 2024-01-03" in said
    assert project.report()["days_not_run"] == ["2024-01-03"]

    said = project.run(*span, "--no-fail-fast", status=1).err
    report = project.report()
    assert "2 of 3 days succeeded; failed: 2024-01-02" in said and report["status"] == "partial_success"
    assert [day["status"] for day in report["days"]] == ["success", "failure", "success"]
    assert project.report("checked_a")["status"] == "failed" and project.report("a")["rows_out"] == 2
    assert all(str(day) in (project / "report.html").read_text() for day in DAYS)


def test_a_backfill_goes_on_past_a_day_without_a_file(project):
    for day in (DAYS[0], DAYS[2]):
        project.write(f"{day}.csv", f"n\n{day.day}\n")
    project.define(source("{{ ds }}.csv"), table_sink("input", load_type="append"))
    span = ["--from", DAYS[0], "--to", DAYS[-1], "--no-fail-fast"]
    assert "not valid for 2024-01-02" in project.run(*span, "--dry-run", status=2).err
    project.run(*span, status=1)
    assert "2024-01-02.csv" in json.dumps(project.report()["days"][1])
    project.write("2024-01-02.csv", "n\n2\n")
    assert "valid for 2024-01-01 to 2024-01-03" in project.run(*span, "--dry-run").err
    project.run(*span, "--resume")
    assert project.table() == [{"n": 1}, {"n": 2}, {"n": 3}]


def test_a_source_with_a_retry_waits_for_a_late_file(project):
    retry = {"max_attempts": 200, "initial_delay_seconds": 0.2, "backoff_multiplier": 1}
    project.define(source("late.csv", retry=retry), file_sink("input"))
    project.host("validate", "pipeline.conf", status=2)
    running = project.start("run", "pipeline.conf")
    assert any("late.csv" in line for line in running.stderr)
    project.write("late.part", "id\n7\n").rename(project / "late.csv")
    running.communicate()
    assert running.returncode == 0 and project.rows() == [{"id": 7}]


def run_with_key(project, key, status=0, *flags):
    project.run("--date", DAYS[0], "--idempotency-key", key, "--no-fail-fast", *flags, status=status)
    return [appended(project)[name, DAYS[0]] for name in SINKS]


def test_a_key_skips_only_what_was_committed_with_it(project):
    define(project)
    break_only(project, set())
    project.run("--date", DAYS[0])
    # `--resume` would take the earlier run's commits for its own, and do nothing.
    break_only(project, {("b", DAYS[0])})
    assert run_with_key(project, "first", 1) == [2, 1, 2]
    break_only(project, set())
    assert run_with_key(project, "first") == [2, 2, 2]
    assert [project.report(name)["status"] for name in SINKS] == ["resumed", "success", "resumed"]
    assert run_with_key(project, "first") == [2, 2, 2]
    assert run_with_key(project, "second") == [3, 3, 3]


def test_a_key_outlasts_a_refusal_and_a_run_of_other_sinks(project):
    define(project)
    break_only(project, set())
    assert run_with_key(project, "task a", 0, "--select", "a") == [1, 0, 0]
    assert run_with_key(project, "task b", 0, "--select", "b") == [1, 1, 0]
    (project / "in.parquet").rename(project / "late.parquet")
    assert run_with_key(project, "task a", 2, "--select", "a", "--select", "c") == [1, 1, 0]
    (project / "late.parquet").rename(project / "in.parquet")
    assert run_with_key(project, "task a", 0, "--select", "a") == [1, 1, 0]


def test_a_key_needs_a_date(project):
    define(project)
    break_only(project, set())
    assert "needs `--date`" in project.run("--idempotency-key", "k", status=2).err
