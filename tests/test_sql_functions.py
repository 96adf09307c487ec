"""Components as functions in SQL."""

import hmac
import json

import pytest
from building import identity, puppet, script
from deltalake import DeltaTable
from project import file_sink, query, source, table_sink

MAILS = ["a@example.com", "B@example.com", None, "a@example.com"]


def masking(*arguments, key="secret://env/MASK_KEY"):
    columns = [{"name": name, "method": "hash"} for name in arguments]
    return {"module": "std:mask", "arguments": arguments, "config": {"key": key, "columns": columns}}


FUNCTIONS = {"pseudonym": masking("v"), "both": masking("x", "y")}


def digest(text):
    return text and hmac.digest(b"a long key", text.encode(), "sha256").hex()


@pytest.fixture(autouse=True)
def people(project, monkeypatch):
    monkeypatch.setenv("MASK_KEY", "a long key")
    project.write("in.parquet", [{"id": n, "mail": mail} for n, mail in enumerate(MAILS)])


def define(project, sql, functions=FUNCTIONS, **root):
    project.define(source("in.parquet"), query(sql), file_sink(), functions=functions, **root)


@pytest.mark.parametrize("dialect", ["datafusion", "spark"])
def test_in_any_clause(project, dialect):
    by_digest = sorted(range(4), key=lambda n: (digest(MAILS[n]) or "~", n))
    for sql, wanted in [
        ("SELECT Pseudonym(lower(mail)) AS v FROM input", [digest(mail and mail.lower()) for mail in MAILS]),
        ("SELECT id AS v FROM input WHERE pseudonym(mail) = pseudonym('a@example.com')", [0, 3]),
        ("SELECT count(*) AS v FROM input GROUP BY pseudonym(mail) ORDER BY v", [1, 1, 2]),
        ("SELECT id AS v FROM input ORDER BY pseudonym(mail) NULLS LAST, id", by_digest),
        ("SELECT b.id AS v FROM input a JOIN input b ON pseudonym(a.mail) = pseudonym(b.mail) AND a.id < b.id", [3]),
        ("SELECT both(mail, 'z') AS v FROM input WHERE id = 0", [{"x": digest(MAILS[0]), "y": digest("z")}]),
    ]:
        define(project, sql, sql_dialect=dialect)
        project.run()
        assert [row["v"] for row in project.rows()] == wanted, sql


def test_in_checks_and_in_the_report(project, anywhere):
    check = {"type": "expression", "sql": "mail IS NULL OR length(pseudonym(mail)) = 64"}
    step = query("SELECT id, pseudonym(mail) AS who FROM input")
    project.define(source("in.parquet", quality_checks=[check]), step, table_sink(), functions=FUNCTIONS)
    project.run(*anywhere)
    assert project.table() == [{"id": n, "who": digest(mail)} for n, mail in enumerate(MAILS)]
    for name in ("input", "step"):
        (called,) = project.report(name)["functions"]
        assert (called["name"], called["module"], called["signer"]) == ("pseudonym", "std:mask", "airlock")
        assert project.report(name)["why_local"] is None
    assert called["digest"] in str(list(DeltaTable(project / "warehouse/db/target").history()))


def test_a_query_that_groups_runs_on_a_clusters_client(project, anywhere):
    define(project, "SELECT count(DISTINCT upper(mail)) AS n FROM input", {"upper": masking("v")})
    project.run(*anywhere)
    assert project.rows() == [{"n": 2}]


def test_many_batches_on_many_threads(project):
    project.write("in.parquet", [{"mail": str(n)} for n in range(40_000)])
    define(project, "SELECT pseudonym(mail) AS v FROM input")
    project.run("--threads", 8)
    assert [row["v"] for row in project.rows()] == [digest(str(n)) for n in range(40_000)]


def test_in_host_sql(project):
    define(project, "SELECT * FROM input")
    asked = ["sql", "SELECT pseudonym('a') AS v", "--pipeline", "pipeline.conf", "--format", "csv"]
    assert project.host(*asked).out.split() == ["v", digest("a")]


@pytest.mark.parametrize(
    ("sql", "functions", "told"),
    [
        ("SELECT pseudonym(mail, id) FROM input", FUNCTIONS, "it takes (v), and is given 2"),
        ("SELECT 1 AS v", {"f": masking("v") | {"module": "builtin:sql"}}, "must be Wasm"),
        ("SELECT 1 AS v", {"f": masking("v") | {"module": "none.wasm"}}, "function `f`"),
        ("SELECT 1 AS v", {"f": masking("v") | {"module": "std:read_fixed_width"}}, "function `f`"),
        ("SELECT 1 AS v", {"my-f": masking("v")}, "cannot name a function"),
        ("SELECT 1 AS v", {"f": masking("v") | {"argumnts": []}}, "argumnts"),
        ("SELECT f(mail) FROM input", {"f": masking("v") | {"arguments": ["w"]}}, "function `f`"),
    ],
)
def test_faults_are_found_at_validation(project, sql, functions, told):
    define(project, sql, functions)
    assert told in project.host("validate", "pipeline.conf", status=2).err


def test_only_a_stateless_transformation_of_columns_is_a_function(project):
    puppet(project)
    config = script(identity("v", run="single"))
    define(project, "SELECT f(mail) FROM input", {"f": {"module": "puppet.wasm", "arguments": ["v"], "config": config}})
    assert "only a stateless transformation" in project.run(status=2).err


def test_limits_hold(project):
    puppet(project)
    config = script(identity("v"), process=[["spin"]])
    function = {"module": "puppet.wasm", "arguments": ["v"], "config": config, "limits": {"timeout": "1s"}}
    define(project, "SELECT f(mail) AS v FROM input", {"f": function})
    error = project.run(status=1).err
    assert "function `f`" in error and "timeout" in error


def test_a_policy_holds(project):
    puppet(project)
    project.host("key", "generate", "platform")
    allow = {"modules": ["builtin:*", "*.wasm"], "read": ["."], "write": ["out.parquet"]}
    project.write("policy.conf", json.dumps({"tenant": "a", "trust": {"keys": ["platform.pub"]}, "allow": allow}))
    for module, told in [("std:mask", "policy"), ("puppet.wasm", "sign")]:
        define(project, "SELECT f(mail) AS v FROM input", {"f": masking("v", key="k") | {"module": module}})
        error = project.run("--policy", "policy.conf", status=2).err
        assert "function `f`" in error and told in error
