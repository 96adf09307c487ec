"""Iceberg tables, written and read in turn by Airlock and by pyiceberg."""

import json
from datetime import UTC, date, datetime, time
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from iceberg_rest import RestCatalog
from project import file_sink, in_any_order, query, source, table_sink, table_source
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestContent, ManifestWriterV2
from pyiceberg.transforms import BucketTransform, DayTransform
from pyiceberg.typedef import Record
from pyiceberg.types import LongType, StringType

MERGE = {"load_type": "merge", "merge_keys": ["id"]}


class Lake:
    def __init__(self, project, file):
        (project / "warehouse").mkdir()
        self.project, self.root = project, {}
        self.catalog = SqlCatalog(
            "airlock", uri=f"sqlite:///{project / file}", warehouse=f"file://{project / 'theirs'}"
        )

    def create(self, rows, **properties):
        self.catalog.create_namespace("db")
        table = self.catalog.create_table("db.target", rows.schema, properties=properties)
        table.append(rows)
        return table

    def load(self, rows, *flags, status=0, **config):
        self.project.write("in.parquet", rows)
        self.project.define(source("in.parquet"), table_sink("input", table_type="iceberg", **config), **self.root)
        ran = self.project.run(*flags, status=status)
        return ran.err if status else self.theirs()

    def theirs(self, name="db.target", **options):
        return in_any_order(self.catalog.load_table(name).scan(**options).to_arrow().to_pylist())

    def ours(self, sql="select * from input", **config):
        read = table_source("db.target", table_type="iceberg", **config)
        self.project.define(read, query(sql), file_sink(), **self.root)
        self.project.run()
        return in_any_order(self.project.rows())


@pytest.fixture
def lake(project):
    return Lake(project, "warehouse/iceberg.db")


@pytest.fixture
def rest_lake(project, web):
    lake = Lake(project, "rest.db")
    web.answer = lake.server = RestCatalog(lake.catalog)
    project.environment["LOGIN"] = "airlock:sesame"
    lake.root = {"catalog": {"iceberg": {"uri": web.url, "credential": "secret://env/LOGIN"}}}
    return lake


def rows(*pairs):
    return [{"id": key, "k": part} for key, part in pairs]


@pytest.mark.parametrize("kind", ["lake", "rest_lake"])
def test_load_types(request, kind):
    lake, odd = request.getfixturevalue(kind), "../a b/%2F"
    assert lake.load(rows((1, odd), (2, None)), partition_columns=["k"]) == rows((1, odd), (2, None))
    assert lake.load(rows((3, "")), load_type="append") == rows((1, odd), (2, None), (3, ""))
    assert lake.load(rows((4, None), (5, "")), load_type="partition_overwrite") == rows((1, odd), (4, None), (5, ""))
    merged = lake.load(rows((1, "b"), (4, "gone"), (6, "b")), delete_when="source.k = 'gone'", **MERGE)
    assert merged == lake.ours() == rows((1, "b"), (5, ""), (6, "b"))
    assert lake.theirs(row_filter="id = 6") == lake.ours("select * from input where id >= 6") == rows((6, "b"))
    assert lake.catalog.load_table("db.target").current_snapshot().summary["total-records"] == "3"
    assert "exists already" in lake.load(rows((1, "a")), load_type="error_if_exists", status=1)
    assert lake.load(rows((7, "c")), load_type="full_dump", partition_columns=[]) == rows((7, "c"))
    assert lake.load(pa.Table.from_pylist(rows((7, "c"))).slice(1)) == lake.ours() == []


def test_a_dimension_keeps_its_history(lake):
    lake.load(rows((1, "a"), (2, "a")), load_type="scd2", merge_keys=["id"])
    history = lake.load(rows((1, "b"), (2, "a")), load_type="scd2", merge_keys=["id"])
    found = sorted((row["id"], row["k"], row["is_current"]) for row in history)
    assert found == [(1, "a", False), (1, "b", True), (2, "a", True)]


def test_types_and_schema_changes(lake):
    values = {
        "id": [1],
        "money": [Decimal("1.25")],
        "day": [date(2024, 1, 15)],
        "clock": [time(1, 2, 3, 4)],
        "at": [datetime(2024, 1, 15, 1, 2, 3, 4, UTC)],
        "wall": [datetime(2024, 1, 15)],
        "bytes": [b"\xff"],
        "record": [{"a": [1.5, None]}],
        "map": pa.array([[("k", 1)]], pa.map_(pa.string(), pa.int32())),
    }
    first = pa.table(values).to_pylist()
    assert lake.load(pa.table(values), partition_columns=["day"]) == lake.ours() == first
    wider = [{"id": 2, "record": {"b": "x"}, "new": True}]
    assert "merge_schema" in lake.load(wider, load_type="append", status=2)
    found = lake.load(wider, merge_schema=True, **MERGE)
    assert found == lake.ours() and [(row["record"], row["new"]) for row in found] == [
        ({"a": [1.5, None], "b": None}, None),
        ({"a": None, "b": "x"}, True),
    ]
    assert lake.load([{"id": "text"}]) == lake.ours() == [{"id": "text"}]


@pytest.mark.parametrize("version", ["1", "2"])
def test_a_table_of_pyiceberg_is_read_and_written(lake, version):
    at = [datetime(2024, 1, day, tzinfo=UTC) for day in (1, 1, 2)]
    table = lake.create(pa.table({"id": pa.array([1, 2, 3], pa.int32()), "at": at}), **{"format-version": version})
    table.delete("id = 2")
    with table.update_schema() as change:
        change.rename_column("at", "seen").add_column("note", StringType()).update_column("id", LongType())
    assert lake.ours() == lake.theirs() and len(lake.theirs()) == 2
    with table.update_spec() as change:
        change.add_field("seen", DayTransform()).add_field("id", BucketTransform(4))
    found = lake.load([{"id": 3, "note": "x"}, {"id": 4, "note": "y"}], **MERGE)
    assert found == lake.ours() == lake.theirs(row_filter="id in (1, 3, 4)")
    assert [tuple(row.values()) for row in found] == [(1, at[0], None), (3, at[2], "x"), (4, None, "y")]


class DeletesWriter(ManifestWriterV2):
    """pyiceberg writes no delete files of its own."""

    def content(self):
        return ManifestContent.DELETES

    @property
    def _meta(self):
        return super()._meta | {"content": "deletes"}


@pytest.mark.parametrize("by", ["position", "equality"])
def test_rows_in_delete_files_stay_deleted(lake, project, by):
    table = lake.create(pa.Table.from_pylist(rows((1, "a"), (2, "a"), (3, "a"))))
    [task] = table.scan().plan_files()
    content, keys, columns = {
        "position": (
            DataFileContent.POSITION_DELETES,
            None,
            {("file_path", 2147483546): task.file.file_path, ("pos", 2147483545): 1},
        ),
        "equality": (DataFileContent.EQUALITY_DELETES, [1], {("id", 1): 2}),
    }[by]
    fields = [
        pa.field(name, pa.scalar(value).type, False, {"PARQUET:field_id": str(n)})
        for (name, n), value in columns.items()
    ]
    pq.write_table(
        pa.table([[value] for value in columns.values()], pa.schema(fields)), path := project / "deletes.parquet"
    )
    about = {
        "file_path": f"file://{path}",
        "file_format": FileFormat.PARQUET,
        "file_size_in_bytes": path.stat().st_size,
    }
    with table.transaction() as transaction, transaction.update_snapshot().fast_append() as update:
        update.new_manifest_writer = lambda spec: DeletesWriter(
            spec, table.schema(), update.new_manifest_output(), update.snapshot_id, "null"
        )
        file = DataFile.from_args(content=content, partition=Record(), record_count=1, equality_ids=keys, **about)
        file.spec_id = 0
        update.append_data_file(file)
    assert lake.ours() == lake.ours("select * from input where id > 0") == rows((1, "a"), (3, "a"))
    project.write("in.parquet", rows((3, "b")))
    project.define(source("in.parquet"), table_sink("input", table_type="iceberg", **MERGE))
    project.run()
    assert lake.ours() == rows((1, "a"), (3, "b"))
    assert by == "equality" or lake.theirs() == rows((1, "a"), (3, "b"))


def test_snapshots_and_queries_by_name(lake, project):
    lake.load(rows((1, "a")))
    lake.load([{"other": 2}])
    history = project.host("table", "history", "db.target", "--format", "json").out.splitlines()
    newer, older = map(json.loads, history)
    assert lake.ours(version=older["version"]) == lake.ours(timestamp=older["timestamp"]) == rows((1, "a"))
    assert (
        newer["pipeline"] == "test"
        and project.host("sql", "select * from db.target", "--format", "csv").out == "other\n2\n"
    )
    file = lake.catalog.load_table("db.target").metadata_location
    assert lake.ours(table_name=None, location=file) == [{"other": 2}]


def test_writers_at_the_same_time_all_land(lake, project):
    project.write("in.parquet", rows((1, "a")))
    project.define(source("in.parquet"), table_sink("input", table_type="iceberg", load_type="append"))
    writers = [project.start("run", "pipeline.conf", "--set", f"name=writer{n}") for n in range(4)]
    said = [writer.communicate()[1] for writer in writers]
    assert lake.theirs() == rows((1, "a")) * 4, said


def test_a_failed_run_leaves_no_file(lake, project):
    lake.load(rows((1, "a")))
    before = sorted((project / "warehouse").rglob("*"))
    checked = source("in.parquet", quality_checks=[{"type": "row_count", "min_value": 2}])
    project.define(checked, table_sink("input", table_type="iceberg"))
    project.run(status=1)
    assert sorted((project / "warehouse").rglob("*")) == before


def test_a_rest_catalog_that_refuses_or_loses_its_answer(rest_lake, project):
    rest_lake.server.mishaps = [(409, False), (502, True), (500, False)]
    assert rest_lake.load(rows((1, "a")), load_type="append") == rows((1, "a"))
    assert "not known whether" in rest_lake.load(rows((2, "a")), load_type="append", status=1)
    assert "might append its rows twice" in project.run("--resume", status=2).err
    project.environment["LOGIN"] = "airlock:wrong-word"
    assert "401" in project.run(status=2).err


def test_the_policy_holds_for_what_metadata_names(lake, project):
    lake.create(pa.table({"id": [1]}))
    project.define(table_source("db.target", table_type="iceberg"), file_sink("input", "out/x.parquet"))
    project.write("policy.conf", 'tenant: acme, allow {modules: ["builtin:*"], read: [warehouse], write: [out]}')
    assert "does not allow it to read" in project.run("--policy", "policy.conf", status=2).err
    remote = ["--set", 'catalog.iceberg.uri="http://127.0.0.1:1"']
    assert "allow.http" in project.run("--policy", "policy.conf", *remote, status=2).err


def test_air_quality_in_iceberg_equals_that_in_delta(lake, project, anywhere):
    project.copy("pipelines/air-quality")
    for file in ("iceberg.conf", "iceberg.conf", "pipeline.conf"):
        project.host("run", file, "--date", "2024-01-15", *(anywhere if file == "iceberg.conf" else []))
    for name in ("raw.readings", "clean.readings"):
        assert len(lake.theirs(name)) == len(project.table(name)) > 0
        assert all(row in project.table(name) for row in lake.theirs(name))
