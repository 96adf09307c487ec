"""pip, choosing packages for the interpreter in a component and not for this machine.

Left alone, pip goes back through a package's versions until one has a wheel that fits, and may end
on one that is ten years old. Here any wheel fits, so that the version is the one that the author
would get anywhere else. `requirements.py` then looks at what is in it.
"""

from __future__ import annotations

import sys
from typing import Any

from pip._internal.cli import cmdoptions
from pip._internal.cli.main import main
from pip._internal.models.wheel import Wheel
from pip._vendor.packaging import markers

VERSION = "3.14"
_MARKERS = {
    "implementation_name": "cpython",
    "implementation_version": f"{VERSION}.0",
    "os_name": "posix",
    "platform_machine": "wasm32",
    "platform_python_implementation": "CPython",
    "platform_release": "0.0.0",
    "platform_system": "wasi",
    "platform_version": "0.0.0",
    "python_full_version": f"{VERSION}.0",
    "python_version": VERSION,
    "sys_platform": "wasi",
}


def _rank(tag: Any) -> int:
    """The lowest is taken, among the wheels of one version."""
    if tag.platform.startswith("wasi") and tag.abi in ("cp" + VERSION.replace(".", ""), "abi3", "none"):
        return 0
    if tag.platform == "any":
        return 1
    return 2 if "linux" in tag.platform else 3


def _best_rank(wheel: Wheel, *_: object) -> int:
    return min(_rank(tag) for tag in wheel.file_tags)


def _is_for_python_3(wheel: Wheel, *_: object) -> bool:
    return any(tag.interpreter[2:3] == "3" for tag in wheel.file_tags)


_REPLACEMENTS: list[tuple[object, str, object]] = [
    (Wheel, "supported", _is_for_python_3),
    (Wheel, "find_most_preferred_tag", _best_rank),
    (markers, "default_environment", _MARKERS.copy),
    # Many pure packages come as source alone, which pip refuses beside `--python-version`.
    (cmdoptions, "check_dist_restriction", lambda *_, **__: None),
]

if __name__ == "__main__":
    for owner, name, replacement in _REPLACEMENTS:
        setattr(owner, name, replacement)
    sys.exit(main(["install", "--python-version", VERSION, *sys.argv[1:]]))
