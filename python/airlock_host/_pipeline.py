"""A pipeline file, and its runs."""

from __future__ import annotations

import json
import os
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from ._flags import Date, StrPath, date_flag, flag, repeated, setting_flags, switch
from ._process import STOP_SECONDS, Logger, Process
from ._queries import Dialect, read_batches
from ._report import Report

if TYPE_CHECKING:
    import pyarrow


@dataclass(frozen=True)
class Pipeline:
    """A pipeline file with the flags of the same names.

    `settings` are those of `--set`, as in `{"vars.region": "eu"}`. Other users of the machine can see them, so pass a
    secret in `variables`, which are added to the environment, and name it as `secret://env/NAME`.
    """

    file: StrPath
    env: str | None = None
    settings: Mapping[str, object] = field(default_factory=dict)
    variables: Mapping[str, str] = field(default_factory=dict, repr=False)
    policy: StrPath | None = None
    memory: int | str | None = None
    threads: int | None = None

    def run(
        self,
        *,
        date: Date | None = None,
        select: str | Sequence[str] = (),
        layers: str | Sequence[str] = (),
        resume: bool = False,
        idempotency_key: str | None = None,
        fail_fast: bool = True,
        full_refresh: bool = False,
        cluster: str | None = None,
        report_file: StrPath | None = None,
    ) -> Report:
        """Runs it, and gives the report of a success. It raises `Refused` or `Failed` for anything else."""
        return self.start(
            date=date,
            select=select,
            layers=layers,
            resume=resume,
            idempotency_key=idempotency_key,
            fail_fast=fail_fast,
            full_refresh=full_refresh,
            cluster=cluster,
            report_file=report_file,
        ).wait()

    def start(
        self,
        *,
        date: Date | None = None,
        select: str | Sequence[str] = (),
        layers: str | Sequence[str] = (),
        resume: bool = False,
        idempotency_key: str | None = None,
        fail_fast: bool = True,
        full_refresh: bool = False,
        cluster: str | None = None,
        report_file: StrPath | None = None,
        logger: Logger | None = None,
    ) -> Run:
        """Like `run`, but it does not wait."""
        flags = [
            *self._job_flags(date),
            *repeated("select", select),
            *repeated("layer", layers),
            *switch("resume", resume),
            *flag("idempotency-key", idempotency_key),
            *switch("no-fail-fast", not fail_fast),
            *switch("full-refresh", full_refresh),
            *flag("cluster", cluster),
            *flag("report", report_file),
        ]
        return Run(self, flags, logger)

    def validate(
        self, *, date: Date | None = None, select: str | Sequence[str] = (), layers: str | Sequence[str] = ()
    ) -> None:
        """Loads every component and checks every contract. It raises `Refused`, with all errors, and writes nothing."""
        flags = self._job_flags(date) + repeated("select", select) + repeated("layer", layers)
        Process(["validate", *flags, "--", os.fspath(self.file)], self.variables).check()

    def preview(self, component: str, limit: int | None = 20, *, date: Date | None = None) -> pyarrow.Table:
        """The first rows of a component's output, or with no `limit` all of them. It commits nothing."""
        flags = self._job_flags(date) + flag("limit", sys.maxsize if limit is None else limit)
        with read_batches("preview", flags, [os.fspath(self.file), component], self.variables) as batches:
            return batches.read_all()

    def sql(self, query: str, *, dialect: Dialect | None = None) -> pyarrow.Table:
        """The result of `query` on the tables of its `catalog`, with its time zone, dialect and functions."""
        with self.sql_batches(query, dialect=dialect) as batches:
            return batches.read_all()

    def sql_batches(
        self, query: str, *, dialect: Dialect | None = None
    ) -> AbstractContextManager[pyarrow.RecordBatchReader]:
        """Like `sql`, as a stream. Leaving the `with` block stops the query."""
        flags = flag("pipeline", self.file) + self._file_flags() + flag("dialect", dialect)
        return read_batches("sql", flags, [query], self.variables)

    def _file_flags(self) -> list[str]:
        overrides = flag("env", self.env) + setting_flags(self.settings)
        return overrides + flag("policy", self.policy) + flag("memory", self.memory)

    def _job_flags(self, date: Date | None) -> list[str]:
        return self._file_flags() + flag("threads", self.threads) + date_flag(date)


class Run:
    """A run that `Pipeline.start` has started. Leaving its `with` block stops it."""

    def __init__(self, pipeline: Pipeline, flags: Sequence[str], logger: Logger | None) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="airlock-report-")
        self._report_file = Path(self._folder.name) / "report.json"
        self._report: Report | None = None
        arguments = ["run", *flags, *flag("report", self._report_file), "--", os.fspath(pipeline.file)]
        self._process = Process(arguments, pipeline.variables, logger)

    def __enter__(self) -> Run:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def wait(self) -> Report:
        """Gives the report of a success. It raises `Refused` or `Failed` for anything else."""
        try:
            self._process.wait()
        finally:
            self._take_report()
        self._process.check(self._report)
        assert self._report is not None, "a run that succeeds writes its report"
        return self._report

    def terminate(self) -> None:
        """Asks it to stop, and does not wait. Another thread or a signal handler may call it."""
        self._process.terminate()

    def stop(self, seconds: float = STOP_SECONDS) -> None:
        """Asks it to stop, and kills it after `seconds`. A sink that has not begun to commit never does."""
        self._process.stop(seconds)
        self._take_report()

    def _take_report(self) -> None:
        # A program that was killed, or could not read the pipeline's file, has written none.
        if self._report_file.exists():
            self._report = Report.from_json(json.loads(self._report_file.read_bytes()))
        self._folder.cleanup()
