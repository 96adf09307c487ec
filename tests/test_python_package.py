"""The package `airlock_host`, on the real program."""

import logging
import signal
import threading
from datetime import date, datetime
from decimal import Decimal

import airlock_host
import pyarrow as pa
import pytest
from airlock_host import Failed, Pipeline, Refused
from project import HOST, query, source, table_sink
from servers import wait_until

ENDLESS = "SELECT sum(value % 7) AS n FROM range(1000000000000000)"


@pytest.fixture(autouse=True)
def program(monkeypatch):
    monkeypatch.setenv("AIRLOCK_PROGRAM", str(HOST))


@pytest.fixture
def demo(project):
    project.host("init", ".")
    return Pipeline(project / "pipeline.conf")


def pipeline_of(project, sql, **options):
    project.write("in.parquet", [{"n": 1}, {"n": 2}])
    project.define(source("in.parquet"), query(sql), table_sink())
    return Pipeline(project / "pipeline.conf", **options)


def test_a_run_gives_the_report_that_the_command_writes(project, demo):
    report = demo.run(date=date(2024, 1, 15), report_file=project / "report.json")
    assert report.json == project.report()
    assert (report.pipeline, report.status, report.date) == ("quickstart", "success", date(2024, 1, 15))
    assert report.components["save"].rows_out == len(project.table("shop.orders"))
    assert [(check.type, check.passed) for check in report.components["orders"].checks] == [
        ("unique", True),
        ("min", True),
    ]


def test_one_name_selects_one_component(demo):
    statuses = {name: each.status for name, each in demo.run(select="save").components.items()}
    assert (statuses["save"], statuses["report"]) == ("success", "skipped")


def test_rows_come_as_arrow(project, demo):
    assert demo.preview("priced", 2).num_rows == 2
    previewed = demo.preview("priced", limit=None)
    demo.run()
    stored = demo.sql("-- all of it\nSELECT * FROM shop.orders ORDER BY id")
    assert stored.to_pylist() == previewed.sort_by("id").to_pylist()
    assert pa.types.is_decimal(stored["amount"].type) and isinstance(stored["amount"][0].as_py(), Decimal)
    none = airlock_host.sql("SELECT id FROM shop.orders WHERE false", project / "warehouse")
    assert (none.num_rows, none.column_names) == (0, ["id"])
    assert airlock_host.sql("SELECT 7 / 2 AS v", project.folder, dialect="spark")["v"].to_pylist() == [3.5]


def test_a_failure_raises_with_its_report(project):
    with pytest.raises(Failed, match="component `step`.*zero") as raised:
        pipeline_of(project, "SELECT 1 / (n - 2) AS v FROM input").run()
    assert raised.value.report.components["step"].status == "failed"


def test_a_refusal_raises_with_its_place(project):
    pipeline = pipeline_of(project, "SELECT m FROM input")
    for attempt in (pipeline.validate, pipeline.run, lambda: pipeline.preview("step")):
        with pytest.raises(Refused, match=r"(?s)no column `m`.*pipeline\.conf:\d+"):
            attempt()
    with pytest.raises(Refused, match="missing.conf") as raised:
        Pipeline(project / "missing.conf").run()
    assert raised.value.report is None
    with pytest.raises(Refused, match="invalid value 'yesterday'"):
        pipeline.run(date="yesterday")
    with pytest.raises(TypeError, match="is a time"):
        pipeline.run(date=datetime(2024, 1, 15))


def test_a_query_that_fails_late_gives_no_part_of_its_rows(project):
    with pytest.raises(Failed, match="zero"):
        airlock_host.sql("SELECT 1 / (value - 500000) FROM range(1000000)", project.folder)


def test_leaving_a_stream_stops_its_query(project):
    with airlock_host.sql_batches("SELECT * FROM range(1000000000000000)", project.folder) as batches:
        assert batches.read_next_batch().num_rows > 0


@pytest.mark.parametrize("text", ["007", "true", '${HOME} "x" {a: 1}', "-x\n# y", "Grüße 🙂"])
def test_a_setting_stays_text(project, text):
    project.write(
        "pipeline.conf",
        """name: test
        for_each: [{
          rows: [{name: ${vars.name}}]
          components: [{name: a, component_type: source, module: "builtin:sql", config.sql: "SELECT 1 AS n"
                        description: "{{ row.name }}"}]
        }]""",
    )
    report = Pipeline(project / "pipeline.conf", settings={"vars.name": text}).run()
    assert report.json["components"][0]["description"] == text


def test_variables_reach_the_run_as_secrets(project, caplog):
    project.write("hidden-name.parquet", [{"n": 1}])
    project.define(source("secret://env/INPUT"), table_sink("input"))
    pipeline = Pipeline(project / "pipeline.conf", variables={"INPUT": "hidden-name.parquet"})
    with caplog.at_level(logging.INFO):
        assert pipeline.run().components["output"].rows_out == 1
    assert "success in" in caplog.text and "hidden-name" not in caplog.text + repr(pipeline)


def is_running(project):
    return (project / ".airlock/pipelines/test/checkpoints.json").exists()


def test_a_run_that_is_stopped_commits_nothing(project):
    run = pipeline_of(project, ENDLESS).start()
    wait_until(lambda: is_running(project))
    run.stop()
    with pytest.raises(Failed, match="stopped") as raised:
        run.wait()
    assert raised.value.report.status == "failure" and not (project / "warehouse/db/target/_delta_log").exists()


@pytest.fixture
def interruptible():
    """Python ignores SIGINT if a shell has started it in the background."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_an_interrupted_wait_stops_the_run(project, interruptible):
    def interrupt():
        wait_until(lambda: is_running(project))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    pipeline = pipeline_of(project, ENDLESS)
    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        pipeline.run()
    # The lock is free.
    assert pipeline_of(project, "SELECT n FROM input").run().status == "success"
