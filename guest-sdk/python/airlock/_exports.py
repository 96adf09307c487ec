"""The WIT's exports. The build imports this once, and keeps the interpreter's state."""

import functools
import importlib
import io
import json
import linecache
import os
import pkgutil
import random
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from types import ModuleType
from typing import Any

import wit_world.imports
from componentize_py_types import Err

from . import _buffers, _config, _host, _types
from ._component import Columns, Component, Like, Row, declared

__all__ = ["Lifecycle", "Listener", "Processor", "Reader", "prepare"]

_ROWS_A_BATCH = 8192
# No file can be imported at run time.
_PRELOADED = ("ast", "unicodedata", "_strptime", "encodings.ascii", "encodings.cp1252", "encodings.latin_1")
_PRELOADED_TOO = ("encodings.utf_8_sig", "encodings.utf_16", "encodings.utf_16_le", "encodings.utf_16_be")


class _State:
    component: Component
    manifest: str
    config: tuple[Any, ...]
    reads: list[list[tuple[str, _types.Type]]]
    makes: list[tuple[str, _types.Type]]
    rows: Iterator[Row]
    file: tuple[io.BufferedWriter, ...] = ()


def prepare(module: ModuleType, identity: str, kind: str) -> None:
    if len(declared) != 1:
        raise TypeError(f"component.py must decorate exactly one function, and decorates {len(declared)}")
    component = _State.component = declared[0]
    if component.kind != kind:
        raise TypeError(f"component.py has a {component.kind}, but component.conf says `kind: {kind}`")
    options = component.options
    schema = _config.schema_of(options["config"]) if "config" in options else {"type": "object", "properties": {}}
    about = {
        "kind": kind,
        "config_schema": schema,
        "powers": options.get("powers"),
        "examples": options.get("examples"),
    }
    _State.manifest = json.dumps(json.loads(identity) | about)
    for name in _PRELOADED + _PRELOADED_TOO:
        importlib.import_module(name)
    for interface in pkgutil.iter_modules(wit_world.imports.__path__):
        _host.imported(interface.name)
    # Tracebacks quote the author's lines, whose files are gone by then.
    for loaded in list(sys.modules.values()):
        path = getattr(loaded, "__file__", None) or ""
        if path.startswith(os.path.dirname(module.__file__ or "") + "/"):
            linecache.cache[path] = (0, None, linecache.getlines(path), path)


def _guarded(export: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(export)
    def call(*arguments: Any) -> Any:
        try:
            return export(*arguments)
        except _host.Error as error:
            raise Err(_host.imported("types").Failure(str(error), error.retryable)) from None
        except BaseException as error:
            report = traceback.TracebackException.from_exception(error)
            report.stack[:] = [frame for frame in report.stack if "/airlock/_" not in frame.filename]
            for frame in report.stack:
                frame.filename = frame.filename.lstrip("/0123456789")
            _host.imported("report").abort("".join(report.format()).encode(errors="replace").decode())
        finally:
            sys.stdout.flush()

    return call


def _accept(text: str) -> Any:
    request, hint = json.loads(text), _State.component.options.get("config")
    _State.config = (_config.build(hint, request["config"]),) if hint else ()
    _host.schemas[:] = [{f["name"]: f["type"] for f in each["fields"]} for each in request.get("inputs") or ()]
    return request


def _planned(option: str, default: Any) -> Any:
    value: Any = _State.component.options.get(option, default)
    return value(*_State.config or (None,)) if callable(value) else value


def _typed(schema: Any) -> list[tuple[str, _types.Type]]:
    return [(field["name"], _types.parse(field["type"])) for field in schema["fields"]]


def _emit(columns: Mapping[str, Sequence[Any]], parents: list[int], count: int = 0) -> None:
    names = [name for name, _ in _State.makes]
    if not isinstance(columns, Mapping) or set(columns) != set(names):
        raise _host.Error(f"it must return a dict of the columns {names}, and returned {columns!r:.200}")
    nodes: list[tuple[int, int]] = []
    buffers: list[bytes] = []
    count = len(columns[names[0]]) if names else count
    for name, kind in _State.makes:
        if len(columns[name]) != count:
            raise _host.Error(f"column `{name}` has {len(columns[name])} values, and `{names[0]}` has {count}")
        try:
            _buffers.encode(kind, columns[name], nodes, buffers)
        except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError) as error:
            raise _host.Error(f"column `{name}` ({kind.name}): {type(error).__name__}: {error}") from None
    host = _host.imported("buffers")
    host.emit_buffers(count, [host.Node(*node) for node in nodes], buffers, parents)


def _emit_rows(rows: list[Row], parents: list[int]) -> None:
    try:
        columns = {name: [row[name] for row in rows] for name, _ in _State.makes}
    except KeyError as error:
        raise _host.Error(f"a row that it made has no {error}; use None for a null") from None
    _emit(columns, parents, len(rows))


def _each_row(batch: Columns, count: int) -> None:
    made: list[Row] = []
    parents: list[int] = []
    for index in range(count):
        try:
            result = _State.component.function({name: values[index] for name, values in batch.items()}, *_State.config)
            rows = [result] if isinstance(result, dict) else list(result or ())
        except _host.Reject as reason:
            _host.reject(index, str(reason))
            continue
        made += rows
        parents += [index] * len(rows)
        if len(made) >= _ROWS_A_BATCH:
            _emit_rows(made, parents)
            made, parents = [], []
    _emit_rows(made, parents)


class Lifecycle:
    def describe(self) -> str:
        return _State.manifest

    @_guarded
    def plan(self, request: str) -> str:
        _accept(request)
        component, keys = _State.component, list(_planned("keys", ()))
        inputs = enumerate([_planned("reads", {}), *_planned("side_inputs", ())])
        makes, order = _planned("makes", {}).items(), _planned("order_by", {}).items()
        is_single = component.kind == "sink" or component.options.get("single")
        plan = {
            "shape": component.shape,
            "run": "keyed" if keys else "single" if is_single else "stateless",
            "reads": [{"name": name, "type": kind, "input": n} for n, read in inputs for name, kind in read.items()],
            "makes": [
                {"name": n, "like": t.column} if isinstance(t, Like) else {"name": n, "type": t} for n, t in makes
            ],
            "drops": list(_planned("drops", ())),
            "keys": keys,
            "order_by": [{"column": name, "descending": way == "descending"} for name, way in order],
        }
        return json.dumps(plan)

    @_guarded
    def open(self, text: str) -> None:
        request, component = _accept(text), _State.component
        # The generator's state was saved with the interpreter's.
        random.seed()
        _State.reads = [_typed(schema) for schema in request.get("reads") or ()]
        _State.makes = _typed(request.get("makes") or {"fields": []})
        _host.sides.update({n: {name: [] for name, _ in read} for n, read in enumerate(_State.reads) if n})
        if component.kind == "sink":
            _State.file = (io.BufferedWriter(_host.Output(), 1 << 18),)
        if start := component.options.get("start"):
            start(*_State.file, *_State.config)

    @_guarded
    def finish(self) -> None:
        finish = _State.component.options.get("finish")
        last = finish(*_State.file, *_State.config) if finish else None
        if _State.file:
            _State.file[0].flush()
        elif last is not None:
            _emit(last, [])


class Processor:
    @_guarded
    def process(self, number: int, message: bytes) -> None:
        layout, component = _host.imported("buffers").locate(), _State.component
        nodes = iter([(node.length, node.null_count) for node in layout.nodes])
        buffers = (message[span.offset : span.offset + span.length] for span in layout.spans)
        batch = {name: _buffers.decode(kind, nodes, buffers) for name, kind in _State.reads[number]}
        if number:
            for name, values in batch.items():
                _host.sides[number][name] += values
        elif component.shape == "rows":
            _each_row(batch, layout.rows)
        else:
            made = component.function(batch, *_State.file, *_State.config)
            if not _State.file and (made is not None or component.shape == "columns"):
                _emit({} if made is None else made, [], layout.rows)


class Reader:
    @_guarded
    def begin(self, text: str) -> None:
        file = json.loads(text)
        opened = io.BufferedReader(_host.Input(file["name"], file["size"]), 1 << 18)
        _State.rows = iter(_State.component.function(opened, *_State.config))

    @_guarded
    def read(self) -> bool:
        rows = list(islice(_State.rows, _ROWS_A_BATCH))
        _emit_rows(rows, [])
        return len(rows) == _ROWS_A_BATCH


class Listener:
    @_guarded
    def notify(self, event: str) -> None:
        _State.component.function(json.loads(event), *_State.config)
