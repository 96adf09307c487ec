"""The kernel's wall by itself: the `second_wall` example is confined by a policy, and never checks it."""

import ctypes
import os
import socket
import struct
import subprocess
from contextlib import closing

import duckdb
import pytest
from building import script
from project import HOST, database_source, file_sink, source, transform
from tenancy import COPY, PRIVATE, define, files_in, policy, run, signed
from test_databases import DRIVERS

PROGRAM = HOST.parent / "examples/second_wall"
DENIED = ("Permission denied", "Operation not permitted")
# An engine that knows of no tenant keeps its state elsewhere.
WRITTEN = ["north/out", "north/.airlock"]


def attempt(project, *arguments):
    command = [PROGRAM, "policy.conf", *map(str, arguments)]
    environment = os.environ | project.environment
    return subprocess.run(command, cwd=project.folder, env=environment, text=True, capture_output=True)


def allowed(project, *arguments):
    done = attempt(project, *arguments)
    assert done.returncode == 0, done.stderr


def denied(project, *arguments, words=DENIED):
    done = attempt(project, *arguments)
    assert done.returncode != 0 and any(each in done.stderr for each in words), done.stderr
    assert PRIVATE not in done.stderr and "the run's state" not in done.stderr


def test_the_engine_works_within_it(project):
    policy(project, write=WRITTEN)
    signed(project, "north/guest.wasm")
    define(project, source("in.csv"), transform("guest.wasm", script()), file_sink(path="out/a.csv"))
    allowed(project, "run", "north/pipeline.conf")
    assert (project / "north/out/a.csv").read_text() == "a\n1\n"


@pytest.mark.parametrize(
    "components",
    [
        (source("../south/in.csv"), COPY[1]),
        (source("link.csv"), COPY[1]),
        (COPY[0], file_sink("input", "../south/in.csv")),
        (COPY[0], file_sink("input", "in.csv")),
        (database_source({"driver": DRIVERS["duckdb"], "options": {"path": "../south/a.db"}}, table="t"), COPY[1]),
    ],
    ids=["read", "link", "write", "write what may be read", "a driver's own file"],
)
def test_the_engine_cannot_leave_it(project, components):
    policy(project, write=WRITTEN, drivers=[{"driver": DRIVERS["duckdb"], "options": {"path": "a.db"}}])
    (project / "north/link.csv").symlink_to("../south/in.csv")
    with closing(duckdb.connect(project / "south/a.db")) as connection:
        connection.execute(f"create table t as select '{PRIVATE}' a")
    define(project, *components)
    denied(project, "run", "north/pipeline.conf")
    assert (project / "south/in.csv").read_text() == f"a\n{PRIVATE}\n" and not files_in(project / "north/out")


def test_the_engine_reaches_no_other_port_and_starts_no_program(project, web):
    policy(project, write=WRITTEN)
    for hook in [{"webhook": web.url}, {"command": ["touch", "out/ran"]}]:
        define(project, *COPY, hooks={"on": [{"events": ["pipeline_start"], "required": True} | hook]})
        denied(project, "run", "north/pipeline.conf")
    assert not web.requests and not files_in(project / "north/out")


@pytest.mark.parametrize(
    "arguments",
    [
        ("read", "south/in.csv"),
        ("read", "policy.conf"),
        ("read", "/proc/self/environ"),
        ("list", "."),
        ("list", "cache/compiled-1"),
        ("write", "cache/compiled-1/planted.cwasm"),
        ("write", "policy.conf"),
        ("write", "audit.jsonl"),
        ("write", "north/in.csv"),
        ("delete", "north/in.csv"),
        ("chmod", "south/in.csv"),
        ("symlink", "north/out/link"),
        ("program", "/bin/true"),
        ("signal",),
        ("listen", "127.0.0.1:0"),
        ("datagram", "127.0.0.1:0"),
    ],
    ids=" ".join,
)
def test_native_code_cannot_leave_it(project, arguments):
    project.environment["AIRLOCK_CACHE_DIR"] = str(project / "cache")
    policy(project, require={"audit_trail": "audit.jsonl"})
    denied(project, *arguments)


def test_only_the_ports_of_the_policy_are_open(project, web):
    policy(project, http=[web.url])
    allowed(project, "connect", web.url.removeprefix("http://"))
    with socket.create_server(("127.0.0.1", 0)) as other:
        denied(project, "connect", f"127.0.0.1:{other.getsockname()[1]}")
        with socket.socket(socket.AF_UNIX) as named:
            named.bind(str(project / "s"))
            named.listen()
            denied(project, "unix", "s")
    denied(project, "multipath")
    denied(project, "listen", "127.0.0.1:0")


def test_the_supervisor_hands_over_only_what_the_policy_allows(project):
    signed(project)
    policy(project, trust={"keys": ["platform.pub"]}, secrets=["file/secrets/north_*"])
    project.write("secrets/north_key", "mine")
    project.write("secrets/south_key", PRIVATE)
    allowed(project, "secret", project / "secrets/north_key")
    denied(project, "read", "secrets/north_key")
    denied(project, "secret", project / "secrets/south_key", words=["allow.secrets"])
    allowed(project, "module", "guest.wasm")
    (project / "stolen.wasm").write_text(PRIVATE)
    denied(project, "module", "stolen.wasm", words=["not signed"])


@pytest.mark.parametrize(
    ("arguments", "limits"),
    [
        (["hoard"], {"run_memory": "64MiB"}),
        (["fill", "north/out/large"], {"run_disk": "1MiB"}),
        (["stall"], {"run_time": "1s"}),
    ],
    ids=["memory", "disk", "time"],
)
def test_native_code_is_ended_at_a_ceiling(project, arguments, limits):
    policy(project, limits)
    denied(project, *arguments, words=list(limits))
    assert sum(path.stat().st_size for path in (project / "north/out").iterdir()) < 1 << 30


def without_landlock():
    """Makes the kernel answer as one that lacks Landlock."""
    create_ruleset, not_implemented, allow = 444, 0x50000 | 38, 0x7FFF0000
    instructions = [(0x20, 0, 0, 0), (0x15, 0, 1, create_ruleset), (0x06, 0, 0, not_implemented), (0x06, 0, 0, allow)]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *each) for each in instructions))
    program = ctypes.create_string_buffer(struct.pack("HP", len(instructions), ctypes.addressof(code)))
    no_new_privileges, set_seccomp, as_filter = 38, 22, 2
    libc = ctypes.CDLL(None)
    assert libc.prctl(no_new_privileges, 1, 0, 0, 0) == 0 and libc.prctl(set_seccomp, as_filter, program) == 0


def test_a_kernel_without_landlock_is_a_warning_unless_the_policy_requires_it(project):
    policy(project)
    define(project, *COPY)
    assert "Landlock" not in run(project).err
    assert "warning: this kernel cannot confine files or ports" in run(project, preexec_fn=without_landlock).err
    policy(project, require={"landlock": True})
    run(project)
    assert "require.landlock" in run(project, status=2, preexec_fn=without_landlock).err
    project.host("policy", "check", "policy.conf", status=1, preexec_fn=without_landlock)
