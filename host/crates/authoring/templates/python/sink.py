"""Writes a line for each value of a column."""

from dataclasses import dataclass
from typing import BinaryIO

import airlock


@dataclass
class Config:
    column: str


@airlock.sink(config=Config, reads=lambda config: {config.column: "string"})
def write_lines(batch: airlock.Columns, file: BinaryIO, config: Config) -> None:
    for word in batch[config.column]:
        if word is not None:
            file.write(f"{word}\n".encode())
