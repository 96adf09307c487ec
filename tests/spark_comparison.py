"""The same query on Spark and on `dialect: spark`: its tables, its answer in one form, and the verdict."""

import json
import math
import re
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
from project import ROOT, file_sink, source, transform

FOLDER = ROOT / "tests/spark"
# Its clocks change, on 10 March and 3 November 2024.
ZONE = "America/Denver"


def instant(text):
    return text and datetime.fromisoformat(text).replace(tzinfo=UTC)


def orders():
    prices = ["2.50", "7.50", "19.99", None, "0.05", "100.00", "3.33", "12.10"]
    days = ["2024-01-31", "2024-02-29", "2023-12-31", "2024-03-10", None, "2024-11-03", "2024-01-01", "2024-02-01"]
    placed = ["2024-01-31 03:04:05.678", "2024-02-29 23:30", "2024-01-01 05:00", "2024-03-09 20:00"]
    placed += [None, "2024-11-03 07:30", "2024-01-01 12:00:00.000001", "2024-02-01 07:00"]
    extra = [{"gift": 1}, {"size": 3, "gift": 0}, {}, None, {"size": None}, {"gift": 2}, {}, None]
    cities = [("Oslo", 150), ("Bern", None), None, ("Oslo", 151), (None, 1), ("Rome", 100), ("Bern", 3000), None]
    return pa.table(
        {
            "id": pa.array(range(1, 9), pa.int64()),
            "customer": pa.array([1, 1, 2, 2, None, 3, 9, 1], pa.int32()),
            "status": ["new", "paid", "paid", None, "new", "sent", "new", "new"],
            "qty": pa.array([2, 1, 7, 3, 0, None, 2, 5], pa.int32()),
            "price": pa.array([price and Decimal(price) for price in prices], pa.decimal128(10, 2)),
            "weight": [0.25, 1.5, 2.675, -2.5, None, 1234.5678, 0.05, 3.0],
            "paid": [False, True, True, None, False, True, False, True],
            "day": [day and date.fromisoformat(day) for day in days],
            "placed": pa.array([instant(text) for text in placed], pa.timestamp("us", "UTC")),
            "note": [" fast ", None, "xxhix", "", None, "a,b", None, "ok"],
            "tags": [["red", "blue"], ["red"], [], None, ["b", None, "a"], ["x", "x"], ["new"], []],
            "extra": pa.array(extra, pa.map_(pa.string(), pa.int32())),
            "ship": pa.array(cities, pa.struct([("city", pa.string()), ("zip", pa.int32())])),
        }
    )


def customers():
    return pa.table(
        {
            "id": pa.array(range(1, 6), pa.int32()),
            "name": ["Ann Lee", "bob", "Jürgen o'neil-MAY", None, "Anna"],
            "email": ["ann.lee@example.com", "bob_1@mail.example.org", None, "x@y", ""],
            "phone": ["(555) 123-4567", "+1-555-0100", None, "n/a", "5550199"],
        }
    )


def events():
    bodies = [
        '{"user": {"name": "Ann", "age": 31}, "total": 12.50, "items": [{"n": 1}, {"n": 2}]}',
        '{"user": {"name": null, "age": "old"}, "total": 3, "items": [{"n": 5}]}',
        '{"total": null, "items": []}',
        "{'total': 1e2}",
        "not json",
        "",
        None,
    ]
    return pa.table({"id": pa.array(range(1, 8), pa.int32()), "body": bodies})


TABLES = {"orders": orders, "customers": customers, "events": events}


def write_tables(folder):
    for name, make in TABLES.items():
        pq.write_table(make(), folder / f"{name}.parquet")


def everyday_queries():
    """Those that are to be answered as by Spark, and those that are known to be missing."""
    parts = (FOLDER / "queries.sql").read_text().split("\n-- Missing")
    return [[line for line in part.splitlines()[1:] if line and not line.startswith("--")] for part in parts]


def recorded_answers():
    lines = (FOLDER / "answers.jsonl").read_text().splitlines()
    return {entry["query"]: entry["answer"] for entry in map(json.loads, lines)}


def type_text(kind):
    if pa.types.is_map(kind):
        return f"map<{type_text(kind.key_type)},{type_text(kind.item_type)}>"
    if pa.types.is_list(kind):
        return f"array<{type_text(kind.value_type)}>"
    if pa.types.is_struct(kind):
        return f"struct<{','.join(f'{field.name}:{type_text(field.type)}' for field in kind)}>"
    if pa.types.is_timestamp(kind):
        return "timestamp" if kind.tz else "timestamp_ntz"
    return str(kind)


def plain(value):
    """As JSON can hold it."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return plain(list(value.values()))
    if isinstance(value, datetime) and value.tzinfo:
        return str(value.astimezone(UTC))
    if value is None or isinstance(value, int | str) or isinstance(value, float) and math.isfinite(value):
        return value
    return str(value)


def answer_of(table):
    rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
    return {"names": table.column_names, "types": [type_text(f.type) for f in table.schema], "rows": plain(list(rows))}


def rounded(value):
    """Sums of doubles, and functions such as `tan`, may differ in their last digits."""
    if isinstance(value, list):
        return [rounded(item) for item in value]
    return float(f"{value:.12g}") + 0.0 if isinstance(value, float) else value


def comparable(answer, sql, with_names):
    rows = rounded(answer["rows"])
    outermost = sql
    while (shorter := re.sub(r"\([^()]*\)", "", outermost)) != outermost:
        outermost = shorter
    ordered = rows if "ORDER BY" in outermost else sorted(rows, key=repr)
    return {"names": answer["names"] if with_names else None, "types": answer["types"], "rows": ordered}


def define(project, queries):
    """A pipeline that writes the answer to each query to `out/<number>.parquet`."""
    components = [source(f"{name}.parquet", name) for name in TABLES if name in " ".join(queries).lower()]
    for number, sql in enumerate(queries):
        step = transform("builtin:sql", {"sql": sql, "dialect": "spark"}, f"q{number}", on=[])
        components += [step, file_sink(f"q{number}", f"out/{number}.parquet", f"save{number}")]
    project.define(*components, timezone=ZONE)


def written(project, number):
    return answer_of(pq.read_table(project / f"out/{number}.parquet"))


def on_airlock(project, sql):
    """The answer, or "refused" if validation found a fault, or "failed" if the run did."""
    define(project, [sql])
    status = project.host("run", "pipeline.conf", status=(0, 1, 2)).status
    return {1: "failed", 2: "refused"}.get(status) or written(project, 0)


def verdict(sql, sparks, ours, with_names):
    """Spark's answer is "failed" if it has none, and "unreadable" if Arrow cannot hold it."""
    if isinstance(ours, str):
        if sparks == "failed":
            return "right"
        return "refused" if ours == "refused" else "different"
    if isinstance(sparks, str):
        return "different"
    return "right" if comparable(sparks, sql, with_names) == comparable(ours, sql, with_names) else "different"
