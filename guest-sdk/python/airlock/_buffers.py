"""Between Arrow's buffers and lists of Python values.

A loop in Python is slow in the sandbox, so columns are converted whole, with `map` over built-in functions.
"""

from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from datetime import UTC, date, datetime, time, timedelta
from decimal import Context, Decimal
from itertools import accumulate, compress, pairwise, repeat
from operator import attrgetter, floordiv, is_not, lshift, or_, sub
from types import NoneType
from typing import Any

from ._types import Type

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_WIDE = Context(prec=200)
_CODES = {"integer": "i", "long": "q", "float": "f", "double": "d", "date": "i", "time": "q", "timestamp": "q"}
# What is stored under a null, for the types whose columns are encoded at once.
_BLANKS = {
    "string": "",
    "binary": b"",
    "boolean": False,
    "integer": 0,
    "long": 0,
    "float": 0.0,
    "double": 0.0,
    "date": _EPOCH.date(),
    "timestamp": _EPOCH,
}
_FROM_DIGITS = bytes.maketrans(b"01", b"\0\1")
_TO_DIGITS = bytes.maketrans(b"\0\1", b"01")
_NEGATED = bytes.maketrans(b"\0\1", b"\1\0")


def _days(value: date) -> int:
    if isinstance(value, datetime):
        raise TypeError(f"{value!r} is not a date; use its .date()")
    return value.toordinal() - _EPOCH.toordinal()


def _since_epoch(value: datetime) -> int:
    if value.tzinfo is None:
        raise ValueError(f"{value!r} has no time zone")
    return (value - _EPOCH) // _MICROSECOND


def _since_midnight(value: time) -> int:
    if isinstance(value, time) and value.utcoffset():
        raise ValueError(f"{value!r} has a time zone, which a time column cannot hold")
    return ((value.hour * 60 + value.minute) * 60 + value.second) * 1_000_000 + value.microsecond


def _unscaled(value: Decimal | int | float, scale: int) -> bytes:
    shifted = Decimal(str(value)).scaleb(scale, _WIDE)
    if shifted != shifted.to_integral_value():
        raise ValueError(f"{value} has more than {scale} digits after the point; round it first")
    return int(shifted).to_bytes(16, "little", signed=True)


def _timestamps(counts: Iterable[int]) -> Iterator[datetime]:
    return map(_EPOCH.__add__, map(_MICROSECOND.__mul__, counts))


_FROM_NUMBERS: dict[str, Callable[[Iterable[int]], Iterable[Any]]] = {
    "date": lambda days: map(date.fromordinal, map(_EPOCH.toordinal().__add__, days)),
    "time": lambda counts: map(datetime.time, _timestamps(counts)),
    "timestamp": _timestamps,
}
_TO_NUMBER: dict[str, Callable[[Any], int]] = {"date": _days, "time": _since_midnight, "timestamp": _since_epoch}


def _unpack_bits(data: bytes, count: int) -> bytes:
    """A byte of 0 or 1 for each bit."""
    digits = f"{int.from_bytes(data, 'little'):0{len(data) * 8}b}"
    return digits[::-1][:count].encode().translate(_FROM_DIGITS)


def _pack_bits(bits: bytes) -> bytes:
    digits = bits[::-1].translate(_TO_DIGITS)
    return int(digits or b"0", 2).to_bytes((len(bits) + 7) // 8, "little")


def _places_of_nulls(validity: bytes) -> Iterator[int]:
    """`validity` has a byte for each value."""
    return compress(range(len(validity)), validity.translate(_NEGATED))


def _decimals(data: bytes, count: int, scale: int) -> Iterator[Decimal]:
    low_halves = array("Q", data)[0 : 2 * count : 2]
    high_halves = array("q", data)[1 : 2 * count : 2]
    unscaled = map(or_, low_halves, map(lshift, high_halves, repeat(64)))
    return map(_WIDE.scaleb, map(Decimal, unscaled), repeat(-scale))


def _cut(items: Any, offsets: list[int]) -> list[Any]:
    return [items[start:end] for start, end in pairwise(offsets)]


def _texts(data: bytes, offsets: list[int]) -> Iterable[str]:
    if data.isascii():
        # A byte is a character, so the offsets hold for the decoded text too.
        return _cut(data.decode(), offsets)
    return map(bytes.decode, _cut(data, offsets))


def _values(kind: Type, count: int, nodes: Iterator[tuple[int, int]], buffers: Iterator[bytes]) -> Iterable[Any]:
    """Nulls have values too: the host has put zero, or nothing, under each."""
    if kind.name in _CODES:
        numbers = array(_CODES[kind.name], next(buffers))[:count]
        return _FROM_NUMBERS[kind.name](numbers) if kind.name in _FROM_NUMBERS else numbers.tolist()
    if kind.name == "boolean":
        return map(bool, _unpack_bits(next(buffers), count))
    if kind.name == "decimal":
        return _decimals(next(buffers), count, kind.scale)
    if kind.name == "struct":
        fields = [(name, decode(child, nodes, buffers)) for name, child in kind.children]
        return [{name: column[row] for name, column in fields} for row in range(count)]
    offsets = array("i", next(buffers))[: count + 1].tolist()
    if kind.name == "string":
        return _texts(next(buffers), offsets)
    if kind.name == "binary":
        return _cut(next(buffers), offsets)
    lists = _cut(decode(kind.children[0][1], nodes, buffers), offsets)
    return map(_as_dict, lists) if kind.name == "map" else lists


def decode(kind: Type, nodes: Iterator[tuple[int, int]], buffers: Iterator[bytes]) -> list[Any]:
    """Takes one column's nodes (length, null count) and buffers."""
    count, nulls = next(nodes)
    validity = next(buffers)
    values = list(_values(kind, count, nodes, buffers))
    if nulls:
        for place in _places_of_nulls(_unpack_bits(validity, count)):
            values[place] = None
    return values


def _as_dict(entries: Any) -> Any:
    found = {entry["key"]: entry["value"] for entry in entries}
    if len(found) < len(entries):
        raise ValueError("a map has the same key twice, which a dict cannot hold")
    return found


def _checked(values: Sequence[Any], kind: Type, allowed: type | tuple[type, ...]) -> Sequence[Any]:
    for value in values:
        if value is not None and not isinstance(value, allowed):
            raise TypeError(f"{value!r:.80} is not of type {kind.name}")
    return values


def _plain_buffers(kind: Type, values: list[Any]) -> list[bytes] | None:
    """The buffers of `values`, which are all of the very class of their type's blank."""
    if kind.name == "boolean":
        return [_pack_bits(bytes(values))]
    if kind.name == "string":
        text = "".join(values)
        return [_offsets(values if text.isascii() else map(str.encode, values)), text.encode()]
    if kind.name == "binary":
        return [_offsets(values), b"".join(values)]
    numbers: Iterable[Any] = values
    if kind.name == "date":
        numbers = map(sub, map(date.toordinal, values), repeat(_EPOCH.toordinal()))
    elif kind.name == "timestamp":
        if not all(map(attrgetter("tzinfo"), values)):
            return None
        numbers = map(floordiv, map(sub, values, repeat(_EPOCH)), repeat(_MICROSECOND))
    return [array(_CODES[kind.name], numbers).tobytes()]


def _offsets(parts: Iterable[Sized]) -> bytes:
    # An array takes unsigned numbers much faster than signed ones. The host refuses those above 2 GiB.
    return array("I", list(accumulate(map(len, parts), initial=0))).tobytes()


def _filled(values: Sequence[Any], validity: bytes, blank: Any) -> list[Any]:
    filled = list(values)
    for place in _places_of_nulls(validity):
        filled[place] = blank
    return filled


def encode(kind: Type, values: Sequence[Any], nodes: list[tuple[int, int]], buffers: list[bytes]) -> None:
    """Appends one column's nodes and buffers."""
    classes = set(map(type, values))
    validity = bytes(map(is_not, values, repeat(None))) if NoneType in classes else b""
    nodes.append((len(values), validity.count(0)))
    buffers.append(_pack_bits(validity))
    blank = _BLANKS.get(kind.name)
    is_plain = blank is not None and classes <= {type(blank), NoneType}
    if is_plain and (plain := _plain_buffers(kind, _filled(values, validity, blank))):
        buffers += plain
    else:
        _encode_each(kind, values, nodes, buffers)


def _encode_each(kind: Type, values: Sequence[Any], nodes: list[tuple[int, int]], buffers: list[bytes]) -> None:
    """Appends what comes after the validity, looking at each value. It names one that does not fit."""
    if kind.name in _CODES:
        if convert := _TO_NUMBER.get(kind.name):
            values = [0 if value is None else convert(value) for value in values]
        buffers.append(array(_CODES[kind.name], [0 if value is None else value for value in values]).tobytes())
    elif kind.name == "boolean":
        buffers.append(_pack_bits(bytes(map(bool, _checked(values, kind, bool)))))
    elif kind.name == "decimal":
        buffers.append(b"".join(_unscaled(0 if value is None else value, kind.scale) for value in values))
    elif kind.name == "struct":
        _checked(values, kind, dict)
        for name, child in kind.children:
            encode(child, [None if value is None else value[name] for value in values], nodes, buffers)
    else:
        parts = _parts(kind, values)
        buffers.append(_offsets(parts))
        if kind.children:
            encode(kind.children[0][1], [item for part in parts for item in part], nodes, buffers)
        else:
            buffers.append(b"".join(parts))


def _parts(kind: Type, values: Sequence[Any]) -> list[Any]:
    if kind.name == "string":
        return [(value or "").encode() for value in _checked(values, kind, str)]
    if kind.name == "binary":
        return [value or b"" for value in _checked(values, kind, (bytes, bytearray))]
    if kind.name == "map":
        return [[{"key": k, "value": v} for k, v in (value or {}).items()] for value in _checked(values, kind, dict)]
    return [value or () for value in _checked(values, kind, (list, tuple))]
