"""Guests that forge Arrow IPC."""

from decimal import Decimal

import pyarrow as pa
import pytest
from forge import Message
from stage import stage, stopped


def longs():
    return Message(pa.array([1, None, 3]))


def texts():
    return Message(pa.array(["ab", "é", "c"]))


def words():
    return Message(pa.array(["a", "b", "a"]).dictionary_encode())


def views():
    return Message(pa.array(["longer than twelve bytes"], pa.string_view()))


def lists():
    return Message(pa.array([[1, 2], [3]]))


def runs(count=4):
    return Message(pa.RunEndEncodedArray.from_arrays(pa.array([count], pa.int32()), [7]))


def nested(depth):
    kind = pa.int64()
    for _ in range(depth):
        kind = pa.list_(kind)
    return Message(pa.array([], kind))


def repeated(text, times):
    return Message(pa.DictionaryArray.from_arrays(pa.array([0] * times, pa.int8()), [text]))


CASES = {
    "nothing": ("long", b"", "does not start with a schema"),
    "a short prefix": ("long", b"\xff\xff", "bytes are left"),
    "no marker": ("long", longs().data[4:], "continuation marker"),
    "huge metadata": ("long", longs().put("i", 4, 2**31 - 1), "bytes are left"),
    "negative metadata": ("long", longs().put("i", 4, -8), "bytes are left"),
    "no FlatBuffer": ("long", longs().put("I", 8, 2**30), "FlatBuffer"),
    "an old version": ("long", Message([1], metadata_version=pa.ipc.MetadataVersion.V4), "V5"),
    "a huge body": ("long", (m := longs()).put("q", m.field(m.root, 3), 2**62), "bytes are left"),
    "a negative body": ("long", (m := longs()).put("q", m.field(m.root, 3), -1), "bytes are left"),
    "a cut body": ("long", longs().data[:-20], "bytes are left"),
    "trailing bytes": ("long", longs().data + b"x", "trailing bytes"),
    "no schema": ("long", longs().without_frame(0), "does not start with a schema"),
    "no batch": ("long", longs().without_frame(1), "no record batch"),
    "two batches": ("long", Message([1], batches=2), "more than one batch"),
    "two schemas": ("long", (m := longs()).data[: m.frames[1]] + m.data, "must follow the schema"),
    "lz4": ("long", Message([1], compression="lz4"), "compression"),
    "zstd": ("long", Message([1], compression="zstd"), "compression"),
    "negative rows": ("long", longs().rows(-1), "out of range"),
    "billions of rows": ("long", longs().rows(2**31 - 1).length(2**31 - 1), "output rows limit"),
    "rows without data": ("long", Message([1]).rows(9999).length(9999), "its rows need"),
    "rows that disagree": ("long", longs().rows(2), "where 2 belong"),
    "a negative length": ("long", longs().length(-5), "out of range"),
    "too many nulls": ("long", longs().nulls(4), "null count"),
    "hidden nulls": ("long", longs().nulls(0), "null count"),
    "negative nulls": ("long", longs().nulls(-1), "out of range"),
    "nulls without a bitmap": ("long", Message([1]).nulls(1), "its rows need"),
    "a buffer past the body": ("long", longs().offset(1, 4096), "outside the body"),
    "a buffer before the body": ("long", longs().offset(1, -8), "out of range"),
    "a huge buffer": ("long", longs().size(1, 2**62), "out of range"),
    "a short buffer": ("long", longs().size(1, 9), "its rows need"),
    "overlapping buffers": ("string", texts().offset(2, 0), "overlap"),
    "no nodes": ("long", longs().count(1, 0), "fewer nodes"),
    "too few buffers": ("long", longs().count(2, 1), "fewer buffers"),
    "an offset past the data": ("string", texts().poke(1, "i", 12, 9999), "not valid Arrow"),
    "a negative offset": ("string", texts().poke(1, "i", 0, -1), "not valid Arrow"),
    "offsets that go back": ("string", texts().poke(1, "i", 8, 1), "not valid Arrow"),
    "an offset inside a character": ("string", texts().poke(1, "i", 4, 3), "not valid Arrow"),
    "bad UTF-8": ("string", texts().poke(2, "B", 0, 0xFF), "not valid Arrow"),
    "a key past the dictionary": ("string", words().poke(1, "i", 0, 2), "not valid Arrow"),
    "a negative key": ("string", words().poke(1, "i", 0, -1), "not valid Arrow"),
    "no dictionary": ("string", words().without_frame(1), "not valid Arrow"),
    "a dictionary twice": ("string", (m := words()).data[: m.frames[2]] + m.data[m.frames[1] :], "twice"),
    "a dictionary bomb": ("string", repeated("x" * 20_000, 20_000), "output limit"),
    "a view of no buffer": ("string", views().poke(1, "i", 8, 5), "not valid Arrow"),
    "a view past its buffer": ("string", views().poke(1, "i", 12, 999), "not valid Arrow"),
    "a view with a false prefix": ("string", views().poke(1, "i", 4, 0), "not valid Arrow"),
    "a huge view": ("string", views().poke(1, "I", 0, 2**32 - 1), "output limit"),
    "a list past its items": ("array<long>", lists().poke(1, "i", 8, 99), "not valid Arrow"),
    "a short struct field": ("struct<a:long>", Message([{"a": 1}, {"a": 2}]).length(1, 1), "where 2 belong"),
    "a run of billions": ("long", runs(2**31 - 1), "output rows limit"),
    "runs that end early": ("long", runs().rows(9).length(9), "runs end before"),
    "too many digits": ("decimal(1,0)", Message([Decimal(1)]).poke(1, "q", 0, 10), "precision"),
    "a time outside the day": ("time", Message(pa.array([1], pa.time64("us"))).poke(1, "q", 0, -1), "outside the day"),
    "another type": ("string", longs(), "but its plan makes"),
    "another name": ("long", Message([1], "y"), "but its plan makes"),
    "a long name": ("long", Message([1], "y" * 2000), "name limit"),
    "a deep type": ("long", nested(40), "schema depth"),
    "a wide type": ("long", Message(pa.array([], pa.struct({f"f{i}": pa.null() for i in range(5000)}))), "width"),
}


def emits(project, kind, message):
    data = message.data if isinstance(message, Message) else message
    stage(project, {"shape": "table", "makes": [{"name": "x", "type": kind}]}, process=[["emit", data.hex(), []]])


@pytest.mark.parametrize("case", CASES)
def test_it_is_refused(project, case):
    emits(project, *CASES[case][:2])
    assert stopped(project, CASES[case][2]).status == 1


@pytest.mark.parametrize(
    ("kind", "message", "values"),
    [
        ("long", longs(), [1, None, 3]),
        ("string", texts(), ["ab", "é", "c"]),
        ("string", words(), ["a", "b", "a"]),
        ("string", views(), ["longer than twelve bytes"]),
        ("array<long>", lists(), [[1, 2], [3]]),
        ("long", runs(), [7] * 4),
    ],
)
def test_the_messages_pass_until_they_are_forged(project, kind, message, values):
    emits(project, kind, message)
    project.run()
    assert [row["x"] for row in project.rows()] == values
