"""Text that hardly repeats is written without a dictionary, and is compressed only where that pays."""

import hashlib

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from project import file_sink, query, source, table_sink
from test_parquet_copy import data_files
from test_pushdown import damage

COUNT = 70_001
TEXTS = {
    "hashes": lambda n: hashlib.sha256(b"%d" % n).hexdigest(),
    "words": lambda n: f"Grüße an Nummer {n:09} " * (1 + n % 5),
    "some null": lambda n: None if n % 3 == 0 else "" if n == 1 else f"{n:040}",
    "a page of nulls": lambda n: None if n < 25_000 else f"{n:040}",
    "a long value": lambda n: "z" * 3_000_000 if n == 5 else f"{n:040}",
}


def write(project, texts, sink, kind="string", nullable=True):
    table = pa.table([texts], pa.schema([pa.field("text", kind, nullable)]))
    # From Arrow's format, so that no chunk is copied.
    project.write("in.arrow", table)
    project.define(source("in.arrow"), sink)
    project.run()
    [path] = data_files(project) if "output_table" in sink["config"] else [project / "out.parquet"]
    assert pq.read_table(path)["text"].to_pylist() == texts
    assert [text for (text,) in duckdb.read_parquet(str(path)).fetchall()] == texts
    return pq.ParquetFile(path).metadata.row_group(0).column(0)


@pytest.mark.parametrize("sink", [file_sink("input"), table_sink("input")], ids=["file", "table"])
@pytest.mark.parametrize("name", TEXTS)
def test_other_readers_find_the_values_and_their_bounds(project, name, sink):
    texts = list(map(TEXTS[name], range(COUNT)))
    chunk = write(project, texts, sink)
    assert not chunk.has_dictionary_page and chunk.compression == "SNAPPY"
    assert (chunk.total_compressed_size < chunk.total_uncompressed_size) == (name != "hashes")
    stored = pa.array(texts[: chunk.num_values], pa.string())
    least, greatest = pc.min(stored).as_py(), pc.max(stored).as_py()
    assert chunk.statistics.null_count == stored.null_count and chunk.statistics.min == least[:64]
    assert chunk.statistics.max >= greatest and chunk.statistics.max[:63] == greatest[:63]


@pytest.mark.parametrize("kind", ["string", "large_string", "string_view"])
def test_each_layout_is_written_so_without_nulls_too(project, kind):
    texts = list(map(TEXTS["words"], range(COUNT)))
    assert not write(project, texts, file_sink("input"), kind, nullable=False).has_dictionary_page


def test_text_that_repeats_keeps_its_dictionary(project):
    texts = [TEXTS["hashes"](number % 5_000) for number in range(COUNT)]
    assert write(project, texts, file_sink("input")).total_compressed_size < 600_000


def test_a_reader_skips_pages_by_their_index(project):
    texts = list(map(TEXTS["some null"], range(COUNT)))
    write(project, texts, file_sink("input"))
    damage(project / "out.parquet", 0, 0, share=0.01)
    wanted = texts[2]
    project.define(
        source("out.parquet"), query(f"FROM input SELECT * WHERE text = '{wanted}'"), file_sink(path="one.parquet")
    )
    project.run()
    assert project.rows("one.parquet") == [{"text": wanted}]
