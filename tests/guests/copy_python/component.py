"""The conformance component: `copies` of each row, the price a cent higher and the time a microsecond later."""

from dataclasses import dataclass
from datetime import timedelta
from decimal import Context, Decimal

import airlock


@dataclass
class Config:
    columns: list[str]


def reads(config):
    return {"copies": "long", "price": "decimal(38,2)", "at": "timestamp"} | dict.fromkeys(config.columns)


def makes(config):
    return {"dearer": "decimal(38,2)", "later": "timestamp"} | {f"new_{n}": airlock.Like(n) for n in config.columns}


@airlock.rows(config=Config, reads=reads, makes=makes)
def copy(row, config):
    copies = 1 if row["copies"] is None else row["copies"]
    if copies < 0:
        raise airlock.Reject("fewer than none")
    if copies == 13:
        raise ValueError("unlucky")
    if copies == 14:
        raise airlock.Error("too many")
    dearer = None if row["price"] is None else Context(prec=38).add(row["price"], Decimal("0.01"))
    later = row["at"] and row["at"] + timedelta(microseconds=1)
    return [{"dearer": dearer, "later": later} | {f"new_{name}": row[name] for name in config.columns}] * copies
