"""Runs the e-commerce pipeline each day. Put this whole folder into Airflow's folder of DAGs."""

from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from airflow.sdk import DAG, task
from airlock_host.airflow import AirlockOperator

FOLDER = Path(__file__).parent


@task
def count_quarantined(report: Any) -> int:
    """A later task gets the run's report, which is the operator's return value."""
    return sum(component["rows_quarantined"] for component in report["components"])


with DAG(
    dag_id="ecommerce",
    schedule="@daily",
    start_date=datetime(2024, 3, 1),
    catchup=False,
    # Airlock refuses a second run of a pipeline while one is in progress.
    max_active_runs=1,
) as dag:
    load = AirlockOperator(
        task_id="load",
        pipeline=str(FOLDER / "pipeline.conf"),
        report_file=str(FOLDER / "out" / "report-{{ run_id }}.html"),
        retries=2,
        retry_delay=timedelta(minutes=5),
        execution_timeout=timedelta(hours=1),
    )
    count_quarantined(load.output)
