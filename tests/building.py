"""Builds the guests that tests use, with `host component build`."""

import fcntl
import hashlib
import json
import shutil
import subprocess
from textwrap import dedent

from project import BUILD, HOST, ROOT, file_sink, source, transform

SLOT = b"." * 2048


def files_in(*folders):
    made = {".airlock", "airlock-sdk", "target", "__pycache__", "Cargo.lock"}
    found = (path for folder in folders for path in folder.rglob("*") if path.is_file())
    return sorted(path for path in found if not made & set(path.relative_to(ROOT).parts) and path.suffix != ".wasm")


def built(folder):
    """The component of a folder in the checkout. It is kept until its sources, the SDKs or the toolchains change."""
    folder = ROOT / folder
    inputs = files_in(folder, ROOT / "wit", ROOT / "guest-sdk", ROOT / "host/crates/authoring/src")
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in inputs)).hexdigest()[:16]
    kept = BUILD / "test-guests" / f"{folder.name}-{digest}.wasm"
    kept.parent.mkdir(parents=True, exist_ok=True)
    with open(kept.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not kept.exists():
            subprocess.run([HOST, "component", "build", folder], check=True)
            shutil.move(next(folder.glob("*.wasm")), kept)
    return kept


def write_component(project, language, sources, kind="transformation", folder="mine", **settings):
    """A new project in which `sources` replace the template's. Gives its folder."""
    project.host("component", "new", folder, "--lang", language, "--kind", kind)
    (project / folder / "tests.conf").unlink()
    with open(project / folder / "component.conf", "a") as file:
        file.writelines(f"{key}: {json.dumps(value)}\n" for key, value in settings.items())
    for name, content in sources.items():
        project.write(f"{folder}/{name}", content)
    return folder


def write_python(project, code, kind="transformation", **settings):
    return write_component(project, "python", {"component.py": "import airlock\n" + dedent(code)}, kind, **settings)


def through(project, module, values, config=None, status=0, **keys):
    """Runs a transformation on a column `v`, beside a column `email`. Gives the messages."""
    project.write("in.parquet", [{"v": value, "email": "a@example.org"} for value in values])
    project.define(source("in.parquet"), transform(module, config or {}, **keys), file_sink())
    return project.run(status=status).err


def made(project):
    return [row["made"] for row in project.rows()]


def puppet(project, manifest=None, file="puppet.wasm", **members):
    """Writes the puppet, which says `manifest` or else these members of one."""
    usual = {"name": "puppet", "version": "1.0.0", "kind": "transformation"}
    text = json.dumps(usual | members) if manifest is None else manifest
    code = built("tests/guests/puppet").read_bytes()
    assert code.count(SLOT) == 1
    project.write(file, code.replace(SLOT, text.encode().ljust(len(SLOT))))
    return file


def script(plan=None, **acts):
    """The puppet's config: `process=[["spin"]]`."""
    text = plan if isinstance(plan, str) else json.dumps(plan or {})
    return {"plan": text} | {f"on_{call}": listed for call, listed in acts.items()}


def identity(*columns, **members):
    return {
        "reads": [{"name": name} for name in columns],
        "makes": [{"name": name, "like": name} for name in columns],
    } | members
