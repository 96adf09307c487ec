"""Columns that pass unchanged from Parquet to Parquet are copied as they are encoded. No others may be."""

import json
import random
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from project import contract, delta, file_sink, query, source, table_sink, table_source, transform
from test_pushdown import damage

COUNT = 50_000
GROUP = 20_000
TABLE = pa.table(
    {
        "a": range(COUNT),
        "b": [None if number % 7 == 0 else -number for number in range(COUNT)],
        "nested": [{"x": number, "y": [number] * (number % 3)} for number in range(COUNT)],
        "word": [f"word {number % 100}" for number in range(COUNT)],
        "email": [f"{number}@example.com" for number in range(COUNT)],
    }
)
FLAT = TABLE.drop_columns("nested")
# Our own writer never chooses these, so they show what was copied.
ENCODINGS = {"a": "BYTE_STREAM_SPLIT", "b": "BYTE_STREAM_SPLIT", "word": "DELTA_LENGTH_BYTE_ARRAY"}
MARKED = {"use_dictionary": False, "column_encoding": ENCODINGS, "data_page_size": 16_000}
MASK = transform("std:mask", {"columns": [{"name": "email", "method": "redact"}]})


def masked(table):
    return table.set_column(table.schema.get_field_index("email"), "email", pa.repeat("***", len(table)))


def required(table, *names):
    return table.cast(pa.schema([field.with_nullable(field.name not in names) for field in table.schema]))


def copied_in(path):
    """The columns of each row group that have an encoding of the input's."""
    footer = pq.ParquetFile(path).metadata
    groups = [footer.row_group(number) for number in range(footer.num_row_groups)]
    chunks = [[group.column(index) for index in range(group.num_columns)] for group in groups]
    return [{chunk.path_in_schema for chunk in own if set(ENCODINGS.values()) & set(chunk.encodings)} for own in chunks]


def data_files(project, name="db/target"):
    return sorted(DeltaTable(project / "warehouse" / name).file_uris())


def rows_by_key(project):
    return sorted(delta(project / "warehouse/db/target").to_pylist(), key=lambda row: row["a"])


def run(project, *steps, table=TABLE, sink=None, **options):
    pq.write_table(table, project / "in.parquet", GROUP, **MARKED | options)
    project.define(source("in.parquet"), *steps, sink or file_sink())
    project.run()
    [path] = data_files(project) if sink and "output_table" in sink["config"] else [project / "out.parquet"]
    found = pq.read_table(path)
    assert duckdb.read_parquet(str(path)).fetchall() == [tuple(row.values()) for row in found.to_pylist()]
    return found.to_pylist(), copied_in(path)


SINKS = pytest.mark.parametrize("sink", [file_sink(), table_sink()], ids=["file", "table"])


@SINKS
def test_carried_columns_are_copied(project, sink):
    found, copied = run(project, MASK, sink=sink)
    # The last row group is too small to keep.
    assert copied == [{"a", "b", "word"}] * 2 + [set()]
    assert found == masked(TABLE).to_pylist()
    assert "copied from the source's files: a, b, nested, word\n" in project.host("explain", "pipeline.conf").out
    assert project.report("output")["rows_out"] == COUNT


@SINKS
def test_they_are_never_decoded(project, sink):
    pq.write_table(FLAT, project / "in.parquet", 25_000, use_dictionary=False)
    damage(project / "in.parquet", 0, 2, share=0.01)
    with pytest.raises(OSError, match="snappy"):
        pq.read_table(project / "in.parquet")
    project.define(source("in.parquet"), MASK, sink)
    project.run()
    project.define(source("in.parquet", output_schema=contract(word="string")), MASK, sink)
    assert "in.parquet" in project.run(status=1).err


def columns_step(*names):
    columns = [{"name": name, "source_column": name, "type": "long"} for name in names]
    upper = {"name": "email", "type": "string", "transformations": [{"type": "upper"}]}
    return transform("builtin:columns", {"columns": [*columns, upper]})


STEPS = {
    "swapped": ("SELECT a AS b, b AS a FROM input", [{"a", "b"}] * 2),
    "in subqueries": ("WITH t AS (SELECT a AS b, b + 1 AS c FROM input) SELECT c AS a, b FROM t u", [{"b"}] * 2),
    "one row dropped": ("SELECT a, word FROM input WHERE email <> '20001@example.com'", [{"a", "word"}, set()]),
    "first group dropped": ("SELECT a, word FROM input WHERE a >= 20000", [{"a", "word"}]),
    "few rows kept": ("SELECT * FROM input WHERE a % 1000 = 3 OR a BETWEEN 19990 AND 20010", [set()]),
    "no rows kept": ("SELECT * FROM input WHERE email = ''", []),
    "cut": ("SELECT a FROM input LIMIT 19999", [set()]),
    "shifted": ("SELECT a FROM input OFFSET 1", [set()]),
    "nulled": ("SELECT nullif(a, 5) AS a FROM input", [set()]),
    "widened": ("SELECT CAST(a AS DOUBLE) AS a, word FROM input", [{"word"}] * 2),
    "sorted": ("SELECT a, word FROM input ORDER BY a DESC", [set()]),
    "repeated": ("SELECT a, unnest(nested.y) AS y FROM input", [set()]),
    "with a subquery": ("SELECT a, (SELECT max(a) FROM input) AS top FROM input", [set()]),
}


@pytest.mark.parametrize("step", STEPS)
def test_a_query_keeps_only_whole_row_groups_of_unchanged_columns(project, step):
    sql, wanted = STEPS[step]
    found, copied = run(project, query(sql), write_page_index=True)
    connection = duckdb.connect(config={"threads": 1}).register("input", TABLE)
    assert found == pa.table(connection.sql(sql).arrow()).to_pylist()
    assert copied[: len(wanted)] == wanted


def test_columns_are_followed_through_several_steps(project):
    renamed = query("SELECT b AS a, a AS b, email FROM input", "renamed")
    columns = columns_step("a", "b") | {"name": "typed", "depends_on": ["renamed"]}
    found, copied = run(project, renamed, columns, MASK | {"depends_on": ["typed"]})
    assert copied[0] == {"a", "b"}
    assert found == masked(TABLE.select(["b", "a", "email"]).rename_columns(["a", "b", "email"])).to_pylist()


@pytest.mark.parametrize("on_fail", ["drop", "quarantine"])
def test_a_row_that_fails_a_check_is_shown_whole(project, on_fail):
    check = {"type": "expression", "sql": "a <> 20001", "on_fail": on_fail}
    found, copied = run(project, MASK | {"quality_checks": [check]}, table=FLAT)
    rows = masked(FLAT).to_pylist()
    failed = rows.pop(20_001)
    assert found == rows and copied == [{"a", "b", "word"}, set()]
    assert project.report("step")["checks"][0]["samples"] == [failed]
    if on_fail == "quarantine":
        [kept] = project.table("quarantine.test.step")
        assert kept.keys() - failed.keys() == {"_reason", "_run_id"} and kept | failed == kept


@SINKS
@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("codec", ["snappy", "zstd", "none"])
def test_pages_are_packed_as_the_output_needs(project, sink, codec, version):
    # After SQL, and in a table, every column may be null.
    table = required(TABLE, "a", "word")
    options = {"compression": codec, "data_page_version": version}
    found, copied = run(project, query("SELECT * FROM input"), table=table, sink=sink, **options)
    assert found == TABLE.to_pylist()
    assert copied[0] == {"a", "b", "word"}


def test_another_codec_of_the_output_is_kept_to(project):
    sink = file_sink(options={"compression": "zstd"})
    for codec, wanted in [("zstd", {"a", "b", "word"}), ("snappy", set())]:
        found, copied = run(project, MASK, sink=sink, compression=codec)
        assert found == masked(TABLE).to_pylist() and copied[0] == wanted
        assert pq.ParquetFile(project / "out.parquet").metadata.row_group(0).column(0).compression == "ZSTD"


@pytest.mark.parametrize("has_index", [False, True])
def test_copied_chunks_have_statistics_and_indexes_that_a_reader_can_skip_by(project, has_index):
    run(project, query("SELECT * FROM input"), table=required(TABLE, "a"), write_page_index=has_index)
    chunk = pq.ParquetFile(project / "out.parquet").metadata.row_group(1).column(0)
    assert (chunk.statistics.min, chunk.statistics.max, chunk.statistics.null_count) == (20_000, 39_999, 0)
    assert chunk.has_offset_index and chunk.has_column_index == has_index
    if has_index:
        damage(project / "out.parquet", 1, 0, share=0.01)
    project.define(source("out.parquet"), query("FROM input SELECT * WHERE a = 25000"), file_sink(path="one.json"))
    project.run()
    assert json.loads((project / "one.json").read_text()) == TABLE.slice(25_000, 1).to_pylist()[0]


def every_type():
    generator = random.Random(1)
    numbers = [None if generator.random() < 0.1 else generator.randrange(-9_999, 9_999) for _ in range(2 * GROUP)]
    makers = [
        (pa.bool_(), lambda n: n > 0),
        (pa.int8(), lambda n: n % 100),
        (pa.uint32(), lambda n: n % 2**32),
        (pa.uint64(), lambda n: n % 2**64),
        (pa.float32(), lambda n: n / 4),
        (pa.float64(), lambda n: float("inf") if n == 7 else n / 8),
        (pa.decimal128(9, 2), lambda n: Decimal(n) / 100),
        (pa.decimal128(30, 2), lambda n: Decimal(n) * 10**20),
        (pa.date32(), lambda n: date(2000, 1, 1) + timedelta(n)),
        (pa.timestamp("ms", "UTC"), lambda n: datetime(2000, 1, 1, tzinfo=UTC) + timedelta(seconds=n)),
        (pa.timestamp("us", "Asia/Tokyo"), lambda n: datetime(2000, 1, 1, tzinfo=UTC) + timedelta(seconds=n)),
        (pa.timestamp("us"), lambda n: datetime(2000, 1, 1) + timedelta(seconds=n)),
        (pa.large_string(), lambda n: f"é{n}" * 30),
        (pa.dictionary(pa.int32(), pa.string()), lambda n: str(n % 5)),
        (pa.binary(), lambda n: b"\xff%d" % n),
        (pa.list_(pa.int64()), lambda n: [n, None][: n % 3]),
        (pa.map_(pa.string(), pa.int64()), lambda n: [("k", n)]),
        (pa.struct({"x": pa.float64(), "y": pa.string()}), lambda n: {"x": n / 2, "y": str(n)}),
    ]
    columns = {
        f"c{place}": pa.array([n and make(n) or None for n in numbers], kind)
        for place, (kind, make) in enumerate(makers)
    }
    nan = pa.array([float("nan") if n == 1 else 1.0 for n in range(len(numbers))])
    return pa.table(columns | {"nan": nan, "empty": pa.nulls(len(numbers), pa.int64())})


@pytest.mark.parametrize(
    "options",
    [
        {"data_page_version": "1.0"},
        {"data_page_version": "2.0", "write_page_index": True, "compression": "zstd"},
        {"write_statistics": False},
    ],
    ids=str,
)
def test_rows_and_statistics_are_those_of_a_write_that_decodes(project, options):
    pq.write_table(every_type(), project / "in.parquet", GROUP, **options)
    # A query with a limit hands no chunk on.
    steps = [query("FROM input SELECT * LIMIT 1000000", "decoded"), query("FROM input SELECT *", "copied")]
    sinks = [table_sink(name, f"db.{name}", f"{name}_table") for name in ("decoded", "copied")]
    sinks += [file_sink(name, f"{name}.parquet", f"{name}_file") for name in ("decoded", "copied")]
    for step, table, file in zip(steps, sinks[:2], sinks[2:], strict=True):
        for sink in (table, file):
            project.define(source("in.parquet"), step, sink, timezone="Europe/Berlin")
            project.run()
    assert pq.ParquetFile(data_files(project, "db/copied")[0]).metadata.num_row_groups == 2
    assert repr(project.rows("copied.parquet")) == repr(project.rows("decoded.parquet"))
    assert pq.read_schema(project / "copied.parquet") == pq.read_schema(project / "decoded.parquet")
    assert repr(project.table("db.copied")) == repr(project.table("db.decoded"))
    assert statistics(project, "copied") == statistics(project, "decoded")


def statistics(project, table):
    entry = (project / "warehouse/db" / table / "_delta_log" / f"{0:020}.json").read_text()
    actions = [json.loads(line) for line in entry.splitlines()]
    return [json.loads(action["add"]["stats"]) for action in actions if "add" in action]


def test_files_that_differ_are_each_taken_as_they_are(project):
    narrow = FLAT.cast(FLAT.schema.set(0, pa.field("a", pa.int32())))
    parts = [FLAT, narrow, FLAT.select(["email", "word", "a"]), FLAT[:10]]
    for number, part in enumerate(parts):
        (project / f"in/day={number}").mkdir(parents=True)
        encodings = {name: ENCODINGS[name] for name in ENCODINGS.keys() & part.column_names}
        pq.write_table(part, project / f"in/day={number}/0.parquet", 25_000, **MARKED | {"column_encoding": encodings})
    project.define(source("in", options={"mergeSchema": True}), MASK, file_sink())
    project.run()
    wanted = [{"b": None} | row | {"day": day} for day, part in enumerate(parts) for row in masked(part).to_pylist()]
    assert project.rows() == wanted
    assert copied_in(project / "out.parquet")[::2] == [{"a", "b", "word"}, {"b", "word"}, {"a", "word"}, set()]


def test_a_row_group_that_is_too_large_to_hold_is_cut(project):
    table = FLAT.set_column(3, "email", pc.utf8_rpad(FLAT["email"], 3_000, "x"))
    pq.write_table(table, project / "in.parquet", **MARKED)
    project.define(source("in.parquet"), query("SELECT a, b, word, upper(email) AS email FROM input"), file_sink())
    project.run("--memory", "512MiB")
    assert pq.read_table(project / "out.parquet") == table.set_column(3, "email", pc.utf8_upper(table["email"]))
    assert not any(copied_in(project / "out.parquet"))


@SINKS
def test_the_files_are_the_same_on_any_number_of_threads(project, sink):
    pq.write_table(pa.concat_tables([TABLE] * 4), project / "in.parquet", GROUP)
    project.define(source("in.parquet"), query("SELECT * FROM input WHERE a <> 7"), sink)
    written = set()
    for threads in (1, 2, 64):
        project.run("--threads", threads)
        [path] = data_files(project) if "output_table" in sink["config"] else [project / "out.parquet"]
        written.add((project / path).read_bytes())
    assert len(written) == 1


def test_a_tables_rules_see_the_carried_columns(project):
    pq.write_table(FLAT, project / "in.parquet", GROUP)
    project.define(source("in.parquet"), MASK, table_sink(load_type="append"))
    location = project / "warehouse/db/target"
    write_deltalake(location, FLAT[:1], partition_by=["word"])
    project.run()
    assert rows_by_key(project)[2:] == masked(FLAT)[1:].to_pylist()
    write_deltalake(
        location, required(FLAT[1:2], "b"), mode="overwrite", schema_mode="overwrite", partition_by=["word"]
    )
    assert "column `b`, row 1" in project.run(status=1).err

    project.define(source("in.parquet"), MASK, table_sink(table="db.checked", load_type="append"))
    write_deltalake(project / "warehouse/db/checked", FLAT[:1])
    DeltaTable(project / "warehouse/db/checked").alter.add_constraint({"small": "a < 30000"})
    assert 'the row ("30000",' in project.run(status=1).err


def test_a_table_is_copied_from_too(project):
    run(project, MASK, sink=table_sink(table="db.target"))
    project.define(table_source("db.target"), query("SELECT word, a FROM input"), table_sink(table="db.next"))
    project.run()
    [path] = data_files(project, "db/next")
    assert copied_in(path)[0] == {"a", "word"} and pq.read_table(path) == TABLE.select(["word", "a"])


@pytest.mark.parametrize("load_type", ["overwrite", "partition_overwrite"])
def test_a_row_group_of_one_partition_is_copied_into_it(project, load_type):
    # The first row group is of one day, and the second of two.
    table = FLAT.append_column("day", pa.array([number // 30_000 for number in range(COUNT)]))
    pq.write_table(table, project / "in.parquet", GROUP, **MARKED)
    project.define(source("in.parquet"), MASK, table_sink(partition_columns=["day"], load_type=load_type))
    project.run()
    assert rows_by_key(project) == masked(table).to_pylist()
    assert [copied_in(path) for path in data_files(project)] == [[{"a", "b", "word"}, set()], [set()]]
