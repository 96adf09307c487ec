"""Work that only the component's own interpreter can do. It runs while componentize-py imports the entry module."""

import importlib
import json
import marshal
import sys
import warnings
from importlib import util
from pathlib import Path

from airlock._loading import NativeModules

_LIBRARY = Path("/python")
_PACKAGES = Path("/0")
# The flags of bytecode that is never compared with its source (PEP 552): carried files have no times.
_UNCHECKED = (1).to_bytes(4, "little")
_UNUSABLE = {"__pycache__", "ensurepip", "idlelib", "site-packages", "test", "tkinter", "turtledemo", "venv"}


def _compile(source: Path, target: Path) -> None:
    """py_compile gives up when a write is short, as it is here for a large file."""
    text = source.read_bytes()
    code = compile(text, str(source), "exec", dont_inherit=True)
    target.parent.mkdir(exist_ok=True)
    target.write_bytes(util.MAGIC_NUMBER + _UNCHECKED + util.source_hash(text) + marshal.dumps(code))


def copy_library() -> None:
    """Writes the standard library, as bytecode, where the packages would be."""
    for source in _LIBRARY.rglob("*"):
        relative = source.relative_to(_LIBRARY)
        if _UNUSABLE.intersection(relative.parts) or not source.is_file() or source.suffix in (".a", ".o", ".so"):
            continue
        target = _PACKAGES / "python" / relative
        target.parent.mkdir(parents=True, exist_ok=True)
        if source.suffix == ".py":
            _compile(source, target.with_suffix(".pyc"))
        else:
            target.write_bytes(source.read_bytes())


def try_packages(modules: list[str], native_modules: dict[str, str]) -> None:
    """Compiles the packages, imports `modules`, and writes what happened to `trials.json` beside them."""
    warnings.simplefilter("ignore")
    for source in list(_PACKAGES.rglob("*.py")):
        try:
            _compile(source, Path(util.cache_from_source(str(source))))
        except (SyntaxError, ValueError):
            # A template, or a file for Python 2. Whoever imports it gets the error.
            continue
    finder = NativeModules(native_modules)
    sys.meta_path.append(finder)
    trials = {}
    for module in modules:
        error = None
        try:
            importlib.import_module(module)
        except BaseException as failure:
            error = repr(failure)
        trials[module] = {"error": error, "missed": finder.missed}
        finder.missed = []
    (_PACKAGES / "trials.json").write_text(json.dumps(trials))
