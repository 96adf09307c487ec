"""The same components in Rust, Python, JavaScript, C and Go give the same output."""

import json
import re
import shutil
from datetime import UTC, date, datetime, time, timedelta
from decimal import Context, Decimal

import pyarrow as pa
import pyarrow.csv
import pytest
from building import built, made, through, write_component
from project import ROOT, file_sink, source, transform

LANGUAGES = ["rust", "python", "js", "c", "go"]
TEXT = ["", "Grüße 🙂 กขค", '\ufeff\0"\\']
VALUES = {
    "string": (pa.string(), TEXT),
    "binary": (pa.binary(), [b"", b"\0\xff", b"a"]),
    "integer": (pa.int32(), [-(2**31), 0, 2**31 - 1]),
    "long": (pa.int64(), [-(2**63), 2**53 + 1, 2**63 - 1]),
    "float": (pa.float32(), [float("-inf"), 0.1, -0.0]),
    "double": (pa.float64(), [5e-324, 0.1, 1.7e308]),
    "boolean": (pa.bool_(), [True, False, True]),
    "date": (pa.date32(), [date(1, 1, 1), date(1969, 12, 31), date(9999, 12, 31)]),
    "time": (pa.time64("us"), [time(0), time(12, 0, 0, 1), time(23, 59, 59, 999_999)]),
    "decimal": (pa.decimal128(38, 10), [Decimal("-" + "9" * 28 + ".0000000001"), Decimal(0), Decimal("1e-10")]),
    "array": (pa.list_(pa.list_(pa.string())), [[], [[], None], [[*TEXT, None]]]),
    "map": (pa.map_(pa.string(), pa.decimal128(5, 0)), [[], [("é", None)], [("b", Decimal(100)), ("a", Decimal(-1))]]),
    "struct": (
        pa.struct({"a:`b`": pa.list_(pa.struct({"on": pa.date32()})), "c d": pa.bool_()}),
        [{}, {"a:`b`": [None, {"on": date(2024, 2, 29)}]}, {"c d": True}],
    ),
    "price": (pa.decimal128(38, 2), [Decimal("-0.02"), Decimal("0.99"), Decimal("9" * 35 + ".99")]),
    "at": (pa.timestamp("us", "UTC"), [datetime(y, 12, 31, 23, 59, 59, 7, UTC) for y in (1, 1969, 2024)]),
    "copies": (pa.int64(), [2, 1, 1]),
}
COPIED = list(VALUES)[:-3]
FULL = pa.table({name: pa.array([*values, None], kind) for name, (kind, values) in VALUES.items()})
TABLES = {
    "every type": FULL,
    "no rows": FULL.slice(0, 0),
    "all null": FULL.take([3] * 9),
    "many batches": FULL.take([0, 1, 2, 3, 3] * 2000),
}


def copy(project, language, table, **keys):
    project.write("in.arrow", table)
    step = transform(built(f"tests/guests/copy_{language}"), {"columns": COPIED}, **keys)
    project.define(source("in.arrow"), step, file_sink())


def with_copies(*counts):
    return FULL.drop_columns("copies").append_column("copies", pa.array(counts))


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("language", LANGUAGES)
def test_values_cross_unchanged(project, language, table):
    copy(project, language, TABLES[table])
    project.run()
    wanted = []
    for row in TABLES[table].to_pylist():
        dearer = row["price"] and Context(prec=38).add(row["price"], Decimal("0.01"))
        made = {"dearer": dearer, "later": row["at"] and row["at"] + timedelta(microseconds=1)}
        wanted += [row | made | {f"new_{name}": row[name] for name in COPIED}] * (row["copies"] or 1)
    assert project.rows() == wanted


@pytest.mark.parametrize("language", LANGUAGES)
def test_rows_are_dropped_and_rejected(project, language):
    copy(project, language, with_copies(1, -1, 0, 1), on_reject="quarantine")
    project.run()
    assert [row["integer"] for row in project.rows()] == [-(2**31), None]
    [rejected] = project.table("quarantine.test.step")
    assert rejected["integer"] == 0 and "fewer than none" in rejected["_reason"]


@pytest.mark.parametrize(
    ("language", "place"),
    [
        ("rust", r"lib\.rs:\d+"),
        ("python", r'component\.py", line \d+'),
        ("js", r"component\.js:\d+"),
        ("c", ""),
        ("go", r"component\.go:\d+"),
    ],
)
def test_a_crash_shows_its_place_and_a_failure_does_not(project, language, place):
    copy(project, language, with_copies(1, 13, 1, 1))
    said = project.run(status=1).err
    assert "unlucky" in said and "crashed" in said and re.search(place, said) and "at row 2 of its input" in said
    copy(project, language, with_copies(1, 14, 1, 1))
    said = project.run(status=1).err
    assert "too many" in said and "crashed" not in said and "at row 2 of its input" in said


@pytest.mark.parametrize("language", ["python", "js", "c", "go"])
def test_keys_order_a_side_input_and_a_server(project, web, language):
    web.answer = lambda request: (200, {}, b"7")
    project.write("in.parquet", [{"team": score % 3, "score": score} for score in range(30)])
    project.write("bonus.parquet", [{"bonus": 100}])
    guest, grants = built(f"tests/guests/rank_{language}"), {"http": [web.url]}
    rank = transform(guest, {"url": web.url}, on=["input", "bonus"], grants=grants)
    project.define(source("in.parquet"), source("bonus.parquet", "bonus"), rank, file_sink())
    project.run()
    assert {row["score"]: row["rank"] for row in project.rows()} == {score: 117 - score // 3 for score in range(30)}
    assert [(r.method, r.headers["x-a"], r.body) for r in web.requests] == [("POST", "b", b"hi")] * 3


def tutorial(language):
    """The shell blocks of a language's section in the manual."""
    title = {"rust": "Rust", "python": "Python", "js": "JavaScript", "c": "C", "go": "Go"}[language]
    section = (ROOT / "docs/components.md").read_text().split(f"\n## {title}\n")[1].split("\n## ")[0]
    return "\n".join(re.findall(r"```sh\n(.*?)```", section, re.S))


@pytest.mark.parametrize("language", LANGUAGES)
def test_the_tutorial_works(project, language):
    project.shell(tutorial(language))
    assert pyarrow.csv.read_csv(project / "measure/out/words.csv")["length"].to_pylist() == [5, 5, None]
    about = json.loads(project.host("component", "inspect", "measure/measure.wasm", "--format", "json").out)
    assert about["digest"].startswith("sha256:") and "measure" in json.dumps(about)
    cases = project / "measure/tests.conf"
    cases.write_text(cases.read_text().replace("length: 5", "length: 6", 1))
    failed = project.host("component", "test", "measure", status=1)
    assert re.search(r"- .*6.*\n.*\+ .*5", failed.out + failed.err)


@pytest.mark.parametrize("kind", ["source", "sink", "hook"])
@pytest.mark.parametrize("language", LANGUAGES)
def test_a_new_component_of_each_kind_works(project, language, kind):
    project.host("component", "new", "mine", "--lang", language, "--kind", kind)
    project.host("component", "build", "mine")
    project.host("component", "test", "mine")
    if kind == "source":
        lines = [f"Grüße {number}" for number in range(40_000)]
        project.write("mine/data/words.txt", "\r\n".join(lines))
    said = project.host("run", "mine/pipeline.conf").err
    if kind == "source":
        assert pyarrow.csv.read_csv(project / "mine/out/words.csv")["word"].to_pylist() == lines
    elif kind == "sink":
        assert (project / "mine/out/words.txt").read_text() == "hello\nGrüße\n"
    else:
        assert re.search("heard .?pipeline_end", said)


@pytest.mark.parametrize("threads", [1, 64])
def test_one_pipeline_chains_all_four(project, threads):
    project.copy("pipelines/polyglot")
    for part in ("parse", "classify", "score", "render"):
        shutil.copy(built(f"pipelines/polyglot/{part}"), project / f"{part}/{part}.wasm")
    project.run("--threads", threads)
    assert (project / "out/requests.md").read_text().splitlines()[2:] == [
        "| /home | served | 1 |",
        "| /café | served | 0.5 |",
        "| /login | refused | 1 |",
        "| /report | failed | 0 |",
    ]


def test_cpp_builds_with_the_c_sdk(project):
    code = """
        #include <algorithm>
        #include <iostream>
        #include <map>
        #include <string>
        #include "airlock.h"

        static const std::map<std::string, std::string> NAMES = {{"ab", "known"}};

        void airlock_plan(al_json) { al_shape("columns"); al_reads("v", "string"); al_makes("made", "string"); }

        void airlock_process(const al_batch *batch, al_column *out) {
          for (uint32_t row = 0; row < batch->rows; row++) {
            al_bytes bytes = al_bytes_at(batch->columns, row);
            std::string text(bytes.data, bytes.data + bytes.length);
            std::ranges::sort(text);
            if (NAMES.contains(text)) text = NAMES.at(text);
            std::cout << "saw " << text << '\\n';
            al_add_bytes(out, text.data(), text.size());
          }
        }"""
    write_component(project, "c", {"component.cpp": code})
    (project / "mine/component.c").unlink()
    said = through(project, "mine", ["ba", "zyx"])
    assert made(project) == ["known", "xyz"] and "saw known" in said and "saw xyz" in said


def test_go_collects_its_garbage_over_many_batches(project):
    project.write("in.arrow", FULL.take([0, 1, 2, 3, 3] * 30_000))
    step = transform(built("tests/guests/copy_go"), {"columns": COPIED}, limits={"memory": "128MiB"})
    project.define(source("in.arrow"), step, file_sink())
    said = project.run("--threads", 1).err
    assert project.report("step")["rows_out"] == 180_000 and "grants" not in said


@pytest.fixture
def zig(project):
    """Runs the manual's commands, which make measure.wasm."""
    project.copy("tests/guests/measure_zig")
    section = (ROOT / "docs/wit.md").read_text().split("\n## Another toolchain\n")[1]
    project.shell(re.search(r"```sh\n(.*?)```", section, re.S)[1])


def test_a_module_from_zig_is_wrapped(project, zig):
    words = ["hello", "Grüße", None, ""] * 5000
    project.write("in.parquet", [{"word": word} for word in words])
    project.define(source("in.parquet"), transform("measure.wasm", {}), file_sink())
    project.run()
    assert [row["length"] for row in project.rows()] == [None if word is None else len(word) for word in words]

    project.write("tables/a.txt", "a")
    project.host("component", "wrap", "core.wasm", "--kind", "transformation", "--files", "tables", "-o", "full.wasm")
    assert "/component/a.txt" in project.host("component", "inspect", "full.wasm").out
    for module, kind, reason in [
        ("core.wasm", "source", "airlock:pipeline/reader"),
        ("core.wasm", "sink", "it is a transformation"),
        ("measure.zig", "sink", "not WebAssembly"),
    ]:
        assert reason in project.host("component", "wrap", module, "--kind", kind, "-o", "x.wasm", status=2).err
    assert not (project / "x.wasm").exists()
