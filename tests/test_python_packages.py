"""Python's packages inside a component: the same results as in CPython, or a refusal with the reason."""

import json
import subprocess
import sys
import zipfile

import pytest
from building import built, made, through, write_component, write_python
from project import ROOT

GUEST = ROOT / "tests/guests/packages_python"
DOUBLES = """
import airlock, doubler

@airlock.rows(reads={"v": "long"}, makes={"made": "long"})
def f(row):
    return {"made": doubler.twice(row["v"])}
"""


def test_packages_give_what_they_give_in_cpython(project):
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--target", project / "packages"]
    subprocess.run([*pip, "--requirement", GUEST / "requirements.txt"], check=True)
    script = "import jobs, json; print(json.dumps({name: jobs.run(name) for name in jobs.JOBS}))"
    environment = {"PYTHONPATH": f"{GUEST}:{project / 'packages'}"}
    wanted = json.loads(subprocess.check_output([sys.executable, "-B", "-S", "-c", script], env=environment))
    through(project, built(GUEST), list(wanted))
    assert len(wanted) > 15 and dict(zip(wanted, made(project), strict=True)) == wanted


def wheel(project, name, version, tag, files, requires=""):
    about = f"{name}-{version}.dist-info"
    files = files | {
        f"{about}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{requires}",
        f"{about}/WHEEL": f"Wheel-Version: 1.0\nRoot-Is-Purelib: false\nTag: {tag}\n",
    }
    files[f"{about}/RECORD"] = "".join(f"{path},,\n" for path in [*files, f"{about}/RECORD"])
    (project / "mine/wheels").mkdir(exist_ok=True)
    with zipfile.ZipFile(project / f"mine/wheels/{name}-{version}-{tag}.whl", "w") as archive:
        for path, content in files.items():
            archive.writestr(zipfile.ZipInfo(path), content)


def with_requirement(project, name):
    files = {"component.py": DOUBLES, "requirements.txt": f"--no-index\n--find-links wheels\n{name}\n"}
    write_component(project, "python", files)


def linux_wheel(project, code):
    files = {"doubler/__init__.py": code, "doubler/_fast.cpython-314-x86_64-linux-gnu.so": b"\x7fELF"}
    wheel(project, "doubler", "2.0", "cp314-cp314-manylinux_2_17_x86_64", files)


def test_a_wasi_wheel_is_linked_in(project):
    flags = ["--target=wasm32-wasi", "-O2", "-fPIC", "-shared", "-nostdlib"]
    flags.append("-Wl,--no-entry,--experimental-pic,--unresolved-symbols=import-dynamic")
    subprocess.run(["clang-19", *flags, ROOT / "tests/guests/extension.c", "-o", project / "fast.so"], check=True)
    with_requirement(project, "doubler")
    linux_wheel(project, "from ._fast import twice")
    files = {
        "doubler/__init__.py": "def twice(number):\n    from ._fast import twice\n    return twice(number)",
        "doubler/_fast.cpython-314-wasm32-wasi.so": (project / "fast.so").read_bytes(),
    }
    wheel(project, "doubler", "2.0", "cp314-cp314-wasi_0_0_0_wasm32", files)
    through(project, "mine", [21, -4])
    assert made(project) == [42, -8]


@pytest.mark.parametrize("asked", ["wrapper", "alias"])
def test_a_native_package_is_refused_and_never_swapped_for_an_old_version(project, asked):
    with_requirement(project, asked)
    linux_wheel(project, "from ._fast import twice" if asked == "wrapper" else "")
    wheel(project, "doubler", "1.0", "py3-none-any", {"doubler/__init__.py": "def twice(number): return 0"})
    wheel(project, "wrapper", "1.0", "py3-none-any", {"wrapper.py": "import doubler"}, "Requires-Dist: doubler\n")
    wheel(project, "alias", "1.0", "py3-none-any", {}, "Requires-Dist: doubler>=1\n")
    said = project.host("component", "build", "mine", status=1).err
    assert "doubler 2.0" in said and "native code (`doubler._fast`)" in said and "WASI wheel" in said
    assert not (project / "mine/mine.wasm").exists()


@pytest.mark.parametrize(("module", "hint"), [("pytest", "requirements.txt"), ("ssl", "not exist in WebAssembly")])
def test_a_module_that_only_the_machine_has_is_missing(project, module, hint):
    write_python(project, f"import {module}")
    project.environment |= {"PYTHONPATH": ":".join(sys.path), "VIRTUAL_ENV": sys.prefix}
    said = project.host("component", "build", "mine", status=1).err
    assert 'File "component.py", line 2' in said and hint in said
