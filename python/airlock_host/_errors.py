from __future__ import annotations

from ._report import Report


class AirlockError(Exception):
    """The program did not succeed. The message has its errors, and `report` a run's report if there is one."""

    def __init__(self, message: str, report: Report | None = None) -> None:
        super().__init__(message)
        self.report = report


class Refused(AirlockError):
    """No row moved, because of the pipeline file, a contract, the policy or a missing input. It is exit status 2."""


class Failed(AirlockError):
    """The work started and failed, or was stopped. Some sinks may have committed, as `report` tells."""
