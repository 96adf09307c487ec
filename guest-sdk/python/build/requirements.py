"""Installs a `requirements.txt`, and refuses what cannot run in WebAssembly."""

from __future__ import annotations

import json
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path

WASI_EXTENSION = ".cpython-314-wasm32-wasi.so"
_NATIVE_FILE = re.compile(r"\.(so(\.\d+)*|pyd|dylib|dll|exe|a)$")
_NOT_LIBRARIES = {"benchmarks", "bin", "doc", "docs", "example", "examples", "scripts", "setup", "test", "tests"}


class Refusal(Exception):
    """Ends the build with a message."""


@dataclass
class Package:
    name: str
    version: str
    is_requested: bool
    """Named in the requirements, and not only needed by another package."""
    top_modules: set[str] = field(default_factory=set)
    native_modules: set[str] = field(default_factory=set)
    """Compiled for another platform, and removed. Those with a `.py` file of the same name are not listed."""

    def __str__(self) -> str:
        return f"{self.name} {self.version}"


def pip_install(target: Path, *arguments: str, folder: Path | None = None) -> None:
    script = Path(__file__).with_name("pip_for_wasi.py").absolute()
    quiet = ["--quiet", "--disable-pip-version-check", "--root-user-action=ignore", "--no-warn-conflicts"]
    command = [sys.executable, "-E", "-s", str(script), *quiet, "--no-compile", "--target", str(target), *arguments]
    if subprocess.run(command, cwd=folder, stdout=sys.stderr).returncode != 0:
        raise Refusal("pip could not install the packages; its messages are above")


def _canonical(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()


def _is_linkable(file: Path) -> bool:
    with file.open("rb") as content:
        return file.name.endswith(WASI_EXTENSION) and content.read(4) == b"\0asm"


def _take_stock(package: Package, file: Path, parts: tuple[str, ...]) -> None:
    """Notes what a file of the package is, and removes it if it is code for another platform."""
    stem = file.name.split(".")[0]
    module = [*parts[:-1], stem]
    is_native = _NATIVE_FILE.search(file.name) is not None
    is_module = file.suffix in (".py", ".so", ".pyd") and all(part.isidentifier() for part in module)
    if is_module and not module[0].startswith("_") and not module[0].endswith("__mypyc"):
        package.top_modules.add(module[0])
    if not is_native or _is_linkable(file):
        return
    file.unlink()
    # mypyc and Cython compile a `.py` file that stays in the package, and works without them.
    has_source = file.with_name(f"{stem}.py").exists() or stem.endswith("__mypyc")
    if is_module and not has_source:
        package.native_modules.add(".".join(module))


def _has_code(distribution: metadata.Distribution) -> bool:
    return any(not file.parts[0].endswith(".dist-info") for file in distribution.files or ())


def install(requirements: Path, target: Path) -> list[Package]:
    report = target.with_name("report.json")
    pip_install(target, "--report", str(report), "--requirement", requirements.name, folder=requirements.parent)
    installed = json.loads(report.read_text(encoding="utf-8"))["install"] if report.exists() else []
    requested = {_canonical(each["metadata"]["name"]) for each in installed if each["requested"]}
    distributions = list(metadata.distributions(path=[str(target)]))
    for distribution in distributions:
        if _canonical(distribution.metadata["Name"]) in requested and not _has_code(distribution):
            # It is only another name for what it requires.
            requested.update(_canonical(re.split(r"[^\w.-]", each)[0]) for each in distribution.requires or ())
    packages = []
    for distribution in distributions:
        name = distribution.metadata["Name"]
        package = Package(name, distribution.version, _canonical(name) in requested)
        for file in distribution.files or ():
            if ".." not in file.parts and (target / file).is_file():
                _take_stock(package, target / file, file.parts)
        package.top_modules -= _NOT_LIBRARIES
        packages.append(package)
    # These name paths of this machine.
    shutil.rmtree(target / "bin", ignore_errors=True)
    for origin in target.glob("*.dist-info/direct_url.json"):
        origin.unlink()
    return sorted(packages, key=str)


@dataclass
class Trial:
    """The import of a top-level module, inside the interpreter."""

    error: str | None
    missed: list[str]
    """The native modules that it asked for."""


def _refusal(package: Package, owner: Package, module: str) -> Refusal:
    subject = str(package) if owner is package else f"{package} needs {owner}, which"
    return Refusal(
        f"{subject} has native code (`{module}`) that is compiled for another platform, and no pure-Python fallback. "
        f"Use another package, or add a WASI wheel of {owner.name} for CPython 3.14 to requirements.txt, "
        "with `--find-links` or `--extra-index-url`, and pin its version."
    )


def check(packages: list[Package], trials: dict[str, Trial]) -> None:
    """Refuses a requested package that needs native code."""
    owners = {module: package for package in packages for module in package.native_modules}
    asked_for = {module for trial in trials.values() for module in trial.missed}
    for package in packages:
        if not package.is_requested:
            continue
        for module in sorted(package.top_modules):
            trial = trials[module]
            if trial.error is not None and trial.missed:
                raise _refusal(package, owners[trial.missed[-1]], trial.missed[-1])
        # A package that has a fallback shows it by asking for its native code, and going on without.
        if package.native_modules and not package.native_modules & asked_for:
            raise _refusal(package, package, min(package.native_modules))
