"""A run's JSON report, typed."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class CheckReport:
    """The outcome of a quality check."""

    type: str
    description: str
    on_fail: str
    passed: bool
    failed_rows: int

    @classmethod
    def from_json(cls, json: dict[str, Any]) -> CheckReport:
        return cls(
            type=json["type"],
            description=json["description"],
            on_fail=json["on_fail"],
            passed=json["passed"],
            failed_rows=json["failed_rows"],
        )


@dataclass(frozen=True)
class ComponentReport:
    """What one component did."""

    name: str
    status: Literal["success", "failed", "skipped", "resumed"]
    rows_in: int
    rows_out: int
    rows_dropped: int
    rows_quarantined: int
    attempts: int
    duration_ms: int
    error: str | None
    error_kind: str | None
    checks: list[CheckReport]

    @classmethod
    def from_json(cls, json: dict[str, Any]) -> ComponentReport:
        return cls(
            name=json["name"],
            status=json["status"],
            rows_in=json["rows_in"],
            rows_out=json["rows_out"],
            rows_dropped=json["rows_dropped"],
            rows_quarantined=json["rows_quarantined"],
            attempts=json["attempts"],
            duration_ms=json["duration_ms"],
            error=json["error"],
            error_kind=json["error_kind"],
            checks=[CheckReport.from_json(check) for check in json["checks"]],
        )


@dataclass(frozen=True)
class Report:
    """What a run did. `components` has them by name, in the file's order, and `json` the whole report."""

    pipeline: str
    run_id: str
    date: datetime.date
    status: Literal["success", "partial_success", "failure"]
    total_duration_ms: int
    components: dict[str, ComponentReport]
    json: dict[str, Any] = field(repr=False)

    @classmethod
    def from_json(cls, json: dict[str, Any]) -> Report:
        return cls(
            pipeline=json["pipeline"],
            run_id=json["run_id"],
            date=datetime.date.fromisoformat(json["date"]),
            status=json["status"],
            total_duration_ms=json["total_duration_ms"],
            components={each["name"]: ComponentReport.from_json(each) for each in json["components"]},
            json=json,
        )
