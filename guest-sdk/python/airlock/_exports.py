"""The WIT's exports, around the function that `component.py` decorates."""

import functools
import io
import json
import os
import random
import sys
import traceback
from collections.abc import Callable, Iterator
from typing import Any

from componentize_py_types import Err

from . import _buffers, _config, _host, _loading, _plan, _types
from ._component import Columns, Component, Row
from ._output import Emitter, blame

__all__ = ["Lifecycle", "Listener", "Processor", "Reader"]

_ROWS_A_BATCH = 8192
_ROWS_BETWEEN_LOOKS_AT_THE_TIME = 64
_FILE_BUFFER = 1 << 18


class _State:
    component: Component
    config: tuple[Any, ...]
    reads: list[list[tuple[str, _types.Type]]] = []
    emitter: Emitter
    rows: Iterator[Row | _host.Reject]
    # Rows and rejections so far, of a source's current file.
    records: int
    file: tuple[io.BufferedWriter, ...] = ()
    # The state of `random` after the host has seeded it, until that is used or seeded again.
    unused_random: object = None


def _watch_random() -> None:
    """Seeds `random`, whose state was saved with the interpreter's. The host does not count that as a use."""
    seed = random.seed
    seed()
    _State.unused_random = random.getstate()

    @functools.wraps(seed)
    def seed_by_author(*arguments: Any, **named: Any) -> None:
        _report_random()
        _State.unused_random = None
        seed(*arguments, **named)

    random.seed = seed_by_author


def _report_random() -> None:
    if _State.unused_random is not None and random.getstate() != _State.unused_random:
        _State.unused_random = None
        # This the host sees, and warns of if there is no grant.
        os.urandom(1)


def _hint(error: BaseException) -> str | None:
    if isinstance(error, ImportError):
        return _loading.explain(error)
    if isinstance(error, _host.Reject):
        return "only a `rows` function raises Reject; a source yields it, and others call `airlock.reject`"
    if isinstance(error, KeyError) and error.args and _State.reads:
        key = error.args[0]
        if isinstance(key, str) and key in _host.schemas[0] and key not in dict(_State.reads[0]):
            return f"the input has a column {key!r}, but it is not in `reads`"
    return None


def _traceback_text(error: BaseException) -> str:
    report = traceback.TracebackException.from_exception(error)
    is_ours = ("/airlock/_", "<frozen importlib", "/python/importlib/__init__.py")
    report.stack[:] = [frame for frame in report.stack if not any(part in frame.filename for part in is_ours)]
    text = "".join(report.format())
    for folder in (_loading.PROJECT, _loading.PACKAGES):
        text = text.replace(f'File "{folder}/', 'File "')
    hint = _hint(error)
    return text if hint is None else f"{text}hint: {hint}"


def _guarded(export: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(export)
    def call(*arguments: Any) -> Any:
        try:
            return export(*arguments)
        except BaseException as error:
            # `describe` has no way to return a failure.
            if isinstance(error, _host.Error) and export.__name__ != "describe":
                failure = _host.imported("types").Failure(_host.well_formed(str(error)), bool(error.retryable))
                raise Err(failure) from None
            _flush()
            _host.imported("report").abort(_host.well_formed(_traceback_text(error)))
        finally:
            _flush()
            _report_random()

    return call


def _flush() -> None:
    sys.stdout.flush()
    sys.stderr.flush()


def _accept(text: str) -> Any:
    request = json.loads(text)
    _State.component = _loading.load().component
    hint = _State.component.options.get("config")
    _State.config = (_config.build(hint, request["config"]),) if hint else ()
    _host.schemas[:] = [{f["name"]: f["type"] for f in each["fields"]} for each in request.get("inputs") or ()]
    return request


def _config_or_none() -> Any:
    return _State.config[0] if _State.config else None


def _typed(schema: Any) -> list[tuple[str, _types.Type]]:
    return [(field["name"], _types.parse(field["type"])) for field in schema["fields"]]


def _decode(number: int, message: bytes, layout: Any) -> Columns:
    nodes = iter([(node.length, node.null_count) for node in layout.nodes])
    buffers = (message[span.offset : span.offset + span.length] for span in layout.spans)
    return {name: _buffers.decode(kind, nodes, buffers) for name, kind in _State.reads[number]}


def _each_row(batch: Columns, originals: Columns, count: int) -> None:
    function, emitter = _State.component.function, _State.emitter
    snapshot = emitter.snapshot
    made: list[Row] = []
    parents: list[int] = []
    for index in range(count):
        try:
            result = function({name: values[index] for name, values in batch.items()}, *_State.config)
            rows = [snapshot(result)] if isinstance(result, dict) else [snapshot(row) for row in result or ()]
            for row in rows:
                emitter.check_other_keys(row, originals, index)
        except _host.Reject as reason:
            _host.reject(index, str(reason))
            continue
        except BaseException:
            blame(index)
            raise
        made += rows
        parents += [index] * len(rows)
        if len(made) >= _ROWS_A_BATCH:
            emitter.rows(made, parents)
            made, parents = [], []
    emitter.rows(made, parents)


def _is_due(records: int) -> bool:
    """Asks the host after the first records, after a request, and now and then."""
    is_time = records < _ROWS_BETWEEN_LOOKS_AT_THE_TIME or records % _ROWS_BETWEEN_LOOKS_AT_THE_TIME == 0
    if not is_time and not _host.has_fetched:
        return False
    _host.has_fetched = False
    return bool(_host.imported("progress").is_due())


def _gather(rows: list[Row]) -> bool:
    """Adds a source's next rows. Tells whether there may be more."""
    for count, record in enumerate(_State.rows, 1):
        _State.records += 1
        if isinstance(record, _host.Reject):
            _host.reject(_State.records, str(record))
        else:
            rows.append(_State.emitter.snapshot(record))
        if len(rows) == _ROWS_A_BATCH or _is_due(count):
            return True
    return False


class Lifecycle:
    @_guarded
    def describe(self) -> str:
        return _loading.load().manifest

    @_guarded
    def plan(self, request: str) -> str:
        _accept(request)
        return json.dumps(_plan.plan_of(_State.component, _config_or_none()))

    @_guarded
    def open(self, text: str) -> None:
        _watch_random()
        request = _accept(text)
        component = _State.component
        _State.reads = [_typed(schema) for schema in request.get("reads") or ()]
        drops = _plan.option_of(component, "drops", _config_or_none(), ())
        _State.emitter = Emitter(_typed(request.get("makes") or {"fields": []}), drops)
        _host.sides.update({n: {name: [] for name, _ in read} for n, read in enumerate(_State.reads) if n})
        if component.kind == "sink":
            _State.file = (io.BufferedWriter(_host.Output(), _FILE_BUFFER),)
        if start := component.options.get("start"):
            start(*_State.file, *_State.config)

    @_guarded
    def finish(self) -> None:
        finish = _State.component.options.get("finish")
        last = finish(*_State.file, *_State.config) if finish else None
        if _State.file:
            _State.file[0].flush()
        elif last is not None:
            _State.emitter.columns(last)


class Processor:
    @_guarded
    def process(self, number: int, message: bytes) -> None:
        component = _State.component
        layout = _host.imported("buffers").locate()
        batch = _decode(number, message, layout)
        if number:
            for name, values in batch.items():
                _host.sides[number][name] += values
        elif component.shape == "rows":
            # A list or a dict can be changed in place, which only a second copy shows.
            has_nested = any(kind.children for _, kind in _State.reads[0])
            _each_row(batch, _decode(0, message, layout) if has_nested else batch, layout.rows)
        else:
            made = component.function(batch, *_State.file, *_State.config)
            if component.shape == "columns":
                _State.emitter.columns({} if made is None else made, layout.rows, are_aligned=True)
            elif made is not None and not _State.file:
                _State.emitter.columns(made, layout.rows)


class Reader:
    @_guarded
    def begin(self, text: str) -> None:
        file = json.loads(text)
        opened = io.BufferedReader(_host.Input(file["name"], file["size"]), _FILE_BUFFER)
        _State.rows = iter(_State.component.function(opened, *_State.config))
        _State.records = 0

    @_guarded
    def read(self) -> bool:
        rows: list[Row] = []
        try:
            has_more = _gather(rows)
        except BaseException:
            blame(len(rows))
            raise
        _State.emitter.rows(rows)
        return has_more


class Listener:
    @_guarded
    def notify(self, event: str) -> None:
        _State.component.function(json.loads(event), *_State.config)
