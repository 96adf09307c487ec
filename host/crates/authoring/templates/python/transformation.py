"""Adds the length of a text column."""

from dataclasses import dataclass

import airlock


@dataclass
class Config:
    column: str


@airlock.columns(config=Config, reads=lambda config: {config.column: "string"}, makes={"length": "long"})
def measure(batch: airlock.Columns, config: Config) -> airlock.Columns:
    return {"length": [None if word is None else len(word) for word in batch[config.column]]}
