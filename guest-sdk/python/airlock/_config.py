"""A dataclass as a config: its JSON Schema, and an instance from the host's JSON."""

import dataclasses
from datetime import timedelta
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

_PLAIN: dict[Any, dict[str, Any]] = {
    str: {"type": "string"},
    int: {"type": "integer"},
    float: {"type": "number"},
    bool: {"type": "boolean"},
    list: {"type": "array"},
    dict: {"type": "object"},
    timedelta: {"type": "integer", "format": "duration"},
    Any: {},
}


def _options(hint: Any) -> list[Any]:
    is_union = get_origin(hint) in (Union, UnionType)
    return [option for option in get_args(hint) if option is not NoneType] if is_union else []


def schema_of(hint: Any) -> dict[str, Any]:
    origin, arguments = get_origin(hint), get_args(hint)
    if dataclasses.is_dataclass(hint):
        hints, fields = get_type_hints(hint), [field for field in dataclasses.fields(hint) if field.init]
        return {
            "type": "object",
            "properties": {field.name: schema_of(hints[field.name]) for field in fields},
            "required": [field.name for field in fields if field.default is field.default_factory],
        }
    if options := _options(hint):
        return schema_of(options[0]) if len(options) == 1 else {"anyOf": [schema_of(option) for option in options]}
    if origin is Literal:
        return {"enum": list(arguments)}
    if origin is list:
        return {"type": "array", "items": schema_of(arguments[0])}
    if origin is dict:
        return {"type": "object", "additionalProperties": schema_of(arguments[1])}
    if hint not in _PLAIN:
        raise TypeError(f"a config cannot hold {hint}; use str, int, float, bool, timedelta, list, dict or a dataclass")
    return _PLAIN[hint]


def build(hint: Any, value: Any) -> Any:
    """The host has checked `value` against the schema."""
    origin, arguments, options = get_origin(hint), get_args(hint), _options(hint)
    if value is None:
        return None
    if len(options) == 1:
        return build(options[0], value)
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        hints = get_type_hints(hint)
        return hint(**{name: build(hints[name], member) for name, member in value.items()})
    if origin is list:
        return [build(arguments[0], item) for item in value]
    if origin is dict:
        return {name: build(arguments[1], member) for name, member in value.items()}
    return timedelta(milliseconds=value) if hint is timedelta else value
