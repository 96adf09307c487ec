"""A tenant `north` with a policy, beside a neighbour `south`."""

import json
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from building import puppet
from project import file_sink, source

UNDER_POLICY = ("north/pipeline.conf", "--policy", "policy.conf")
PRIVATE = "of-the-south"
COPY = source("in.csv"), file_sink("input", "out/a.csv")


def policy(project, limits=None, trust=None, require=None, **allow):
    allow = {"modules": ["builtin:*", "*.wasm"], "read": ["north"], "write": ["north/out"]} | allow
    sections = {"allow": allow, "limits": limits or {}, "trust": trust or {}, "require": require or {}}
    project.write("policy.conf", json.dumps({"tenant": "north"} | sections))
    project.write("north/in.csv", "a\n1\n")
    project.write("south/in.csv", f"a\n{PRIVATE}\n")


def define(project, *components, **root):
    project.write("north/pipeline.conf", json.dumps({"name": "p"} | root | {"components": components}))


def run(project, *flags, **options):
    return project.host("run", *UNDER_POLICY, "--report", "report.json", *flags, **options)


def made_by(sql):
    return {"name": "input", "component_type": "source", "module": "builtin:sql", "config": {"sql": sql}}


def signed(project, file="guest.wasm", key="platform", **manifest):
    if not (project / f"{key}.key").exists():
        project.host("key", "generate", key)
    puppet(project, file=file, **manifest)
    project.host("component", "vet", file)
    project.host("component", "sign", file, "--key", f"{key}.key")


def files_in(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def family(pid):
    """A process and its descendants."""
    children = []
    for listed in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += listed.read_text().split()
    return [pid] + [member for child in children for member in family(int(child))]


def held_mebibytes(pid):
    """Without mapped files, such as the program."""
    with suppress(OSError, StopIteration):
        lines = Path(f"/proc/{pid}/status").read_text().splitlines()
        return int(next(line for line in lines if line.startswith("RssAnon")).split()[1]) >> 10
    return 0


def within(project, mebibytes, *arguments, status):
    """Runs the host, whose processes together must never hold more. Gives what it said."""
    with open(project / "said.log", "w+") as said:
        process = project.start(*arguments, stdout=subprocess.DEVNULL, stderr=said)
        try:
            while process.poll() is None:
                with suppress(OSError):
                    assert sum(map(held_mebibytes, family(process.pid))) < mebibytes
                time.sleep(0.005)
        finally:
            process.kill()
        said.seek(0)
        text = said.read()
    assert process.returncode == status, text
    return text
