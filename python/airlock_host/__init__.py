"""Runs Airlock pipelines from Python.

    pipeline = airlock_host.Pipeline("pipeline.conf", env="prod")
    report = pipeline.run(date="2024-01-15")
    table = pipeline.sql("select * from shop.orders")

Each call starts the `host` program of this package, whose log goes to the logger `airlock_host`.
`airlock_host.airflow` has an operator. To write a component, use the SDK `airlock` instead.
"""

from ._errors import AirlockError, Failed, Refused
from ._pipeline import Pipeline, Run
from ._program import find_program
from ._queries import sql, sql_batches
from ._report import CheckReport, ComponentReport, Report

__all__ = [
    "AirlockError",
    "CheckReport",
    "ComponentReport",
    "Failed",
    "Pipeline",
    "Refused",
    "Report",
    "Run",
    "find_program",
    "sql",
    "sql_batches",
]
