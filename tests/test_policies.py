"""What a policy allows and requires, for each command, and `host policy check`."""

import json
import os
import sqlite3
from contextlib import closing

import duckdb
import pyarrow as pa
import pytest
from building import script
from deltalake import DeltaTable, write_deltalake
from project import database_sink, database_source, file_sink, source, table_sink, table_source, transform
from tenancy import COPY, PRIVATE, UNDER_POLICY, define, files_in, policy, run, signed
from test_databases import DRIVERS

TRUST = {"keys": ["platform.pub"]}


def execute(system, file, sql):
    with closing({"duckdb": duckdb, "sqlite": sqlite3}[system].connect(file)) as connection:
        rows = connection.execute(sql).fetchall()
        connection.commit()
        return rows


def database(system, path):
    return {"driver": DRIVERS[system], "options": {"path": path}}


@pytest.mark.parametrize("system", DRIVERS)
@pytest.mark.parametrize("spelling", ["file:{}", "file://{}", "file://localhost{}", "duckdb:{}", "sqlite:{}", "{}"])
def test_no_spelling_reaches_a_neighbours_database(project, system, spelling):
    policy(project, drivers=[database(system, "*")])
    execute(system, project / "south/a.db", f"create table t as select '{PRIVATE}' a")
    theirs = database(system, spelling.format(project / "south/a.db"))
    for components in [(database_source(theirs, table="t"), COPY[1]), (COPY[0], database_sink(theirs, table="t"))]:
        define(project, *components)
        assert "the policy of tenant `north` does not allow" in run(project, status=2).err


@pytest.mark.parametrize("system", DRIVERS)
def test_a_database_that_may_only_be_read_is_read(project, system):
    policy(project, drivers=[database(system, "*")])
    execute(system, project / "north/a #1.db", "create table t as select 'mine' a")
    for path in ["a #1.db", f"file:{project / 'north'}/a%20%231.db"]:
        define(project, database_source(database(system, path), table="t"), COPY[1])
        run(project)
        assert (project / "north/out/a.csv").read_text() == "a\nmine\n"


@pytest.mark.parametrize("is_also_written", [False, True])
def test_a_query_changes_nothing_even_without_a_policy(project, is_also_written):
    execute("duckdb", project / "a.db", "create table t as select 1 a; create sequence s")
    server = database("duckdb", "a.db")
    target = database_sink(server, table="copy") if is_also_written else file_sink("input")
    for text in ["select 1 a) q --\r; delete from t; select * from (select 1 a", "select nextval('s') a"]:
        project.define(database_source(server, query=text), target)
        project.run(status=(1, 2))
    assert execute("duckdb", project / "a.db", "select a, nextval('s') from t") == [(1, 1)]


@pytest.mark.parametrize("system", DRIVERS)
def test_one_database_is_source_and_sink(project, system):
    policy(project, write=["north"], drivers=[database(system, "a.db")])
    execute(system, project / "north/a.db", "create table t as select 7 a")
    server = database(system, "a.db")
    define(project, database_source(server, table="t"), database_sink(server, table="copy"))
    run(project)
    assert execute(system, project / "north/a.db", "select a from copy") == [(7,)]


@pytest.mark.parametrize("command", ["run", "validate", "config", "graph"])
@pytest.mark.parametrize("link", ["file", "folder"])
def test_a_pipeline_file_behind_a_tenants_link_is_not_quoted(project, command, link):
    policy(project)
    project.write("south/pipeline.conf", f"token: {PRIVATE}")
    (project / "north/pipeline.conf").symlink_to("../south/pipeline.conf")
    (project / "north/jobs").symlink_to("../south")
    file = "north/pipeline.conf" if link == "file" else "north/jobs/pipeline.conf"
    ran = project.host(command, file, "--policy", "policy.conf", status=2)
    assert "allow.read" in ran.err and PRIVATE not in ran.err + ran.out
    assert files_in(project / "south") == ["in.csv", "pipeline.conf"]


def test_links_of_the_operator_and_links_within_the_tenants_folder_are_followed(project):
    policy(project)
    define(project, *COPY)
    (project / "current").symlink_to("north")
    (project / "north/latest.conf").symlink_to("pipeline.conf")
    for file in ["current/pipeline.conf", "north/latest.conf"]:
        project.host("run", file, "--policy", "policy.conf")


def test_links_between_the_tenants_own_folders_are_listed(project):
    policy(project)
    project.write("north/2024/a.csv", "a\n2\n")
    project.write("north/in/b.csv", "a\n3\n")
    (project / "north/in/a_year").symlink_to("../2024")
    define(project, source("in"), COPY[1])
    run(project)
    assert (project / "north/out/a.csv").read_text() == "a\n2\n3\n"
    (project / "north/2024/back").symlink_to("..")
    assert "a link to a folder that it lies in" in run(project, status=2).err

    write_deltalake(project / "north/stored/t", pa.table({"a": [1]}))
    (project / "north/out/db").symlink_to("../stored")
    flags = ["--warehouse", "north/out", "--policy", "policy.conf", "--format", "csv"]
    assert project.host("sql", "show tables", *flags).out == "table,format\ndb.t,delta\n"


def test_a_tenant_cannot_point_one_of_its_folders_at_a_neighbour(project):
    policy(project)
    (project / "north/out").symlink_to("../south")
    define(project, *COPY)
    assert "leads out of them" in run(project, status=2).err
    assert files_in(project / "south") == ["in.csv"]


def test_a_sidecar_is_never_fetched_from_a_url(project, web):
    features = {"readerFeatures": ["v2Checkpoint"], "writerFeatures": ["v2Checkpoint"]}
    schema = {"type": "struct", "fields": [{"name": "a", "type": "long", "nullable": True, "metadata": {}}]}
    table = {"id": "t", "format": {"provider": "parquet", "options": {}}, "schemaString": json.dumps(schema)}
    log = [
        {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | features},
        {"metaData": table | {"partitionColumns": [], "configuration": {}}},
    ]
    sidecar = {"path": f"{web.url}/a?X-Amz-Signature=1", "sizeInBytes": 9, "modificationTime": 0}
    checkpoint = [*log, {"checkpointMetadata": {"version": 0}}, {"sidecar": sidecar}]
    first = f"warehouse/db/t/_delta_log/{0:020}"
    project.write(f"{first}.json", "\n".join(map(json.dumps, log)))
    name = f"{first}.checkpoint.00000000-0000-4000-8000-000000000000.json"
    project.write(name, "\n".join(map(json.dumps, checkpoint)))
    project.define(table_source("db.t"), file_sink("input"))
    assert "outside the table's own store" in project.run(status=2).err and not web.requests


@pytest.mark.parametrize(
    ("pattern", "module", "status"),
    [
        ("approved/*.wasm", "../approved/guest.wasm", 0),
        ("approved/guest.wasm", "../approved/guest.wasm", 0),
        ("./linked/*.wasm", "../approved/guest.wasm", 0),
        ("*.wasm", "../approved/guest.wasm", 0),
        ("approved/*.wasm", "approved/guest.wasm", 2),
        ("approved/*.wasm", "../approved/../north/approved/guest.wasm", 2),
    ],
)
def test_patterns_of_modules_start_at_the_policys_folder(project, pattern, module, status):
    signed(project, "approved/guest.wasm")
    signed(project, "north/approved/guest.wasm")
    (project / "linked").symlink_to("approved")
    policy(project, trust=TRUST, modules=["builtin:*", pattern])
    define(project, COPY[0], transform(module, script()), file_sink(path="out/a.csv"))
    assert ("allow.modules" in run(project, status=status).err) == bool(status)


def test_a_sink_may_replace_one_of_the_policys_own_folders(project):
    policy(project)
    for value in ("x", "y"):
        project.write("north/in.csv", f"a,b\n{value},1\n")
        define(project, COPY[0], file_sink("input", "out", format="csv", partition_columns=["a"]))
        run(project)
        assert sorted(os.listdir(project / "north/out")) == ["_SUCCESS", f"a={value}"]


def test_a_policy_may_name_single_files(project):
    policy(project, read=["north/in.csv"], write=["north/out/a.csv"])
    define(project, *COPY)
    for _ in range(2):
        assert "only to its folder" in run(project).err
    assert (project / "north/out/a.csv").read_text() == "a\n1\n"


def test_a_run_needs_no_temporary_folder_and_finds_a_host_by_name(project, web):
    project.environment["TMPDIR"] = str(project / "missing")
    url = web.url.replace("127.0.0.1", "localhost")
    policy(project, http=[url])
    define(project, *COPY, hooks={"on": [{"events": ["post_save"], "webhook": url, "required": True}]})
    run(project)
    assert len(web.requests) == 1


def test_commands_that_commit_nothing_make_nothing(project):
    policy(project)
    define(project, *COPY)
    for command in (["validate"], ["explain"], ["graph"], ["config"], ["run", "--dry-run"]):
        project.host(*command, *UNDER_POLICY)
    assert project.host("preview", *UNDER_POLICY, "input", "--format", "csv").out == "a\n1\n"
    assert sorted(os.listdir(project / "north")) == ["in.csv", "pipeline.conf"]


def test_sql_and_table_keep_to_a_policy(project):
    policy(project, {"run_memory": "64MiB"})
    for warehouse in ("north/out", "north/given", "south"):
        for _ in range(2):
            write_deltalake(project / warehouse / "db/t", pa.table({"a": [warehouse]}), mode="append")

    def host(warehouse, *arguments, status=0):
        return project.host(*arguments, "--warehouse", warehouse, "--policy", "policy.conf", status=status)

    query = ["sql", "select distinct a from db.t", "--format", "csv"]
    assert host("north/given", *query).out == "a\nnorth/given\n"
    assert "allow.read" in host("south", *query, status=2).err
    assert "`--memory` above 64MiB" in host("north/out", *query, "--memory", "1GiB", status=2).err
    assert "WRITE" in host("north/given", "table", "history", "db.t").out
    assert "allow.read" in host("north/out", "table", "history", "south/db/t", status=2).err
    for upkeep in (["optimize"], ["vacuum"], ["restore", "--version", "0"]):
        assert "allow.write" in host("north/given", "table", *upkeep, "db.t", status=2).err
        host("north/out", "table", *upkeep, "db.t")
    assert [DeltaTable(project / each / "db/t").version() for each in ("north/given", "north/out")] == [1, 3]

    define(project, source("in.csv"), table_sink("input"), catalog={"warehouse": "../south"})
    assert "allow.read" in project.host(*query, "--pipeline", *UNDER_POLICY, status=2).err


def test_column_grants_can_be_required(project):
    signed(project, "north/guest.wasm")
    policy(project, trust=TRUST, require={"column_grants": True})
    for grants, status in [({}, 2), ({"columns": ["a"]}, 0)]:
        define(project, COPY[0], transform("guest.wasm", script(), grants=grants), file_sink(path="out/a.csv"))
        assert ("`grants.columns`" in run(project, status=status).err) == bool(status)


def test_a_required_audit_trail_has_every_run_and_stops_one_that_it_cannot_note(project):
    policy(project, require={"audit_trail": "audit/north.jsonl"})
    define(project, *COPY, hooks={"audit": {"enabled": False, "audit_trail_path": "out/own.jsonl"}})
    run(project)
    entries = [json.loads(line) for line in (project / "audit/north.jsonl").read_text().splitlines()]
    events = ["pipeline_start", "pre_read", "post_read", "post_save", "pipeline_end"]
    assert [(entry["event"], entry["tenant"]) for entry in entries] == [(event, "north") for event in events]

    (project / "north/out/a.csv").unlink()
    policy(project, require={"audit_trail": "audit"})
    assert "require.audit_trail" in run(project, status=1).err and not files_in(project / "north/out")


def test_a_cache_that_the_tenant_could_write_is_not_used(project):
    signed(project, "north/guest.wasm")
    project.environment["AIRLOCK_CACHE_DIR"] = str(project / "north/out/cache")
    policy(project, trust=TRUST)
    define(project, COPY[0], transform("guest.wasm", script()), file_sink(path="out/a.csv"))
    assert "the tenant can write there" in run(project).err and files_in(project / "north/out") == ["a.csv"]
    assert "cache" in project.host("policy", "check", "policy.conf", status=1).err


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"write": ["."]}, "its own policy policy.conf"),
        ({"write": ["keys"]}, "the trusted key"),
        ({"read": ["keys"]}, "platform.key"),
        ({"secrets": ["file/keys/*"]}, "platform.key"),
        ({"read": ["/"]}, "/etc/shadow"),
        ({"secrets": ["env/*"]}, "AWS_SECRET_ACCESS_KEY"),
        ({"env": ["A*"]}, "AWS_SECRET_ACCESS_KEY"),
        ({"require": {"audit_trail": "north/out/audit.jsonl"}}, "the audit trail"),
        ({"drivers": [{"driver": "north/out/libduckdb.so"}]}, "the driver"),
        ({"trust": {"keys": ["keys/platform.pub"], "revocations": "none.json"}}, "is missing"),
        ({"trust": {"keys": ["keys/none.pub"]}}, "does not exist"),
    ],
)
def test_policy_check_finds_a_way_past(project, settings, words):
    (project / "keys").mkdir()
    project.host("key", "generate", "keys/platform")
    policy(project, **({"trust": {"keys": ["keys/platform.pub"]}} | settings))
    assert words in project.host("policy", "check", "policy.conf", status=1).err


def test_policy_check_follows_includes_and_advises(project):
    policy(project)
    assert "`limits.run_disk` is not set" in project.host("policy", "check", "policy.conf").err
    policy(project, {"run_memory": "1GiB", "run_time": "1h", "run_disk": "1GiB"})
    assert "warning" not in project.host("policy", "check", "policy.conf").err
    project.write("outer.conf", 'include "policy.conf"\ninclude "north/out/more"')
    assert project.host("policy", "check", "outer.conf", status=1).err.count("the included file") == 1
    project.write("policy.conf", "tenant: north, require.colum_grants: true")
    assert "column_grants" in project.host("policy", "check", "policy.conf", status=2).err
