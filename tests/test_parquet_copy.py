"""Columns that pass unchanged from Parquet to Parquet are copied as they are encoded. No others may be."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from project import file_sink, query, source, transform

COUNT = 50_000
TABLE = pa.table(
    {
        "a": range(COUNT),
        "b": [None if number % 7 == 0 else -number for number in range(COUNT)],
        "nested": [{"x": number, "y": [number]} for number in range(COUNT)],
        "word": [f"word {number % 100}" for number in range(COUNT)],
        "email": [f"{number}@example.com" for number in range(COUNT)],
    }
)


def run(project, step):
    # Our own writer never chooses this encoding, so it shows what was copied.
    encodings = {"a": "BYTE_STREAM_SPLIT", "b": "BYTE_STREAM_SPLIT", "word": "DELTA_LENGTH_BYTE_ARRAY"}
    pq.write_table(TABLE, project / "in.parquet", 20_000, use_dictionary=False, column_encoding=encodings)
    project.define(source("in.parquet"), step, file_sink())
    project.run()
    file = pq.ParquetFile(project / "out.parquet")
    chunks = [file.metadata.row_group(0).column(index) for index in range(file.metadata.num_columns)]
    return file.read(), {c.path_in_schema for c in chunks if set(encodings.values()) & set(c.encodings)}


def test_carried_columns_are_copied(project):
    found, copied = run(project, transform("std:mask", {"columns": [{"name": "email", "method": "redact"}]}))
    assert copied == {"a", "b", "word"} and set(found["email"].to_pylist()) == {"***"}
    assert found.drop_columns("email").to_pylist() == TABLE.drop_columns("email").to_pylist()


@pytest.mark.parametrize(
    ("sql", "wanted"),
    [
        ("SELECT a AS b, b AS a FROM input", TABLE.select(["a", "b"]).rename_columns(["b", "a"])),
        ("SELECT a FROM input LIMIT 19999", TABLE.select(["a"])[:19_999]),
        ("SELECT a FROM input OFFSET 1", TABLE.select(["a"])[1:]),
        ("SELECT nullif(a, 5) AS a FROM input", pa.table({"a": [None if a == 5 else a for a in range(COUNT)]})),
    ],
    ids=["swapped", "cut", "shifted", "nulled"],
)
def test_changed_columns_are_not(project, sql, wanted):
    found, copied = run(project, query(sql))
    assert not copied and found.to_pylist() == wanted.to_pylist()
