"""Between Arrow's buffers and lists of Python values."""

from array import array
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, date, datetime, time, timedelta
from decimal import Context, Decimal
from itertools import accumulate, pairwise
from typing import Any

from ._types import Type

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_WIDE = Context(prec=200)
_CODES = {"integer": "i", "long": "q", "float": "f", "double": "d", "date": "i", "time": "q", "timestamp": "q"}
_PLAIN_CLASSES = {"string": str, "integer": int, "long": int, "float": float, "double": float}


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


_FROM_NUMBER: dict[str, Callable[[int], Any]] = {
    "date": lambda days: date.fromordinal(days + _EPOCH.toordinal()),
    "time": lambda micros: (_EPOCH + micros * _MICROSECOND).time(),
    "timestamp": lambda micros: _EPOCH + micros * _MICROSECOND,
}
_TO_NUMBER: dict[str, Callable[[Any], int]] = {"date": _days, "time": _since_midnight, "timestamp": _since_epoch}


def _unpack_bits(data: bytes, count: int) -> list[bool]:
    digits = f"{int.from_bytes(data, 'little'):0{len(data) * 8}b}"
    return [digit == "1" for digit in digits[::-1][:count]]


def _pack_bits(bits: Sequence[bool]) -> bytes:
    digits = "".join("1" if bit else "0" for bit in reversed(bits))
    return int(digits or "0", 2).to_bytes((len(bits) + 7) // 8, "little")


def decode(kind: Type, nodes: Iterator[tuple[int, int]], buffers: Iterator[bytes]) -> list[Any]:
    """Takes one column's nodes (length, null count) and buffers."""
    (count, nulls), validity = next(nodes), next(buffers)
    values: Sequence[Any]
    convert: Callable[[Any], Any] | None = None
    if kind.name in _CODES:
        values, convert = array(_CODES[kind.name], next(buffers))[:count], _FROM_NUMBER.get(kind.name)
    elif kind.name == "boolean":
        values = _unpack_bits(next(buffers), count)
    elif kind.name == "decimal":
        data = next(buffers)
        whole = (int.from_bytes(data[at : at + 16], "little", signed=True) for at in range(0, count * 16, 16))
        values = [Decimal(number).scaleb(-kind.scale, _WIDE) for number in whole]
    elif kind.name == "struct":
        fields = [(name, decode(child, nodes, buffers)) for name, child in kind.children]
        values = [{name: column[row] for name, column in fields} for row in range(count)]
    else:
        offsets = array("i", next(buffers))[: count + 1].tolist()
        items: Sequence[Any] = decode(kind.children[0][1], nodes, buffers) if kind.children else next(buffers)
        convert = bytes.decode if kind.name == "string" else _as_dict if kind.name == "map" else None
        if kind.name == "string" and isinstance(items, bytes) and items.isascii():
            # A byte is a character, so the offsets hold for the decoded text too.
            items, convert = items.decode(), None
        values = [items[start:end] for start, end in pairwise(offsets)]
    if not nulls:
        return list(values if convert is None else map(convert, values))
    valid = _unpack_bits(validity, count)
    if convert is not None:
        return [convert(value) if present else None for value, present in zip(values, valid, strict=True)]
    return [value if present else None for value, present in zip(values, valid, strict=True)]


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


def _plain_buffers(kind: Type, values: Sequence[Any]) -> list[bytes] | None:
    """The buffers of texts or numbers with no null and no other class among them, made without a loop in Python."""
    if kind.name not in _PLAIN_CLASSES or set(map(type, values)) != {_PLAIN_CLASSES[kind.name]}:
        return None
    if kind.name != "string":
        return [array(_CODES[kind.name], list(values)).tobytes()]
    text = "".join(values)
    sized = values if text.isascii() else map(str.encode, values)
    return [array("i", accumulate(map(len, sized), initial=0)).tobytes(), text.encode()]


def encode(kind: Type, values: Sequence[Any], nodes: list[tuple[int, int]], buffers: list[bytes]) -> None:
    """Appends one column's nodes and buffers."""
    if plain := _plain_buffers(kind, values):
        nodes.append((len(values), 0))
        buffers += [b"", *plain]
        return
    valid = [value is not None for value in values]
    nulls = valid.count(False)
    nodes.append((len(values), nulls))
    buffers.append(_pack_bits(valid) if nulls else b"")
    if kind.name in _CODES:
        if convert := _TO_NUMBER.get(kind.name):
            values = [0 if value is None else convert(value) for value in values]
        buffers.append(array(_CODES[kind.name], [0 if value is None else value for value in values]).tobytes())
    elif kind.name == "boolean":
        buffers.append(_pack_bits(_checked(values, kind, bool)))
    elif kind.name == "decimal":
        buffers.append(b"".join(_unscaled(0 if value is None else value, kind.scale) for value in values))
    elif kind.name == "struct":
        _checked(values, kind, dict)
        for name, child in kind.children:
            encode(child, [None if value is None else value[name] for value in values], nodes, buffers)
    else:
        parts = _parts(kind, values)
        buffers.append(array("i", accumulate(map(len, parts), initial=0)).tobytes())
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
