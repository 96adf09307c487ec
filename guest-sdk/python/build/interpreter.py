"""Builds the parts that Python components share. `host component build` runs this in a folder that has `wit`.

    interpreter.py SDK library FOLDER                     writes library.zip
    interpreter.py SDK interpreter FOLDER REQUIREMENTS    writes interpreter.wasm and packages.zip

The interpreter is saved after it has imported some modules, which remember their paths. So the archives put each
file where componentize-py has shown it: the standard library in /python, and the packages in /0.
"""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import requirements
from requirements import Refusal, Trial

_PACKAGES = Path("packages").absolute()
# It takes the current century from the clock when it is imported, and at run time that may stand in 1970.
_READS_THE_YEAR = {"python-dateutil": "dateutil.parser"}


def _componentize(sdk: Path, code: str, output: Path) -> None:
    """Runs `code` in a new interpreter, and saves that."""
    entry = Path("entry").absolute()
    entry.mkdir(exist_ok=True)
    shutil.copy("inside.py", entry / "airlock_inside.py")
    (entry / "airlock_entry.py").write_text(f"from airlock._exports import *\n{code}\n", encoding="utf-8")
    # With no environment named, componentize-py would add the machine's site-packages.
    empty = Path("empty").absolute()
    (empty / "lib/python3/site-packages").mkdir(parents=True, exist_ok=True)
    tool = Path(sys.executable).with_name("componentize-py")
    command = [str(tool), "--quiet", "--wit-path", "wit", "--world", "component", "componentize", "airlock_entry"]
    for folder in (_PACKAGES, sdk, entry):
        command += ["--python-path", str(folder)]
    environment = {**os.environ, "VIRTUAL_ENV": str(empty), "RUST_BACKTRACE": "0"}
    if subprocess.run([*command, "--output", str(output)], env=environment, stdout=sys.stderr).returncode != 0:
        raise Refusal("componentize-py failed; its messages are above")


def _write_archive(path: Path, folders: dict[str, Path]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for place, folder in folders.items():
            for file in sorted(file for file in folder.rglob("*") if file.is_file()):
                # An extension is linked into the code. Python only looks for its name.
                content = b"" if file.name.endswith(requirements.WASI_EXTENSION) else file.read_bytes()
                entry = zipfile.ZipInfo(f"{place}/{file.relative_to(folder).as_posix()}")
                archive.writestr(entry, content, zipfile.ZIP_DEFLATED)


def build_library(sdk: Path, folder: Path) -> None:
    _componentize(sdk, "import airlock_inside\nairlock_inside.copy_library()", Path("unused.wasm"))
    # pytz has the zone files in their long form. In the short form of `tzdata`, dateutil finds no transitions.
    zones = Path("zones").absolute()
    requirements.pip_install(zones, "pytz")
    folders = {"python": _PACKAGES / "python", "usr/share/zoneinfo": zones / "pytz/zoneinfo"}
    _write_archive(folder / "library.zip", folders)


def _try_imports(sdk: Path, modules: list[str], native_modules: dict[str, str]) -> dict[str, Trial]:
    """In an interpreter that is thrown away, with the memory that compiling takes and what failed imports leave."""
    code = f"import airlock_inside\nairlock_inside.try_packages({modules!r}, {native_modules!r})"
    _componentize(sdk, code, Path("unused.wasm"))
    record = _PACKAGES / "trials.json"
    trials = json.loads(record.read_text(encoding="utf-8"))
    record.unlink()
    return {module: Trial(**trial) for module, trial in trials.items()}


def build_interpreter(sdk: Path, folder: Path, listed: Path) -> None:
    packages = requirements.install(listed, _PACKAGES) if listed.exists() else []
    native_modules = {module: str(package) for package in packages for module in sorted(package.native_modules)}
    modules = [module for package in packages if package.is_requested for module in sorted(package.top_modules)]
    modules += [_READS_THE_YEAR[package.name] for package in packages if package.name in _READS_THE_YEAR]
    trials = _try_imports(sdk, list(dict.fromkeys(modules)), native_modules) if packages else {}
    requirements.check(packages, trials)
    imported = [module for module, trial in trials.items() if trial.error is None]
    code = f"from airlock._loading import prepare\nprepare({imported!r}, {native_modules!r})"
    _componentize(sdk, code, folder / "interpreter.wasm")
    _write_archive(folder / "packages.zip", {"0": _PACKAGES})
    if packages:
        print("with", ", ".join(map(str, packages)), file=sys.stderr)


def main(sdk: str, step: str, folder: str, listed: str = "") -> None:
    _PACKAGES.mkdir()
    # A copy, as the interpreter writes bytecode beside what it imports.
    shutil.copytree(Path(sdk) / "airlock", "sdk/airlock", ignore=shutil.ignore_patterns("__pycache__"))
    try:
        if step == "library":
            build_library(Path("sdk").absolute(), Path(folder))
        else:
            build_interpreter(Path("sdk").absolute(), Path(folder), Path(listed))
    except Refusal as refusal:
        sys.exit(str(refusal))


if __name__ == "__main__":
    main(*sys.argv[1:])
