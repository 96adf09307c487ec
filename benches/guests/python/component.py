"""The hash of `std:mask`."""

import hmac
from dataclasses import dataclass

import airlock


@dataclass
class Config:
    key: str
    column: str


@airlock.columns(config=Config, reads=lambda c: {c.column: "string"}, makes=lambda c: {c.column: "string"})
def mask(batch: airlock.Columns, config: Config) -> airlock.Columns:
    key = config.key.encode()
    return {config.column: [hmac.digest(key, text.encode(), "sha256").hex() for text in batch[config.column]]}
