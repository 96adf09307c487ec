"""A merge that changes few rows of large files keeps the chunks that it does not change."""

import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from delta_log import Log, field
from deltalake import DeltaTable
from project import in_any_order, source, table_sink
from test_parquet_copy import COUNT, FLAT, GROUP, MARKED, copied_in, data_files, rows_by_key

MERGE = {"load_type": "merge", "merge_keys": ["a"]}


def load(project, rows, **config):
    pq.write_table(rows, project / "in.parquet", GROUP, **(MARKED if len(rows) >= GROUP else {}))
    project.define(source("in.parquet"), table_sink("input", **config))
    return project.run()


def changes(*rows):
    return pa.Table.from_pylist(rows, FLAT.schema)


def test_only_the_chunks_with_a_new_value_are_encoded(project):
    load(project, FLAT, change_feed=True)
    rows = FLAT.to_pylist()
    old = [rows[5], rows[GROUP + 1]]
    new = [rows[5] | {"b": None}, rows[GROUP + 1] | {"word": "zzz"}]
    added = rows[0] | {"a": COUNT}
    said = load(project, changes(added, *reversed(new), rows[6]), **MERGE).err
    assert "1 inserted, 2 updated, 0 deleted" in said
    rows[5], rows[GROUP + 1] = new
    [path] = data_files(project)
    assert pq.read_table(path).to_pylist() == [*rows, added]
    assert copied_in(path) == [{"a", "word"}, {"a", "b"}, set()]

    table = DeltaTable(project / "warehouse/db/target")
    [stats] = pa.table(table.get_add_actions(flatten=True)).to_pylist()
    assert (stats["max.word"], stats["min.a"], stats["max.a"]) == ("zzz", 0, COUNT)
    assert stats["null_count.b"] == sum(row["b"] is None for row in [*rows, added])
    feed = pa.table(table.load_cdf(starting_version=1).read_all()).select([*FLAT.column_names, "_change_type"])
    kinds = {"insert": [added], "update_preimage": old, "update_postimage": new}
    wanted = [row | {"_change_type": kind} for kind, own in kinds.items() for row in own]
    assert in_any_order(feed.to_pylist()) == in_any_order(wanted)


@pytest.mark.parametrize("partitions", [[], ["half"]], ids=["plain", "partitioned"])
def test_random_merges_do_what_a_dictionary_does(project, partitions):
    generator = random.Random(1)
    first = FLAT.append_column("half", pa.array([number % 2 for number in range(COUNT)]))
    load(project, first, partition_columns=partitions)
    model = {row["a"]: row for row in first.to_pylist()}
    for turn in range(6):
        # Most turns keep to a part of the keys, so that some row groups stay whole.
        start = generator.choice([0, GROUP, COUNT - 100])
        keys = generator.sample(range(start, start + generator.choice([200, GROUP])), 150)
        change = [{"b": turn}, {"word": None, "email": "é"}, {"half": 1}][turn % 3]
        rows = [first.slice(key % COUNT, 1).to_pylist()[0] | {"a": key} | change for key in keys]
        deletion = {"delete_when": "a % 10 = 0"} if turn % 2 else {}
        load(project, pa.Table.from_pylist(rows, first.schema), **MERGE, **deletion)
        for row in rows:
            model[row["a"]] = row
            if deletion and row["a"] % 10 == 0:
                del model[row["a"]]
        assert rows_by_key(project) == [model[key] for key in sorted(model)]


def test_a_dimensions_rows_are_closed_where_they_are(project):
    project.flags = ["--date", "2024-01-01"]
    scd2 = MERGE | {"load_type": "scd2"}
    load(project, FLAT, **scd2)
    project.flags = ["--date", "2024-02-01"]
    load(project, changes(FLAT.slice(9, 1).to_pylist()[0] | {"word": "new"}), **scd2)
    rows = rows_by_key(project)
    history = [(row["word"], str(row["effective_end_date"]), row["is_current"]) for row in rows if row["a"] == 9]
    assert sorted(history) == [("new", "9999-12-31", True), ("word 9", "2024-02-01", False)]
    others = [{name: row[name] for name in FLAT.column_names} for row in rows if row["is_current"] and row["a"] != 9]
    assert others == [row for row in FLAT.to_pylist() if row["a"] != 9]


def test_rows_under_a_deletion_vector_stay_deleted(project):
    log = Log(project / "warehouse/db/target")
    fields = [field("a"), field("b"), field("word", "string"), field("email", "string")]
    log.create(*fields, versions=(3, 7), features=["deletionVectors"])
    options = MARKED | {"row_group_size": GROUP}
    stats = f'{{"numRecords": {COUNT}}}'
    log.commit(add=log.file("0.parquet", FLAT, options, deletionVector=log.vector(2, 3, 10), stats=stats))
    rows = FLAT.to_pylist()
    for key in (3, 4, 11, GROUP):
        rows[key]["b"] = 1
    load(project, changes(rows[3], rows[4], rows[11], rows[GROUP]), **MERGE)
    [path] = data_files(project)
    assert pq.read_table(path).sort_by("a").to_pylist() == [row for row in rows if row["a"] not in (2, 10)]
    assert copied_in(path)[:2] == [set(), {"a", "word"}]
