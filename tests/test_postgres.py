"""What only PostgreSQL has: its types, TLS, and connections that break."""

import json
from datetime import UTC, datetime, time
from decimal import Decimal

import pyarrow as pa
import pytest
from postgres import PASSWORD, Relay
from project import contract, database_sink, database_source, file_sink, source, table_sink
from servers import self_signed

QUICK = {"retry": {"initial_delay_seconds": 0}}


def test_its_types_keep_their_values(project, pg):
    pg.execute("""
        create type mood as enum ('ok');
        create table a (n numeric, d numeric(38, 9), at timestamptz, u uuid, j json, b jsonb, ints int[],
            ds numeric(5, 2)[], us uuid[], bytes bytea, span interval, m mood, code char(3), small smallint);
        insert into a values (1e-40 + 1e50, -1.000000001, '1999-12-31 23:59:59.999999+05', gen_random_uuid(),
            '{"a":  1}', '[1.10]', '{1,NULL}', '{1.25}', array[gen_random_uuid()], '\\x00ff', '1 mon 2 days', 'ok',
            'a', -3);
        insert into a (n, ints) values ('NaN', '{}');
        create table same (like a)""")
    server = {"url": pg.url}
    sinks = [database_sink(server, name, table=name) for name in ("same", "other.fresh")]
    project.define(database_source(server, table="a"), file_sink("input"), *sinks)
    project.run()
    first = project.rows()[0]
    assert (first["d"], first["at"]) == (Decimal("-1.000000001"), datetime(1999, 12, 31, 18, 59, 59, 999999, UTC))
    assert (first["ints"], first["ds"], first["bytes"]) == ([1, None], [Decimal("1.25")], b"\0\xff")
    assert first["n"] == "1" + "0" * 50 + "." + "0" * 39 + "1" and first["j"] == '{"a":  1}'
    for table in ("same", "other.fresh"):
        assert pg.execute(f"select t::text from {table} t") == pg.execute("select t::text from a t")
    types = "select pg_typeof(n)::text, pg_typeof(us)::text, pg_typeof(b)::text from other.fresh limit 1"
    assert pg.execute(types) == [("numeric", "uuid[]", "jsonb")]


def test_a_numeric_of_no_size_takes_the_declared_type(project, pg):
    read = database_source({"url": pg.url}, query="select sum(x) as n from (values (1.5), (2.25)) v(x)")
    project.define(read | {"output_schema": contract(n="decimal(5,2)")}, file_sink("input"))
    project.run()
    assert project.rows() == [{"n": Decimal("3.75")}]


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("select 'infinity'::date as d", "column `d`, row 1: it is infinite"),
        ("select '{{1}}'::int[] as a", "several dimensions"),
        ("select 'NaN'::numeric(5, 2) as n", '"NaN"'),
        ("select nextval('counter')", "read-only"),
    ],
)
def test_what_cannot_be_read_is_an_error(project, pg, query, words):
    pg.execute("create sequence counter")
    project.define(database_source({"url": pg.url}, query=query), file_sink("input"))
    assert words in project.run(status=1).err


def test_text_is_not_cut(project, pg):
    pg.execute("create table t (code varchar(2))")
    for value, words in [("abc", "too long"), ("\0", "column `code`, row 1")]:
        project.write("in.parquet", [{"code": value}])
        project.define(source("in.parquet"), database_sink({"url": pg.url}, table="t"))
        assert words in project.run(status=1).err


def relayed(pg, cut):
    relay = Relay(pg.port, cut)
    return relay, {"url": pg.url.replace(str(pg.port), str(relay.port)) + "?sslmode=disable"}


def test_a_connection_that_is_cut_mid_load(project, pg):
    pg.execute("create table t as select 0::bigint as n")
    project.write("in.parquet", pa.table({"n": range(1, 200_001)}))
    most = 99
    relay, server = relayed(pg, lambda chunk, total, is_client: total > 1_000_000 and relay.cuts < most)
    project.define(source("in.parquet"), database_sink(server, table="t") | QUICK)
    project.run(status=1)
    assert relay.cuts == 3 and pg.execute("select * from t") == [(0,)]
    most = 4
    project.run()
    assert project.report("output")["attempts"] == 2
    assert pg.execute("select count(*), count(distinct n), min(n) from t") == [(200_000, 200_000, 1)]
    most = 5
    project.define(database_source(server, table="t") | QUICK, file_sink("input"))
    project.run()
    assert relay.cuts == 5 and len(project.rows()) == 200_000


def test_a_commit_whose_answer_is_lost_is_not_repeated(project, pg):
    project.write("in.parquet", [{"n": 1}])
    relay, server = relayed(pg, lambda chunk, total, is_client: is_client and chunk.endswith(b"COMMIT\0"))
    project.define(source("in.parquet"), database_sink(server, table="t", load_type="append") | QUICK)
    project.run()
    assert relay.cuts == 1 and pg.execute("select * from t") == [(1,)]


def test_tls(project, pg):
    def run(parameters, status=0):
        query = "select ssl from pg_stat_ssl where pid = pg_backend_pid()"
        project.define(database_source({"url": f"{pg.url}?{parameters}"}, query=query), file_sink("input"))
        ran = project.run(status=status)
        return ran.err if status else project.rows()[0]["ssl"]

    assert run("") and not run("sslmode=disable") and run(f"sslmode=verify-full&sslrootcert={pg.certificate}")
    assert "certificate" in run("sslmode=verify-full", 2)
    assert "certificate" in run(f"sslmode=require&sslrootcert={self_signed(project.folder)[0]}", 2)


def test_secrets_and_the_policy(project, pg):
    server = {"url": pg.url.replace(f":{PASSWORD}", ""), "password": "secret://env/PG_PASSWORD"}
    project.define(database_source(server, query="select 1 as n"), file_sink("input"))
    project.environment["PG_PASSWORD"] = "not-the-password"
    said = project.run(status=2).err
    assert "authentication failed" in said and "not-the-password" not in said
    project.environment["PG_PASSWORD"] = PASSWORD
    for port, status in [(1, 2), (pg.port, 0)]:
        allowed = f'modules: ["builtin:*"], write: ["."], secrets: ["env/PG_*"], servers: ["127.0.0.1:{port}"]'
        project.write("policy.conf", f"tenant: acme, allow {{{allowed}}}")
        assert ("allow.servers" in project.run("--policy", "policy.conf", status=status).err) == bool(status)
    project.define(database_source({"url": pg.url}, table="missing"), file_sink("input"))
    assert PASSWORD not in project.run(status=2).err + (project / "report.json").read_text()


def load(project, pg, rows, status=0, **config):
    project.write("in.parquet", rows)
    project.define(source("in.parquet"), database_sink({"url": pg.url}, **{"table": "t"} | config))
    return project.run(status=status).err


@pytest.mark.parametrize("action", ["cascade", "set null"])
def test_an_overwrite_that_would_reach_another_table_is_refused(project, pg, action):
    pg.execute("""
        create table t (id bigint primary key, parent bigint references t on delete cascade);
        insert into t values (1)""")
    load(project, pg, [{"id": 1}])
    pg.execute(f"create table orders (customer bigint references t on delete {action}); insert into orders values (1)")
    assert "rows of orders" in load(project, pg, [{"id": 1}], status=2)
    load(project, pg, [{"id": 1}, {"id": 2}], load_type="merge", merge_keys=["id"])
    assert pg.execute("select customer from orders") == [(1,)]


def test_a_name_that_would_be_cut_is_refused(project, pg):
    assert "63 bytes" in load(project, pg, [{"id": 1}], status=2, table="é" * 32)
    load(project, pg, [{"id": 1}], table="x" * 63)


def test_several_sinks_make_one_new_schema(project, pg):
    project.write("in.parquet", pa.table({"n": range(30_000)}))
    sinks = [database_sink({"url": pg.url}, f"out{n}", table=f"mart.t{n}") for n in range(6)]
    project.define(source("in.parquet"), *sinks)
    project.run("--threads", 8)
    assert pg.execute("select count(*) from pg_tables where schemaname = 'mart'") == [(6,)]


def test_a_name_without_quotes_finds_its_lower_case(project, pg):
    pg.execute("create schema sales; create table sales.orders (id bigint)")
    for table in ("Sales.Orders", "SALES.Returns", 'sales."Orders"'):
        load(project, pg, [{"id": 1}], table=table, load_type="append")
    tables = "select schemaname, tablename from pg_tables where schemaname ilike 'sales'"
    assert set(pg.execute(tables)) == {("sales", "Orders"), ("sales", "Returns"), ("sales", "orders")}
    project.define(database_source({"url": pg.url}, table="SALES.ORDERS"), file_sink("input"))
    project.run()
    assert project.rows() == [{"id": 1}]


@pytest.mark.parametrize(
    ("kind", "fits", "rounded"),
    [
        ("timestamptz(3)", datetime(2024, 1, 1, 0, 0, 0, 123000, UTC), datetime(2024, 1, 1, 0, 0, 0, 123456, UTC)),
        ("time(0)[]", [time(1, 2, 3)], [time(1, 2, 3, 4)]),
        ("interval(0)", "1 second", "1.5 seconds"),
        ("money", Decimal("1.25"), Decimal("1.255")),
        ("numeric(50, 2)", Decimal("1.250"), Decimal("1.255")),
    ],
)
def test_a_value_that_its_column_would_round_is_refused(project, pg, kind, fits, rounded):
    pg.execute(f"create table t (v {kind})")
    load(project, pg, [{"v": fits}, {"v": None}])
    assert "would round" in load(project, pg, [{"v": fits}, {"v": rounded}], status=1, load_type="append")
    assert pg.execute("select count(*) from t") == [(2,)]


def test_an_address_is_read_as_the_server_shows_it(project, pg):
    query = "select '10.0.0.1'::inet a, '10.0.0.1/8'::inet b, null::inet c, '{::1,NULL}'::inet[] d"
    project.define(database_source({"url": pg.url}, query=query), file_sink("input"))
    project.run()
    assert project.rows() == [{"a": "10.0.0.1", "b": "10.0.0.1/8", "c": None, "d": ["::1", None]}]


def test_a_cursor_belongs_to_its_table_and_notices_a_new_start(project, pg):
    def follow(table, *flags, status=0):
        read = database_source({"url": pg.url}, table=table, cursor_column="id")
        project.define(read, table_sink("input", load_type="append"))
        return project.run(*flags, status=status).err

    pg.execute("create table a as select generate_series(1, 3) id; create table b as select generate_series(1, 4) id")
    follow("a")
    assert "another table or query" in follow("b", status=1)
    follow("b", "--full-refresh")
    assert len(project.table()) == 4
    pg.execute("truncate b")
    follow("b")
    pg.execute("insert into b values (1)")
    assert "new rows would be missed" in follow("b", status=1)


def test_libpqs_variables_and_password_file_count_but_not_under_a_policy(project, pg):
    def run(url, *flags, status=0, **variables):
        project.environment = variables
        project.define(database_source({"url": url}, query="select current_user::text as me"), file_sink("input"))
        return project.run(*flags, status=status).err

    database = pg.url.rsplit("/", 1)[1]
    login = {"PGPORT": str(pg.port), "PGUSER": "tester", "PGDATABASE": database}
    run("postgresql://", PGHOST="127.0.0.1", PGPASSWORD=PASSWORD, **login)
    assert project.rows() == [{"me": "tester"}]
    assert "certificate" in run(pg.url, status=2, PGSSLMODE="verify-full")
    run(pg.url, PGSSLMODE="verify-full", PGSSLROOTCERT=str(pg.certificate), PGPORT="1", PGPASSWORD="wrong")
    run(f"{pg.url}?sslmode=require", PGSSLMODE="verify-full")

    escaped = "".join(f"\\{character}" for character in PASSWORD)
    file = project.write("passwords", f"# Mine\n*:1:*:*:wrong\n127.0.0.1:*:{database}:tester:{escaped}\n")
    assert "chmod 600" in run("postgresql://127.0.0.1", status=2, PGPASSFILE=str(file), **login)
    file.chmod(0o600)
    run("postgresql://127.0.0.1", PGPASSFILE=str(file), **login)

    allow = {"modules": ["builtin:*"], "read": ["."], "write": ["."], "servers": [f"127.0.0.1:{pg.port}"]}
    project.write("policy.conf", json.dumps({"tenant": "acme", "allow": allow}))
    url = f"postgresql://tester@127.0.0.1:{pg.port}/{database}"
    assert "password" in run(url, "--policy", "policy.conf", status=2, PGPASSWORD=PASSWORD, PGPASSFILE=str(file))
