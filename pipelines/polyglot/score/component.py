"""Scores a request as Apdex does: satisfied, tolerating or frustrated."""

from dataclasses import dataclass
from datetime import timedelta

import airlock


@dataclass
class Config:
    slow: timedelta


@airlock.rows(config=Config, reads={"outcome": "string", "millis": "integer"}, makes={"score": "double"})
def score(row: airlock.Row, config: Config) -> airlock.Row:
    took = timedelta(milliseconds=row["millis"])
    if row["outcome"] == "failed" or took > 4 * config.slow:
        return {"score": 0.0}
    return {"score": 1.0 if took <= config.slow else 0.5}
