"""Where the `host` program is."""

from __future__ import annotations

import os
import shutil
from importlib import metadata
from pathlib import Path

DISTRIBUTION = "airlock-host"
VARIABLE = "AIRLOCK_PROGRAM"


def find_program() -> Path:
    """The path in `AIRLOCK_PROGRAM`, or else the program that came with this package, or else `airlock` on the path.

    It never looks for `host` on the path, where that may be the DNS tool.
    """
    found = os.environ.get(VARIABLE) or _installed_program() or shutil.which("airlock")
    if found is None:
        raise FileNotFoundError(f"Airlock's program is not installed; install the wheel again, or set {VARIABLE}")
    return Path(found)


def _installed_program() -> str | None:
    """The environment's folder of programs need not be on the path, but the installer has noted where it is."""
    try:
        files = metadata.files(DISTRIBUTION) or []
    except metadata.PackageNotFoundError:
        return None
    for file in files:
        if file.name not in ("host", "host.exe"):
            continue
        # After `pip install --target`, the note is wrong, and the programs are beside the package.
        for path in (Path(file.locate()), Path(__file__).parent.parent / "bin" / file.name):
            if path.is_file():
                return os.path.normpath(path)
    return None
