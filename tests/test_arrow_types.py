"""Valid data of every Arrow type passes through an identity guest unchanged."""

from datetime import date, datetime, time, timedelta
from decimal import Decimal

import pyarrow as pa
import pytest
from building import identity, puppet, script
from project import file_sink, query, source, transform

TEXT, LISTS = ["", "Grüße, and more than twelve bytes", "a"], [[1, None], [], [3]]
TYPES = [
    *[(kind(), [0, 1, 127]) for kind in (pa.int8, pa.int16, pa.int32, pa.int64, pa.float16, pa.float32, pa.float64)],
    *[(kind(), [0, 1, 255]) for kind in (pa.uint8, pa.uint16, pa.uint32, pa.uint64)],
    *[
        (kind(), TEXT)
        for kind in (pa.string, pa.large_string, pa.string_view, pa.binary, pa.large_binary, pa.binary_view)
    ],
    *[(kind(pa.int8()), LISTS) for kind in (pa.list_, pa.large_list, pa.list_view, pa.large_list_view)],
    *[(kind(5, 2), [Decimal("-999.99")]) for kind in (pa.decimal32, pa.decimal64, pa.decimal128, pa.decimal256)],
    *[(pa.timestamp(unit, zone), [datetime(1969, 1, 1)]) for unit in ("s", "ns") for zone in (None, "Asia/Tokyo")],
    *[(kind, [time(23, 59, 59)]) for kind in (pa.time32("s"), pa.time32("ms"), pa.time64("us"), pa.time64("ns"))],
    *[(kind(), [date(2024, 2, 29)]) for kind in (pa.date32, pa.date64)],
    (pa.null(), [None]),
    (pa.bool_(), [True, False, True]),
    (pa.binary(2), [b"ab", b"\0\xff"]),
    (pa.duration("ms"), [timedelta(days=-1)]),
    (pa.month_day_nano_interval(), [(1, 2, 3)]),
    (pa.list_(pa.int8(), 2), [[1, None]]),
    (pa.struct({"a": pa.list_(pa.string()), "b": pa.bool_()}), [{"a": TEXT, "b": None}]),
    (pa.map_(pa.string(), pa.int8()), [{"a": 1, "b": None}, {}]),
    (pa.dictionary(pa.int8(), pa.string()), TEXT),
    (pa.list_(pa.dictionary(pa.int16(), pa.string())), [TEXT]),
    (pa.run_end_encoded(pa.int16(), pa.string()), ["a", "a", "b"]),
]
COLUMNS = [pa.array(([*values, None] * 12)[:12], kind) for kind, values in TYPES]
TAGS = pa.array([0, 1] * 6, pa.int8())
COLUMNS.append(pa.UnionArray.from_sparse(TAGS, [pa.array(range(12)), pa.array(TEXT * 4)]))
COLUMNS.append(
    pa.UnionArray.from_dense(
        TAGS, pa.array(sorted([*range(6)] * 2), pa.int32()), [pa.array(range(6)), pa.array(TEXT * 2)]
    )
)


@pytest.mark.parametrize(("start", "count"), [(0, 12), (3, 7), (0, 0)], ids=["whole", "sliced", "empty"])
def test_every_type_passes_unchanged(project, start, count):
    table = pa.table({f"c{index}": column for index, column in enumerate(COLUMNS)})
    project.write("in.arrow", table)
    config = script(identity(*table.column_names, shape="table", exact_layouts=True), process=[["echo"]])
    project.define(
        source("in.arrow"),
        query(f"SELECT * FROM input LIMIT {count} OFFSET {start}", "slice"),
        transform(puppet(project), config, on=["slice"]),
        file_sink(path="out.arrow"),
    )
    project.run()
    found = pa.ipc.open_file(project / "out.arrow").read_all()
    # An Arrow file has one dictionary a column, so the sink spells them out.
    assert all(a == b or "dictionary" in str(b) for a, b in zip(found.schema.types, table.schema.types, strict=True))
    assert found.to_pylist() == table.slice(start, count).to_pylist()
