"""Evaluates the expression in its config for each row, and takes its plan's options from there too."""

import datetime
import json
import random
import uuid
from dataclasses import dataclass

import airlock


@dataclass
class Config:
    code: str
    options: str = "{}"


def option(name, otherwise):
    return lambda config: json.loads(config.options).get(name, otherwise)


@airlock.rows(
    config=Config,
    reads=option("reads", {"v": None}),
    makes={"made": "string"},
    drops=option("drops", []),
    order_by=option("orderBy", {}),
    single=True,
)
def evaluate(row, config):
    return eval(config.code, {"row": row, "airlock": airlock, "datetime": datetime, "random": random, "uuid": uuid})
