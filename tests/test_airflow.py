"""The operator under real Airflow, with `dag.test()` on SQLite. Airflow has a Python environment of its own."""

import json
import os
import shutil
import subprocess
from textwrap import dedent

import pytest
from project import BUILD, HOST, ROOT, query, source, table_sink
from servers import wait_until

PROGRAMS = BUILD / "airflow-venv/bin"
DAG_HEAD = """
from datetime import datetime, timedelta
from pathlib import Path
import pendulum
from airflow.sdk import DAG
from airlock_host.airflow import AirlockOperator

FOLDER = Path(__file__).parent
PIPELINE = str(FOLDER / "pipeline.conf")
"""
# It leaves each task's state and return value in `result.json`.
DRIVER = """
import json, sys
from datetime import datetime
from dag import dag

run = dag.test(logical_date=datetime.fromisoformat(sys.argv[1]))
tasks = {
    task.task_id: {"state": task.state, "tries": task.try_number, "value": task.xcom_pull(task_ids=task.task_id)}
    for task in run.get_task_instances()
}
open("result.json", "w").write(json.dumps(tasks))
"""


def environment(home, dags):
    return os.environ | {
        "PATH": f"{PROGRAMS}:{os.environ['PATH']}",
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__DAGS_FOLDER": str(dags),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": f"sqlite:///{home}/airflow.db",
        "PYTHONPATH": str(ROOT / "python"),
        "AIRLOCK_PROGRAM": str(HOST),
    }


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    home = tmp_path_factory.mktemp("airflow")
    subprocess.run([PROGRAMS / "airflow", "db", "migrate"], env=environment(home, home / "dags"), check=True)
    return home / "airflow.db"


class Airflow:
    """The project's folder is its folder of DAGs."""

    def __init__(self, project, home):
        self.project = project
        self.log = home / "output.log"
        self.environment = environment(home, project.folder)

    def define(self, code):
        self.project.write("dag.py", DAG_HEAD + dedent(code))

    def start(self, logical_date="2024-03-02T00:00:00Z"):
        command = [PROGRAMS / "python", "-u", "-c", DRIVER, logical_date]
        with open(self.log, "w") as log:
            return subprocess.Popen(command, cwd=self.project.folder, env=self.environment, stdout=log, stderr=log)

    def finish(self, process):
        assert process.wait() == 0, self.log.read_text()
        return json.loads((self.project / "result.json").read_text())

    def test(self, *arguments):
        return self.finish(self.start(*arguments))


@pytest.fixture
def airflow(project, empty_database, tmp_path_factory):
    home = tmp_path_factory.mktemp("airflow")
    shutil.copy(empty_database, home)
    return Airflow(project, home)


def test_the_ecommerce_dag(project, airflow):
    project.copy("pipelines/ecommerce")
    tasks = airflow.test()
    report = tasks["load"]["value"]
    assert (tasks["load"]["state"], report["status"], report["date"]) == ("success", "success", "2024-03-02")
    assert tasks["count_quarantined"]["value"] == len(project.table("quarantine.ecommerce.orders")) > 0
    assert project.table("shop.daily") and list((project / "out").glob("report-*.html"))
    assert "ecommerce for 2024-03-02: success" in airflow.log.read_text()


def test_a_retry_repeats_no_commit_and_a_new_run_does(project, airflow):
    """The second sink fails until the retry's callback has mended its input."""
    project.write("in.csv", "n\n1\n")
    project.write("divisors.csv", "d\n0\n")
    project.define(
        source("in.csv"),
        table_sink("input", "db.first", "first", load_type="append"),
        source("divisors.csv", "divisors", depends_on=["first"]),
        query("SELECT 1 / d AS n FROM divisors", on=["divisors"]),
        table_sink("step", "db.second", "second", load_type="append"),
    )
    airflow.define("""
        def mend(context):
            (FOLDER / "divisors.csv").write_text("d\\n1\\n")

        with DAG("retried", schedule="@hourly", start_date=pendulum.datetime(2024, 1, 1, tz="Asia/Tokyo")) as dag:
            AirlockOperator(task_id="load", pipeline=PIPELINE, retries=1, retry_delay=0.1, on_retry_callback=mend)
    """)
    load = airflow.test("2024-03-01T16:00:00Z")["load"]
    assert (load["state"], load["tries"]) == ("success", 2)
    assert load["value"]["date"] == "2024-03-02", "the day in the DAG's own zone"
    assert [len(project.table(name)) for name in ("db.first", "db.second")] == [1, 1]
    airflow.test("2024-03-01T17:00:00Z")
    assert [len(project.table(name)) for name in ("db.first", "db.second")] == [2, 2]


def test_a_task_that_is_killed_stops_its_run(project, airflow):
    """A worker answers SIGTERM by calling `on_kill`, and `dag.test()` sets up no such handler."""
    project.write("in.csv", "n\n1\n")
    project.define(
        source("in.csv"),
        table_sink("input", "db.first", "first"),
        query("SELECT sum(value % 7) AS n FROM range(1000000000000000)", on=["first"], component_type="source"),
        table_sink(),
    )
    airflow.define("""
        import signal

        def listen(context):
            signal.signal(signal.SIGTERM, lambda *_: context["task"].on_kill())

        with DAG("killed", schedule=None) as dag:
            AirlockOperator(
                task_id="load", pipeline=PIPELINE, report_file=str(FOLDER / "report.json"), on_execute_callback=listen
            )
    """)
    process = airflow.start()
    # The log of a run that never ends can only have been streamed.
    wait_until(lambda: "db/first" in airflow.log.read_text(), 300)
    process.terminate()
    assert airflow.finish(process)["load"]["state"] == "failed"
    assert (project.report()["status"], project.report()["error"]) == ("partial_success", "the run was stopped")
    assert not (project / "warehouse/db/target/_delta_log").exists()
