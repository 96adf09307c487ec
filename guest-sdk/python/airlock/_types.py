"""Contract types, read from their text."""

import re
from dataclasses import dataclass

_TOKEN = re.compile(r"`(?:[^`]|``)*`|[<>(),:]|[^<>(),:`]+")
_PLAIN = {"string", "binary", "integer", "long", "float", "double", "boolean", "date", "time", "timestamp"}


@dataclass(frozen=True)
class Type:
    """A map has one child, the struct of its key and value."""

    name: str
    children: tuple[tuple[str, "Type"], ...] = ()
    scale: int = 0


def parse(text: str) -> Type:
    """Reads a type as the host writes it, such as `array<decimal(9,2)>`."""
    tokens = [token.strip() for token in reversed(_TOKEN.findall(text)) if token.strip()]

    def field() -> tuple[str, Type]:
        name, _colon = tokens.pop(), tokens.pop()
        return (name[1:-1].replace("``", "`") if name.startswith("`") else name), read()

    def read() -> Type:
        name = tokens.pop()
        if name in _PLAIN:
            return Type(name)
        if name not in ("decimal", "array", "map", "struct"):
            raise TypeError(f"{text} is not a contract type; cast the column to one")
        parts: list[tuple[str, Type]] = []
        if name == "decimal":
            return Type(name, scale=int([tokens.pop() for _ in "(p,s)"][3]))
        while tokens.pop() != ">":
            if tokens[-1] != ">":
                parts.append(field() if name == "struct" else (("key", "value")[len(parts)], read()))
        return Type(name, (("entries", Type("struct", tuple(parts))),) if name == "map" else tuple(parts))

    return read()
