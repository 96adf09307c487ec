"""Generated queries give DuckDB's rows, or are refused as unsupported.

`AIRLOCK_TEST_MINUTES=15` goes on with more seeds for that long, and `AIRLOCK_TEST_SEED` sets the first.
"""

import json
import os
import time
from collections import Counter
from itertools import count, product

import duckdb
import pyarrow as pa
import pytest
from deltalake import write_deltalake
from project import Project, in_any_order
from sql_generator import COLUMNS, Generator, tables

QUERIES = 30
SEEDS = 4
SECONDS = float(os.environ.get("AIRLOCK_TEST_MINUTES", 0)) * 60


def check(project, seed, counts):
    duck = duckdb.connect()
    # Its plain way is the oracle, not its optimizer.
    duck.execute("PRAGMA disable_optimizer")
    for name, table in tables(seed).items():
        duck.from_arrow(table).create(name)
        for half in (table.slice(0, 3), table.slice(3)):
            write_deltalake(project / "warehouse" / name, half, mode="append")

    generator = Generator(seed)
    for sql in (generator.query() for _ in range(QUERIES)):
        try:
            wanted = duck.execute(sql).fetchall()
        except (duckdb.NotImplementedException, duckdb.BinderException):
            continue
        ran = project.host("sql", sql, "--format", "json", status=(0, 2))
        counts["refused" if ran.status else "right"] += 1
        if ran.status == 0:
            rows = [tuple(json.loads(line).get(name) for name in COLUMNS) for line in ran.out.splitlines()]
            assert in_any_order(rows) == in_any_order(wanted), f"seed {seed}: {sql}"


@pytest.mark.timeout(SECONDS + 900)
def test_generated_queries(tmp_path):
    deadline = time.monotonic() + SECONDS
    first = int(os.environ.get("AIRLOCK_TEST_SEED", 0))
    counts = Counter()
    for seed in count(first):
        (folder := tmp_path / str(seed)).mkdir()
        check(Project(folder), seed, counts)
        if seed + 1 >= first + SEEDS and time.monotonic() > deadline:
            print(f"seeds {first} to {seed}: {dict(counts)}")
            break
    assert counts["right"] > 4 * counts["refused"]


def test_generated_conditions(project):
    """Each as a value and as a filter, on every combination of a few values."""
    rows = [dict(zip(COLUMNS, row, strict=True)) for row in product([None, 0, 1, 2], repeat=3)]
    table = pa.Table.from_pylist([row | {"id": number} for number, row in enumerate(rows)])
    write_deltalake(project / "warehouse/t", table)
    duck = duckdb.connect()
    duck.execute("PRAGMA disable_optimizer")
    duck.from_arrow(table).create("t")

    generator = Generator(0)
    for _ in range(10):
        # Most name one column, as the simplifier combines what is said of the same.
        conditions = [generator.condition(["a", "a", "a", "b", "c"], 2) for _ in range(24)]
        as_values = "SELECT id, " + ", ".join(f"{each} AS c{n}" for n, each in enumerate(conditions)) + " FROM t"
        as_filters = " UNION ALL ".join(f"SELECT id, {n} AS c FROM t WHERE {each}" for n, each in enumerate(conditions))
        for sql in (as_values, as_filters):
            wanted = pa.table(duck.sql(sql))
            lines = project.host("sql", sql, "--format", "json").out.splitlines()
            found = [{name: row.get(name) for name in wanted.column_names} for row in map(json.loads, lines)]
            assert in_any_order(found) == in_any_order(wanted.to_pylist()), sql
