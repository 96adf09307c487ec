"""Delta tables that other tools made, and go on using."""

import json
import math
import os
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from delta_log import Log, bitmap, field, mapped, record, z85
from deltalake import DeltaTable, write_deltalake
from project import file_sink, in_any_order, query, table_source
from test_tables import load

MERGE = {"load_type": "merge", "merge_keys": ["id"]}
FEED = {"delta.enableChangeDataFeed": "true"}


@pytest.fixture
def log(project):
    return Log(project / "warehouse/db/target")


def read(project, sql="SELECT * FROM input", status=0, **config):
    project.define(table_source("db.target", **config), query(sql), file_sink())
    ran = project.run(status=status)
    return ran.err if status else in_any_order(project.rows())


def age(folder):
    for path in folder.rglob("*"):
        os.utime(path, (1e9, 1e9), follow_symlinks=False)


@pytest.mark.parametrize("how", ["merge", "overwrite", "partition_overwrite", "optimize", "restore"])
@pytest.mark.parametrize(("folder", "logged"), [("k=Zürich", "k=Zürich"), ("k=a+b", "k=a%2bb"), ("k=a b", "k=a%20b")])
def test_a_remove_repeats_the_path_of_its_add(project, log, how, folder, logged):
    adds = [
        log.file(f"{folder}/{n}.parquet", [{"id": n, "v": 0}], path=f"{logged}/{n}.parquet", partitionValues={"k": "k"})
        for n in (1, 2)
    ]
    log.create(field("id"), field("v"), field("k", "string"), by=["k"])
    log.commit(add=adds)
    wanted = [{"id": n, "v": 0, "k": "k"} for n in (1, 2)]
    if how in ("optimize", "restore"):
        project.host("table", how, "db.target", *(["--version", 0] if how == "restore" else []))
    else:
        wanted = [row | {"v": 1} for row in wanted]
        load(project, wanted, **(MERGE if how == "merge" else {"load_type": how}))
    assert [remove["path"] for remove in log.actions("remove")] == [add["path"] for add in adds]
    assert read(project) == ([] if how == "restore" else wanted)


def test_a_new_column_changes_nothing_else_in_the_metadata(project, log):
    odd = {"digits": 0, "is": True, "list": [1.5], "object": {"a": None}}
    fields = [field("id", metadata=odd), field("doc", "variant"), field("s", record(field("a", metadata=odd)))]
    log.create(*fields, features=["variantType"], settings={"owner": "them"})
    load(project, [{"id": 1, "s": {"b": 2}, "new": 3}], load_type="append", merge_schema=True)
    fields[2]["type"]["fields"].append(field("b"))
    before, after = ({**metadata, "schemaString": 0} for metadata in log.actions("metaData"))
    assert log.fields() == [*fields, field("new")] and before.items() <= after.items()
    assert read(project) == [{"id": 1, "doc": None, "s": {"a": None, "b": 2}, "new": 3}]


@pytest.mark.parametrize("mode", ["name", "id"])
def test_a_table_with_column_mapping_is_written(project, log, mode):
    fields = [mapped("id", 1), mapped("a b", 2, record(mapped("x", 3))), mapped("k", 4, "string")]
    settings = {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "9"}
    log.create(*fields, versions=(2, 5), by=["k"], settings=settings | FEED)
    load(project, [{"id": n, "a b": {"x": n}, "k": "p"} for n in (1, 2)], load_type="append")
    fields[0]["name"], fields[2]["name"] = "number", "part"
    log.commit(
        metaData=log.actions("metaData")[-1]
        | {"schemaString": json.dumps(record(*fields)), "partitionColumns": ["part"]}
    )
    changed = {"number": 2, "a b": {"x": 5, "y": 6}, "part": "q", "id": datetime(2024, 1, 1)}
    load(project, [changed], load_type="merge", merge_keys=["number"], merge_schema=True)
    wanted = [{"number": 1, "a b": {"x": 1, "y": None}, "part": "p", "id": None}, changed]
    assert project.table() == read(project) == wanted
    add = log.actions("add")[0]
    assert add["partitionValues"] == {"col-4": "p"} and json.loads(add["stats"])["maxValues"]["col-2"] == {"col-3": 2}
    stored = pq.ParquetFile(log.folder / add["path"]).schema_arrow
    assert [(f.name, f.metadata[b"PARQUET:field_id"]) for f in stored] == [("col-1", b"1"), ("col-2", b"2")]
    assert log.actions("metaData")[-1]["configuration"]["delta.columnMapping.maxColumnId"] == "11"
    assert "columnMapping" in log.actions("protocol")[-1]["readerFeatures"]
    changes = read(project, "SELECT number, part, _change_type FROM input", changes={"from_version": 3})
    assert [tuple(row.values()) for row in changes] == [(2, "p", "update_preimage"), (2, "q", "update_postimage")]


def test_deletion_vectors_are_read_merged_and_followed(project, log):
    rows = [{"id": n} for n in range(10)]
    first = log.file("a.parquet", rows, {"row_group_size": 3}, deletionVector=log.vector(0, 4))
    log.create(field("id"), features=["deletionVectors"], writer_features=["changeDataFeed"], settings=FEED, add=first)
    inline = {"storageType": "i", "pathOrInlineDv": z85(bitmap([0, 4, 5, 9])), "sizeInBytes": 40, "cardinality": 4}
    log.commit(remove=first, add=first | {"deletionVector": inline})
    assert [row["id"] for row in read(project, "SELECT id FROM input WHERE id > 2")] == [3, 6, 7, 8]
    changes = read(project, "SELECT id, _change_type FROM input", changes={"from_version": 1})
    assert changes == [{"id": n, "_change_type": "delete"} for n in (5, 9)]
    load(project, [{"id": 1}, {"id": 4}], **MERGE)
    assert [row["id"] for row in project.table()] == [1, 2, 3, 4, 6, 7, 8]
    project.host("table", "restore", "db.target", "--version", 0)
    assert [row["id"] for row in project.table()] == [1, 2, 3, 5, 6, 7, 8, 9]


def test_files_from_before_a_widening_and_in_int96_are_read(project, log):
    far = datetime(9999, 12, 31, tzinfo=UTC)
    rows = pa.table({"N": pa.array([1], pa.int32()), "at": [far]})
    add = log.file("a.parquet", rows, {"use_deprecated_int96_timestamps": True})
    log.create(field("n"), field("at", "timestamp"), features=["typeWidening"], add=add)
    load(project, [{"n": 2**40}], load_type="append")
    assert read(project, "SELECT * FROM input WHERE n < 5000000000") == [{"n": 1, "at": far}]


@pytest.mark.parametrize(
    ("kind", "value", "bounds", "condition"),
    [
        ("string", "a" * 32 + "😀", ["a" * 32] * 2, f"v > '{'a' * 32}z'"),
        ("timestamp", datetime(2024, 1, 1, 0, 0, 0, 999, UTC), ["2024-01-01T00:00:00.000Z"] * 2, "v > '2024-01-01'"),
        (
            "timestamp",
            datetime(1969, 12, 31, 23, 59, 59, 999_500, UTC),
            ["1970-01-01T00:00:00Z"] * 2,
            "v < '1970-01-01'",
        ),
        ("decimal(20,0)", Decimal(10**19 + 1), [1e19] * 2, "v = CAST('10000000000000000001' AS DECIMAL(20, 0))"),
        ("double", math.nan, [1.0] * 2, "v > 1"),
    ],
)
def test_bounds_that_a_writer_has_cut_hide_no_row(project, log, kind, value, bounds, condition):
    stats = {"numRecords": 1, "minValues": {"v": bounds[0]}, "maxValues": {"v": bounds[1]}, "nullCount": {"v": 0}}
    log.create(
        field("id"), field("v", kind), add=log.file("a.parquet", [{"id": 1, "v": value}], stats=json.dumps(stats))
    )
    assert read(project, f"SELECT id FROM input WHERE {condition}") == [{"id": 1}]
    load(project, [{"id": 2, "v": value}], load_type="merge", merge_keys=["v"])
    assert read(project, "SELECT id FROM input") == [{"id": 2}]


def test_filters_and_merges_pass_over_files_by_their_statistics(project, log):
    for n in (1, 2):
        load(project, [{"id": n, "v": 0}], load_type="append")
    (log.folder / log.actions("add")[0]["path"]).write_bytes(b"")
    load(project, [{"id": 2, "v": 1}], **MERGE)
    assert read(project, "SELECT v FROM input WHERE id = 2") == [{"v": 1}]


@pytest.mark.parametrize(
    ("settings", "wanted"),
    [
        ({"delta.dataSkippingStatsColumns": "ID, s.`a.b`"}, {"id": 1, "s": {"a.b": 2}}),
        ({"delta.dataSkippingNumIndexedCols": "1"}, {"id": 1}),
    ],
)
def test_only_the_chosen_columns_get_statistics(project, log, settings, wanted):
    log.create(field("id"), field("secret", "string"), field("s", record(field("a.b"), field("c"))), settings=settings)
    load(project, [{"id": 1, "secret": "x", "s": {"a.b": 2, "c": 3}}], load_type="append")
    assert json.loads(log.actions("add")[0]["stats"])["maxValues"] == wanted


def test_partition_values_are_spelled_as_the_protocol_says(project, log):
    row = {"id": 1, "d": Decimal("-1.25"), "t": datetime(1969, 1, 1, 1, 1, 1, 5, UTC), "a/b": "ä" * 200}
    load(project, [row], partition_columns=["d", "t", "a/b"])
    assert log.actions("add")[0]["partitionValues"] == {
        "d": "-1.25",
        "t": "1969-01-01T01:01:01.000005Z",
        "a/b": "ä" * 200,
    }
    assert project.table() == read(project) == [row]


def test_vacuum_deletes_only_what_is_surely_dead(project, log):
    by_url = log.file("url.parquet", [{"id": 1}], path=(log.folder / "url.parquet").as_uri())
    with_vector = log.file("a.parquet", [{"id": 2}, {"id": 3}], deletionVector=log.vector(0))
    dead = log.file("k=1/dead.parquet", [{"id": 4}], deletionVector=log.vector(0))
    log.create(field("id"), features=["deletionVectors"], add=[by_url, with_vector, dead])
    log.commit(remove=dead)
    for name in ("archive", "eu"):
        write_deltalake(log.folder / name, pa.table({"id": [5]}))
    for name in ("notes.txt", "exports/a.parquet", "../elsewhere/a.parquet", "orphan.parquet"):
        project.write(log.folder / name, "text")
    (log.folder / "k=2").symlink_to(log.folder / "../elsewhere")
    age(project / "warehouse")
    log.commit(remove=with_vector)
    deleted = project.host("table", "vacuum", "db.target").out.splitlines()
    assert [name.split("_")[0] for name in deleted] == ["deletion", "k=1/dead.parquet", "orphan.parquet"]
    assert read(project, version=1) == [{"id": 1}, {"id": 3}]
    assert "vacuum" in project.host("table", "restore", "db.target", "--version", 0, status=1).err


def test_an_append_only_table_loses_no_row(project, log):
    for n in (1, 2):
        write_deltalake(
            log.folder, pa.table({"id": [n], "v": [0]}), mode="append", configuration={"delta.appendOnly": "true"}
        )
    before = sorted(log.folder.rglob("*"))
    assert "appendOnly" in project.host("table", "restore", "db.target", "--version", 0, status=1).err
    for config in (MERGE, {}):
        assert "appendOnly" in load(project, [{"id": 1, "v": 1}], status=1, **config).err
    assert sorted(log.folder.rglob("*")) == before
    project.host("table", "optimize", "db.target")
    assert project.table() == [{"id": 1, "v": 0}, {"id": 2, "v": 0}]


@pytest.mark.parametrize("feature", ["rowTracking", "somethingNew"])
def test_a_table_with_an_unknown_rule_is_read_but_not_changed(project, log, feature):
    log.create(field("id"), writer_features=[feature, "domainMetadata"], add=log.file("a.parquet", [{"id": 1}]))
    assert feature in load(project, [{"id": 2}], status=2).err
    for command in ("optimize", "vacuum"):
        assert feature in project.host("table", command, "db.target", status=(1, 2)).err
    assert read(project) == [{"id": 1}]


def test_in_commit_timestamps_rise(project, log):
    future = 4_000_000_000_000
    settings = {"delta.enableInCommitTimestamps": "true"}
    log.create(
        field("id"), writer_features=["inCommitTimestamp"], settings=settings, commitInfo={"inCommitTimestamp": future}
    )
    load(project, [{"id": 1}])
    assert json.loads(log.entries()[1].read_text().splitlines()[0])["commitInfo"]["inCommitTimestamp"] == future + 1


def test_a_checkpoint_is_written_whoever_has_the_round_versions(project, log):
    for n in range(6):
        write_deltalake(log.folder, pa.table({"id": [n]}), mode="append")
        load(project, [{"id": n}], load_type="append")
    assert [path.name for path in log.folder.glob("_delta_log/*.parquet")] == [f"{11:020}.checkpoint.parquet"]
    for entry in log.entries()[:-1]:
        entry.unlink()
    assert project.table() == read(project) == [{"id": n // 2} for n in range(12)]


def test_z_order_keeps_near_rows_together(project, log):
    load(project, [{"x": x, "y": y} for x in range(16) for y in range(16)], zorder_by=["x", "y"])
    [file] = DeltaTable(log.folder).file_uris()
    rows = pq.read_table(file).to_pylist()
    assert len(rows) == 256 and {(row["x"], row["y"]) for row in rows[:16]} == {
        (x, y) for x in range(4) for y in range(4)
    }


@pytest.mark.parametrize("table_type", ["delta", "iceberg"])
def test_a_backdated_run_cannot_rewrite_a_dimensions_history(project, table_type):
    config = {"load_type": "scd2", "merge_keys": ["id"], "delete_when": "source.v = 'gone'", "table_type": table_type}
    load(project, [{"id": 1, "v": "a"}], "--date", "2024-02-01", **config)
    load(project, [{"id": 1, "v": "gone"}], "--date", "2024-04-01", **config)
    load(project, [{"id": 1, "v": "a"}], "--date", "2024-02-01", **config)
    for day, value in (("2024-01-01", "a"), ("2024-03-01", "b")):
        assert "earlier date" in load(project, [{"id": 1, "v": value}], "--date", day, status=1, **config).err
    load(project, [{"id": 1, "v": "b"}], "--date", "2024-04-01", **config)
    spans = read(project, "SELECT v, effective_start_date, effective_end_date FROM input", table_type=table_type)
    wanted = [("a", date(2024, 2, 1), date(2024, 4, 1)), ("b", date(2024, 4, 1), date(9999, 12, 31))]
    assert [tuple(row.values()) for row in spans] == wanted
