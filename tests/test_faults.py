"""Whatever happens to a run, its table is the old one or the new one, and the next run recovers."""

import os
import random
import resource
import shutil
import signal
import time

import pyarrow as pa
import pyarrow.compute as pc
import pytest
from deltalake import DeltaTable, write_deltalake
from project import Project, delta, source, table_sink, table_source

KILLS = int(os.environ.get("AIRLOCK_TEST_KILLS", "20"))
FEED = {"delta.enableChangeDataFeed": "true"}


def ids(project):
    return sorted(delta(project / "warehouse/db/target")["id"].to_pylist())


def add(project, start, count=500):
    rows = pa.table({"id": range(start, start + count), "part": [number % 3 for number in range(count)]})
    write_deltalake(project / "warehouse/raw/t", rows, mode="append", configuration=FEED)


@pytest.mark.parametrize("load", [{"load_type": "append"}, {"load_type": "merge", "merge_keys": ["id"]}], ids=repr)
def test_kill_at_any_moment(project, load):
    project.define(table_source("raw.t", incremental=True), table_sink("input", partition_columns=["part"], **load))
    chance, took = random.Random(1), 0
    for number in range(KILLS // 2 + 1):
        add(project, number * 500)
        if number:
            process = project.start("run", "pipeline.conf")
            time.sleep(chance.uniform(0.2, 1.1) * took)
            process.kill()
            process.communicate()
            assert ids(project) in (list(range(number * 500)), list(range(number * 500 + 500)))
        began = time.monotonic()
        project.run()
        took = time.monotonic() - began if project.report("output")["rows_out"] else took
        assert ids(project) == list(range(number * 500 + 500))


def test_a_disk_that_takes_no_more(project):
    def capped():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    project.write("in.parquet", [{"id": 0}])
    project.define(source("in.parquet"), table_sink("input"))
    project.run()
    project.write("in.parquet", pa.table({"id": range(200_000)}))
    assert "File too large" in project.run(status=1, preexec_fn=capped).err
    assert ids(project) == [0] and len(list((project / "warehouse/db/target").glob("*.parquet*"))) == 1
    project.run()
    assert len(ids(project)) == 200_000


@pytest.mark.parametrize("incremental", [False, True])
def test_two_writers_lose_and_repeat_nothing(project, incremental):
    other = Project(project / "other")
    project.define(
        table_source("raw.t", incremental=incremental),
        table_sink("input", load_type="append"),
        catalog={"warehouse": str(project / "warehouse")},
    )
    other.folder.mkdir()
    shutil.copy(project / "pipeline.conf", other.folder)
    wanted = []
    for number in range(4):
        add(project, number * 500)
        processes = [each.start("run", "pipeline.conf") for each in (project, other)]
        wins = [process.wait() for process in processes].count(0)
        everything = list(range(number * 500 + 500))
        wanted = everything if incremental else sorted(wanted + everything * wins)
        assert wins and ids(project) == wanted


def test_a_merge_larger_than_memory_completes(project):
    def rows(numbers, letter):
        numbers = pa.array(numbers)
        return pa.table({"id": numbers, "text": pc.utf8_rpad(numbers.cast(pa.string()), 400, letter)})

    write_deltalake(project / "warehouse/db/target", rows(range(400_000), "a"))
    project.write("in.parquet", rows(range(0, 500_000, 2), "b"))
    project.define(source("in.parquet"), table_sink("input", load_type="merge", merge_keys=["id"]))
    project.run("--memory", "96MiB")
    merged = delta(project / "warehouse/db/target")
    assert merged.num_rows == 450_000 and pc.sum(pc.ends_with(merged["text"].cast(pa.string()), "b")).as_py() == 250_000
    assert DeltaTable(project / "warehouse/db/target").version() == 1
