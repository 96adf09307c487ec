"""Load types and upkeep, read back with delta-rs for Python."""

import json
from datetime import UTC, date, datetime

import pyarrow as pa
import pytest
from deltalake import DeltaTable
from project import file_sink, in_any_order, source, table_sink, table_source

OLD = [{"id": 1, "part": "a/'b", "v": "old"}, {"id": 2, "part": None, "v": "old"}]
NEW = [{"id": 2, "part": None, "v": "new"}, {"id": 3, "part": "c", "v": "gone"}]


def load(project, rows, *flags, status=0, **config):
    project.write("in.parquet", rows)
    project.define(source("in.parquet"), table_sink("input", **config))
    return project.run(*flags, status=status)


@pytest.mark.parametrize(
    ("config", "wanted"),
    [
        ({"load_type": "overwrite"}, NEW),
        ({"load_type": "append", "optimize": True, "zorder_by": ["id"]}, OLD + NEW),
        ({"load_type": "partition_overwrite"}, OLD[:1] + NEW),
        ({"load_type": "merge", "merge_keys": ["id"], "delete_when": "source.v = 'gone'"}, [OLD[0], NEW[0]]),
    ],
)
def test_a_load_type(project, config, wanted):
    for rows in (OLD, NEW):
        load(project, rows, partition_columns=["part"], **config)
    assert project.table() == in_any_order(wanted)


def test_error_if_exists(project):
    load(project, OLD, load_type="error_if_exists")
    load(project, NEW, load_type="error_if_exists", status=(1, 2))
    assert project.table() == OLD


def test_scd2_closes_only_what_changed(project):
    for day, rows in (("2024-01-01", OLD), ("2024-02-01", OLD[:1] + NEW[:1])):
        load(project, rows, "--date", day, load_type="scd2", merge_keys=["id"])
    found = {(row["id"], row["v"], row["effective_start_date"].month, row["is_current"]) for row in project.table()}
    assert found == {(1, "old", 1, True), (2, "old", 1, False), (2, "new", 2, True)}
    assert max(row["effective_end_date"] for row in project.table()) == date(9999, 12, 31)


def test_a_repeated_merge_key_is_shown(project):
    assert "77" in load(project, [{"id": 77}] * 2, load_type="merge", merge_keys=["id"], status=1).err


def test_another_reader_follows_our_change_feed(project):
    for rows in (OLD, NEW):
        load(project, rows, load_type="merge", merge_keys=["id"], change_feed=True)
    table = DeltaTable(project / "warehouse/db/target")
    changes = pa.table(table.load_cdf(starting_version=1).read_all()).to_pylist()
    wanted = [("insert", "gone"), ("update_postimage", "new"), ("update_preimage", "old")]
    assert sorted((row["_change_type"], row["v"]) for row in changes) == wanted
    assert next(iter(table.history(1)))["airlock"]["run_id"] == project.report()["run_id"]
    project.define(table_source("db.target", changes={"from_version": 1}), file_sink("input"))
    project.run()
    assert sorted((row["_change_type"], row["v"]) for row in project.rows()) == wanted


def test_upkeep(project):
    for rows in (OLD, NEW):
        load(project, rows, load_type="append")
    project.host("table", "optimize", "db.target")
    assert len(DeltaTable(project / "warehouse/db/target").file_uris()) == 1 and len(project.table()) == 4
    project.host("table", "restore", "db.target", "--version", "0")
    history = project.host("table", "history", "db.target", "--format", "json").out.splitlines()
    assert [json.loads(line)["version"] for line in history] == [3, 2, 1, 0]
    project.host("table", "vacuum", "db.target", "--retain", "0s", status=(1, 2))
    project.host("table", "vacuum", "db.target", "--retain", "0s", "--force")
    assert project.table() == OLD and len(list((project / "warehouse/db/target").glob("*.parquet"))) == 1


def test_types_that_delta_lacks_keep_their_values_or_are_refused(project):
    load(project, pa.table({"big": pa.array([2**64 - 1], pa.uint64()), "word": pa.array(["a"]).dictionary_encode()}))
    assert project.table() == [{"big": 2**64 - 1, "word": "a"}]
    assert "fine" in load(project, pa.table({"fine": pa.array([1], pa.timestamp("ns", "UTC"))}), status=(1, 2)).err


def test_a_merge_finds_partitions_whose_folders_are_escaped(project):
    project.define(
        source("in.parquet"), table_sink("input", load_type="merge", merge_keys=["n"], partition_columns=["k"])
    )
    for value in (1, 2):
        project.write("in.parquet", rows := [{"n": n, "value": value, "k": k} for n, k in enumerate(["a b/%", "é#?"])])
        project.run()
    assert project.table() == rows


def test_a_table_is_read_as_it_was_at_a_time(project):
    project.define(source("in.parquet"), table_sink("input"))
    for n in (1, 2):
        before = datetime.now(UTC)
        project.write("in.parquet", [{"n": n}])
        project.run()
    project.define(table_source("db.target", timestamp=before.isoformat()), file_sink("input"))
    project.run()
    assert project.rows() == [{"n": 1}]
