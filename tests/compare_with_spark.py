"""What scripts/compare-spark runs, once PySpark is installed."""

import argparse
import json
import logging
import os
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

from project import Project
from pyspark.sql import SparkSession
from spark_comparison import FOLDER, TABLES, ZONE, answer_of, everyday_queries, on_airlock, verdict, write_tables

# Their answers depend on the time, on chance or on the installation.
UNSTEADY = re.compile(
    r"\b(rand|randn|random|uuid|shuffle|now|curdate|localtimestamp|current_(date|timestamp|user)|session_user|user"
    r"|version|aes_encrypt|java_method|(try_)?reflect)\b(\(|$)|unix_timestamp\(\)",
    re.IGNORECASE,
)


def start_spark(folder):
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.log.level": "OFF",
        "spark.sql.session.timeZone": ZONE,
        "spark.sql.shuffle.partitions": "1",
        "spark.sql.warehouse.dir": str(folder / "spark-warehouse"),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    spark = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    # A query that fails is an answer, not news.
    logging.disable(logging.ERROR)
    for name in TABLES:
        spark.read.parquet(str(folder / f"{name}.parquet")).createOrReplaceTempView(name)
    return spark


def examples(spark):
    """The queries in the help of each function."""
    found = {}
    for (name,) in spark.sql("SHOW FUNCTIONS").collect():
        help_text = "\n".join(row[0] for row in spark.sql(f"DESCRIBE FUNCTION EXTENDED `{name}`").collect())
        found |= dict.fromkeys(re.findall(r"^\s*> (SELECT.*?); *$", help_text, re.MULTILINE | re.DOTALL | re.I))
    return [sql for sql in found if not UNSTEADY.search(sql)]


def on_spark(spark, sql):
    try:
        frame = spark.sql(sql)
        return answer_of(frame.toArrow())
    except Exception:
        pass
    try:
        spark.sql(sql).write.format("noop").mode("overwrite").save()
    except Exception:
        return "failed"
    return "unreadable"


def compare(title, answers, project, with_names, shows_refused):
    """Prints each difference and the counts, and gives those."""
    counts = Counter()
    for sql, sparks in answers.items():
        ours = on_airlock(project, sql)
        outcome = verdict(sql, sparks, ours, with_names)
        # That both fail is no answer to an example.
        if outcome != "right" or sparks != "failed" or with_names:
            counts[outcome] += 1
        if outcome == "different":
            print(f"different: {sql}\n  Spark:   {sparks}\n  Airlock: {ours}")
        elif outcome == "refused" and shows_refused:
            print(f"refused: {sql}")
    share = counts["right"] / counts.total()
    print(f"{title}: {counts['right']} of {counts.total()} right ({share:.0%}),", end=" ")
    print(f"{counts['refused']} refused, {counts['different']} different")
    return counts


def main():
    parser = argparse.ArgumentParser(prog="scripts/compare-spark")
    parser.add_argument("--record", action="store_true", help="only write Spark's answers for the tests")
    parser.add_argument("--refused", action="store_true", help="list the refused queries too")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        project = Project(Path(scratch))
        write_tables(project.folder)
        spark = start_spark(project.folder)
        everyday = {sql: on_spark(spark, sql) for part in everyday_queries() for sql in part}
        if arguments.record:
            lines = (json.dumps({"query": sql, "answer": answer}) + "\n" for sql, answer in everyday.items())
            (FOLDER / "answers.jsonl").write_text("".join(lines))
            return 0
        from_help = {sql: on_spark(spark, sql) for sql in examples(spark)}
        print(f"Spark {spark.version}")
        spark.stop()
        counts = compare("examples", from_help, project, False, arguments.refused)
        counts += compare("everyday queries", everyday, project, True, arguments.refused)
    return 1 if counts["different"] else 0


if __name__ == "__main__":
    sys.exit(main())
