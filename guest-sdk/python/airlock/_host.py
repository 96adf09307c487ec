"""What a component may ask of the host. Outside the sandbox this imports, so that functions can be tested natively."""

import importlib
import io
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ._component import Columns

schemas: list[dict[str, str]] = []
sides: dict[int, Columns] = {}


def imported(interface: str) -> Any:
    """The generated bindings of a WIT interface."""
    return importlib.import_module(f"wit_world.imports.{interface}")


class Error(Exception):
    """Fails the component with a message and no traceback."""

    def __init__(self, message: str, *, retryable: bool = False) -> None:
        super().__init__(message)
        self.retryable = retryable


class Reject(Exception):
    """In a `rows` function: sets the row aside, for this reason."""


def reject(row: int, reason: str) -> None:
    """Sets a row of the current batch aside. A `columns` function still returns a value for it."""
    imported("rows").reject(row, reason)


def log(message: object, level: Literal["debug", "info", "warn", "error"] = "info") -> None:
    """Writes a line to the run's log."""
    if sys.platform == "wasi":
        report = imported("report")
        report.log(report.Level[level.upper()], str(message))
    else:
        print(f"{level}: {message}", file=sys.stderr)


def input_schema(number: int = 0) -> dict[str, str]:
    """The names and types of an input's columns; 0 is the main input."""
    return schemas[number]


def side_input(number: int = 1) -> Columns:
    """All rows of a side input, from 1."""
    return sides[number]


@dataclass(frozen=True)
class Response:
    status: int
    headers: list[tuple[str, str]]
    body: bytes


def fetch(url: str, method: str = "GET", headers: Mapping[str, str] | None = None, body: bytes = b"") -> Response:
    """Calls an origin in `grants.http`. Needs the power `http`."""
    http = imported("http")
    try:
        response = http.fetch(http.Request(method, url, list((headers or {}).items()), body))
    except importlib.import_module("componentize_py_types").Err as error:
        raise Error(error.value, retryable=True) from None
    return Response(response.status, response.headers, response.body)


class Input(io.RawIOBase):
    """A source's file."""

    def __init__(self, name: str, size: int) -> None:
        self.name, self._size, self._position = name, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = (0, self._position, self._size)[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = imported("input").read_at(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


class Output(io.RawIOBase):
    """A sink's file. It stays open, so that a wrapper that is dropped does not close it."""

    def writable(self) -> bool:
        return True

    def close(self) -> None:
        pass

    def write(self, data: Any) -> int:
        imported("output").append(bytes(data))
        return len(data)
