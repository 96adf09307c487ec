"""Random queries that mean the same in DuckDB, on small tables with nulls and duplicates."""

import random
from itertools import count

import pyarrow as pa

TABLES = ["t1", "t2", "t3"]
COLUMNS = ["a", "b", "c"]
COMPARISONS = ["=", "<>", "<", "<=", ">", ">="]
JOINS = ["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]
SET_OPERATIONS = ["UNION", "UNION ALL", "EXCEPT", "EXCEPT ALL", "INTERSECT", "INTERSECT ALL"]


def tables(seed):
    chance = random.Random(seed)

    def column(rows):
        values = chance.choice([[0, 1, 2, 3], [None, 0, 1, 2, 3], [None, None, 1, 2], [None, -1, 0, 1, 2, 5]])
        return pa.array([chance.choice(values) for _ in range(rows)], pa.int64())

    sizes = {name: chance.choice([0, 1, 4, 6, 7, 9, 9]) for name in TABLES}
    return {name: pa.table({each: column(rows) for each in COLUMNS}) for name, rows in sizes.items()}


class Generator:
    """Every query has the columns a, b and c, so that any can be another's table. `columns` are those in scope."""

    def __init__(self, seed):
        self.chance = random.Random(seed)
        self.aliases = count()

    def one_of(self, *makers):
        return self.chance.choice(makers)()

    def pick(self, choices):
        return self.chance.choice(choices)

    def maybe(self, text, probability=0.5):
        return text() if self.chance.random() < probability else ""

    def value(self, columns, depth=1):
        if depth == 0 or self.chance.random() < 0.65:
            return self.pick(columns) if self.chance.random() < 0.9 else str(self.pick([0, 1, 2]))
        left, right = self.value(columns, depth - 1), self.value(columns, depth - 1)
        return self.one_of(
            lambda: f"({left} {self.pick('+-*')} {right})",
            lambda: f"coalesce({left}, {right})",
            lambda: f"nullif({left}, {right})",
            lambda: f"CASE WHEN {self.condition(columns, 0)} THEN {left}{self.maybe(lambda: f' ELSE {right}')} END",
        )

    def condition(self, columns, depth, with_subqueries=False):
        if with_subqueries and self.chance.random() < 0.4:
            return self.subquery_condition(columns)
        if depth > 0 and self.chance.random() < 0.5:
            left, right = (self.condition(columns, depth - 1, with_subqueries) for _ in range(2))
            return self.pick([f"({left} AND {right})", f"({left} OR {right})", f"(NOT {left})", f"(({left}) IS NULL)"])
        left, right = self.pick(columns), self.value(columns, depth)
        negation = self.maybe(lambda: "NOT ")
        return self.one_of(
            lambda: f"{left} {self.pick(COMPARISONS)} {right}",
            lambda: f"{left} = {right}",
            lambda: f"{left} = {self.pick([1, 2])}",
            lambda: f"{left} IS {negation}NULL",
            lambda: f"{left} IS {negation}DISTINCT FROM {right}",
            lambda: f"{left} {negation}IN ({self.pick(['1, 2', '0, NULL', f'1, {right}', '0, 1, 3, 4, NULL'])})",
            lambda: f"{left} {negation}BETWEEN {right} AND 2",
        )

    def aggregate(self, columns):
        function = self.pick(["count", "sum", "min", "max"])
        argument = self.maybe(lambda: "DISTINCT ", 0.15) + self.pick(columns)
        call = "count(*)" if self.chance.random() < 0.2 else f"{function}({argument})"
        return call + self.maybe(lambda: f" FILTER (WHERE {self.condition(columns, 0)})", 0.15)

    def subquery(self, outer, is_scalar):
        """One that gives one column, and may refer to `outer`."""
        tables, own = self.joined(0) if self.chance.random() < 0.25 else self.table(0)
        if " ON " in tables:
            tables += self.maybe(lambda: f" AND {self.pick(own)} = {self.pick(outer)}", 0.15)
        is_total = is_scalar or self.chance.random() < 0.3
        # An aggregate that is tied to the outer row by anything but equality is refused, so few are.
        is_plain = self.chance.random() < (0.93 if is_total else 0.4)
        terms = [f"{self.pick(own)} {'=' if is_plain else self.pick(COMPARISONS)} {self.pick(outer)}"]
        more = [self.condition(own, 1, self.chance.random() < 0.2)]
        terms = self.pick([[], terms, terms]) + self.pick([[], [], more])
        where = f" WHERE {(' AND ' if is_plain else self.pick([' AND ', ' OR '])).join(terms)}" if terms else ""
        having = self.maybe(lambda: f" HAVING {self.aggregate(own)} {self.pick(COMPARISONS)} 1", 0.3)
        if is_scalar and self.chance.random() < 0.15:
            return f"(SELECT {self.value(own)} AS v FROM {tables} WHERE {more[0]} ORDER BY v NULLS LAST LIMIT 1)"
        if is_scalar or is_total and self.chance.random() < 0.6:
            total = self.pick(["{}", "{}", "coalesce({}, 7)", "{} + 1"]).format(self.aggregate(own))
            return f"(SELECT {total} FROM {tables}{where}{having})"
        if is_total:
            return f"(SELECT {self.aggregate(own)} FROM {tables}{where} GROUP BY {self.pick(own)}{having})"
        return f"(SELECT {self.maybe(lambda: 'DISTINCT ', 0.15)}{self.value(own)} FROM {tables}{where})"

    def subquery_condition(self, columns):
        value, negation = self.value(columns), self.maybe(lambda: "NOT ")
        return self.one_of(
            lambda: f"{value} {negation}IN {self.subquery(columns, False)}",
            lambda: f"{value} {negation}IN {self.subquery(columns, False)}",
            lambda: f"{negation}EXISTS {self.subquery(columns, False)}",
            lambda: f"{value} {self.pick(COMPARISONS)} {self.subquery(columns, True)}",
            lambda: f"{value} {self.pick(COMPARISONS)} {self.pick(['ANY', 'ALL'])} {self.subquery(columns, False)}",
        )

    def table(self, depth):
        # Names in no order, as the first of them once decided which key a join kept.
        alias = f"{self.pick('pqxy')}{next(self.aliases)}"
        table = f"({self.query(depth - 1)})" if depth > 0 and self.chance.random() < 0.35 else self.pick(TABLES)
        return f"{table} {alias}", [f"{alias}.{name}" for name in COLUMNS]

    def joined(self, depth):
        tables, columns = self.table(depth)
        for _ in range(self.pick([1, 1, 1, 2])):
            right, more = self.table(depth)
            equal = f"{self.pick(columns)} {self.pick(['=', '=', '=', '<', 'IS NOT DISTINCT FROM'])} {self.pick(more)}"
            columns = columns + more
            also = self.maybe(lambda: f" {self.pick(['AND', 'AND', 'OR'])} {self.condition(columns, 0)}", 0.4)  # noqa: B023
            tables += f" {self.pick(JOINS)} {right} ON {equal}{also}"
        return tables, columns

    def joined_by_name(self, depth):
        tables, columns = self.table(depth)
        keys = self.chance.sample(COLUMNS, self.pick([1, 1, 2, 3]))
        for _ in range(self.pick([1, 1, 2])):
            right, more = self.table(depth)
            columns = columns + more
            is_natural = len(keys) == 3
            join = self.pick(JOINS)
            tables += f" NATURAL {join} {right}" if is_natural else f" {join} {right} USING ({', '.join(keys)})"
        return tables, columns + keys * 4

    def window(self, columns):
        partition = self.maybe(lambda: f"PARTITION BY {self.pick(columns)} ")
        order = f"ORDER BY {self.pick(columns)}{self.pick(['', ' DESC'])} NULLS {self.pick(['FIRST', 'LAST'])}"
        # Only a frame of whole peer groups has one right answer.
        frames = ["RANGE BETWEEN 1 PRECEDING AND CURRENT ROW", "RANGE BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING"]
        frames += ["RANGE BETWEEN 1 FOLLOWING AND 2 FOLLOWING", "GROUPS BETWEEN 1 PRECEDING AND 1 FOLLOWING", ""]
        return self.one_of(
            lambda: f"{self.pick(['rank', 'dense_rank'])}() OVER ({partition}{order})",
            lambda: f"{self.aggregate(columns)} OVER ({partition}{order} {self.pick(frames)})",
            lambda: f"{self.aggregate(columns)} OVER ({partition})",
        )

    def item(self, columns):
        return self.one_of(
            *[lambda: self.value(columns)] * 9,
            lambda: self.window(columns),
            lambda: self.subquery(columns, True),
            lambda: f"CAST({self.condition(columns, 1, True)} AS INT)",
        )

    def select(self, depth):
        tables, columns = self.pick([self.table, self.table, self.joined, self.joined, self.joined_by_name])(depth)
        rest = f"FROM {tables}" + self.maybe(lambda: f" WHERE {self.condition(columns, 2, True)}", 0.6)
        if self.chance.random() < 0.3:
            groups = self.chance.sample([name for name in columns if "." in name], self.pick([0, 1, 1, 2]))
            items = groups + [self.aggregate(columns) for _ in range(3 - len(groups))]
            grouping = self.pick(["{}", "{}", "{}", "ROLLUP ({})", "CUBE ({})"]).format(", ".join(groups))
            rest += f" GROUP BY {grouping}" if groups else ""
            rest += self.maybe(lambda: f" HAVING {self.condition(groups + [self.aggregate(columns)], 1)}", 0.3)
        else:
            items = [self.item(columns) for _ in COLUMNS]
        listed = ", ".join(f"CAST({item} AS BIGINT) AS r{name}" for item, name in zip(items, COLUMNS, strict=True))
        inner = f"SELECT {self.maybe(lambda: 'DISTINCT ', 0.1)}{listed} {rest}"
        return f"SELECT ra AS a, rb AS b, rc AS c FROM ({inner}) r{next(self.aliases)}"

    def query(self, depth=2):
        if self.chance.random() < 0.2:
            return f"({self.select(depth - 1)}) {self.pick(SET_OPERATIONS)} ({self.select(depth - 1)})"
        order = ", ".join(f"{name}{self.pick(['', ' DESC'])} NULLS LAST" for name in COLUMNS)
        limit = f" ORDER BY {order} LIMIT {self.pick([1, 3, 5])} OFFSET {self.pick([0, 0, 1])}"
        return self.select(depth) + self.maybe(lambda: limit, 0.12)
