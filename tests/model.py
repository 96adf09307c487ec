"""A table as a plain list of rows, and random rows and conditions for it."""

import copy
import math
import operator
import random
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pyarrow as pa

COLUMNS = {
    "id": pa.int64(),
    "sales-region": pa.string(),
    "order day": pa.date32(),
    "größe": pa.decimal128(9, 2),
    "at": pa.timestamp("us", "UTC"),
    "1st": pa.int32(),
    "x": pa.float64(),
    "note": pa.string(),
    "left": pa.int64(),
    "right": pa.int64(),
    "place": pa.struct({"lat": pa.int64(), "lon": pa.int64()}),
    "tags": pa.list_(pa.string()),
}
HISTORY = {"effective_start_date": pa.date32(), "effective_end_date": pa.date32(), "is_current": pa.bool_()}
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
VALUES = {
    "sales-region": ["München", "a b", "a/b", "100%", "x=y", "a+b", "it's", "東京", "#?"],
    "order day": [date(1969, 12, 31), date(1970, 1, 1), date(2024, 2, 28), date(2024, 2, 29), date(2024, 3, 1)],
    "größe": [Decimal(text) for text in ("0.00", "0.10", "1.25", "9999999.99")],
    "at": [EPOCH + timedelta(microseconds=count) for count in (-86_400_500_000, -1, 0, 999, 1_700_000_000_123_456)],
    "x": [math.nan, math.inf, -1.5, 0.0, 2.5],
    "note": ["", "a", "z" * 80, "z" * 80 + "😀", "ä" * 40],
    "tags": [[], ["a", None]],
}
SMALL_NUMBERS = [-(2**31), -1, 0, 7]
PARTITION_COLUMNS = ["sales-region", "order day", "größe", "at", "1st"]
SIGNS = {"=": operator.eq, "<": operator.lt, ">=": operator.ge}


@dataclass
class Condition:
    column: str
    sign: str
    # None stands for IS NULL.
    value: object

    def holds(self, row):
        own = row[self.column]
        if own is None or self.value is None:
            return own is None and self.value is None
        # SQL has NaN above every number.
        return self.sign == ">=" if own != own else SIGNS[self.sign](own, self.value)

    def sql(self):
        if self.value is None:
            return f'"{self.column}" IS NULL'
        text = "'" + str(self.value).replace("'", "''") + "'"
        kind = {Decimal: "DECIMAL(9, 2)", float: "DOUBLE", int: "BIGINT"}.get(type(self.value))
        return f'"{self.column}" {self.sign} ' + (f"CAST({text} AS {kind})" if kind else text)


def comparable(rows):
    """The rows in an order, with NaN equal to itself and the fields of a struct in any order."""

    def plain(value):
        if isinstance(value, dict):
            return sorted((name, plain(own)) for name, own in value.items())
        return value.astimezone(UTC) if isinstance(value, datetime) else value

    return sorted(repr(plain(row)) for row in rows)


class Model:
    def __init__(self, seed):
        self.chance = random.Random(seed)
        self.columns, self.partitions, self.rows = dict(COLUMNS), [], []
        self.count, self.day = 0, date(2024, 1, 1)
        # What the table was at each version that can be restored.
        self.versions = {}

    def now(self):
        return datetime.now(UTC)

    def fresh_number(self):
        self.count += 1
        return self.count

    def value(self, column):
        if self.chance.random() < 0.15:
            return None
        if column == "place":
            return {"lat": self.chance.randrange(9), "lon": self.chance.randrange(10, 19)}
        return self.chance.choice(VALUES.get(column, SMALL_NUMBERS))

    def new_rows(self, known_ids=0):
        """With distinct ids, some of which the table may have."""
        known = sorted({row["id"] for row in self.rows})
        ids = self.chance.sample(known, min(known_ids, len(known)))
        ids += [self.fresh_number() for _ in range(self.chance.randrange(1, 5))]
        values = ({name: None if name in HISTORY else self.value(name) for name in self.columns} for _ in ids)
        return [row | {"id": number} for row, number in zip(values, ids, strict=True)]

    def arrow(self, rows):
        return pa.Table.from_pylist(rows, pa.schema(self.columns))

    def condition(self, column=None):
        column = column or self.chance.choice([name for name in COLUMNS if name not in ("place", "tags")])
        value = self.chance.randrange(self.count + 1) if column == "id" else self.value(column)
        return Condition(column, self.chance.choice(list(SIGNS)), 2.5 if value != value else value)

    def add_columns(self, columns):
        self.rows = [dict.fromkeys(columns) | row for row in self.rows]
        self.columns |= columns

    def add_column(self):
        name = f"extra_{self.fresh_number()}"
        self.add_columns({name: pa.int64()})
        return name

    def delete(self, goes):
        self.rows = [row for row in self.rows if not goes(row)]

    def remember(self, version):
        self.versions[version] = copy.deepcopy((self.columns, self.partitions, self.rows))

    def restore(self, newest):
        """Becomes an earlier version, if there is one, and gives that."""
        earlier = [version for version in self.versions if version < newest]
        if not earlier:
            return None
        version = self.chance.choice(earlier)
        self.columns, self.partitions, self.rows = copy.deepcopy(self.versions[version])
        return version
