"""Iceberg tables that pyiceberg made, and goes on using."""

import json
from datetime import UTC, date, datetime, time
from decimal import Decimal
from pathlib import Path

import fastavro
import pyarrow as pa
import pytest
from project import source, table_sink
from pyiceberg.expressions import EqualTo
from pyiceberg.transforms import (
    BucketTransform,
    DayTransform,
    HourTransform,
    IdentityTransform,
    MonthTransform,
    TruncateTransform,
    YearTransform,
)
from pyiceberg.types import DecimalType, DoubleType, LongType
from test_iceberg import MERGE, lake, rest_lake

__all__ = ["lake", "rest_lake"]
VERSIONS = pytest.mark.parametrize("version", ["1", "2"])


def create(lake, rows, *partitions, version="2", **properties):
    """An empty table for such rows."""
    lake.catalog.create_namespace("db")
    schema = (pa.Table.from_pylist(rows) if isinstance(rows, list) else rows).schema
    table = lake.catalog.create_table("db.target", schema, properties=properties | {"format-version": version})
    for column, transform in partitions:
        table.update_spec().add_field(column, transform).commit()
    return table


def test_nested_fields_are_read_by_their_ids(lake):
    old = pa.Table.from_pylist([{"id": n, "s": {"a": 1, "b": 2, "c": 3}, "l": [{"a": 4, "b": 5}]} for n in (1, 2)])
    table = create(lake, old)
    table.append(old)
    table.update_schema().move_first("s.b").delete_column("s.c").rename_column("l.a", "z").commit()
    table.update_schema().add_column(("s", "c"), LongType()).rename_column("l.b", "a").commit()
    wanted = {"id": 1, "s": {"b": 2, "a": 1, "c": None}, "l": [{"z": 4, "a": 5}]}
    assert lake.ours()[0] == wanted and lake.load([{"id": 2, "s": {"a": 0}}], **MERGE)[0] == wanted


def test_imported_files_are_read_by_the_name_mapping_which_grows(lake, project):
    rows = [{"id": n, "s": {"a": 1}, "l": [{"b": 2}]} for n in (1, 2)]
    table = create(lake, rows)
    table.add_files([str(project.write("theirs/imported.parquet", rows))])
    table.update_schema().rename_column("s.a", "x").commit()
    found = lake.load([{"id": 2, "s": {"y": 3}, "new": 4}], merge_schema=True, **MERGE)
    assert found[0] == lake.ours()[0] == {"id": 1, "s": {"x": 1, "y": None}, "l": [{"b": 2}], "new": None}
    mapping = {field.names[0]: field for field in table.refresh().name_mapping()}
    assert "new" in mapping and [field.names for field in mapping["s"].fields] == [["a", "x"], ["y"]]


@VERSIONS
@pytest.mark.parametrize("name", ["a-b", "a b", "1st", "größe"])
def test_a_partition_column_may_have_any_name(lake, project, version, name):
    rows = [{"id": 1, name: "a", "v": 0}, {"id": 2, name: "b", "v": 0}]
    create(lake, rows, (name, IdentityTransform()), version=version).append(pa.Table.from_pylist(rows))
    lake.load([rows[0] | {"v": 1}], **MERGE)
    for key, wanted in (("a", rows[0] | {"v": 1}), ("b", rows[1])):
        assert lake.theirs(row_filter=EqualTo(name, key)) == [wanted]
        assert lake.ours(f"SELECT * FROM input WHERE \"{name}\" = '{key}'") == [wanted]
    newest = (
        lake.catalog.load_table("db.target").current_snapshot().manifests(lake.catalog.load_table("db.target").io)[0]
    )
    with open(newest.manifest_path.removeprefix("file://"), "rb") as manifest:
        assert [list(entry["data_file"]["partition"].values()) for entry in fastavro.reader(manifest)] == [["a"]]


def test_widened_columns_are_filtered_and_replaced(lake):
    narrow = {"k": pa.int32(), "d": pa.decimal128(4, 2), "x": pa.float32()}
    rows = pa.Table.from_pylist([{"k": -1, "d": Decimal("-1.25"), "x": 0.5}], pa.schema(narrow))
    table = create(lake, rows, ("k", IdentityTransform()), ("d", IdentityTransform()))
    table.append(rows)
    with table.update_schema() as change:
        change.update_column("k", LongType()).update_column("d", DecimalType(20, 2)).update_column("x", DoubleType())
    assert lake.ours("SELECT * FROM input WHERE k < 5000000000 AND k < 0 AND d < 0") == rows.to_pylist()
    new = [{"k": -1, "d": Decimal("-1.25"), "x": 0.1}]
    assert lake.load(new, load_type="partition_overwrite") == new


@VERSIONS
def test_a_former_partition_column_may_be_dropped(lake, version):
    rows = pa.table({"id": [1, 2], "k": ["a", "b"], "v": [0, 0]})
    table = create(lake, rows, ("k", IdentityTransform()), version=version)
    table.append(rows)
    table.update_spec().remove_field("k").commit()
    table.update_schema().delete_column("k").commit()
    assert lake.ours("SELECT * FROM input WHERE id > 0") == [{"id": 1, "v": 0}, {"id": 2, "v": 0}]
    lake.project.write("in.parquet", [{"id": 2, "v": 1}])
    lake.project.define(source("in.parquet"), table_sink("input", table_type="iceberg", **MERGE))
    lake.project.run()
    assert lake.ours() == [{"id": 1, "v": 0}, {"id": 2, "v": 1}]


@VERSIONS
def test_tags_branches_and_unknown_members_survive(lake, version):
    table = create(lake, [{"id": 1}], version=version)
    table.append(pa.table({"id": [1]}))
    first = table.current_snapshot().snapshot_id
    table.manage_snapshots().create_tag(first, "audit", max_ref_age_ms=5).create_branch(first, "side").commit()
    file = Path(table.metadata_location.removeprefix("file://"))
    before = json.loads(file.read_text()) | {"x-theirs": [1]}
    file.write_text(json.dumps(before))
    assert lake.load([{"id": 2}], load_type="append") == [{"id": 1}, {"id": 2}]
    after = json.loads(Path(table.refresh().metadata_location.removeprefix("file://")).read_text())
    assert after["x-theirs"] == [1] and after["snapshots"][:1] == before["snapshots"]
    assert after["refs"] == before["refs"] | {"main": {"snapshot-id": after["current-snapshot-id"], "type": "branch"}}


EARLY = datetime(1969, 12, 30, 23, 59, 59, 500_000, UTC)


@pytest.mark.parametrize(
    ("value", "literal", "transforms"),
    [
        (EARLY, f"'{EARLY}'", [YearTransform(), MonthTransform(), DayTransform(), HourTransform(), BucketTransform(9)]),
        (date(1969, 1, 1), "'1969-01-01'", [YearTransform(), MonthTransform(), DayTransform(), IdentityTransform()]),
        (-7, "-7", [BucketTransform(9), TruncateTransform(5), IdentityTransform()]),
        ("ä😀xyz", "'ä😀xyz'", [BucketTransform(9), TruncateTransform(2)]),
        (Decimal("-1.25"), "-1.25", [BucketTransform(9), TruncateTransform(50), IdentityTransform()]),
        (time(1, 2, 3), "'01:02:03'", [IdentityTransform()]),
    ],
)
def test_partition_values_are_those_that_pyiceberg_computes(lake, value, literal, transforms):
    rows = [{"v": value, "id": 1}]
    table = create(lake, rows)
    for transform in transforms:
        table.refresh().update_spec().add_field("v", transform, "part").commit()
        assert lake.load(rows) == lake.ours(f"SELECT * FROM input WHERE v = {literal}") == rows
        [task] = table.refresh().scan().plan_files()
        kind = table.schema().find_type("v")
        assert task.file.partition[0] == transform.transform(kind)(
            EqualTo("v", value).bind(table.schema()).literal.value
        )
        assert lake.theirs(row_filter=EqualTo("v", value)) == rows
        table.update_spec().remove_field("part").commit()


def test_overwriting_a_day_spares_the_rest_of_its_month(lake):
    rows = [{"day": date(2024, 1, day), "v": 0} for day in (1, 2)]
    create(lake, rows, ("day", MonthTransform())).append(pa.Table.from_pylist(rows))
    new = [rows[1] | {"v": 1}]
    assert "month(day)" in lake.load(new, load_type="partition_overwrite", status=2)
    assert lake.load(new, load_type="partition_overwrite", partition_columns=["day"]) == [rows[0], *new]


def test_an_overwrite_keeps_the_function_of_a_partition(lake):
    rows = [{"at": datetime(2024, 1, 1, hour, tzinfo=UTC), "v": 0} for hour in (1, 2)]
    table = create(lake, [rows[0] | {"k": "a"}], ("at", DayTransform()), ("k", IdentityTransform()))
    assert lake.load(rows) == rows and [str(field.transform) for field in table.refresh().spec().fields] == ["day"]
    assert lake.load(rows[1:], load_type="partition_overwrite") == rows[1:]


@VERSIONS
def test_pyiceberg_can_write_after_a_partition_column_comes_back(lake, version):
    rows = [{"a": 1, "b": 2, "v": 0}]
    table = create(lake, rows, ("a", IdentityTransform()), version=version)
    for columns in (["b"], [], ["a"]):
        assert lake.load(rows, partition_columns=columns) == rows
    table.refresh().append(pa.Table.from_pylist(rows))
    assert lake.ours() == lake.theirs() == rows * 2


def test_bounds_hold_every_row_group_and_heed_the_tables_modes(lake):
    long = "z" * 100
    rows = pa.table({"s": ["a"] * 140_000 + [long], "secret": ["x"] * 140_001})
    table = create(lake, rows, **{"write.metadata.metrics.column.secret": "counts"})
    lake.load(rows)
    assert len(lake.theirs(row_filter=EqualTo("s", long))) == 1
    [task] = table.refresh().scan().plan_files()
    assert set(task.file.upper_bounds) == {1} and set(task.file.null_value_counts) == {1, 2}


def test_names_that_differ_only_in_case_are_refused(lake):
    lake.load([{"id": 1, "s": {"a": 1}}])
    for rows in ([{"ID": 2}], [{"s": {"A": 2}}]):
        assert "only in case" in lake.load(rows, load_type="append", merge_schema=True, status=2)


def test_a_new_partitioning_reaches_a_rest_catalog_with_its_field_ids(rest_lake, web):
    for column in ("a", "b"):
        rest_lake.load([{"a": 1, "b": 2}], partition_columns=[column])
    commits = [json.loads(request.body) for request in web.requests if b"add-spec" in request.body]
    specs = [update["spec"] for commit in commits for update in commit["updates"] if update["action"] == "add-spec"]
    assert [[field["field-id"] for field in spec["fields"]] for spec in specs] == [[1000], [1001]]
