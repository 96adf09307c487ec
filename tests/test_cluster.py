"""A pipeline on a scheduler and two executors gives what it gives on one machine."""

import hmac
import json
import re
import socket
import threading
from pathlib import Path

import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import tenancy
from building import built, identity, puppet, script
from cluster import Cluster
from deltalake import DeltaTable, write_deltalake
from project import (
    Project,
    contract,
    delta,
    file_sink,
    in_any_order,
    query,
    source,
    table_sink,
    table_source,
    transform,
)
from servers import free_port, wait_until

COUNTS = ["name", "status", "rows_in", "rows_out", "rows_dropped", "rows_quarantined"]
HASH = {"key": "k", "columns": [{"name": "email", "method": "hash"}]}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.add_executor()
        started.add_executor()
        yield started


@pytest.fixture
def own(tmp_path):
    """A scheduler that a test adds its own executors to."""
    with Cluster(tmp_path / "cluster") as started:
        yield started


def people(project, files=8, rows=500):
    for part in range(files):
        numbers = range(part * rows, (part + 1) * rows)
        project.write(f"in/{part}.parquet", [{"n": n, "email": f"{n % 70}@example.com"} for n in numbers])
    return source("in/*.parquet")


def outcome(project):
    """All tables and files, without the columns that tell of the run itself, and the report's counts."""
    tables = {}
    for log in project.folder.glob("warehouse/**/_delta_log"):
        table = delta(log.parent)
        kept = [name for name in table.column_names if not re.search("run_id|quarantined_at|ingest|load_ts", name)]
        tables[str(log.parent.relative_to(project.folder))] = in_any_order(table.select(kept).to_pylist())
    tables |= {file.name: file.read_bytes() for file in project.folder.glob("out/*.*")}
    parts = project.report()["components"]
    checks = [[(c["passed"], c["failed_rows"]) for c in part["checks"]] for part in parts]
    return tables, [[part[key] for key in COUNTS] for part in parts], checks


def alike(project, cluster, prepare, *flags, status=0):
    """Runs what `prepare` writes in both ways, and gives where each component ran."""
    alone = Project(project / "alone")
    for each in (alone, project):
        prepare(each)
    alone.run(*flags, status=status)
    cluster.run(project, *flags, status=status)
    assert outcome(project) == outcome(alone)
    assert not list(project.folder.glob("**/.airlock-staging*"))
    return {part["name"]: part["ran_on"] for part in project.report()["components"]}


@pytest.mark.parametrize("name", ["quickstart", "air-quality", "customer-metrics", "energy", "ecommerce", "polyglot"])
def test_the_examples(project, cluster, name):
    def prepare(each):
        each.copy(f"pipelines/{name}")
        if name == "customer-metrics":
            each.host("run", "load.conf", "--date", "2024-01-01")
        for guest in re.findall(r'module: "((\w+)/\w+\.wasm)"', (each / "pipeline.conf").read_text()):
            each.write(guest[0], built(f"pipelines/{name}/{guest[1]}").read_bytes())

    assert "cluster" in alike(project, cluster, prepare, "--date", "2024-01-15").values()
    assert outcome(project)[0]


def test_both_executors_run_wasm_and_write_files_for_one_commit(project, cluster):
    project.define(people(project), transform("std:mask", HASH), table_sink(), file_sink(path="out", name="folder"))
    cluster.run(project)
    assert {part["ran_on"] for part in project.report()["components"]} == {"cluster"}
    assert set(project.report("step")["executors"]) == set(cluster.executors)
    hashed = [
        {"n": n, "email": hmac.new(b"k", b"%d@example.com" % (n % 70), "sha256").hexdigest()} for n in range(4000)
    ]
    assert project.table() == in_any_order(hashed)
    assert ds.dataset(project / "out").to_table().to_pylist() == hashed
    table = DeltaTable(project / "warehouse/db/target")
    assert table.version() == 0 and len(table.file_uris()) == 8


SPREAD = [
    "select email, count(distinct n % 9) c, median(n) m, count(*) filter (where n > 9) f from input group by 1",
    "select email, array_agg(n order by n desc) a, first_value(nullif(n, 0) order by n) f from input group by 1",
    "select n % 2 a, n % 3 b, sum(n) s from input group by rollup (n % 2, n % 3)",
    "select distinct on (email) email, n from input order by email, n desc",
    "select a.n, b.n m from input a full join (select * from input where n < 50) b on a.n = b.n * 100",
    "select n, rank() over (partition by email order by n desc) r, lag(n, 2, -1) over (order by n) l from input",
    "select n from input order by n desc limit 7 offset 2",
    "select n from input where n < 3 union all select max(n) from input",
    "select nullif(n, 1) n from input intersect select nullif(n, 2) from input where n < 4",
    "select count(*) c, sum(n) s from input where n * n < 0",
    "select i.n, t.size from input i join db.sizes t on i.n = t.n",
    "select concat('2024-01-01 0', n % 9, ':00:00')::timestamptz::date d, count(*) c from input group by 1",
    "select to_timestamp(concat('2024-01-01 0', n % 9, ':00:00')) t, count(*) c from input group by 1",
    "select from_unixtime(n * 60) t, to_date(to_timestamp(n * 60)) d, count(*) c from input group by 1, 2",
]
TRICKY = [
    "select n from input where n not in (select nullif(n * 2, 4) from input)",
    "select n, sum(n) filter (where n % 2 = 0) over (order by n) s from input",
    "select n from input where n < 3 union all select count(*) from input",
    "select n * 2 n from (select n from input where n * n < 5 union all select 5)",
    "select n from input where n > (select avg(n) from input)",
    "select a.n, count(b.n) c from (select * from input where n < 9) a left join input b on b.n < a.n group by 1",
    "select n, last_value(nullif(n % 3, 0)) ignore nulls over (order by n) v from input",
    "select n, lag(n) over (order by n) a, lag(n) over (order by n desc) b from input",
    "with recursive r as (select min(n) n from input union all select n + 1 from r where n < 3) select * from r",
]


@pytest.mark.parametrize("sql", SPREAD + TRICKY)
def test_queries(project, cluster, sql):
    def prepare(each):
        for n in range(3):
            write_deltalake(each / "warehouse/db/sizes", pa.table({"n": [n], "size": [str(n)]}), mode="append")
        each.define(people(each, rows=50), query(sql), table_sink(), timezone="Asia/Tokyo")

    ran_on, reason = alike(project, cluster, prepare)["step"], project.report("step")["why_local"]
    assert (ran_on, reason) == ("cluster", None) or (sql in TRICKY and ran_on == "local" and reason)


def test_a_limit_takes_the_first_rows(project, cluster):
    project.define(people(project), query("select n from input limit 3"), file_sink())
    cluster.run(project)
    assert project.rows() == [{"n": 0}, {"n": 1}, {"n": 2}] and "LIMIT" in project.report("step")["why_local"]


def test_order_is_kept_and_one_large_csv_is_split(project, cluster):
    lines = (f'{n},"{n % 28 + 1:02}/01/2024","a\n{"x" * 200}"\n' for n in range(90_000))
    project.write("in.csv", "n,day,text\n" + "".join(lines))
    last = query("select n from step order by n desc", "last", ["step"])
    sinks = [file_sink(), file_sink("last", "last.parquet", "sorted")]
    project.define(source("in.csv"), query("select n, day from input"), last, *sinks)
    cluster.run(project)
    assert [(row["n"], row["day"].day) for row in project.rows()] == [(n, n % 28 + 1) for n in range(90_000)]
    assert [row["n"] for row in project.rows("last.parquet")] == list(reversed(range(90_000)))
    assert len(project.report("input")["executors"]) == 2
    assert project.report("output")["why_local"] == "one file has one writer"


def test_keyed_components_and_side_inputs(project, cluster):
    def prepare(each):
        for part in range(4):
            clicks = (f"{n % 11},2024-01-01T{n // 60:02}:{n % 60:02}:00Z,0.5,{n % 3}.5" for n in range(part, 900, 7))
            each.write(f"in/{part}.csv", "user,at,latitude,longitude\n" + "\n".join(clicks))
        each.write("zones.csv", 'zone,geometry\nwest,"POLYGON((0 0,1 0,1 1,0 1,0 0))"\n')
        places = {"output_columns": {"zone": "zone"}, "latitude_col": "latitude", "longitude_col": "longitude"}
        each.define(
            source("in/*.csv"),
            source("zones.csv", "zones"),
            transform("std:point_in_polygon", places, "placed", ["input", "zones"]),
            transform("std:sessionize", {"key": "user", "time": "at", "gap": "15m"}, "visits", ["placed"]),
            transform("builtin:deduplicate", {"keys": ["user", "session"]}, on=["visits"]),
            table_sink(partition_columns=["user"]),
        )

    assert set(alike(project, cluster, prepare).values()) == {"cluster"}
    assert {row["zone"] for row in project.table()} == {"west", None}


def test_checks_see_the_whole_table(project, cluster):
    checks = [
        {"type": "value_in_range", "column": "n", "min_value": 0, "max_value": 3899, "on_fail": "quarantine"},
        {"type": "unique", "columns": ["n"]},
        {"type": "unique", "columns": ["email"], "on_fail": "warn"},
        {"type": "relationship", "column": "n", "to": "some", "field": "n", "on_fail": "warn"},
        {"type": "row_count", "min_value": 3900},
    ]

    def prepare(each):
        some = query("select n from input where n >= 10", "some")
        each.define(people(each), some, query("select * from input", quality_checks=checks), table_sink())

    assert alike(project, cluster, prepare)["step"] == "cluster"
    assert [check["failed_rows"] for check in project.report("step")["checks"]][::3] == [100, 10]
    project.write("in/again.parquet", [{"n": 7, "email": "again"}])
    assert "unique" in cluster.run(project, status=1).err
    assert DeltaTable(project / "warehouse/db/target").version() == 0


def test_a_delta_scan_is_split_and_a_merge_is_the_clients(project, cluster):
    def prepare(each):
        for part in range(4):
            rows = pa.table({"n": [part, part + 10], "k": [f"a b/{part}", None]})
            write_deltalake(each / "warehouse/db/source", rows, mode="append", partition_by=["k"])
        each.define(table_source("db.source"), table_sink("input", load_type="merge", merge_keys=["n"]))

    assert alike(project, cluster, prepare) == {"input": "cluster", "output": "local"}
    assert len(project.report("input")["executors"]) == 2 and len(project.table()) == 8
    assert "a merge has one writer" in cluster.run(project).err


def test_contracts_and_limits_hold_on_executors(project, cluster):
    rows = people(project)
    project.write("in/z.parquet", pa.table({"n": [1], "email": pa.array([None], pa.string())}))
    strict = {"fields": [{"name": "email", "type": "string", "nullable": False}]}
    project.define(rows, transform("std:mask", HASH, input_schema=strict), table_sink())
    err = cluster.run(project, status=1).err
    assert "`step`" in err and "email" in err and "on the executor at" in err
    spin = transform(puppet(project), script(process=[["spin"]]), limits={"timeout": "200ms"})
    project.define(rows, spin, table_sink())
    assert "limits.timeout" in cluster.run(project, status=1).err
    assert not (project / "warehouse/db").exists()


def held(project, web):
    """A pipeline whose guest asks `web` before each batch."""
    acts = script(identity("email"), process=[["fetch", "GET", web.url], ["echo"]])
    guest = puppet(project, powers=["http"])
    project.define(people(project), transform(guest, acts, grants={"http": [web.url]}), table_sink())
    gate = threading.Event()

    def answer(_):
        # The first tasks end, so that there is finished work to lose.
        if len(web.requests) > 3:
            gate.wait(60)
        return 200, {}, b""

    web.answer = answer
    return gate


def test_an_executor_that_is_killed_changes_nothing(project, own, web):
    first, _ = own.add_executor(), own.add_executor()
    gate = held(project, web)
    run = project.start("run", "pipeline.conf", "--cluster", own.address, "--report", "report.json")
    wait_until(lambda: len(web.requests) >= 5 or run.poll() is not None)
    first.kill()
    gate.set()
    assert run.wait() == 0, run.stderr.read()
    assert sorted(row["n"] for row in project.table()) == list(range(4000))
    assert project.report("step")["rows_out"] == 4000 and len(web.requests) > 8
    assert len(list(project.folder.glob("warehouse/**/*.parquet"))) == 8


def test_a_scheduler_that_is_killed_leaves_nothing(project, own, web):
    own.add_executor()
    gate = held(project, web)
    run = project.start("run", "pipeline.conf", "--cluster", own.address)
    wait_until(lambda: len(web.requests) >= 4 or run.poll() is not None)
    own.scheduler.kill()
    _, err = run.communicate()
    gate.set()
    assert run.returncode == 1 and f"the scheduler at {own.address} was lost, so nothing was committed" in err
    assert not (project / "warehouse/db").exists()
    assert "cannot be reached" in own.run(project, status=2).err


def test_an_executor_resolves_its_own_secrets(project, own):
    own.add_executor(MASK_KEY="of the executor")
    project.write("in.parquet", [{"email": "a"}])
    for key, status in (("MASK_KEY", 0), ("CLIENTS_KEY", 1)):
        project.environment[key] = "of the client"
        project.define(source("in.parquet"), transform("std:mask", HASH | {"key": f"secret://env/{key}"}), table_sink())
        err = own.run(project, status=status).err
    assert project.table() == [{"email": hmac.new(b"of the executor", b"a", "sha256").hexdigest()}]
    assert "CLIENTS_KEY" in err and "on the executor at" in err


def test_an_executor_holds_to_its_own_policy(project, own):
    project.host("key", "generate", "platform")
    allow = {"modules": ["builtin:*", "*.wasm"], "read": ["in"], "write": ["warehouse"]}
    policy = {"tenant": "acme", "trust": {"keys": ["platform.pub"]}, "allow": allow, "limits": {"memory": "64MiB"}}
    own.add_executor("--policy", project.write("policy.conf", json.dumps(policy)))
    rows, guest = people(project, files=1), puppet(project)

    def run(status, rows=rows, **keys):
        project.define(rows, transform(guest, script(), **keys), table_sink())
        return own.run(project, status=status).err

    assert "sign" in run(1)
    project.host("component", "vet", guest)
    project.host("component", "sign", guest, "--key", "platform.key")
    run(0)
    assert "64" in run(1, limits={"memory": "128MiB"})
    assert "policy" in run(1, source(project.write("other.parquet", [{"n": 1}])))
    assert DeltaTable(project / "warehouse/db/target").version() == 0


def test_a_confined_client_and_executor_run_together_and_heed_a_revocation_at_once(project, own):
    tenancy.signed(project, "north/guest.wasm")
    revoke = ["component", "revoke", "--key", "platform.key", "--list", "list"]
    project.host(*revoke)
    port, trust = free_port(), {"keys": ["platform.pub"], "revocations": "list"}
    tenancy.policy(project, {"run_memory": "1GiB", "run_time": "5m"}, trust, ports=[port])
    executor = own.add_executor("--policy", project / "policy.conf", "--port", port)
    worker = tenancy.family(executor.pid)[1]
    assert "Seccomp:\t2" in Path(f"/proc/{worker}/status").read_text()
    steps = source("in.csv"), transform("guest.wasm", script()), query("select sum(a) a from step", "sum", ["step"])
    tenancy.define(project, *steps, table_sink("sum"), catalog={"warehouse": "out"})
    tenancy.run(project, "--cluster", own.address)
    assert project.report("step")["ran_on"] == "cluster"
    assert DeltaTable(project / "north/out/db/target").to_pyarrow_table().to_pylist() == [{"a": 1}]
    project.host(*revoke, "north/guest.wasm")
    assert "revoked" in project.host("run", "north/pipeline.conf", "--cluster", own.address, status=1).err
    executor.terminate()
    executor.wait()
    assert not list(own.home.folder.glob("airlock-*"))


def test_an_executors_task_keeps_to_run_time(project, own):
    tenancy.signed(project, "north/guest.wasm")
    tenancy.policy(project, {"run_time": "2s"}, {"keys": ["platform.pub"]})
    executor = own.add_executor("--policy", project / "policy.conf")
    step = transform("guest.wasm", script(process=[["spin"]]))
    tenancy.define(project, source("in.csv"), step, table_sink(), catalog={"warehouse": "out"})
    assert "run_time" in project.host("run", "north/pipeline.conf", "--cluster", own.address, status=1).err
    assert executor.poll() is None


def test_an_executor_runs_only_the_bytes_of_the_digest(project, own):
    rows = people(project, files=1) | {"output_schema": contract(n="long")}
    project.define(rows, transform(puppet(project), script()), table_sink())
    run = project.start("run", "pipeline.conf", "--cluster", own.address)
    wait_until(lambda: list(project.folder.glob("warehouse/**/*.wasm")))
    other = project / puppet(project, file="other.wasm", description="other")
    other.rename(next(project.folder.glob("warehouse/**/*.wasm")))
    own.add_executor()
    _, err = run.communicate()
    assert run.returncode == 1 and "are not those of sha256:" in err


def test_the_processes_listen_on_loopback_alone(project, cluster):
    with open("/proc/net/tcp") as sockets:
        listening = [line.split()[1].split(":") for line in sockets if line.split()[3] == "0A"]
    for address in [cluster.address, *cluster.executors]:
        hosts = {host for host, port in listening if int(port, 16) == int(address.split(":")[1])}
        assert hosts == {socket.inet_aton("127.0.0.1")[::-1].hex().upper()}
    assert (
        "--advertise" in project.host("cluster", "scheduler", "--bind", "0.0.0.0", "--port", free_port(), status=2).err
    )


def test_a_run_says_that_it_waits_for_an_executor(project, own):
    project.define(people(project, files=1), file_sink("input"))
    run = project.start("run", "pipeline.conf", "--cluster", own.address, "--report", "report.html")
    assert "has no free executor, so the run waits" in run.stderr.readline()
    own.add_executor()
    assert run.wait() == 0 and len(project.rows()) == 500
    page = (project / "report.html").read_text()
    assert "on 1 executor" in page and "on the client: one file has one writer" in page


def test_an_error_within_a_query_is_told_plainly(project, cluster):
    project.define(people(project), query("select sum(cast(email as int)) s from input"), table_sink())
    assert "component `step`: Cannot cast string '" in cluster.run(project, status=1).err
