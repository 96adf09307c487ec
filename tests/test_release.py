"""What `scripts/release` makes, of the development build, installed where there is no Rust."""

import subprocess
import sys
import tarfile

import pytest
from project import ROOT

# It may have to link the program again.
pytestmark = pytest.mark.timeout(3600)
SCRIPT = """
import airlock_host

report = airlock_host.Pipeline("demo/pipeline.conf").run()
print(airlock_host.find_program(), report.status, report.components["save"].rows_out)
try:
    airlock_host.sql("select 1")
except ModuleNotFoundError as error:
    print(error)
"""


def run(*command, **options):
    done = subprocess.run(command, text=True, capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_wheel_and_the_tarball_work_by_themselves(tmp_path):
    dist = tmp_path / "dist"
    run(ROOT / "scripts/release", "--debug", dist)
    assert run("sha256sum", "--check", "SHA256SUMS", cwd=dist).count(": OK") == 2

    programs = tmp_path / "venv/bin"
    run(sys.executable, "-m", "venv", programs.parent)
    run(programs / "pip", "install", "--no-index", *dist.glob("*.whl"))
    # Nothing but the environment is on the path, and there is no cache yet.
    clean = {"cwd": tmp_path, "env": {"PATH": str(programs), "HOME": str(tmp_path)}}
    run("airlock", "init", "demo", **clean)
    run("airlock", "run", "demo/pipeline.conf", **clean)
    count = "select count(*) n from shop.orders"
    assert run("host", "sql", count, "--warehouse", "demo/warehouse", "--format", "csv", **clean) == "n\n6\n"
    assert "Usage: airlock " in run("airlock", "--help", **clean)

    without_path = clean | {"env": {"HOME": str(tmp_path)}}
    assert run(programs / "python", "-c", SCRIPT, **without_path).splitlines() == [
        f"{programs}/host success 6",
        "rows come as Arrow, which needs `pip install pyarrow`",
    ]
    assert list(programs.parent.glob("lib/*/site-packages/airlock_host/py.typed"))
    assert list(programs.parent.glob("lib/*/site-packages/*.dist-info/licenses/THIRD-PARTY-NOTICES.txt"))

    with tarfile.open(*dist.glob("*.tar.gz")) as archive:
        archive.extractall(tmp_path / "unpacked", filter="data")
    (folder,) = (tmp_path / "unpacked").iterdir()
    run(folder / "airlock", "validate", "demo/pipeline.conf", **clean)
    notices = (folder / "THIRD-PARTY-NOTICES.txt").read_text()
    assert all(name in notices for name in ("wasmtime ", "Apache DataFusion", "librdkafka", "Mozilla Public License"))
    assert (folder / "LICENSE").read_text() == (ROOT / "LICENSE").read_text()
