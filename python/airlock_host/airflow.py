"""An operator for Apache Airflow 3."""

from __future__ import annotations

import datetime
import json
from collections.abc import Mapping, Sequence
from typing import Any

from airflow.sdk import BaseOperator, Context

from ._pipeline import Pipeline, Run


class AirlockOperator(BaseOperator):
    """Runs a pipeline on the task's worker, and returns its report as JSON.

    `date` is the run's date; by default, that of the logical date in the DAG's time zone. A retry leaves out the sinks
    that an earlier try has committed, unless `resume_on_retry` is false. A task that is cleared runs all sinks again.
    The other arguments are those of `Pipeline` and `Pipeline.run`.
    """

    # `variables` may hold secrets, and Airflow stores and shows what it renders.
    template_fields = ("pipeline", "date", "env", "settings", "policy", "select", "layers", "cluster", "report_file")
    ui_color = "#d6eadf"

    def __init__(
        self,
        *,
        pipeline: str,
        date: datetime.date | str | None = None,
        env: str | None = None,
        settings: Mapping[str, object] | None = None,
        variables: Mapping[str, str] | None = None,
        policy: str | None = None,
        memory: int | str | None = None,
        threads: int | None = None,
        select: str | Sequence[str] = (),
        layers: str | Sequence[str] = (),
        fail_fast: bool = True,
        full_refresh: bool = False,
        cluster: str | None = None,
        report_file: str | None = None,
        resume_on_retry: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.pipeline = pipeline
        self.date = date
        self.env = env
        self.settings = settings
        self.variables = variables
        self.policy = policy
        self.memory = memory
        self.threads = threads
        self.select = select
        self.layers = layers
        self.fail_fast = fail_fast
        self.full_refresh = full_refresh
        self.cluster = cluster
        self.report_file = report_file
        self.resume_on_retry = resume_on_retry
        self._run: Run | None = None
        self._is_killed = False

    def execute(self, context: Context) -> dict[str, Any]:
        pipeline = Pipeline(
            self.pipeline,
            env=self.env,
            settings=self.settings or {},
            variables=self.variables or {},
            policy=self.policy,
            memory=self.memory,
            threads=self.threads,
        )
        self._run = pipeline.start(
            date=self.date or self._logical_day(context),
            select=self.select,
            layers=self.layers,
            idempotency_key=self._key_of_all_tries(context) if self.resume_on_retry else None,
            fail_fast=self.fail_fast,
            full_refresh=self.full_refresh,
            cluster=self.cluster,
            report_file=self.report_file,
            logger=self.log,
        )
        with self._run as run:
            # The task may have been killed while there was no run to stop yet.
            if self._is_killed:
                run.terminate()
            return run.wait().json

    def on_kill(self) -> None:
        """Airflow calls it from a signal handler, which interrupts `execute` as that waits. So it must not wait too."""
        self._is_killed = True
        if self._run is not None:
            self._run.terminate()

    def _logical_day(self, context: Context) -> datetime.date:
        # A run that was triggered by hand or by an asset may have no logical date. Its `run_after` holds for all tries.
        moment = context.get("logical_date") or context["dag_run"].run_after
        local = moment.astimezone(self.dag.timezone)
        return datetime.date(local.year, local.month, local.day)

    def _key_of_all_tries(self, context: Context) -> str:
        """It is the same for a try and its retries. Clearing the task raises `max_tries`, and so gives a new key."""
        task = context["ti"]
        # A DAG run that was deleted and made again has the same id, but another start.
        started = context["dag_run"].start_date
        return json.dumps([task.dag_id, task.run_id, str(started), task.task_id, task.map_index, task.max_tries])
