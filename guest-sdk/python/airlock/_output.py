"""Hands what a function has made to the host, and sees that none of it is lost."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any

from . import _buffers, _host
from ._component import Columns, Row
from ._types import Type

_BAD_VALUE = (ArithmeticError, AttributeError, KeyError, TypeError, ValueError)


def blame(row: int) -> None:
    """Names the row at which the current call is about to fail."""
    _host.imported("progress").blame_row(row)


def _first_bad(kind: Type, values: Sequence[Any]) -> int | None:
    for index, value in enumerate(values):
        try:
            _buffers.encode(kind, [value], [], [])
        except _BAD_VALUE:
            return index
    return None


def _is_same(made: Any, read: Any) -> bool:
    # A NaN equals nothing, even deep in a list.
    return bool(made is read or made == read or repr(made) == repr(read))


def _detached(kind: Type, value: Any) -> Any:
    """A copy that later changes to `value` do not reach. A value of another type stays, for encoding to name."""
    if isinstance(value, bytearray):
        return bytes(value)
    if kind.name == "array" and isinstance(value, list | tuple):
        _, element = kind.children[0]
        return [_detached(element, item) for item in value]
    if kind.name == "map" and isinstance(value, dict):
        _, entry = kind.children[0]
        _, element = entry.children[1]
        return {key: _detached(element, item) for key, item in value.items()}
    if kind.name == "struct":
        return _with_detached(kind.children, value)
    return value


def _with_detached(fields: Sequence[tuple[str, Type]], members: Any) -> Any:
    if not isinstance(members, dict):
        return members
    copied = members.copy()
    for name, kind in fields:
        if name in copied:
            copied[name] = _detached(kind, copied[name])
    return copied


class Emitter:
    def __init__(self, makes: list[tuple[str, Type]], drops: Sequence[str]) -> None:
        self._makes = makes
        self._names = [name for name, _ in makes]
        # Keys of a row that need no look: they are made, are dropped, or have been warned of.
        self._settled = {*self._names, *drops}
        self._mutable = [(name, kind) for name, kind in makes if kind.children or kind.name == "binary"]

    def snapshot(self, row: Any) -> Any:
        """The row as it is now. A function may give one dict or list again and again, changed."""
        return _with_detached(self._mutable, row)

    def columns(self, columns: Any, count: int = 0, *, are_aligned: bool = False) -> None:
        """If they `are_aligned`, each value belongs to the input row of its index."""
        if not isinstance(columns, Mapping):
            raise _host.Error(f"it must return a dict of the columns {self._names}, and returned {columns!r:.200}")
        if set(columns) != set(self._names):
            raise _host.Error(f"it returned the columns {list(columns)}, but `makes` has {self._names}")
        for name, values in columns.items():
            if isinstance(values, str | bytes | Mapping | set) or not isinstance(values, Sized):
                raise _host.Error(f"column `{name}` must be a list with a value for each row, not {values!r:.80}")
        self._emit(columns, count, [], range(count) if are_aligned else ())

    def rows(self, rows: list[Row], parents: list[int] | None = None) -> None:
        """A source's rows have no `parents`."""
        origins = range(len(rows)) if parents is None else parents
        try:
            columns = {name: [row[name] for row in rows] for name in self._names}
        except (KeyError, TypeError):
            self._refuse_first_malformed(rows, origins)
            raise
        self._emit(columns, len(rows), parents or [], origins)

    def _refuse_first_malformed(self, rows: list[Row], origins: Sequence[int]) -> None:
        for row, origin in zip(rows, origins, strict=True):
            blame(origin)
            if not isinstance(row, Mapping):
                raise _host.Error(f"a row must be a dict, not {row!r:.80}")
            for name in self._names:
                if name not in row:
                    raise _host.Error(f"a row that it made has no {name!r}; use None for a null")

    def check_other_keys(self, row: Row, read: Columns, index: int) -> None:
        """The host would carry the original of an input column that is not in `makes`, and drop any other key."""
        if not isinstance(row, dict) or len(row) <= len(self._names):
            return
        for name in row.keys() - self._settled:
            if name in read and _is_same(row[name], read[name][index]):
                continue
            if name in _host.schemas[0]:
                raise _host.Error(f"it changed the column `{name}`, which is not in `makes`; add it there")
            _host.log(f"a row that it made has {name!r}, which is not in `makes` and is left out", "warn")
            self._settled.add(name)

    def _emit(self, columns: Mapping[str, Any], count: int, parents: list[int], origins: Sequence[int]) -> None:
        nodes: list[tuple[int, int]] = []
        buffers: list[bytes] = []
        count = len(columns[self._names[0]]) if self._names else count
        for name, kind in self._makes:
            values = columns[name]
            if len(values) != count:
                raise _host.Error(f"column `{name}` has {len(values)} values, and `{self._names[0]}` has {count}")
            try:
                _buffers.encode(kind, values, nodes, buffers)
            except _BAD_VALUE as error:
                index = _first_bad(kind, values)
                if index is not None and index < len(origins):
                    blame(origins[index])
                raise _host.Error(f"column `{name}` ({kind.name}): {type(error).__name__}: {error}") from None
        host = _host.imported("buffers")
        host.emit_buffers(count, [host.Node(*node) for node in nodes], buffers, parents)
