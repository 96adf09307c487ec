"""The files that a component carries: every language reads them, and nobody changes them unseen."""

import io
import json
import os
import zipfile

import pytest
from building import built, made, through, write_component, write_python

READERS = {
    "python": (
        "component.py",
        """
import airlock

@airlock.rows(reads={"v": "string"}, makes={"made": "string"})
def look_up(row):
    with open(row["v"], encoding="utf-8") as file:
        return {"made": file.read()}
""",
    ),
    "js": (
        "component.js",
        """
import { readFile, rows } from "airlock";

export default rows({
  reads: { v: "string" },
  makes: { made: "string" },
  transform: ({ v }) => ({ made: new TextDecoder().decode(readFile(v)) }),
});
""",
    ),
    "c": (
        "component.c",
        """
#include <stdio.h>
#include <string.h>
#include "airlock.h"

void airlock_plan(al_json request) { al_shape("columns"); al_reads("v", "string"); al_makes("made", "string"); }

void airlock_process(const al_batch *batch, al_column *out) {
  al_bytes name = al_bytes_at(batch->columns, 0);
  char *path = strndup((const char *)name.data, name.length), text[100];
  FILE *file = fopen(path, "r");
  if (!file) return al_fail("cannot open %s", path);
  al_add_bytes(out, text, fread(text, 1, sizeof text, file));
}
""",
    ),
    "go": (
        "component.go",
        """
package main

import (
	"os"

	"airlock"
)

func init() {
	airlock.Register(airlock.Rows[struct{}]{
		Plan: func(plan *airlock.Plan, _ struct{}) error {
			plan.Reads("v", "string").Makes("made", "string")
			return nil
		},
		Transform: func(row airlock.Row, _ struct{}) ([]airlock.Values, error) {
			path, _ := row.String("v")
			text, err := os.ReadFile(path)
			return []airlock.Values{{"made": string(text)}}, err
		},
	})
}

func main() {}
""",
    ),
    "rust": (
        "src/lib.rs",
        """
use airlock_guest::prelude::*;

#[derive(Deserialize, JsonSchema)]
struct LookUp {}

impl Transformation for LookUp {
    fn plan(&self, _: &[Input]) -> Result<Plan> {
        Ok(Plan::columns().reads("v", "string").makes("made", "string").batch_rows(1))
    }

    fn transform(&mut self, batch: &RecordBatch, out: &mut Output) -> Result<()> {
        let bytes = airlock_guest::read_file(batch.column(0).as_string::<i32>().value(0))?;
        out.emit(vec![Arc::new(StringArray::from(vec![String::from_utf8(bytes)?]))])
    }
}

export_transformation!(LookUp);
""",
    ),
}


def files_of(project, module):
    about = json.loads(project.host("component", "inspect", module, "--json").out)
    return {file["path"].removeprefix("/component/") for file in about["files"] if "/component/" in file["path"]}


@pytest.mark.parametrize("language", READERS)
def test_each_language_reads_the_files_that_are_listed_and_no_others(project, language):
    name, code = READERS[language]
    files = {name: code, "tables/größe.txt": "Grüße", "secret.txt": "private"}
    write_component(project, language, files, files=["tables"])
    project.host("component", "build", "mine")
    os.rename(project / "mine/mine.wasm", project / "alone.wasm")
    (project / "mine/tables/größe.txt").unlink()
    through(project, "alone.wasm", ["tables/größe.txt"])
    assert made(project) == ["Grüße"]
    for path in ("secret.txt", "../secret.txt", str(project / "mine/secret.txt")):
        assert "secret.txt" in through(project, "alone.wasm", [path], status=1)


def test_a_pattern_that_matches_nothing_or_leaves_the_folder_is_refused(project):
    write_component(project, "c", {}, files=["tabels/*.csv"])
    assert "`tabels/*.csv`, which matches no file" in project.host("component", "build", "mine", status=1).err
    write_component(project, "c", {}, folder="other", files=["../mine"])
    assert "inside the project's folder" in project.host("component", "build", "other", status=2).err


def test_python_carries_its_own_files_but_not_settings_keys_or_a_pipelines_data(project):
    code = """
        from pathlib import Path
        from helpers.text import shout

        PREFIX = (Path(__file__).parent / "data" / "prefix.txt").read_text() + open("gap.conf").read()

        @airlock.rows(reads={"v": "string"}, makes={"made": "string"})
        def f(row):
            return {"made": PREFIX + shout(row["v"])}"""
    write_python(project, code)
    project.write("mine/helpers/text.py", "def shout(text):\n    return text.upper()\n")
    project.write("mine/data/prefix.txt", ">")
    project.write("mine/gap.conf", " ")
    for name in (".env", "team.key", "out/words.csv", "warehouse/t/x.parquet", "env/pyvenv.cfg", "env/lib/x.py"):
        project.write(f"mine/{name}", "private")
    assert "it carries 2 files: data/prefix.txt, gap.conf" in through(project, "mine", ["a"])
    assert made(project) == ["> A"]
    assert files_of(project, "mine") == {"component.py", "helpers/text.py", "data/prefix.txt", "gap.conf"}


def test_carried_files_are_read_only_and_scratch_files_stay_in_memory(project):
    code = """
        import os, shutil, tempfile

        @airlock.rows(reads={"v": "string"}, makes={"made": "string"})
        def attempt(row):
            try:
                return {"made": str(eval(row["v"]))}
            except OSError:
                return {"made": "refused"}

        def round_trip():
            with tempfile.TemporaryDirectory() as folder:
                shutil.copyfile("a.txt", f"{folder}/b.txt")
                with open(f"{folder}/b.txt", "a") as file:
                    file.write("b")
                os.rename(f"{folder}/b.txt", f"{folder}/c.txt")
                return os.listdir(folder), open(f"{folder}/c.txt").read()

        def fill():
            with open("/tmp/large", "wb") as file:
                while True:
                    file.write(bytes(1 << 20))"""
    write_python(project, code)
    project.write("mine/a.txt", "a")
    changes = ["open('a.txt', 'w')", "open('new', 'x')", "os.remove('a.txt')", "os.mkdir('/python/x')"]
    changes += ["os.rename('a.txt', '/tmp/a')", "os.symlink('/etc', '/tmp/link')", "os.listdir('/tmp/../..')"]
    changes.append("fill()")
    through(project, "mine", ["round_trip()", "os.listdir('/tmp')", *changes], limits={"memory": "64MiB"})
    assert made(project) == ["(['c.txt'], 'ab')", "[]"] + ["refused"] * len(changes)


def test_a_signature_covers_the_files(project):
    project.host("component", "new", "signed", "--lang", "c")
    project.write("signed/rate.txt", "0.19")
    with open(project / "signed/component.conf", "a") as settings:
        settings.write("files: [rate.txt]\n")
    project.host("key", "generate", "team")
    for command in (["build"], ["vet"], ["sign", "--key", "team.key"], ["verify", "--key", "team.pub"]):
        project.host("component", *command, "signed")
    module = project / "signed/signed.wasm"
    module.write_bytes(module.read_bytes() + section(archive({"component/rate.txt": b"0.00"})))
    project.host("component", "verify", "signed", "--key", "team.pub", status=2)


def archive(files, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as packed:
        for name, content in files.items():
            packed.writestr(name, content)
    return buffer.getvalue()


def section(content):
    payload = b"\x0dairlock:files" + content
    size = bytes(len(payload) >> shift & 0x7F | (0x80 if shift < 28 else 0) for shift in range(0, 35, 7))
    return b"\0" + size + payload


def link():
    entry = zipfile.ZipInfo("component/link")
    entry.create_system, entry.external_attr = 3, 0o120777 << 16
    return archive({entry: b"/etc/passwd"})


def claiming(size):
    """Its one file has 1,000 bytes, and says otherwise."""
    true = archive({"component/a": bytes(1000)})
    return true.replace((1000).to_bytes(4, "little"), size.to_bytes(4, "little"))


BAD_ARCHIVES = {
    "damaged": lambda: b"no archive",
    "plain relative path": lambda: archive({"component/../a": b""}),
    "is a link": link,
    "lies in no folder": lambda: archive({"a": b""}),
    "scratch folder": lambda: archive({"tmp/a": b""}),
    "is a folder too": lambda: archive({"component/a": b"", "component/a/b": b""}),
    "neither stored nor deflated": lambda: archive({"component/a": b"a"}, zipfile.ZIP_BZIP2),
    "more than 256": lambda: claiming(300 << 20),
    "files and folders at most": lambda: archive({f"component/{n}": b"" for n in range(50_001)}, zipfile.ZIP_STORED),
}


@pytest.mark.parametrize("reason", BAD_ARCHIVES)
def test_a_bad_archive_is_refused_when_it_is_loaded(project, reason):
    project.write("bad.wasm", built("tests/guests/copy_c").read_bytes() + section(BAD_ARCHIVES[reason]()))
    assert reason in project.host("component", "inspect", "bad.wasm", status=2).err


@pytest.mark.parametrize("size", [10, 2000])
def test_a_file_that_is_not_as_its_archive_says_is_never_read(project, size):
    write_component(project, "c", {"component.c": READERS["c"][1]})
    project.host("component", "build", "mine")
    project.write("bad.wasm", (project / "mine/mine.wasm").read_bytes() + section(claiming(size)))
    assert "damaged" in through(project, "bad.wasm", ["a"], status=1)
