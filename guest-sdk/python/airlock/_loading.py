"""From the saved interpreter to the author's component.

`prepare` runs in the build, before the interpreter is saved. `load` runs in each instance, and imports
`component.py` from the files that the component carries.
"""

import functools
import importlib
import json
import pkgutil
import sys
import time
import zipfile
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from . import _absent, _config, _host
from ._component import Component, declared

PROJECT = "/component"
PACKAGES = "/0"
_LIBRARY = "/python"
_SETTINGS = "/airlock/settings.json"
# Most components need some of these, and an import that is saved costs no time.
_PRELOADED = """
    _strptime ast base64 csv encodings.ascii encodings.cp1252 encodings.latin_1 encodings.utf_8_sig hashlib
    importlib.resources linecache logging pathlib string textwrap tokenize unicodedata urllib.parse zoneinfo
""".split()
_START_OF_1980 = 315_532_800


class NativeModules:
    """The last finder. It notes when an import asks for compiled code that the build has had to remove."""

    def __init__(self, owners: dict[str, str]) -> None:
        self.owners = owners
        self.missed: list[str] = []

    def find_spec(self, name: str, *_: Any, **__: Any) -> None:
        if name in self.owners:
            self.missed.append(name)


_native_modules = NativeModules({})


def _zip_time(seconds: float) -> time.struct_time:
    return time.localtime(max(seconds, _START_OF_1980))


def prepare(packages: list[str], native_modules: dict[str, str]) -> None:
    sys.dont_write_bytecode = True
    # The clock may stand in 1970, which a ZIP file cannot hold, and so neither can a workbook.
    vars(zipfile)["time"] = SimpleNamespace(time=time.time, localtime=_zip_time)
    _absent.stand_in_for_packages(PACKAGES)
    _native_modules.owners = native_modules
    sys.meta_path.append(_native_modules)
    for interface in pkgutil.iter_modules(importlib.import_module("wit_world.imports").__path__):
        _host.imported(interface.name)
    for name in _PRELOADED + packages:
        importlib.import_module(name)
    _native_modules.missed.clear()


def explain(error: ImportError) -> str | None:
    """Why a module may be missing."""
    if _native_modules.missed:
        module = _native_modules.missed[-1]
        return f"`{module}` of {_native_modules.owners[module]} is native code, compiled for another platform"
    if not isinstance(error, ModuleNotFoundError) or error.name is None:
        return None
    if error.name.split(".")[0] in sys.stdlib_module_names:
        return "this part of the standard library does not exist in WebAssembly"
    return "a package has to be listed in requirements.txt"


@dataclass(frozen=True)
class Loaded:
    component: Component
    manifest: str


@functools.cache
def load() -> Loaded:
    sys.path[:] = [_LIBRARY, PROJECT, PACKAGES]
    # These remember the folders as they were in the build.
    sys.path_importer_cache.clear()
    with open(_SETTINGS, encoding="utf-8") as file:
        settings = json.load(file)
    importlib.import_module("component")
    if len(declared) != 1:
        raise TypeError(f"component.py must decorate exactly one function, and decorates {len(declared)}")
    component = declared[0]
    if component.kind != settings["kind"]:
        raise TypeError(f"component.py has a {component.kind}, but component.conf says `kind: {settings['kind']}`")
    options = component.options
    schema = _config.schema_of(options["config"]) if "config" in options else {"type": "object", "properties": {}}
    about = {
        "kind": component.kind,
        "config_schema": schema,
        "powers": options.get("powers"),
        "examples": options.get("examples"),
    }
    return Loaded(component, json.dumps(settings["identity"] | about))
