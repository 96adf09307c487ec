"""One command of the program, whose log is passed on as it comes."""

from __future__ import annotations

import json
import logging
import os
import subprocess
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from contextvars import copy_context
from typing import IO, Protocol

from ._errors import AirlockError, Failed, Refused
from ._program import find_program
from ._report import Report

LEVELS = {"ERROR": logging.ERROR, "WARN": logging.WARNING, "INFO": logging.INFO}
REFUSED_STATUS = 2
ERRORS_KEPT = 20
# A run that is stopped finishes a commit that has begun, and tells its hooks.
STOP_SECONDS = 60.0


class Logger(Protocol):
    """A `logging.Logger`, or anything else that logs as it does."""

    def log(self, level: int, msg: str, /, *args: object) -> object: ...


class Process:
    def __init__(
        self,
        arguments: Sequence[str],
        variables: Mapping[str, str] | None = None,
        logger: Logger | None = None,
        *,
        has_output: bool = False,
    ) -> None:
        self._logger: Logger = logger or logging.getLogger("airlock_host")
        # They are raised, and a caller with no logger of its own would see them twice.
        self._logs_errors = logger is not None
        self._errors: deque[str] = deque(maxlen=ERRORS_KEPT)
        self._child = subprocess.Popen(
            [find_program(), "--log-format=json", *arguments],
            env={**os.environ, **(variables or {})},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE if has_output else subprocess.DEVNULL,
            stderr=subprocess.PIPE,
        )
        # The program would block on a full pipe, so its log is read even while nobody waits for it.
        # The thread gets this one's context, from which a scheduler's logger takes the task's name.
        self._reader = threading.Thread(target=copy_context().run, args=(self._pass_log_on,), daemon=True)
        self._reader.start()

    @property
    def output(self) -> IO[bytes]:
        assert self._child.stdout is not None
        return self._child.stdout

    def wait(self) -> None:
        """Waits for the end. If the wait is interrupted, as by Ctrl-C or a scheduler's timeout, it stops the work."""
        try:
            self._child.wait()
        except BaseException:
            self.stop()
            raise
        self._reader.join()

    def terminate(self) -> None:
        """Asks the program to stop. It does not wait, so a signal handler may call it."""
        self._child.terminate()

    def stop(self, seconds: float = STOP_SECONDS) -> None:
        """Asks the program to stop, and kills it if it has not within `seconds`."""
        self._child.terminate()
        try:
            self._child.wait(seconds)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self._child.kill()
            self._child.wait()
        self._reader.join()

    def error(self, report: Report | None = None) -> AirlockError | None:
        """Why the program did not succeed. It must have ended."""
        status = self._child.returncode
        if status == 0:
            return None
        lines = list(self._errors)
        if status < 0:
            lines.append(f"the program was ended by signal {-status}")
        message = "\n".join(lines) or f"the program ended with status {status}"
        return Refused(message, report) if status == REFUSED_STATUS else Failed(message, report)

    def check(self, report: Report | None = None) -> None:
        """Waits for the end, and raises unless it is a success."""
        self.wait()
        error = self.error(report)
        if error is not None:
            raise error

    def _pass_log_on(self) -> None:
        assert self._child.stderr is not None
        with self._child.stderr as lines:
            for line in lines:
                self._log(line.decode(errors="replace").rstrip())

    def _log(self, line: str) -> None:
        try:
            event = json.loads(line)
            level = LEVELS.get(event["level"], logging.DEBUG)
            message = event["message"]
        except (ValueError, TypeError, KeyError):
            # An error of usage comes before the log is set up, and a compiler writes what it likes.
            level = logging.ERROR if line.startswith("error: ") else logging.INFO
            message = line.removeprefix("error: ")
        if level == logging.ERROR:
            self._errors.append(message)
        if message and (level != logging.ERROR or self._logs_errors):
            self._logger.log(level, "%s", message)
