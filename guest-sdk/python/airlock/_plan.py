"""A decorator's options as the plan that the host reads."""

from collections.abc import Iterable, Mapping
from typing import Any

from ._component import Component, Like

_IS_DESCENDING = {"ascending": False, "asc": False, "descending": True, "desc": True}


def _wrong(option: str, wanted: str, value: object) -> TypeError:
    return TypeError(f"`{option}` must be {wanted}, not {value!r:.80}")


def _items(option: str, value: Any, wanted: str) -> list[Any]:
    # A string is iterable too, and would give its letters.
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        raise _wrong(option, wanted, value)
    return list(value)


def _names(option: str, value: Any) -> list[str]:
    names = _items(option, value, "a list of column names")
    if not all(isinstance(name, str) for name in names):
        raise _wrong(option, "a list of column names", value)
    return names


def _by_column(option: str, value: Any, wanted: str, allowed: tuple[type, ...]) -> Mapping[str, Any]:
    is_right = isinstance(value, Mapping) and all(
        isinstance(name, str) and isinstance(member, allowed) for name, member in value.items()
    )
    if not is_right:
        raise _wrong(option, f"a dict from column names to {wanted}", value)
    return dict(value)


def _reads(option: str, value: Any, number: int) -> list[dict[str, Any]]:
    columns = _by_column(option, value, 'types such as "string", or None', (str, type(None)))
    return [{"name": name, "type": kind, "input": number} for name, kind in columns.items()]


def _makes(value: Any) -> list[dict[str, str]]:
    columns = _by_column("makes", value, 'types such as "string"', (str, Like))
    return [
        {"name": name, "like": kind.column} if isinstance(kind, Like) else {"name": name, "type": kind}
        for name, kind in columns.items()
    ]


def _order(value: Any) -> list[dict[str, Any]]:
    order = []
    for column, direction in _by_column("order_by", value, '"ascending" or "descending"', (str,)).items():
        if direction.lower() not in _IS_DESCENDING:
            raise ValueError(f'`order_by` has {direction!r} for `{column}`; use "ascending" or "descending"')
        order.append({"column": column, "descending": _IS_DESCENDING[direction.lower()]})
    return order


def option_of(component: Component, name: str, config: Any, default: Any) -> Any:
    """The value of an option that may be a function of the config."""
    value: Any = component.options.get(name, default)
    return value(config) if callable(value) else value


def plan_of(component: Component, config: Any) -> dict[str, Any]:
    reads = _reads("reads", option_of(component, "reads", config, {}), 0)
    sides = _items("side_inputs", option_of(component, "side_inputs", config, ()), "a list of dicts")
    for number, side in enumerate(sides, 1):
        reads += _reads("side_inputs", side, number)
    keys = _names("keys", option_of(component, "keys", config, ()))
    is_single = component.kind == "sink" or option_of(component, "single", config, False)
    plan = {
        "shape": component.shape,
        "run": "keyed" if keys else "single" if is_single else "stateless",
        "reads": reads,
        "makes": _makes(option_of(component, "makes", config, {})),
        "drops": _names("drops", option_of(component, "drops", config, ())),
        "keys": keys,
        "order_by": _order(option_of(component, "order_by", config, {})),
    }
    batch_rows = option_of(component, "batch_rows", config, None)
    if batch_rows is None:
        return plan
    if not isinstance(batch_rows, int) or batch_rows < 1:
        raise _wrong("batch_rows", "a whole number of 1 or more", batch_rows)
    return plan | {"batch_rows": batch_rows}
