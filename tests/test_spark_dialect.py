"""`dialect: spark` gives the answers that were recorded from Spark 4."""

import pytest
from project import file_sink, query, source, transform
from spark_comparison import comparable, define, everyday_queries, recorded_answers, write_tables, written

SUPPORTED, MISSING = everyday_queries()
ANSWERS = recorded_answers()
ANSWERED = [sql for sql in SUPPORTED if ANSWERS[sql] != "failed"]
BATCHES = 6


@pytest.mark.parametrize("batch", range(BATCHES))
def test_everyday_queries_give_sparks_names_types_and_rows(project, batch):
    queries = ANSWERED[batch::BATCHES]
    write_tables(project.folder)
    define(project, queries)
    project.run()
    for number, sql in enumerate(queries):
        assert comparable(written(project, number), sql, True) == comparable(ANSWERS[sql], sql, True), sql


@pytest.mark.parametrize("sql", [sql for sql in SUPPORTED if ANSWERS[sql] == "failed"])
def test_what_fails_in_spark_fails(project, sql):
    write_tables(project.folder)
    define(project, [sql])
    project.run(status=(1, 2))
    assert not (project / "out/0.parquet").exists()


@pytest.mark.parametrize("sql", MISSING)
def test_what_is_missing_is_refused_at_validation(project, sql):
    write_tables(project.folder)
    define(project, [sql])
    project.host("validate", "pipeline.conf", status=2)


def test_no_name_reaches_one_of_datafusions_functions(project):
    for call in ["to_unixtime(now())", "strpos('a', 'a')", "make_array(1)", "_cast(1)", "approx_median(1)"]:
        error = project.host("sql", f"SELECT {call}", "--dialect", "spark", status=2).err
        assert "is not supported in Spark's dialect" in error and "line 1, column 8" in error


def test_the_dialect_comes_from_the_step_its_class_or_the_root(project):
    project.write("in.parquet", [{"a": 7}])
    sql = "SELECT CAST(a / 2 AS DOUBLE) AS v FROM input"
    spark_class = "pyspark_pipeline_framework.examples.batch.SqlTransform"
    for module, config, root, wanted in [
        ("builtin:sql", {}, {}, 3.0),
        ("builtin:sql", {}, {"sql_dialect": "spark"}, 3.5),
        ("builtin:sql", {"dialect": "datafusion"}, {"sql_dialect": "spark"}, 3.0),
        (spark_class, {}, {}, 3.5),
        (spark_class, {"dialect": "datafusion"}, {}, 3.0),
    ]:
        project.define(source("in.parquet"), transform(module, {"sql": sql} | config), file_sink(), **root)
        project.run()
        assert project.rows() == [{"v": wanted}]
    project.define(source("in.parquet"), transform("builtin:sql", {"sql": sql, "dialect": "hive"}), file_sink())
    assert "spark" in project.run(status=2).err


def test_the_roots_dialect_holds_in_checks_and_orders(project, anywhere):
    project.write("in.parquet", [{"k": 1, "n": 7, "s": "a1"}, {"k": 1, "n": None, "s": "b2"}])
    check = {"type": "expression", "sql": 'nvl(n, 7) / 2 = 3.5 AND s RLIKE "\\\\d"'}
    first = transform("builtin:deduplicate", {"keys": ["k"], "order_by": ["n"]})
    project.define(source("in.parquet", quality_checks=[check]), first, file_sink(), sql_dialect="spark")
    project.run(*anywhere)
    assert project.rows() == [{"k": 1, "n": None, "s": "b2"}]


def test_joins_and_groups_run_on_executors(project, anywhere):
    project.write("in.parquet", [{"n": n, "s": f"k-{n % 3}"} for n in range(9)])
    sql = "SELECT split(s, '-')[1] AS k, sum(n) / 2 AS half FROM input GROUP BY 1 ORDER BY 1"
    project.define(source("in.parquet"), query(sql), file_sink(), sql_dialect="spark")
    project.run(*anywhere)
    assert project.rows() == [{"k": "0", "half": 4.5}, {"k": "1", "half": 6.0}, {"k": "2", "half": 7.5}]
    assert project.report("step")["why_local"] is None


@pytest.mark.parametrize(
    ("sql", "told"),
    [
        ("SELECT " + "nullif(" * 20 + "1" + ", 2)" * 20, "too large"),
        ("SELECT repeat('ab', 2000000000)", "256 MiB"),
        ("SELECT sequence(1, 9000000000000000000)", "256 MiB"),
        ("SELECT CAST('x' AS INT)", "`try_cast` gives null"),
        ("SELECT 'open", "no closing quote"),
    ],
)
def test_limits_and_faults_are_told(project, sql, told):
    assert told in project.host("sql", sql, "--dialect", "spark", status=(1, 2)).err
