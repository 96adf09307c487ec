"""The 22 queries of TPC-H at scale 1: as pipelines, in plain DataFusion and in DuckDB."""

import json
import math
import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pyarrow.parquet as pq
from timing import Command, medians
from workloads import data, part, pipeline, read

TABLES = ["customer", "lineitem", "nation", "orders", "part", "partsupp", "region", "supplier"]
# An extension loads only into the DuckDB of its own version, which need not be the one that is measured.
QUERY_PACKAGES = ["duckdb==1.5.5", "duckdb-extension-tpch==1.5.5"]
PRINT_QUERIES = """
import duckdb, glob, json
duckdb.load_extension(glob.glob("**/tpch.duckdb_extension", recursive=True)[0])
print(json.dumps([text for text, in duckdb.sql("SELECT query FROM tpch_queries() ORDER BY query_nr").fetchall()]))
"""
IN_DUCKDB = """
import duckdb, pathlib, sys
query, *files = sys.argv[1:]
for file in files:
    duckdb.read_parquet(file).create_view(pathlib.Path(file).stem)
duckdb.sql(query).write_parquet("duckdb.parquet")
"""


def queries() -> list[str]:
    """Their texts, from DuckDB's extension."""
    folder = Path("tpch-queries")
    if not folder.exists():
        install = ["pip", "install", "--quiet", "--no-deps", "--target", str(folder), *QUERY_PACKAGES]
        subprocess.run(install, check=True)
    texts: list[str] = json.loads(subprocess.check_output([sys.executable, "-c", PRINT_QUERIES], cwd=folder))
    return [text.strip().removesuffix(";") for text in texts]


def commands(query: str) -> dict[str, Command]:
    """Each engine gets only the tables that the query names, and writes `<engine>.parquet`."""
    tables = [table for table in TABLES if re.search(rf"\b{table}\b", query)]
    files = [data(table) for table in tables]
    step = part("transformation", "query", "builtin:sql", {"sql": query})
    return {
        "airlock": pipeline("airlock", *map(read, tables), step),
        "datafusion": ["airlock-bench", "sql", query, "datafusion.parquet", *files],
        "duckdb": [sys.executable, "-c", IN_DUCKDB, query, *files],
    }


def is_same(ours: object, theirs: object) -> bool:
    """DuckDB divides decimals as doubles. DataFusion keeps them decimal, and cuts the digits beyond their scale."""
    if isinstance(ours, Decimal) and isinstance(theirs, float):
        last_place = 10.0 ** int(ours.as_tuple().exponent)
        return math.isclose(ours, theirs, rel_tol=1e-12, abs_tol=last_place)
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=1e-12)
    return ours == theirs


def check_result(name: str) -> None:
    """Airlock has to give DuckDB's rows, in their order."""
    ours, theirs = (pq.read_table(f"{engine}.parquet").to_pylist() for engine in ("airlock", "duckdb"))
    if len(ours) != len(theirs):
        raise SystemExit(f"{name} gives {len(ours)} rows, and DuckDB {len(theirs)}")
    for row, wanted in zip(ours, theirs, strict=True):
        if not all(is_same(*pair) for pair in zip(row.values(), wanted.values(), strict=True)):
            raise SystemExit(f"{name} gives {row}, and DuckDB {wanted}")


def show(name: str, seconds: dict[str, float]) -> None:
    times = "".join(f"{value:10.3f} s" for value in seconds.values())
    print(f"  {name:10}{times}{seconds['airlock'] / seconds['datafusion']:10.2f}", flush=True)


def measure(query: str, rounds: int) -> dict[str, float]:
    return {engine: cost.seconds for engine, cost in medians(commands(query), rounds).items()}


def tpch(rounds: int) -> None:
    print(f"  {'':10}{'Airlock':>12}{'DataFusion':>12}{'DuckDB':>12}{'ratio':>10}")
    show("start-up", measure("SELECT r_name FROM region", rounds))
    total: dict[str, float] = {}
    for number, query in enumerate(queries(), start=1):
        seconds = measure(query, rounds)
        check_result(f"Q{number}")
        show(f"Q{number}", seconds)
        total = {engine: total.get(engine, 0) + taken for engine, taken in seconds.items()}
    show("all", total)
