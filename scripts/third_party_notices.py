"""Prints the licences and notices of all crates that go into `host` and its standard components."""

import json
import subprocess
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parent.parent
PREFIXES = ("licen", "copying", "copyright", "unlicense", "notice")
# A crate that bundles a C library has that library's licence further down.
PATTERNS = ("*", "*/*", "*/*/*", "*/*/*/*")
SKIPPED_FOLDERS = {"tests", "test", "examples", "benches", "fuzz"}
CODE = {".rs", ".c", ".h", ".py", ".pl", ".sh", ".toml", ".yml", ".yaml"}
RULE = "=" * 100
INTRODUCTION = """\
Airlock is built with the crates below. Each can be had as source from the Rust package registry, by its name and
version. First comes each crate's licence as it states it, and then the texts that the crates come with. Where a crate
comes with none, the standard text of its licence applies, and its repository has it."""


@dataclass(frozen=True, order=True)
class Crate:
    name: str
    version: str
    licence: str
    repository: str
    folder: Path

    def __str__(self) -> str:
        return f"{self.name} {self.version}"


def cargo(*arguments: str) -> str:
    return subprocess.check_output(["cargo", *arguments, "--locked"], cwd=ROOT, encoding="utf-8")


def used_crates() -> list[Crate]:
    """Build dependencies count too, as some hold the source of a C library."""
    roots = ["airlock-host", *(folder.name for folder in (ROOT / "components").iterdir())]
    packages = [f"--package={name}" for name in roots]
    tree = cargo("tree", *packages, "--edges=normal,build", "--prefix=none", "--format={p}")
    used = {tuple(line.split()[:2]) for line in tree.splitlines()}
    crates = []
    for package in json.loads(cargo("metadata", "--format-version=1"))["packages"]:
        is_ours = package["source"] is None
        if not is_ours and (package["name"], f"v{package['version']}") in used:
            folder = Path(package["manifest_path"]).parent
            crates.append(Crate(package["name"], package["version"], package["license"], package["repository"], folder))
    return sorted(crates)


def is_notice(path: Path, crate: Crate) -> bool:
    relative = path.relative_to(crate.folder)
    if SKIPPED_FOLDERS.intersection(relative.parts) or path.suffix in CODE:
        return False
    return any(part.lower().startswith(PREFIXES) for part in relative.parts) and path.is_file()


def texts_of(crate: Crate) -> list[str]:
    paths = [path for pattern in PATTERNS for path in crate.folder.glob(pattern) if is_notice(path, crate)]
    return sorted({path.read_text(encoding="utf-8", errors="replace").strip() for path in paths})


def main() -> None:
    crates = used_crates()
    print(INTRODUCTION, end="\n\n")
    users_of_text: dict[str, list[str]] = defaultdict(list)
    for crate in crates:
        print(f"{crate}: {crate.licence}; {crate.repository or 'no repository is stated'}")
        for text in texts_of(crate):
            users_of_text[text].append(str(crate))
    for text, users in users_of_text.items():
        print(f"\n{RULE}\n{', '.join(users)}\n{RULE}\n\n{text}")


if __name__ == "__main__":
    main()
