"""Write Airlock components in Python: decorate one function in `component.py`.

Values are plain Python: `None`, `str`, `int`, `float`, `bool`, `bytes`, `Decimal`, `date`, `time`, an aware
`datetime`, a `list` for an array, and a `dict` for a map or a struct.
"""

from ._component import Columns, Like, Row, columns, hook, rows, sink, source, table
from ._host import Error, Reject, Response, fetch, input_schema, log, reject, side_input

__all__ = [
    "Columns",
    "Error",
    "Like",
    "Reject",
    "Response",
    "Row",
    "columns",
    "fetch",
    "hook",
    "input_schema",
    "log",
    "reject",
    "rows",
    "side_input",
    "sink",
    "source",
    "table",
]
