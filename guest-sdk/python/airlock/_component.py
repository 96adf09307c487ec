"""The decorators. Where one is given `config`, a dataclass, its functions get an instance as their last argument."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypedDict, TypeVar, Unpack

Row = dict[str, Any]
Columns = dict[str, list[Any]]
Function = TypeVar("Function", bound=Callable[..., Any])
T = TypeVar("T")
Planned: TypeAlias = T | Callable[[Any], T]
"""A value, or a function from the config to one."""


@dataclass(frozen=True)
class Like:
    """In `makes`: the type in which `column` is read."""

    column: str


class Options(TypedDict, total=False):
    config: type
    reads: Planned[Mapping[str, str | None]]
    """Columns and their types; None takes any type. A sink that names none gets all."""
    makes: Planned[Mapping[str, str | Like]]
    drops: Planned[Sequence[str]]
    side_inputs: Planned[Sequence[Mapping[str, str | None]]]
    """What it reads of each further input; see `side_input`."""
    keys: Planned[Sequence[str]]
    """All rows of one key come to one instance, one after another."""
    single: bool
    """All rows come to one instance."""
    order_by: Planned[Mapping[str, Literal["ascending", "descending"]]]
    batch_rows: Planned[int]
    """A batch has this many rows at most, as a sink may need for a server."""
    start: Callable[..., Any]
    """Runs before any data. In a sink it gets the file."""
    finish: Callable[..., Any]
    """Runs after all data. In a sink it gets the file; in a `table` it may return columns."""
    powers: Sequence[Literal["read", "write", "http", "clock", "random"]]
    examples: Sequence[Mapping[str, Any]]
    """Test cases that travel with the component, in the form of `tests.conf`."""


@dataclass(frozen=True)
class Component:
    kind: str
    shape: str
    function: Callable[..., Any]
    options: Options


declared: list[Component] = []


def _declare(kind: str, shape: str, options: Options) -> Callable[[Function], Function]:
    if unknown := set(options) - set(Options.__annotations__):
        raise TypeError(f"unknown option {min(unknown)!r}; there are {', '.join(Options.__annotations__)}")

    def decorate(function: Function) -> Function:
        for each in (function, options.get("start"), options.get("finish")):
            if inspect.iscoroutinefunction(each) or inspect.isasyncgenfunction(each):
                raise TypeError("a component's functions cannot be `async`")
        # Calling a generator function runs none of it, so a sink would write nothing.
        if kind in ("sink", "hook") and inspect.isgeneratorfunction(function):
            raise TypeError(f"the function of a {kind} cannot yield")
        declared.append(Component(kind, shape, function, options))
        return function

    return decorate


def columns(**options: Unpack[Options]) -> Callable[[Function], Function]:
    """`f(batch)` returns the columns that it makes, a value for each row. The host carries the rest."""
    return _declare("transformation", "columns", options)


def rows(**options: Unpack[Options]) -> Callable[[Function], Function]:
    """`f(row)` returns a row, None, or an iterable of rows; it may raise `Reject`. The host carries the rest."""
    return _declare("transformation", "rows", options)


def table(**options: Unpack[Options]) -> Callable[[Function], Function]:
    """`f(batch)` returns columns of a new table, or None."""
    return _declare("transformation", "table", options)


def source(**options: Unpack[Options]) -> Callable[[Function], Function]:
    """`f(file)` yields the rows of a binary file, and a `Reject` for each record that it sets aside."""
    return _declare("source", "table", options)


def sink(**options: Unpack[Options]) -> Callable[[Function], Function]:
    """`f(batch, file)` writes to a binary file."""
    return _declare("sink", "table", options)


def hook(**options: Unpack[Options]) -> Callable[[Function], Function]:
    """`f(event)` hears a run's events."""
    return _declare("hook", "table", options)
