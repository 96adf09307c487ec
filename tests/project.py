"""A scratch folder in which the real `host` runs, and short forms of a pipeline's parts."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, QueryBuilder

ROOT = Path(__file__).parent.parent
HOST = Path(os.environ["HOST_BIN"]).absolute()
PROGRAMS = Path(sys.executable).parent
BUILD = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "airlock-build"


def source(path, name="input", options=None, **keys):
    config = {"path": str(path)} | ({"options": options} if options else {})
    return {"name": name, "component_type": "source", "module": "builtin:read_file", "config": config} | keys


def table_source(table, name="input", **config):
    config = {"table_name": table} | config
    return {"name": name, "component_type": "source", "module": "builtin:read_table", "config": config}


def transform(module, config, name="step", on=("input",), **keys):
    common = {"name": name, "component_type": "transformation", "module": str(module), "depends_on": list(on)}
    return common | {"config": config} | keys


def query(sql, name="step", on=("input",), **keys):
    return transform("builtin:sql", {"sql": sql}, name, on, **keys)


def sink(module, config, name="output", on="step", **keys):
    return transform(module, config, name, [on], **keys) | {"component_type": "sink"}


def file_sink(on="step", path="out.parquet", name="output", **config):
    return sink("builtin:write_file", {"path": path} | config, name, on)


def table_sink(on="step", table="db.target", name="output", **config):
    return sink("builtin:write_table", {"output_table": table} | config, name, on)


def database_source(server, name="input", **config):
    return {"name": name, "component_type": "source", "module": "builtin:read_database", "config": server | config}


def database_sink(server, name="output", on="input", **config):
    return sink("builtin:write_database", server | config, name, on)


def contract(**types):
    return {"fields": [{"name": name, "type": kind} for name, kind in types.items()]}


def in_any_order(rows):
    return sorted(rows, key=repr)


def delta(location, version=None, **options):
    table = DeltaTable(str(location), version=version, storage_options=options or None)
    return pa.table(QueryBuilder().register("t", table).execute("select * from t").read_all())


@dataclass
class Ran:
    status: int
    out: str
    err: str


class Project:
    def __init__(self, folder):
        self.folder = folder
        self.environment = {"AWS_EC2_METADATA_DISABLED": "true"}
        self.flags = []

    def __truediv__(self, name):
        return self.folder / name

    def write(self, name, content):
        path = self / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, list):
            content = pa.Table.from_pylist(content)
        if isinstance(content, pa.Table) and path.suffix == ".arrow":
            with pa.ipc.new_file(path, content.schema) as writer:
                writer.write_table(content)
        elif isinstance(content, pa.Table):
            pq.write_table(content, path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def copy(self, folder):
        made = shutil.ignore_patterns(".airlock", "warehouse", "out", "*.wasm", "airlock-sdk")
        shutil.copytree(ROOT / folder, self.folder, ignore=made, dirs_exist_ok=True)

    def define(self, *components, **root):
        self.write("pipeline.conf", json.dumps({"name": "test"} | root | {"components": components}, indent=1))

    def start(self, *arguments, **options):
        settings = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"} | options
        environment = os.environ | self.environment
        return subprocess.Popen([HOST, *map(str, arguments)], cwd=self.folder, env=environment, **settings)

    def host(self, *arguments, status=0, **options):
        process = self.start(*arguments, **options)
        out, err = process.communicate()
        assert "panicked at" not in err, err
        assert process.returncode in (status if isinstance(status, tuple) else (status,)), err
        return Ran(process.returncode, out, err)

    def run(self, *flags, **options):
        return self.host("run", "pipeline.conf", "--report", "report.json", *self.flags, *flags, **options)

    def report(self, component=None):
        report = json.loads((self / "report.json").read_text())
        return next(each for each in report["components"] if each["name"] == component) if component else report

    def rows(self, name="out.parquet"):
        return pq.read_table(self / name).to_pylist()

    def table(self, name="db.target", version=None):
        return in_any_order(delta(self / "warehouse" / name.replace(".", "/"), version).to_pylist())

    def shell(self, script):
        """Runs commands from the docs, with `host` and this Python on the path."""
        environment = os.environ | self.environment | {"PATH": f"{HOST.parent}:{PROGRAMS}:{os.environ['PATH']}"}
        done = subprocess.run(["bash", "-ec", script], cwd=self.folder, env=environment, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        return Ran(0, done.stdout, done.stderr)
