"""Builds the guests that tests use, with `host component build`."""

import fcntl
import hashlib
import json
import shutil
import subprocess

from project import BUILD, HOST, ROOT

SLOT = b"." * 2048


def files_in(*folders):
    made = {"airlock-sdk", "target", "__pycache__", "Cargo.lock"}
    found = (path for folder in folders for path in folder.rglob("*") if path.is_file())
    return sorted(path for path in found if not made & set(path.parts) and path.suffix != ".wasm")


def built(folder):
    """The component of a folder in the checkout. It is kept until its sources, the SDKs or the toolchains change."""
    folder = ROOT / folder
    inputs = files_in(folder, ROOT / "wit", ROOT / "guest-sdk", ROOT / "host/crates/authoring/src/toolchains")
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in inputs)).hexdigest()[:16]
    kept = BUILD / "test-guests" / f"{folder.name}-{digest}.wasm"
    kept.parent.mkdir(parents=True, exist_ok=True)
    with open(kept.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not kept.exists():
            subprocess.run([HOST, "component", "build", folder], check=True)
            shutil.move(next(folder.glob("*.wasm")), kept)
    return kept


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
