"""A run within its memory, time and disk, and what is left when it is ended."""

import json
import os
import signal
import threading

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import wasmtime
from building import puppet, script
from deltalake import convert_to_deltalake
from project import file_sink, query, source, table_sink, table_source, transform
from servers import wait_until
from tenancy import COPY, UNDER_POLICY, define, family, files_in, made_by, policy, run, signed, within

OUT = file_sink("input", "out/a.csv")
ENDLESS = "select sum(value) total from range(1000000000000000)"
# It is worked out while the query is planned, where nothing can interrupt it.
STUCK = "select levenshtein(repeat('a', 1000000), repeat('b', 1000000)) distance"
LARGE = "select value, md5(cast(value as string)) digest from range(100000000)"
# No check sees this coming: the literal is copied for each row of a batch.
BOMB = "select length(concat(repeat('x', 200000), value)) size from range(8000)"


def test_memory_ends_the_run_and_the_report_tells_what_was_committed(project):
    policy(project, {"run_memory": "64MiB"}, require={"audit_trail": "audit.jsonl"})
    project.environment["TMPDIR"] = str(project.write("temporary/kept", "").parent)
    first = file_sink("input", "out/first.csv", name="first")
    bomb = made_by(BOMB) | {"name": "bomb", "depends_on": ["first"]}
    define(project, COPY[0], first, bomb, file_sink("bomb", "out/second.csv"))
    said = within(project, 400, "run", *UNDER_POLICY, "--report", "report.json", status=1)
    report = project.report()
    assert "`run_memory` of 64MiB" in said and "run_memory" in report["error"]
    assert (report["pipeline"], report["tenant"], report["status"]) == ("p", "north", "partial_success")
    assert [project.report(name)["status"] for name in ("first", "output")] == ["success", "skipped"]
    assert os.listdir(project / "north/out") == ["first.csv"] and os.listdir(project / "temporary") == ["kept"]
    assert not list(project.folder.glob("north/.airlock/**/spill"))
    last = json.loads((project / "audit.jsonl").read_text().splitlines()[-1])
    assert (last["event"], last["run_id"], last["status"]) == ("pipeline_end", report["run_id"], "partial_success")


@pytest.mark.parametrize(("limit", "sql"), [({"run_memory": "64MiB"}, BOMB), ({"run_time": "500ms"}, STUCK)])
def test_the_hooks_hear_of_a_run_that_is_killed(project, web, limit, sql):
    policy(project, limit, require={"audit_trail": "audit.jsonl"}, http=[web.url])
    hooks = {
        "on": [{"events": ["on_error", "pipeline_end"], "webhook": web.url}],
        "metrics": {"push_gateway_url": web.url},
    }
    define(project, made_by(sql), OUT, hooks=hooks)
    run(project, "--date", "2024-01-02", status=1)
    error, end = [json.loads(request.body) for request in web.requests if request.path == "/"]
    assert (error["event"], error["run_id"]) == ("on_error", project.report()["run_id"]) and [*limit][0] in error[
        "error"
    ]
    assert (end["event"], end["status"], end["date"]) == ("pipeline_end", "failure", "2024-01-02")
    [metrics] = [request.body.decode() for request in web.requests if request.path != "/"]
    assert [line[-2:] for line in metrics.splitlines() if line.startswith("airlock_run_success")] == [" 0"]
    assert (project / "audit.jsonl").read_text().count("pipeline_end") == 1


def test_a_sort_that_spills_stays_within_run_memory(project):
    policy(project, {"run_memory": "64MiB"})
    ordered = "select value, repeat('x', 200) padding from range(1500000) order by value % 1000, value"
    define(project, made_by(ordered), file_sink("input", "out/a.parquet"))
    run(project, "--threads", 64)
    assert pq.read_metadata(project / "north/out/a.parquet").num_rows == 1_500_000


@pytest.mark.parametrize("sql", [ENDLESS, STUCK], ids=["running", "planning"])
@pytest.mark.parametrize("command", ["run", "preview", "test", "sql"])
def test_run_time_bounds_every_command(project, command, sql):
    policy(project, {"run_time": "500ms"})
    define(project, made_by(sql), OUT, tests=[{"name": "t", "expect": {"input": [{"total": 1}]}}])
    arguments = {
        "run": [*UNDER_POLICY, "--report", "report.json"],
        "preview": [*UNDER_POLICY, "input"],
        "test": UNDER_POLICY,
        "sql": [sql, "--policy", "policy.conf"],
    }
    assert "`run_time` of 500ms" in project.host(command, *arguments[command], status=(1, 2)).err
    assert command != "run" or project.report()["status"] == "failure"


@pytest.mark.parametrize("event", ["pipeline_start", "post_save", "pipeline_end"])
def test_run_time_bounds_a_hook(project, web, event):
    released = threading.Event()
    web.answer = lambda request: released.wait()
    policy(project, {"run_time": "2s"}, http=[web.url])
    define(project, *COPY, hooks={"on": [{"events": [event], "webhook": web.url, "timeout": "1d", "required": True}]})
    try:
        run(project, status=1)
    finally:
        released.set()
    assert (project / "north/out/a.csv").exists() == (event != "pipeline_start")


def test_each_day_of_a_backfill_has_the_ceilings_anew(project):
    policy(project, {"run_disk": "1MiB"})
    define(project, made_by("select repeat('x', 600000) a"), file_sink("input", "out/{{ ds }}.csv"))
    project.host(
        "run", *UNDER_POLICY, "--from", "2024-01-01", "--to", "2024-01-04", "--report", "reports/{{ ds }}.json"
    )
    assert len(files_in(project / "north/out")) == len(files_in(project / "reports")) == 4


@pytest.mark.parametrize(
    "components",
    [
        (made_by(LARGE), OUT),
        (made_by("select repeat('x', 3000000) a"), OUT),
        (made_by(LARGE), table_sink("input")),
        (made_by(f"select max(n) n from (select row_number() over (order by digest) n from ({LARGE}))"), OUT),
    ],
    ids=["a file", "a quick one", "a table", "a spill"],
)
def test_run_disk_stops_the_run_and_its_hooks_hear_why(project, web, components):
    policy(project, {"run_disk": "2MiB", "run_memory": "64MiB"}, http=[web.url])
    hooks = {"on": [{"events": ["pipeline_end"], "webhook": web.url}]}
    define(project, *components, hooks=hooks, catalog={"warehouse": "out"})
    assert "`run_disk` of 2MiB" in run(project, status=1).err
    assert "run_disk" in json.loads(web.requests[0].body)["error"] and not files_in(project / "north/out")


def test_run_disk_counts_what_a_component_writes_to_its_folder(project):
    signed(project, "north/guest.wasm", powers=["write"])
    policy(project, {"run_disk": "1MiB"}, {"keys": ["platform.pub"]})
    # Each file takes a page at least.
    acts = [["write_file", str(name)] for name in range(1000)]
    step = transform("guest.wasm", script(process=acts), grants={"write": ["out"]})
    define(project, COPY[0], step, file_sink(path="out/a.csv"))
    assert "run_disk" in run(project, status=1).err


def started(project, **options):
    policy(project)
    define(project, made_by(LARGE), OUT)
    process = project.start("run", *UNDER_POLICY, "--report", "report.json", **options)
    wait_until(lambda: (project / "north/out").exists() and files_in(project / "north/out"))
    return process


@pytest.mark.parametrize("whom", ["the supervisor", "both"])
def test_a_signal_stops_the_run_cleanly(project, whom):
    process = started(project, start_new_session=True)
    (os.killpg if whom == "both" else os.kill)(process.pid, signal.SIGINT)
    process.communicate()
    assert (process.returncode, project.report()["error"]) == (1, "the run was stopped")
    assert not files_in(project / "north/out")


def test_a_worker_that_is_killed_is_reported_and_cleaned_up_after(project):
    process = started(project)
    os.kill(family(process.pid)[1], signal.SIGKILL)
    process.communicate()
    assert process.returncode == 1 and "SIGKILL" in project.report()["error"] and not files_in(project / "north/out")


def test_a_worker_does_not_outlive_its_supervisor(project):
    process = started(project)
    process.kill()
    # The pipes close once both have gone.
    process.communicate(timeout=60)


@pytest.mark.parametrize(
    ("dialect", "expression"),
    [
        ("datafusion", "repeat('x', n)"),
        ("datafusion", "lpad('x', n)"),
        ("datafusion", "rpad('x', n, 'y')"),
        ("datafusion", "array_repeat(n, n)"),
        ("datafusion", "array_resize([1], n)"),
        ("datafusion", "range(n)"),
        ("datafusion", "generate_series(1, n)"),
        ("datafusion", "generate_series(date '2000-01-01', to_date(n), interval '1 day')"),
        ("datafusion", "replace(repeat('x', n / 1000), 'x', repeat('y', 1000))"),
        ("spark", "repeat('x', n)"),
        ("spark", "sequence(1, n)"),
    ],
)
def test_without_a_policy_sql_is_refused_before_it_makes_huge_values(project, dialect, expression):
    project.write("in.csv", "n\n" + "200000\n" * 8000)
    project.define(source("in.csv"), query(f"select {expression} v from input"), file_sink(), sql_dialect=dialect)
    assert "`--memory`" in within(project, 400, "run", "pipeline.conf", "--memory", "64MiB", status=1)


def repeated(count):
    return pa.DictionaryArray.from_arrays(pa.array([0] * count, pa.int32()), ["x" * 500_000])


@pytest.mark.parametrize("kind", ["file", "table"])
def test_without_a_policy_a_row_larger_than_the_memory_is_refused(project, kind):
    bomb = pa.table({"v": pa.ListArray.from_arrays([0, 4000], repeated(4000))})
    path = project.write("warehouse/db/t/a.parquet", "")
    pq.write_table(bomb, path, compression="zstd", store_schema=False)
    convert_to_deltalake(path.parent)
    reader = table_source("db.t") if kind == "table" else source(path)
    project.define(reader, file_sink("input"))
    said = within(project, 400, "run", "pipeline.conf", "--memory", "64MiB", status=1)
    assert "column `v`" in said and "`--memory`" in said


def test_large_values_of_a_dictionary_come_in_small_batches_though_the_footer_omits_their_size(project):
    rows = "select repeat('x', 100000) v from range(8000)"
    options = "string_dictionary_page_size_limit 1000000, compression zstd"
    duckdb.execute(f"copy ({rows}) to '{project / 'in.parquet'}' ({options})")
    project.define(source("in.parquet"), query("select sum(octet_length(v)) size from input"), file_sink())
    within(project, 400, "run", "pipeline.conf", "--memory", "64MiB", "--threads", 1, status=0)
    assert project.rows() == [{"size": 800_000_000}]


@pytest.mark.parametrize("call", ["describe", "plan"])
def test_a_guest_is_charged_before_any_row_moves(project, call):
    greed = [["grow", 4_000]]
    module = puppet(project, "!" + json.dumps(greed)) if call == "describe" else puppet(project)
    project.write("in.csv", "a\n1\n")
    step = transform(module, script(planning=greed if call == "plan" else []), limits={"memory": "2GiB"})
    project.define(source("in.csv"), step, file_sink())
    assert "run memory limit" in project.host("validate", "pipeline.conf", "--memory", "64MiB", status=2).err


def test_the_rejected_rows_of_a_wide_source_take_little_memory(project):
    plan = {"shape": "table", "makes": [{"name": f"c{index}", "type": "decimal(38,0)"} for index in range(2000)]}
    config = script(plan, read=[["reject", row, "bad"] for row in range(20_000)]) | {"path": "in.csv"}
    project.write("in.csv", "a\n1\n")
    reader = transform(puppet(project, kind="source"), config, name="input", on=(), on_reject="drop")
    project.define(reader | {"component_type": "source"}, file_sink("input"))
    within(project, 400, "run", "pipeline.conf", "--memory", "64MiB", "--report", "report.json", status=0)
    assert project.report("input")["rows_dropped"] == 20_000


def test_compiling_has_a_limit_on_its_memory(project):
    # Each local is live across each block, so a small function needs their product.
    count = 6_000
    setting = "".join(f"(local.set {n} (i32.load (i32.const {n})))" for n in range(count))
    blocks = "(block (br_if 0 (i32.load (i32.const 0))) (loop (br_if 0 (i32.load (i32.const 4)))))" * count
    using = "".join(f"(i32.store (i32.const {n}) (local.get {n}))" for n in range(count))
    function = f'(func (export "f") (local {"i32 " * count}) {setting} {blocks} {using})'
    project.write("bomb.wasm", bytes(wasmtime.wat2wasm(f"(component (core module (memory 1) {function}))")))
    assert "compile memory limit" in within(project, 700, "component", "inspect", "bomb.wasm", status=2)
