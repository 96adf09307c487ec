"""The formats and fields that were added after release 0.1.0 still work. Never rebuild `frozen/2`; add a folder.

The archive is a folder in which each of its pipelines ran once, on the numbers 1 and 2. `keyed` failed there, on
dividing by zero. The component is in C, and gives the digit in a file that it carries.
"""

import hashlib
import shutil
import sqlite3
import tarfile
from contextlib import closing

import adbc_driver_sqlite
import pytest
from kafka import Kafka
from project import ROOT, file_sink, source, transform

FROZEN = ROOT / "tests/frozen/2"


@pytest.fixture
def old(project):
    with tarfile.open(FROZEN / "stored.tar.gz") as archive:
        archive.extractall(project.folder, filter="data")
    project.environment |= {"AIRLOCK_CACHE_DIR": str(project / "cache"), "DIVISOR": "1"}
    return project


def numbers(project, name):
    return sorted(row["n"] for row in project.table(f"db.{name}"))


def test_the_samples_are_as_they_were():
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in sorted(FROZEN.iterdir())))
    assert digest.hexdigest() == "632e927b3ba1d64385b03393ae6c14804b02ddd228e059162b4f3e213852b3be"


def test_a_commit_with_an_idempotency_key(old):
    old.host("run", "keyed.conf", "--date", "2024-01-15", "--idempotency-key", "the key")
    assert numbers(old, "first") == numbers(old, "second") == [1, 2]


def test_unresolved_failures(old):
    old.host("run", "keyed.conf", "--select", "first", "--report", "report.json")
    assert {"step", "second"} <= set(old.report()["unresolved"])


def test_the_marks_of_a_cursor(old):
    old.environment["DRIVER"] = adbc_driver_sqlite._driver_path()
    old.write("other.conf", (old / "cursor.conf").read_text().replace('"t"', '"other"'))
    assert "belongs to another table" in old.host("run", "other.conf", status=1).err
    with closing(sqlite3.connect(old / "data.db")) as database:
        database.executescript("insert into t values (3)")
    assert "warning" not in old.host("run", "cursor.conf").err
    assert numbers(old, "cursor") == [1, 2, 3]


def test_the_id_of_a_topic(old):
    with Kafka() as kafka:
        kafka.create("t", 1)
        kafka.send("t", ['{"n": 7}'] * 3, partitions=1)
        old.environment["BROKERS"] = kafka.brokers
        assert "was recreated" in old.host("run", "topic.conf", status=1).err


def test_a_revocation_list_with_an_expiry_and_its_sequence_number(old):
    shutil.copy(old / "revoked.json", old / "newer.json")
    shutil.copy(old / "older.json", old / "revoked.json")
    assert "is older than number" in old.host("run", "tenant.conf", "--policy", "policy.conf", status=2).err
    shutil.copy(old / "newer.json", old / "revoked.json")
    old.host("run", "tenant.conf", "--policy", "policy.conf")


def test_a_component_that_carries_a_file(old):
    old.define(source("in.csv"), transform(FROZEN / "with_files.wasm", {}), file_sink())
    old.run()
    assert old.rows() == [{"n": 1, "factor": 7}, {"n": 2, "factor": 7}]
