"""SQL in the default dialect is right where DataFusion alone is not. DuckDB has the right answers."""

import json
from datetime import UTC, date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from project import contract, file_sink, in_any_order, query, source, table_sink

ZONE = "America/Denver"
TABLES = {
    "plan": pa.table({"shop": [1, 2, None], "goal": [10, 20, 30]}),
    "actual": pa.table({"shop": [2, 2, 3, None], "sold": [7, 7, 8, None]}),
    "money": pa.table({"net": pa.array([Decimal("2.50"), Decimal("7.50"), Decimal("1.19")], pa.decimal128(10, 2))}),
    "odd": pa.table(
        {
            "k": [1, 1, 1],
            "v": [1.0, float("nan"), 2.0],
            "s": pa.array([{"n": 1}, None, None], pa.struct([pa.field("n", pa.int64(), nullable=False)])),
        }
    ),
    "seen": pa.table(
        {
            "moment": [datetime(2024, 7, 1, 3, 30, tzinfo=UTC), datetime(2024, 3, 9, 20, tzinfo=UTC)],
            "day": [date(2024, 7, 1), date(9999, 12, 31)],
            "local": ["2024-06-30 21:30:00", "2024-03-09 20:00:00+00:00"],
        }
    ),
}
AS_IN_DUCKDB = [
    "SELECT * FROM plan LEFT JOIN actual USING (shop)",
    "SELECT * FROM actual RIGHT JOIN plan USING (shop)",
    "SELECT * FROM plan NATURAL FULL JOIN actual",
    "SELECT * EXCLUDE (goal) FROM plan FULL JOIN (SELECT * FROM actual) USING (shop) ORDER BY shop",
    "SELECT shop, count(sold) AS n FROM plan FULL JOIN actual USING (shop) WHERE shop <> 2 GROUP BY shop",
    "WITH a AS (SELECT * FROM actual) SELECT shop, a.shop AS own FROM plan LEFT JOIN a USING (shop)",
    "SELECT goal FROM plan WHERE shop NOT IN (SELECT shop FROM actual) OR goal = 20",
    "SELECT goal FROM plan WHERE shop NOT IN (SELECT shop FROM actual WHERE sold * 2 > goal)",
    "SELECT goal, shop IN (SELECT shop FROM actual) AS found FROM plan",
    "SELECT goal FROM plan WHERE EXISTS (SELECT count(*) FROM actual WHERE actual.shop = plan.shop)",
    "SELECT goal FROM plan WHERE 0 IN (SELECT count(*) FROM actual WHERE actual.shop = plan.shop)",
    "SELECT goal FROM plan o WHERE 1 IN (SELECT p.shop FROM plan p, actual a WHERE a.shop = o.shop)",
    "SELECT goal FROM plan o WHERE EXISTS (SELECT 1 FROM plan p, actual a WHERE p.shop = o.shop AND a.shop > o.shop)",
    "SELECT goal FROM plan o WHERE 1 IN (SELECT p.shop FROM plan p JOIN actual a ON a.shop = o.shop)",
    "SELECT goal FROM plan WHERE 7 IN (SELECT sold AS shop FROM actual WHERE actual.shop = plan.shop)",
    "SELECT (SELECT 1 FROM plan WHERE goal < 0) IS NULL AS a, (SELECT count(*) FROM plan HAVING count(*) > 9) AS b",
    "SELECT 1 AS v UNION ALL SELECT (SELECT 1 FROM plan WHERE goal < 0)",
    "SELECT (SELECT max(sold) FROM actual WHERE actual.shop = plan.shop HAVING count(*) <> 2) AS v FROM plan",
    "SELECT count(*) AS n FROM plan HAVING count(*) >= 0 AND NULL",
    "SELECT count(*) AS n FROM plan GROUP BY ROLLUP (shop) HAVING (SELECT max(sold) FROM actual) > 99",
    "SELECT shop, sold FROM actual WHERE shop = 2 GROUP BY ROLLUP (shop, sold) ORDER BY shop DESC NULLS FIRST LIMIT 1",
    "SELECT shop, p.goal FROM plan p JOIN actual USING (shop) JOIN plan q USING (shop)",
    """SELECT g.goal AS a, p.goal AS b FROM plan p
       RIGHT JOIN (SELECT 0 AS goal, min(shop) AS shop FROM plan GROUP BY goal) g ON p.shop = g.shop
       WHERE g.shop BETWEEN nullif(p.goal, 1) AND 2""",
    """SELECT goal, count(*) OVER (PARTITION BY flag) AS n
       FROM plan LEFT JOIN (SELECT 1 AS flag, shop FROM plan WHERE goal = 20) USING (shop)""",
    """SELECT goal, rank() OVER (ORDER BY sold NULLS FIRST) AS n
       FROM plan LEFT JOIN actual ON actual.shop = plan.shop AND sold = 7""",
    "SELECT goal FROM plan WHERE 2 IN (SELECT a.shop FROM actual a WHERE a.shop = plan.shop AND a.shop = 2)",
    "SELECT goal, sold FROM plan JOIN (SELECT * FROM actual WHERE sold = 7) ON 7 = sold",
    "SELECT goal, sold FROM plan JOIN (SELECT * FROM actual WHERE sold >= 7) ON 7 < sold",
    "SELECT goal FROM (SELECT * FROM plan WHERE shop IN (goal - 9, 5, 6, 7)) WHERE shop IN (1, 2, 3, 4)",
    "SELECT shop NOT IN (1, shop) AND shop IN (2, NULL) AS a, shop IN (1, 3) AND shop IN (2, 4) AS b FROM plan",
    "SELECT goal FROM plan WHERE shop NOT IN (1, 3) OR NOT (shop = 2 OR shop = 4)",
    "SELECT shop FROM actual EXCEPT ALL SELECT shop FROM plan",
    "SELECT shop FROM actual INTERSECT ALL SELECT shop FROM plan",
    "SELECT goal FROM plan WHERE shop IS DISTINCT FROM 1 AND goal > 20",
    "SELECT k, max(v)::TEXT ILIKE 'nan' AS a, min(v) AS b FROM odd GROUP BY k",
    "SELECT s.n AS v FROM odd",
    "SELECT CAST(round(net * 1.19, 2) AS DECIMAL(10, 2)) AS v FROM money",
    "SELECT CAST(round(net * (1 + 0.19), 2) AS DECIMAL(10, 2)) AS v FROM money",
    "SELECT CAST(round(net * CASE WHEN net > 2 THEN 1.19 ELSE 1.07 END, 2) AS DECIMAL(10, 2)) AS v FROM money",
    "SELECT CAST(round(sum(coalesce(net, 0.0) * -0.5), 2) AS DECIMAL(10, 2)) AS v FROM money",
    "SELECT CAST(round(net * r, 2) AS DECIMAL(10, 2)) AS v FROM money, (VALUES (1.19), (1), (NULL)) rates(r)",
    "WITH vat AS (SELECT 1 + 0.19 AS r) SELECT round(net * (SELECT r FROM vat), 2)::DECIMAL(10, 2) AS v FROM money",
    "SELECT round(v * 1.19, 2)::DECIMAL(10, 2) AS v FROM (SELECT net AS v FROM money UNION ALL SELECT 0.5)",
    "SELECT net * v AS v FROM money, (SELECT v FROM odd WHERE v = 1 UNION ALL SELECT 0.5)",
    "SELECT net FROM money WHERE net BETWEEN 1.2 - 0.01 AND 2.5",
    "SELECT CAST(12345678901234567.89 AS DECIMAL(20, 2)) AS v",
    "SELECT moment >= '2024-07-01 00:00:00' AS a, moment >= TIMESTAMP '2024-06-30 21:30:00' AS b FROM seen",
    "SELECT moment >= day AS a, moment < DATE '2024-07-01' AS b, moment IN ('2024-06-30 21:30:00') AS c FROM seen",
    "SELECT CAST(moment AS DATE) AS a, extract(hour FROM moment) AS b, date_trunc('day', moment) AS c FROM seen",
    "SELECT moment + INTERVAL '1 day' AS a, CAST(local AS TIMESTAMPTZ) AS c FROM seen",
    "SELECT extract(hour FROM moment AT TIME ZONE 'UTC') AS a, extract(hour FROM moment::TIMESTAMP) AS b FROM seen",
    "SELECT day > now() AS a, moment < TIMESTAMP '9999-12-31 00:00:00' AS b, moment < '9999-12-31' AS c FROM seen",
    "SELECT coalesce(moment, DATE '9999-12-31') AS v FROM seen",
    "SELECT moment AS v FROM seen UNION ALL SELECT day FROM seen",
    "SELECT moment IN (SELECT day FROM seen) AS v FROM seen",
    "SELECT to_timestamp(1704110400) AS a, to_timestamp(shop) AS b, to_timestamp(shop * 0.5) AS c FROM plan",
    "SELECT shop, count(*) AS n FROM plan WHERE goal < 0 GROUP BY ROLLUP (shop)",
]


def define(project, *queries, **root):
    for name, table in TABLES.items():
        project.write(f"{name}.parquet", table)
    steps = [query(sql, f"q{n}", on=[]) for n, sql in enumerate(queries)]
    sinks = [file_sink(f"q{n}", f"out/{n}.parquet", f"save{n}") for n in range(len(queries))]
    project.define(*(source(f"{name}.parquet", name) for name in TABLES), *steps, *sinks, **root)


def in_utc(rows):
    return [{key: v.astimezone(UTC) if isinstance(v, datetime) else v for key, v in row.items()} for row in rows]


def test_queries_give_duckdbs_rows(project, anywhere):
    define(project, *AS_IN_DUCKDB, timezone=ZONE)
    project.run(*anywhere)
    duck = duckdb.connect()
    duck.execute(f"SET TimeZone = '{ZONE}'")
    for name, table in TABLES.items():
        duck.from_arrow(table).create(name)
    for number, sql in enumerate(AS_IN_DUCKDB):
        wanted = pa.table(duck.sql(sql)).to_pylist()
        assert in_any_order(in_utc(project.rows(f"out/{number}.parquet"))) == in_any_order(in_utc(wanted)), sql


@pytest.mark.parametrize(("short", "long"), [("WITH ROLLUP", "ROLLUP"), ("WITH CUBE", "CUBE")])
def test_group_modifiers(project, short, long):
    start = "SELECT shop, sold, count(*) AS n FROM actual GROUP BY"
    define(project, f"{start} shop, sold {short}")
    project.run()
    wanted = duckdb.from_arrow(TABLES["actual"]).query("actual", f"{start} {long} (shop, sold)")
    assert in_any_order(project.rows("out/0.parquet")) == in_any_order(pa.table(wanted).to_pylist())


def test_a_date_in_a_quantified_subquery_is_the_zones_midnight(project):
    # DuckDB takes it for midnight in UTC here, unlike in its other comparisons. One moment lies between the two.
    define(project, "SELECT moment < ALL (SELECT day FROM seen) AS v FROM seen", timezone=ZONE)
    project.run()
    assert project.rows("out/0.parquet") == [{"v": True}, {"v": True}]


def test_a_filter_on_a_random_key_sees_the_key_that_was_grouped_by(project):
    define(project, "SELECT k FROM (SELECT random() < 0.5 AS k FROM range(1000) GROUP BY random() < 0.5) WHERE k")
    project.run()
    assert project.rows("out/0.parquet") == [{"k": True}]


def test_a_count_from_the_epoch_is_the_same_instant_in_any_zone(project, anywhere):
    seconds = "(SELECT to_unixtime(moment) AS n FROM seen)"
    instants = ["from_unixtime(n)", "to_timestamp_seconds(n)", "to_timestamp_millis(n * 1000)", "n::TIMESTAMP"]
    queries = [f"SELECT {instant}::TIMESTAMPTZ AS v FROM {seconds}" for instant in instants]
    queries.append("SELECT to_timestamp(to_unixtime(moment::TIMESTAMP)) AS v FROM seen")
    define(project, *queries, timezone=ZONE)
    project.run(*anywhere)
    for number, sql in enumerate(queries):
        assert [row["v"] for row in project.rows(f"out/{number}.parquet")] == TABLES["seen"]["moment"].to_pylist(), sql


def test_bins_of_days_start_at_the_zones_midnight(project):
    define(
        project,
        "SELECT date_bin(INTERVAL '1 day', moment) AS a, date_bin('1 month', moment) AS b FROM seen",
        timezone=ZONE,
    )
    project.run()
    zone = ZoneInfo(ZONE)
    assert project.rows("out/0.parquet") == [
        {"a": datetime(2024, 6, 30, tzinfo=zone), "b": datetime(2024, 6, 1, tzinfo=zone)},
        {"a": datetime(2024, 3, 9, tzinfo=zone), "b": datetime(2024, 3, 1, tzinfo=zone)},
    ]


def test_a_quotient_with_a_literal_is_exact_and_as_fine_as_a_double(project):
    define(project, "SELECT round(net / 0.4, 2) AS cents, net / 3.0 AS third FROM money WHERE net = 1.19")
    project.run()
    (row,) = project.rows("out/0.parquet")
    assert row["cents"] == Decimal("2.98")
    assert float(row["third"]) == pytest.approx(1.19 / 3, rel=1e-15)


def test_what_expected_a_double_still_takes_the_result(project):
    project.write("in.parquet", [{"v": 0.5}])
    project.define(source("in.parquet"), table_sink("input", load_type="append"))
    project.run()

    project.write("in.parquet", TABLES["money"].slice(0, 1))
    total = query("SELECT sum(v) AS v FROM step", "total", ["step"], output_schema=contract(v="double"))
    sinks = [table_sink(load_type="append"), file_sink("total", name="file"), file_sink(path="plain.parquet", name="b")]
    project.define(source("in.parquet"), query("SELECT net * 1.5 AS v FROM input"), total, *sinks)
    project.run()
    assert project.table() == [{"v": 0.5}, {"v": 3.75}]
    assert project.rows() == [{"v": 3.75}]
    assert not pq.read_schema(project / "plain.parquet").field("v").metadata

    project.define(source("in.parquet"), query("SELECT net AS v FROM input", output_schema=contract(v="double")))
    assert "another type" in project.run(status=2).err


BIG = "(VALUES (9223372036854775807), (1), (1)) t(v)"
WIDE = "(SELECT CAST('90000000000000000000' AS DECIMAL(38, 18)) AS v FROM range(2))"


@pytest.mark.parametrize(
    "sql",
    [
        f"SELECT v + 1 FROM {BIG}",
        f"SELECT -v - 2 FROM {BIG}",
        f"SELECT -(-v - 1) FROM {BIG}",
        "SELECT 9223372036854775807 * 2",
        "SELECT CAST(2147483647 AS INT) + CAST(1 AS INT)",
        f"SELECT sum(v) FROM {BIG}",
        f"SELECT sum(DISTINCT v), count(*) FROM {BIG}",
        f"SELECT v > 0, sum(v) FROM {BIG} GROUP BY 1",
        f"SELECT sum(v) OVER (ORDER BY v ROWS 1 PRECEDING) FROM {BIG}",
        f"SELECT sum(v) FROM {WIDE}",
        f"SELECT v + v / 4 FROM {WIDE}",
    ],
)
def test_overflow_is_an_error(project, sql):
    assert "overflow" in project.host("sql", sql, status=(1, 2)).err.lower()


def test_a_sum_may_pass_the_limit_on_its_way(project):
    sql = "SELECT sum(v) AS v FROM (VALUES (9223372036854775807), (5), (-6)) t(v)"
    assert json.loads(project.host("sql", sql, "--format", "json").out) == {"v": 2**63 - 2}


def test_checks_are_guarded_too(project):
    project.write("in.parquet", TABLES["seen"].append_column("net", TABLES["money"]["net"][:2]))
    holds = "CAST(moment AS DATE) <> '2024-07-01' AND round(net * 1.19, 2) IN (2.98, 8.93)"
    checked = source("in.parquet", quality_checks=[{"type": "expression", "sql": holds}])
    project.define(checked, file_sink("input"), timezone=ZONE)
    project.run()
    assert project.report("input")["checks"][0]["passed"]


def test_date_patterns(project):
    define(
        project, "SELECT date_format(moment, 'dd.MM. HH') AS a, to_char(moment, '%d %H') AS b FROM seen", timezone=ZONE
    )
    project.run()
    assert project.rows("out/0.parquet") == [{"a": "30.06. 21", "b": "30 21"}, {"a": "09.03. 13", "b": "09 13"}]
    define(project, "SELECT to_char(day, 'YYYY-MM-DD') AS v FROM seen")
    assert "not a strftime pattern" in project.run(status=2).err
    define(project, "SELECT to_char(moment, local) AS v FROM seen")
    assert "not a strftime pattern" in project.run(status=1).err


@pytest.mark.parametrize(
    ("sql", "told", "place"),
    [
        ("SELECT shop,\n  gaol FROM plan", "did you mean `goal`", (2, 3)),
        ("SELECT shop FROM plan\nWHERE lenght(goal) > 1", "lenght", (2, 7)),
        ("SELECT shop FROM plan WHERE goal >", "the SQL is not valid", (1, 35)),
        ("SELECT shop, sqrt(goal, 2) FROM plan", "sqrt", (1, 14)),
        ("SELECT local RLIKE 'a' FROM seen", "dialect: spark", (1, 8)),
        ("SELECT * FROM plan TABLESAMPLE (10 PERCENT)", "TABLESAMPLE", (1, 15)),
        ("SELECT abs(goal) FILTER (WHERE shop = 1) FROM plan", "does not take FILTER", (1, 8)),
        ("SELECT * FROM plan LEFT JOIN actual USING (sold)", "left side of this join has no column", (1, 30)),
    ],
)
def test_an_error_shows_its_place(project, sql, told, place):
    define(project, sql)
    error = project.run(status=2).err
    assert told in error and "line {}, column {} of the SQL".format(*place) in error
    assert "quote_style" not in error and "Span(" not in error


@pytest.mark.parametrize(
    "subquery",
    [
        "SELECT rank() OVER (ORDER BY sold) FROM actual WHERE actual.shop = plan.shop",
        "SELECT p.shop FROM plan p LEFT JOIN actual a ON a.shop = plan.shop",
    ],
)
def test_a_subquery_that_would_be_joined_wrongly_is_refused(project, subquery):
    define(project, f"SELECT goal FROM plan WHERE 1 IN ({subquery})")
    assert "write it as a join" in project.run(status=2).err
