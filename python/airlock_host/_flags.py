"""Python's values as flags of the command line."""

from __future__ import annotations

import datetime
import json
import os
from collections.abc import Mapping, Sequence

StrPath = str | os.PathLike[str]
Date = datetime.date | str


def flag(name: str, value: StrPath | int | None) -> list[str]:
    """Nothing for None. With `=`, a value that starts with a dash stays a value."""
    if value is None:
        return []
    text = str(value) if isinstance(value, int) else os.fspath(value)
    return [f"--{name}={text}"]


def switch(name: str, is_on: bool) -> list[str]:
    return [f"--{name}"] if is_on else []


def repeated(name: str, values: str | Sequence[str]) -> list[str]:
    """A text is one value, and not a sequence of letters."""
    if isinstance(values, str):
        values = [values]
    return [f"--{name}={value}" for value in values]


def date_flag(date: Date | None) -> list[str]:
    if isinstance(date, datetime.datetime):
        raise TypeError(f"`date` is a day, and {date} is a time; pass its `.date()` in the zone that you mean")
    return flag("date", None if date is None else str(date))


def setting_flags(settings: Mapping[str, object]) -> list[str]:
    """Each value goes as JSON, so a text stays a text whatever HOCON it holds."""
    flags = []
    for key, value in settings.items():
        if "=" in key:
            raise ValueError(f"the key of a setting cannot hold `=`, as {key!r} does")
        flags.append(f"--set={key}={json.dumps(value, default=_as_text, allow_nan=False)}")
    return flags


def _as_text(value: object) -> str:
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    raise TypeError(f"a setting cannot be a {type(value).__name__}; pass JSON's types, a path or a date")
