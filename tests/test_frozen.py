"""Components that release 0.1.0 compiled, and all that it stored, still work. Never rebuild `frozen/1`; add a folder.

The components are the C templates. The archive is a folder in which each of its pipelines ran once, on the numbers 1
and 2; `resume` and `breaker` failed there, on dividing by zero. Its private key signs nothing else.
"""

import fcntl
import hashlib
import json
import shutil
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

import adbc_driver_sqlite
import pytest
from kafka import Kafka
from project import ROOT, Project, file_sink, sink, transform

FROZEN = ROOT / "tests/frozen/1"


def unpack(project):
    with tarfile.open(FROZEN / "stored.tar.gz") as archive:
        archive.extractall(project.folder, filter="data")
    for file in FROZEN.glob("*.wasm"):
        shutil.copy(file, project.folder)
    project.environment |= {"AIRLOCK_CACHE_DIR": str(project / "cache"), "DIVISOR": "1"}
    return project


@pytest.fixture
def old(project):
    return unpack(project)


def numbers(project, name):
    return sorted(row["n"] for row in project.table(f"db.{name}"))


def test_the_samples_are_as_they_were():
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in sorted(FROZEN.iterdir())))
    assert digest.hexdigest() == "a99d056cc3b47366ec61d1919fd2c912f72a2893a353e0dd1c492b4a0db7f592"


def test_a_component_of_each_kind(old):
    old.write("words.txt", "hello\nGrüße\n")
    old.define(
        transform("source.wasm", {"path": "words.txt", "column": "word"}, "input", [], component_type="source"),
        transform("transformation.wasm", {"column": "word"}),
        sink("sink.wasm", {"path": "copy.txt", "column": "word"}, "copy"),
        file_sink(),
        hooks={"on": [{"events": ["pipeline_end"], "module": "hook.wasm", "required": True}]},
    )
    assert "heard pipeline_end" in old.run().err
    assert old.rows() == [{"word": "hello", "length": 5}, {"word": "Grüße", "length": 5}]
    assert (old / "copy.txt").read_text() == "hello\nGrüße\n"


def test_a_list_of_files_and_a_watermark(old):
    old.write("in/b.csv", "n\n3\n")
    for name in ("files", "changes"):
        old.host("run", f"{name}.conf")
        assert numbers(old, name) == [1, 2, 3]
    history = old.host("table", "history", "db.changes", "--format", "json").out.splitlines()
    assert [json.loads(line)["pipeline"] for line in history] == ["changes", "changes"]


def test_a_cursor(old):
    with closing(sqlite3.connect(old / "data.db")) as database:
        database.executescript("insert into t values (3)")
    old.environment["DRIVER"] = adbc_driver_sqlite._driver_path()
    old.host("run", "cursor.conf")
    assert numbers(old, "cursor") == [1, 2, 3]


def test_offsets(old):
    with Kafka() as kafka:
        kafka.create("t", 1)
        kafka.send("t", [json.dumps({"n": n}) for n in (1, 2, 3)], partitions=1)
        old.environment["BROKERS"] = kafka.brokers
        old.host("run", "topic.conf")
    assert numbers(old, "topic") == [1, 2, 3]


def test_an_iceberg_table_and_its_catalog():
    # Iceberg's files name one another by absolute paths.
    folder = Path("/tmp/airlock-frozen-1")
    with open(FROZEN / "stored.tar.gz") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        shutil.rmtree(folder, ignore_errors=True)
        old = unpack(Project(folder))
        old.host("run", "iceberg.conf")
        assert old.host("sql", "select sum(n) s from db.iceberg", "--format", "csv").out == "s\n6\n"
        shutil.rmtree(folder)


def test_a_checkpoint_and_a_breaker(old):
    old.host("run", "resume.conf", "--resume")
    assert numbers(old, "first") == numbers(old, "second") == [1, 2]
    assert "circuit breaker" in old.host("run", "breaker.conf", status=1).err


def members(value):
    return set(value) | {f"components.{key}" for part in value.get("components", []) for key in part}


def test_a_lock_a_pulled_component_a_signature_and_the_fields_of_reports(old):
    report, audit = json.loads((old / "report.json").read_text()), (old / "out/audit.jsonl").read_text()
    old.host("run", "pinned.conf", "--policy", "policy.conf", "--report", "report.json")
    assert (old / "out/words.csv").read_text() == "word,length\nhello,5\n"
    assert old.report("step")["signer"] == report["components"][1]["signer"]
    assert members(old.report()) >= members(report)
    lines = (old / "out/audit.jsonl").read_text()
    assert lines.startswith(audit) and set(json.loads(lines.splitlines()[-1])) >= set(
        json.loads(audit.splitlines()[-1])
    )


def test_keys_a_vetting_record_and_a_revocation_list(old):
    assert "revoked" in old.host("run", "revoked.conf", "--policy", "policy.conf", status=2).err.replace(
        "revoked.conf", ""
    )
    old.host("component", "verify", "transformation.wasm", "--key", "platform.pub")
    (old / "transformation.wasm.sig.json").unlink()
    old.host("component", "sign", "transformation.wasm", "--key", "platform.key")
    old.host("component", "verify", "transformation.wasm", "--key", "platform.pub")
