"""TPC-H's tables, and pipelines that read them."""

import json
import shlex
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import duckdb
import polars as pl
import pyarrow.parquet as pq
from timing import Command, once

Part = dict[str, Any]
# The folder of a pipeline's copy, which reads the same data and writes its own output.
TWIN = Path("twin")
WRITERS: dict[str, Callable[[str, str], object]] = {
    "duckdb": lambda source, copy: duckdb.read_parquet(source).write_parquet(copy),
    "polars": lambda source, copy: pl.scan_parquet(source).sink_parquet(copy),
    "pyarrow": lambda source, copy: pq.write_table(pq.read_table(source), copy),
}


def data(table: str, form: str = "parquet", scale: float = 1) -> str:
    path = f"sf{scale}/{table}.{form}"
    if not Path(path).exists():
        subprocess.run(
            ["tpchgen-cli", form, "-s", str(scale), "--tables", table, "--output-dir", f"sf{scale}"], check=True
        )
    return path


def written_by(writer: str, table: str) -> str:
    path = f"sf1/{table}-{writer}.parquet"
    if not Path(path).exists():
        WRITERS[writer](data(table), path)
    return path


def part(kind: str, name: str, module: str, config: Part, *inputs: str) -> Part:
    return {"name": name, "component_type": kind, "module": module, "config": config, "depends_on": inputs}


def read(table: str, form: str = "parquet", scale: float = 1) -> Part:
    return part("source", table, "builtin:read_file", {"path": data(table, form, scale)})


def pipeline(name: str, *parts: Part) -> Command:
    """Writes the last part's output to `name`.parquet, unless that is a sink."""
    save = part("sink", "save", "builtin:write_file", {"path": f"{name}.parquet"}, parts[-1]["name"])
    components = parts if parts[-1]["component_type"] == "sink" else (*parts, save)
    Path(f"{name}.conf").write_text(json.dumps({"name": name, "components": components}))
    once(["host", "validate", f"{name}.conf"])
    return ["host", "run", f"{name}.conf"]


def twice_at_once(run: Command, *options: str) -> Command:
    """A command of `pipeline`, beside the same for a copy of its file. It fails if either does."""
    *program, file = run
    TWIN.mkdir(exist_ok=True)
    if not (TWIN / "sf1").is_symlink():
        (TWIN / "sf1").symlink_to("../sf1")
    shutil.copy(file, TWIN)
    first = shlex.join([*program, file, *options])
    second = shlex.join([*program, str(TWIN / file), *options])
    return ["sh", "-c", f"{first} & {second} && wait $!"]
