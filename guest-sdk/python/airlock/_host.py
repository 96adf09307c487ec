"""What a component may ask of the host. Outside the sandbox this imports, so that functions can be tested natively."""

import errno
import importlib
import io
import operator
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ._component import Columns

schemas: list[dict[str, str]] = []
sides: dict[int, Columns] = {}
# A request takes time, so a source then asks whether its rows are due.
has_fetched = False
_LEVELS = ("debug", "info", "warn", "error")


def imported(interface: str) -> Any:
    """The generated bindings of a WIT interface."""
    return importlib.import_module(f"wit_world.imports.{interface}")


def well_formed(text: str) -> str:
    """The bindings cannot pass a lone surrogate."""
    return text.encode(errors="backslashreplace").decode()


def _text(name: str, value: object) -> str:
    """The bindings crash on a value of the wrong type, so each is checked first."""
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a str, not {type(value).__name__}")
    return value.encode().decode()


class Error(Exception):
    """Fails the component with a message and no traceback."""

    def __init__(self, message: str, *, retryable: bool = False) -> None:
        super().__init__(message)
        self.retryable = retryable


class Reject(Exception):
    """Sets a row aside, for this reason. A `rows` function raises it; a source yields it."""


def reject(row: int, reason: str) -> None:
    """Sets a row of the current batch aside. A `columns` function still returns a value for it."""
    if not 0 <= operator.index(row) < 2**32:
        raise IndexError(f"there is no row {row}")
    imported("rows").reject(operator.index(row), well_formed(str(reason)))


def log(message: object, level: Literal["debug", "info", "warn", "error"] = "info") -> None:
    """Writes a line to the run's log."""
    name = "warn" if _text("level", level).lower() == "warning" else level.lower()
    if name not in _LEVELS:
        raise ValueError(f"{level!r} is no level; there are {', '.join(_LEVELS)}")
    if sys.platform == "wasi":
        report = imported("report")
        report.log(report.Level[name.upper()], well_formed(str(message)))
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


def fetch(url: str, method: str = "GET", headers: Mapping[str, str] | None = None, body: bytes | str = b"") -> Response:
    """Calls an origin in `grants.http`. Needs the power `http`. Text is sent as UTF-8."""
    global has_fetched
    if not isinstance(headers, Mapping | None):
        raise TypeError(f"headers must be a dict, not {type(headers).__name__}")
    if not isinstance(body, str | bytes | bytearray | memoryview):
        raise TypeError(f"body must be bytes or a str, not {type(body).__name__}; for JSON, use json.dumps")
    pairs = [(_text("a header's name", name), _text(f"header {name}", text)) for name, text in (headers or {}).items()]
    content = body.encode() if isinstance(body, str) else bytes(body)
    http = imported("http")
    request = http.Request(_text("method", method), _text("url", url), pairs, content)
    has_fetched = True
    try:
        response = http.fetch(request)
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
        position = (0, self._position, self._size)[whence] + offset
        if not 0 <= position < 2**63:
            raise OSError(errno.EINVAL, f"cannot seek to {position}")
        self._position = position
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
