"""Rows from the program, as Arrow."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, Literal

from ._flags import StrPath, flag
from ._process import Process

if TYPE_CHECKING:
    import pyarrow

Dialect = Literal["datafusion", "spark"]


def sql(
    query: str,
    warehouse: StrPath = "warehouse",
    *,
    dialect: Dialect | None = None,
    memory: int | str | None = None,
    policy: StrPath | None = None,
) -> pyarrow.Table:
    """The result of `query` on the tables in `warehouse`, a folder or a URL."""
    with sql_batches(query, warehouse, dialect=dialect, memory=memory, policy=policy) as batches:
        return batches.read_all()


def sql_batches(
    query: str,
    warehouse: StrPath = "warehouse",
    *,
    dialect: Dialect | None = None,
    memory: int | str | None = None,
    policy: StrPath | None = None,
) -> AbstractContextManager[pyarrow.RecordBatchReader]:
    """Like `sql`, as a stream for a result that does not fit in memory. Leaving the `with` block stops the query."""
    flags = flag("warehouse", warehouse) + flag("dialect", dialect) + flag("memory", memory) + flag("policy", policy)
    return read_batches("sql", flags, [query])


@contextmanager
def read_batches(
    command: str, flags: Sequence[str], operands: Sequence[str], variables: Mapping[str, str] | None = None
) -> Iterator[pyarrow.RecordBatchReader]:
    arrow = _import_pyarrow()
    process = Process([command, "--format=arrow", *flags, "--", *operands], variables, has_output=True)
    try:
        with _blaming(process):
            stream = arrow.ipc.open_stream(process.output)
        yield arrow.RecordBatchReader.from_batches(stream.schema, _until_success(stream, process))
    finally:
        process.stop()
        process.output.close()


def _until_success(stream: pyarrow.RecordBatchReader, process: Process) -> Iterator[pyarrow.RecordBatch]:
    """Arrow takes a stream that ends between two batches for a whole one. Only the exit status tells that it is."""
    with _blaming(process):
        yield from stream
    process.check()


@contextmanager
def _blaming(process: Process) -> Iterator[None]:
    """If the stream breaks off, the program's own error says why."""
    try:
        yield
    except (OSError, ValueError):
        # A program that is still writing ends once its reader has gone.
        process.output.close()
        process.wait()
        error = process.error()
        if error is None:
            raise
        raise error from None


def _import_pyarrow() -> ModuleType:
    try:
        import pyarrow.ipc
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("rows come as Arrow, which needs `pip install pyarrow`", name="pyarrow") from error
    module: ModuleType = pyarrow
    return module
