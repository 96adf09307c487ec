"""Airlock beside other engines, on TPC-H. `benches/run` sets up and starts this."""

import argparse
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import duckdb
from deltalake import DeltaTable
from executors import executors
from peers import JOIN, KEY, PATTERN, ROW_WISE
from timing import Command, compare, once
from tpch import tpch
from workloads import TWIN, WRITERS, Part, data, part, pipeline, read, twice_at_once, written_by

HERE = Path(__file__).absolute().parent
RULES: dict[str, tuple[str, Part]] = {
    "hash": ("orders", {"name": "o_comment", "method": "hash"}),
    "redact": ("lineitem", {"name": "l_comment", "method": "redact", "pattern": PATTERN, "replacement": "***"}),
}
OTHER_PATTERNS = [r"\d{3}-\d{4}", r"\w+@\w+\.com", r"(?i)PENDING|final", r"\b[a-z]{8,}\b", r"[aeiou]+"]
CHECKS = [
    {"type": "not_null", "column": "l_orderkey"},
    {"type": "value_in_range", "column": "l_linenumber", "min_value": 1, "max_value": 7},
    {"type": "value_in", "column": "l_returnflag", "values": ["A", "N", "R"]},
    {"type": "max_length", "column": "l_comment", "length": 44},
    {"type": "expression", "sql": "l_shipdate < l_receiptdate"},
]


def masking(name: str, work: str, scale: float = 1, module: str = "std:mask", **keys: object) -> Command:
    table, rule = RULES[work]
    config = {"key": KEY, "columns": [rule]} if module == "std:mask" else {"key": KEY, "column": rule["name"]}
    return pipeline(name, read(table, scale=scale) | keys, part("transformation", "mask", module, config, table))


def native(work: str) -> Command:
    return ["airlock-bench", "mask", KEY, json.dumps(RULES[work][1]), data(RULES[work][0]), "native.parquet"]


def peers(work: str, *engines: str) -> dict[str, Command]:
    return {
        engine: [sys.executable, "-B", str(HERE / "peers.py"), engine, work, f"{engine}.parquet"] for engine in engines
    }


def digest(files: list[str]) -> object:
    return duckdb.connect().execute("SELECT count(*), sum(hash(COLUMNS(*))) FROM read_parquet(?)", [files]).fetchone()


def forget_output(name: str) -> None:
    """Freeing a large file's blocks takes long, and is no engine's work."""
    if Path(f"{name}.parquet").is_file():
        Path(f"{name}.parquet").unlink()


def forget_all_outputs(_: str) -> None:
    for folder in (Path(), TWIN):
        shutil.rmtree(folder / "warehouse", ignore_errors=True)
        for path in folder.glob("*.parquet"):
            forget_output(str(path.with_suffix("")))


def race(commands: Mapping[str, Command], rounds: int) -> None:
    """Times the commands, and checks that all wrote the same rows."""
    compare(commands, rounds, forget_output)
    files = (f"{name}.parquet/*.parquet" if name == "pyspark" else f"{name}.parquet" for name in commands)
    digests = [digest([file]) for file in files]
    if len(set(digests)) > 1:
        raise SystemExit(f"the results differ: {dict(zip(commands, digests, strict=True))}")


def joining(name: str = "airlock") -> Command:
    query = part("transformation", "query", "builtin:sql", {"sql": JOIN})
    return pipeline(name, read("lineitem", "csv"), read("orders", "csv"), query)


def rewriting(name: str = "airlock") -> Command:
    return pipeline(name, read("lineitem"), part("transformation", "query", "builtin:sql", {"sql": ROW_WISE}))


def redacting_into_delta(scale: float = 1) -> Command:
    mask = part("transformation", "mask", "std:mask", {"key": KEY, "columns": [RULES["redact"][1]]}, "lineitem")
    save = part("sink", "save", "builtin:write_table", {"output_table": "redacted.airlock"}, "mask")
    return pipeline(f"delta{scale}", read("lineitem", scale=scale), mask, save)


def hashing_in_python() -> Command:
    return masking("python", "hash", module=str(built(HERE / "guests/python")))


def built(folder: Path) -> Path:
    subprocess.run(["host", "component", "build", folder], check=True, capture_output=True)
    return next(folder.glob("*.wasm"))


def hash_orders(rounds: int) -> None:
    ours = {"airlock": masking("airlock", "hash"), "native": native("hash"), "python": hashing_in_python()}
    race(ours | peers("hash", "polars", "duckdb"), rounds)


def redact_lineitem(rounds: int) -> None:
    ours = {"airlock": masking("airlock", "redact"), "native": native("redact")}
    race(ours | peers("redact", "polars", "datafusion", "duckdb"), rounds)


def redact_into_delta(rounds: int) -> None:
    tables = Path("warehouse/redacted")
    polars = [sys.executable, "-B", str(HERE / "peers.py"), "polars", "redact_into_delta", str(tables / "polars")]
    commands = {"airlock": redacting_into_delta(), "polars": polars}
    compare(commands, rounds, lambda name: shutil.rmtree(tables / name, ignore_errors=True))
    if len({digest(DeltaTable(tables / name).file_uris()) for name in commands}) > 1:
        raise SystemExit("the results differ")


def row_wise_sql(rounds: int) -> None:
    race({"airlock": rewriting()} | peers("row_wise", "polars", "duckdb"), rounds)


def redact_variation(rounds: int, pattern: str = PATTERN, path: str = "sf1/lineitem.parquet") -> None:
    lineitem = part("source", "lineitem", "builtin:read_file", {"path": path})
    config = {"columns": [RULES["redact"][1] | {"pattern": pattern}]}
    ours = pipeline("airlock", lineitem, part("transformation", "mask", "std:mask", config, "lineitem"))
    polars = ["env", f"PATTERN={pattern}", f"LINEITEM={path}", *peers("redact", "polars")["polars"]]
    race({"airlock": ours, "polars": polars}, rounds)


def other_patterns(rounds: int) -> None:
    data("lineitem")
    for pattern in OTHER_PATTERNS:
        print(f" {pattern}")
        redact_variation(rounds, pattern=pattern)


def other_writers(rounds: int) -> None:
    """The redaction of the same rows, as other engines write them by default."""
    for writer in WRITERS:
        print(f" {writer}")
        redact_variation(rounds, path=written_by(writer, "lineitem"))


def threads(rounds: int) -> None:
    """Each of the works that other engines are timed on, with one thread and with two.

    Two runs of one thread at once share nothing, so they show how much the machine's second core can give.
    """
    works = {
        "hash": masking("hash", "hash"),
        "python": hashing_in_python(),
        "redact": masking("redact", "redact"),
        "into Delta": redacting_into_delta(),
        "row-wise": rewriting("row_wise"),
        "join": joining("join"),
    }
    for name, command in works.items():
        commands = {
            f"{name}, one thread": [*command, "--threads", "1"],
            f"{name}, two threads": [*command, "--threads", "2"],
            f"{name}, twice one": twice_at_once(command, "--threads", "1"),
        }
        compare(commands, rounds, forget_all_outputs)


def join_csv(rounds: int) -> None:
    race({"airlock": joining()} | peers("join", "polars", "datafusion", "duckdb"), rounds)


def boundary(rounds: int) -> None:
    subprocess.run(["airlock-bench", "boundary", built(HERE.parent / "tests/guests/puppet")], check=True)


def checks(rounds: int) -> None:
    types = {"l_orderkey": "long", "l_quantity": "decimal(15,2)", "l_shipdate": "date", "l_comment": "string"}
    contract = {"fields": [{"name": name, "type": kind, "nullable": False} for name, kind in types.items()]}
    checked = masking("checked", "redact", output_schema=contract, quality_checks=CHECKS)
    race({"unchecked": masking("unchecked", "redact"), "checked": checked}, rounds)


def quickstart(rounds: int) -> None:
    shutil.rmtree("demo", ignore_errors=True)
    once(["host", "init", "demo"])
    compare({"quickstart": ["host", "run", "demo/pipeline.conf"]}, rounds * 3)


def policy(rounds: int) -> None:
    """What the second wall adds to a run of one row, to the quickstart, and to a long run."""
    shutil.rmtree("demo", ignore_errors=True)
    once(["host", "init", "demo"])
    allow = {"modules": ["builtin:*", "std:*"], "read": ["."], "write": ["."]}
    limits = {"run_memory": "12GiB", "run_time": "1h", "run_disk": "50GiB"}
    Path("policy.conf").write_text(json.dumps({"tenant": "bench", "allow": allow, "limits": limits}))
    Path("one.csv").write_text("o_comment\nhello\n")
    runs = [
        ("one row", pipeline("bare", part("source", "one", "builtin:read_file", {"path": "one.csv"})), rounds * 9),
        ("quickstart", ["host", "run", "demo/pipeline.conf"], rounds * 9),
        ("HMAC", masking("airlock", "hash"), rounds * 5),
    ]
    for name, command, count in runs:
        compare({name: command, f"{name}, policy": [*command, "--policy", "policy.conf"]}, count)


def scale(rounds: int) -> None:
    for size in (1, 10):
        commands = {"file": masking(f"scale{size}", "redact", size), "Delta": redacting_into_delta(size)}
        compare({f"scale {size}, {name}": command for name, command in commands.items()}, rounds, forget_all_outputs)


def table_sinks(rounds: int) -> None:
    """The orders, with their comments hashed, into a file and into a Delta table."""
    mask = part("transformation", "mask", "std:mask", {"key": KEY, "columns": [RULES["hash"][1]]}, "orders")
    save = part("sink", "save", "builtin:write_table", {"output_table": "masked.orders"}, "mask")
    compare({"file": masking("airlock", "hash"), "Delta": pipeline("table", read("orders"), mask, save)}, rounds)


def languages(rounds: int) -> None:
    """What a Python or JavaScript component adds to a run of one row, and how long JavaScript takes on orders."""
    Path("one.csv").write_text("o_comment\nhello\n")
    one, commands = part("source", "one", "builtin:read_file", {"path": "one.csv"}), {}
    modules = {name: str(built(HERE / "guests" / name)) for name in ("python", "js")}
    for name, module in modules.items():
        config = {"key": KEY, "column": "o_comment"}
        commands[f"one row, {name}"] = pipeline(name, one, part("transformation", "mask", module, config, "one"))
    compare({"one row, no component": pipeline("bare", one)} | commands, rounds * 3)
    # JavaScript's SHA-256 is interpreted, so it gets a hundredth of the orders.
    race({"airlock": masking("airlock", "hash", 0.01), "js": masking("js", "hash", 0.01, modules["js"])}, 1)


def edit_loop(rounds: int) -> None:
    """A new Python component's pipeline, with its folder as the module: as it is, and after each of some edits."""
    shutil.rmtree("edited", ignore_errors=True)
    once(["host", "component", "new", "edited", "--lang", "python"])
    run = ["host", "run", "edited/pipeline.conf"]
    once(run)

    def edit(_: str) -> None:
        with open("edited/component.py", "a") as source:
            source.write("# An edit.\n")

    compare({"warm start": run}, rounds * 3)
    compare({"edit and run": run}, rounds * 3, edit)
    Path("edited/requirements.txt").write_text("phonenumbers\npycountry\npython-dateutil\nunidecode\n")
    compare({"four new packages": run}, 1)
    compare({"warm start with them": run}, rounds * 3)
    compare({"edit and run with them": run}, rounds * 3, edit)


def incremental(rounds: int) -> None:
    shutil.rmtree("warehouse", ignore_errors=True)
    land = part("sink", "land", "builtin:write_table", {"output_table": "raw.orders", "change_feed": True}, "orders")
    once(pipeline("land", read("orders"), land))
    orders = part("source", "orders", "builtin:read_table", {"table_name": "raw.orders", "incremental": True})
    mask = part("transformation", "mask", "std:mask", {"key": KEY, "columns": [RULES["hash"][1]]}, "orders")
    merge = {"output_table": "clean.orders", "load_type": "merge", "merge_keys": ["o_orderkey"]}
    follow = pipeline("follow", orders, mask, part("sink", "save", "builtin:write_table", merge, "mask"))
    compare({"full load": follow}, rounds, lambda _: shutil.rmtree("warehouse/clean", ignore_errors=True))

    def change(_: str) -> None:
        DeltaTable("warehouse/raw/orders").update(
            {"o_shippriority": "o_shippriority + 1"}, predicate="o_custkey % 100 = 1"
        )

    compare({"1 % changed": follow}, rounds, change)


def cluster(rounds: int) -> None:
    """The Python component on all orders, with one executor and with two. Each is held to a core of its own."""
    orders = read("orders")
    comments = part("transformation", "comments", "builtin:sql", {"sql": "SELECT o_comment FROM orders"}, "orders")
    config = {"key": KEY, "column": "o_comment"}
    mask = part("transformation", "mask", str(built(HERE / "guests/python")), config, "comments")
    save = part("sink", "save", "builtin:write_table", {"output_table": "spread.orders"}, "mask")
    run, digests = pipeline("spread", orders, comments, mask, save), set()
    for count in (1, 2):
        with executors(count) as scheduler:
            compare({f"executors: {count}": [*run, "--cluster", scheduler]}, rounds)
        digests.add(digest(DeltaTable("warehouse/spread/orders").file_uris()))
    if len(digests) > 1:
        raise SystemExit("the results differ")


def spark(rounds: int) -> None:
    subprocess.run(["pip", "install", "--quiet", "pyspark<4.1"], check=True)
    for work in ("hash", "redact", "join"):
        race({"airlock": joining() if work == "join" else masking("airlock", work)} | peers(work, "pyspark"), 1)


RACES: list[Callable[[int], None]] = [hash_orders, redact_lineitem, redact_into_delta, row_wise_sql, join_csv]
VARIATIONS = [other_patterns, other_writers]
OTHERS = [threads, boundary, checks, quickstart, tpch, table_sinks, policy, scale, languages, edit_loop, incremental]
ALL = {bench.__name__: bench for bench in [*RACES, *VARIATIONS, *OTHERS, cluster, spark]}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", help=f"of {', '.join(ALL)}; by default all but the last two")
    parser.add_argument("--folder", type=Path, required=True)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    os.chdir(options.folder)
    for chosen in options.names or list(ALL)[:-2]:
        print(chosen, flush=True)
        ALL[chosen](options.rounds)
