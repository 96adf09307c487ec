"""Ranks the rows of each team by score, from the number that a server gives plus the one in the side input."""

from collections import Counter
from dataclasses import dataclass

import airlock

seen = Counter()


@dataclass
class Config:
    url: str


@airlock.rows(
    config=Config,
    reads={"team": "long", "score": "long"},
    side_inputs=[{"bonus": "long"}],
    makes={"rank": "long"},
    keys=["team"],
    order_by={"score": "descending"},
    powers=["http"],
)
def rank(row, config):
    if row["team"] not in seen:
        seen[row["team"]] = int(airlock.fetch(config.url, "POST", {"x-a": "b"}, b"hi").body)
    seen[row["team"]] += 1
    return {"rank": seen[row["team"]] + airlock.side_input()["bonus"][0]}
