"""Makes a row of each line."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import airlock


@dataclass
class Config:
    column: str


@airlock.source(config=Config, makes=lambda config: {config.column: "string"})
def read_lines(file: BinaryIO, config: Config) -> Iterator[airlock.Row]:
    for line in io.TextIOWrapper(file, encoding="utf-8"):
        yield {config.column: line.removesuffix("\n")}
