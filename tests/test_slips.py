"""An author's slip gives an error or a warning in every SDK, and never other data."""

import json
import random
import subprocess
import unicodedata
from textwrap import dedent

import pytest
from building import built, made, through, write_component, write_python
from project import ROOT, file_sink, sink, source, transform

LANGUAGES = ["python", "js"]
COPY = '{"made": row["v"]}'


def evaluate(project, language, code, values=("a",), status=0, grants=None, **options):
    config = {"code": code, "options": json.dumps(options)}
    return through(project, built(f"tests/guests/slips_{language}"), values, config, status, grants=grants or {})


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_direction_is_understood_or_refused(project, language):
    evaluate(project, language, COPY, "acb", orderBy={"v": "DESC"})
    assert made(project) == ["c", "b", "a"]
    assert "down" in evaluate(project, language, COPY, status=2, orderBy={"v": "down"})


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"drops": ["Email"]}, "did you mean `email`"),
        ({"drops": "email"}, "of column names"),
        ({"reads": ["v"]}, "from column names to types"),
    ],
)
@pytest.mark.parametrize("language", LANGUAGES)
def test_a_wrong_option_is_refused_before_the_run(project, language, options, reason):
    assert reason in evaluate(project, language, COPY, status=2, **options)


@pytest.mark.parametrize("column", ["v", "email"])
@pytest.mark.parametrize("language", LANGUAGES)
def test_a_change_to_a_column_that_is_not_made_is_refused(project, language, column):
    said = evaluate(project, language, f'{{"made": "x", "{column}": "***"}}', status=1)
    assert f"changed the column `{column}`, which is not in `makes`" in said and "row 1" in said


@pytest.mark.parametrize(
    ("language", "unchanged", "changed"),
    [
        ("python", '{**row, "made": "x", "extra": 1}', 'row["v"].clear() or {**row, "made": "x"}'),
        ("js", '{...row, made: "x", extra: 1}', 'row.v.pop() && {...row, made: "x"}'),
    ],
)
def test_a_column_may_be_returned_as_it_was_read(project, language, unchanged, changed):
    said = evaluate(project, language, unchanged, [[float("nan"), 1.0]] * 3)
    assert said.count("extra") == 1 and made(project) == ["x"] * 3
    assert "changed the column `v`" in evaluate(project, language, changed, [[1.0]], status=1)


@pytest.mark.parametrize(
    ("language", "code", "reason"),
    [
        ("python", '{"made": row["email"]}', "it is not in `reads`"),
        ("js", "{made: row.email ?? null}", "it is not in `reads`"),
        ("python", '{"made": 1}', "1 is not of type string"),
        ("js", "{made: 1}", "1 is not of type string"),
        ("python", '{"mdae": "x"}', "has no 'made'"),
        ("js", '{mdae: "x"}', "undefined is not of type string"),
        ("python", '["x"]', "a row must be a dict"),
        ("js", '"x"', "a row must be an object"),
        ("python", 'airlock.fetch("http://a", body={})', "TypeError: body must be"),
        ("js", 'airlock.fetch("http://a", {body: {}})', "TypeError: `body` must be"),
        ("python", 'airlock.fetch("http://a", headers={"n": 1})', "TypeError: header n must be"),
        ("js", 'airlock.fetch("http://a", {headers: {n: 1}})', "TypeError: the header n must be"),
        ("python", "airlock.fetch(None)", "TypeError: url must be"),
        ("js", 'airlock.fetch("http://a", {json: 1})', "fetch has no option `json`"),
        ("python", 'airlock.log("a", "loud")', "ValueError: 'loud' is no level"),
        ("js", 'airlock.log("a", "loud")', "TypeError: the level must be"),
        ("python", 'airlock.reject("0", "a")', "TypeError"),
        ("js", 'airlock.reject(-1, "a")', "TypeError: the row must be"),
        ("js", 'new Date(0).toLocaleString("en-GB", {timeZone: "Asia/Tokyo"})', "has no Intl"),
        ("js", '(1000).toLocaleString("de")', "has no Intl"),
        ("js", '"a".localeCompare("B", "en")', "has no Intl"),
        ("js", '"I".toLocaleLowerCase("tr")', "has no Intl"),
        ("js", r'new RegExp("\\p{Script=Ogham}", "u")', "must stand in the source"),
    ],
)
def test_a_slip_gives_the_languages_own_error_and_the_row(project, language, code, reason):
    only_late = {"python": f'({code}) if row["v"] == "z" else {COPY}', "js": f'row.v === "z" ? ({code}) : {COPY}'}
    said = evaluate(project, language, only_late[language], "a" * 9000 + "z", status=1)
    assert reason in said and "at row 9001 of its input" in said


def test_javascript_refuses_an_unknown_option(project):
    code = 'import { rows } from "airlock";\nexport default rows({ order_by: {}, transform: (row) => row });'
    write_component(project, "js", {"component.js": code})
    said = project.host("component", "build", "mine", status=1).err
    assert "has no option `order_by`" in said and "orderBy" in said


def test_javascript_has_unicode_as_node_has_it(project):
    seeded = random.Random(1)
    assigned = [chr(point) for point in range(0x20000) if unicodedata.category(chr(point)) not in ("Cn", "Cs", "Co")]
    changing = [each for each in assigned if unicodedata.decomposition(each)]
    marks = [each for each in assigned if unicodedata.combining(each)]
    pools = [marks, changing, "aeoAEOxÉ \\p1", "\u1100\u1161\u11a8가각", "ΣΟΔ.กข"]
    texts = ["".join(changing[at : at + 50]) for at in range(0, len(changing), 50)]
    texts += ["".join(seeded.choice(seeded.choice(pools)) for _ in range(8)) for _ in range(1500)]
    forms = '["NFC", "NFD", "NFKC", "NFKD"].map((form) => row.v.normalize(form))'
    lower_case = r'row.v.replace(/[^ΣΟΔ.aA ]/g, "").toLowerCase()'
    code = f"{{made: JSON.stringify([{forms}, PATTERNS.map((each) => row.v.match(each)), {lower_case}])}}"
    evaluate(project, "js", code, texts)

    guest = (ROOT / "tests/guests/slips_js/component.js").read_text()
    patterns = guest[guest.index("const PATTERNS") : guest.index("export default")]
    script = f"{patterns} console.log(JSON.stringify({json.dumps(texts)}.map((v) => ({{v}})).map((row) => ({code}))))"
    wanted = json.loads(subprocess.check_output(["node", "-"], input=script.encode()))
    assert made(project) == [row["made"] for row in wanted]


@pytest.mark.parametrize(
    ("language", "code", "power"),
    [
        ("python", "str(datetime.datetime.now())", "clock"),
        ("python", "str(random.random())", "random"),
        ("python", "str(uuid.uuid4())", "random"),
        ("python", "str(random.seed(1) or random.random())", None),
        ("python", '"x"', None),
        ("js", "String(Date.now())", "clock"),
        ("js", "String(Math.random())", "random"),
        ("js", "crypto.randomUUID()", "random"),
        ("js", '"x".repeat(5000).slice(-1)', None),
    ],
)
def test_the_clock_and_randomness_without_a_grant_warn_once(project, language, code, power):
    said = evaluate(project, language, f'{{"made": {code}}}', "a" * 20_000)
    assert {name: said.count(f"grants.{name}") for name in ("clock", "random")} == {
        name: int(name == power) for name in ("clock", "random")
    }


def test_a_sink_that_names_no_columns_gets_all(project):
    code = """
        @airlock.sink()
        def write(batch, file):
            file.write(repr(batch).encode())"""
    project.write("in.parquet", [{"a": 1, "b": "x"}])
    project.define(source("in.parquet"), sink(write_python(project, code, "sink"), {"path": "out.txt"}, on="input"))
    project.run()
    assert (project / "out.txt").read_text() == "{'a': [1], 'b': ['x']}"


def test_a_source_that_yields_one_dict_again_gives_each_state_of_it(project):
    code = """
        @airlock.source(makes={"made": "long"})
        def count(file):
            row = {}
            for row["made"] in range(3):
                yield row"""
    counter = transform(write_python(project, code, "source"), {}, on=()) | {"component_type": "source"}
    project.define(counter, file_sink())
    project.run()
    assert made(project) == [0, 1, 2]


def test_a_function_that_returns_one_dict_again_gives_each_state_of_it(project):
    code = 'vars(airlock).setdefault("kept", {}).update(made=row["v"]) or airlock.kept'
    evaluate(project, "python", code, "abc")
    assert made(project) == ["a", "b", "c"]


REUSES = {
    "python": {
        "component.py": """
            import airlock

            @airlock.rows(reads={}, makes={"made": "struct<seen:array<long>,by:map<string,array<long>>,raw:binary>"})
            def grow(row):
                state = {"seen": [], "by": {"k": []}, "raw": bytearray(1)}
                for number in (1, 2):
                    state["seen"].append(number)
                    state["by"]["k"].append(number)
                    state["raw"][0] = number
                    yield {"made": state}"""
    },
    "js": {
        "component.js": """
            import * as airlock from "airlock";

            export default airlock.rows({
              reads: {},
              makes: { made: "struct<seen:array<long>,by:map<string,array<long>>,raw:binary>" },
              *transform() {
                const state = { seen: [], by: new Map([["k", []]]), raw: new Uint8Array(1) };
                for (const number of [1, 2]) {
                  state.seen.push(number);
                  state.by.get("k").push(number);
                  state.raw[0] = number;
                  yield { made: state };
                }
              },
            });"""
    },
}


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_nested_value_that_is_given_again_has_each_state_of_it(project, language):
    sources = {name: dedent(code) for name, code in REUSES[language].items()}
    through(project, write_component(project, language, sources), ["a"])
    assert made(project) == [
        {"seen": [1], "by": [("k", [1])], "raw": b"\1"},
        {"seen": [1, 2], "by": [("k", [1, 2])], "raw": b"\2"},
    ]


@pytest.mark.parametrize("values", [["ab", "", "c"], ["ab", None, "c"], ["é", "", "😀c"], ["é", None, "a"], ["", ""]])
def test_python_converts_text_alike_with_and_without_nulls_and_wide_characters(project, values):
    evaluate(project, "python", '{"made": row["v"] and row["v"][::-1]}', values)
    assert made(project) == [value and value[::-1] for value in values]


def test_all_that_c_prints_reaches_the_log(project):
    code = r"""
        #include <stdio.h>
        #include "airlock.h"
        void airlock_plan(al_json request) { al_shape("columns"); }
        void airlock_process(const al_batch *batch, al_column *out) { printf("one\ntwo\nand no line end"); }"""
    said = through(project, write_component(project, "c", {"component.c": code}), ["a"])
    assert "one" in said and "two" in said and "and no line end" in said


def test_go_refuses_a_column_that_it_does_not_read_or_make(project):
    project.host("component", "new", "mine", "--lang", "go")
    file = project / "mine/component.go"
    template = file.read_text()
    for old, new, reason in [
        ('{"length": lengths}', '{"length": lengths, "word": lengths}', "`word` is not in what the plan makes"),
        ("row.String(config.Column)", 'row.String("id")', 'does not read a column "id"'),
        ("utf8.RuneCountInString(word)", "float64(utf8.RuneCountInString(word))", "a float64, is not of type long"),
    ]:
        file.write_text(template.replace(old, new))
        assert reason in through(project, "mine", ["a"], {"column": "v"}, status=1)
