"""The same work in other engines: `peers.py ENGINE WORK OUTPUT`. Each imports only itself.

For Polars, the variables PATTERN and LINEITEM name another pattern and another file.
"""

import hmac
import os
import sys
from typing import Any

KEY = "benchmark"
PATTERN = os.environ.get("PATTERN", "(furious|careful|quick)ly [a-z]+")
LINEITEM = os.environ.get("LINEITEM", "sf1/lineitem.parquet")
JOIN = """
    SELECT o_orderpriority, l_returnflag, count(*) AS line_count, CAST(sum(l_quantity) AS BIGINT) AS quantity,
        round(avg(l_extendedprice * (1 - l_discount)), 2) AS revenue
    FROM lineitem JOIN orders ON l_orderkey = o_orderkey WHERE l_shipdate > DATE '1995-03-15' GROUP BY 1, 2"""
ROW_WISE = f"""
    SELECT l_orderkey, l_linenumber, upper(regexp_replace(l_comment, '{PATTERN}', '***', 'g')) AS l_comment
    FROM lineitem"""


def hashed(text: str) -> str:
    return hmac.digest(KEY.encode(), text.encode(), "sha256").hex()


def with_duckdb(work: str, output: str) -> None:
    import duckdb

    if work == "hash":
        duckdb.create_function("hashed", hashed)
    redacted = f"regexp_replace(l_comment, '{PATTERN}', '***', 'g')"
    query = {
        "hash": "SELECT * REPLACE (hashed(o_comment) AS o_comment) FROM 'sf1/orders.parquet'",
        "redact": f"SELECT * REPLACE ({redacted} AS l_comment) FROM 'sf1/lineitem.parquet'",
        "row_wise": f"WITH lineitem AS (FROM 'sf1/lineitem.parquet') {ROW_WISE}",
        "join": f"WITH lineitem AS (FROM 'sf1/lineitem.csv'), orders AS (FROM 'sf1/orders.csv') {JOIN}",
    }[work]
    duckdb.execute(f"COPY ({query}) TO '{output}' (COMPRESSION snappy)")


def with_polars(work: str, output: str) -> None:
    import polars as pl

    redacted = pl.col("l_comment").str.replace_all(PATTERN, "***")
    if work == "hash":
        frame = pl.scan_parquet("sf1/orders.parquet").with_columns(pl.col("o_comment").map_elements(hashed, pl.String))
    elif work in ("redact", "redact_into_delta"):
        frame = pl.scan_parquet(LINEITEM).with_columns(redacted)
    elif work == "row_wise":
        frame = pl.scan_parquet(LINEITEM).select("l_orderkey", "l_linenumber", redacted.str.to_uppercase())
    else:
        lineitem, orders = (pl.scan_csv(f"sf1/{name}.csv", try_parse_dates=True) for name in ("lineitem", "orders"))
        shipped = lineitem.filter(pl.col("l_shipdate") > pl.date(1995, 3, 15))
        groups = shipped.join(orders, left_on="l_orderkey", right_on="o_orderkey").group_by(
            "o_orderpriority", "l_returnflag"
        )
        revenue = (pl.col("l_extendedprice") * (1 - pl.col("l_discount"))).mean().round(2)
        frame = groups.agg(line_count=pl.len(), quantity=pl.col("l_quantity").sum(), revenue=revenue)
    if work == "redact_into_delta":
        frame.sink_delta(output)
    else:
        frame.sink_parquet(output, compression="snappy")


def with_datafusion(work: str, output: str) -> None:
    from datafusion import SessionContext

    context = SessionContext()
    if work == "join":
        for name in ("lineitem", "orders"):
            context.register_csv(name, f"sf1/{name}.csv")
    else:
        context.register_parquet("lineitem", "sf1/lineitem.parquet")
    redact = f"SELECT * REPLACE (regexp_replace(l_comment, '{PATTERN}', '***', 'g') AS l_comment) FROM lineitem"
    context.sql(JOIN if work == "join" else redact).write_parquet(output, compression="snappy")


def with_pyspark(work: str, output: str) -> None:
    from pyspark.sql import SparkSession, functions

    spark: Any = SparkSession.builder.master("local[*]").config("spark.driver.bindAddress", "127.0.0.1")
    spark = spark.config("spark.driver.host", "127.0.0.1").config("spark.ui.enabled", "false").getOrCreate()
    if work == "hash":
        frame = spark.read.parquet("sf1/orders.parquet").withColumn("o_comment", functions.udf(hashed)("o_comment"))
    elif work == "redact":
        redacted = functions.regexp_replace("l_comment", PATTERN, "***")
        frame = spark.read.parquet("sf1/lineitem.parquet").withColumn("l_comment", redacted)
    else:
        for name in ("lineitem", "orders"):
            spark.read.csv(f"sf1/{name}.csv", header=True, inferSchema=True).createTempView(name)
        frame = spark.sql(JOIN)
    frame.write.parquet(output, mode="overwrite", compression="snappy")


if __name__ == "__main__":
    globals()[f"with_{sys.argv[1]}"](*sys.argv[2:])
