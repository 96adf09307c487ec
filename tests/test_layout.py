"""No crate has a circle among its top modules."""

import graphlib
import re

import pytest
from project import ROOT

CRATES = [ROOT / "host", ROOT / "guest-sdk/rust", *sorted(ROOT.glob("host/crates/*"))]
# Planning a query runs its guards and its dialect, and those plan its subqueries. They count as one module.
RECURSIVE = {"sql": {"binder", "diagnostics", "guards", "rewrite", "scope", "spark", "syntax"}}


def code_of(path):
    """Without comments and tests."""
    return re.sub(r"^\s*//.*", "", path.read_text().split("#[cfg(test)]\nmod tests")[0], flags=re.M)


def owners_of(root):
    """The module behind each name that `crate::` can be followed by."""
    modules = re.findall(r"^(?:pub )?mod (\w+);", root, re.M)
    owners = {module: module for module in modules}
    for module, items in re.findall(r"^(?:pub(?:\(\w+\))? )?use (?:self::|crate::)?(\w+)::([^;]+);", root, re.M):
        if module in modules:
            owners |= dict.fromkeys(re.findall(r"(\w+)\s*(?=[,}]|$)", items), module)
    return owners


def names_used_by(source, module):
    files = [*source.glob(f"{module}.rs"), *(source / module).rglob("*.rs")]
    paths = re.findall(r"(?<!\$)crate::(\w+|\{[^;]*\})", "".join(map(code_of, files)))
    return {name for path in paths for name in re.findall(r"\w+", path)}


@pytest.mark.parametrize("crate", CRATES, ids=lambda crate: crate.name)
def test_modules_depend_one_way(crate):
    source = crate / "src"
    (root,) = [*source.glob("lib.rs"), *source.glob("main.rs")]
    owners = owners_of(code_of(root))
    merged = dict.fromkeys(RECURSIVE.get(crate.name, ()), "the recursive ones")
    order = graphlib.TopologicalSorter()
    for module in set(owners.values()):
        used = {owners[name] for name in names_used_by(source, module) if name in owners}
        user = merged.get(module, module)
        order.add(user, *{merged.get(other, other) for other in used} - {user})
    # A circle raises an error that lists it.
    assert list(order.static_order())
