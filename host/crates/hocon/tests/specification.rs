//! The HOCON specification, clause by clause, and seeded properties of the parser.

use std::path::Path;

use airlock_hocon::{Loader, Surroundings};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value as Json, json};

struct OneVariable;

impl Surroundings for OneVariable {
    fn may_include(&self, _: &Path) -> Result<(), String> {
        Err("no includes".into())
    }

    fn variable(&self, name: &str) -> Result<Option<String>, String> {
        Ok((name == "HOME").then(|| "/home".into()))
    }
}

fn with(loader: Loader<'_>, text: &str) -> Result<Json, String> {
    loader
        .text(Path::new("t.conf"), text)
        .map(|document| document.root.to_json())
        .map_err(|fault| fault.to_string())
}

fn parse(text: &str) -> Result<Json, String> {
    with(Loader::new(&OneVariable), text)
}

#[test]
fn forms_resolve() {
    let cases = [
        ("", json!({})),
        ("[1, 2,\n3\n]", json!([1, 2, 3])),
        (
            "a.b : 1 // x\n a { c = x y  z } # y",
            json!({"a": {"b": 1, "c": "x y  z"}}),
        ),
        (
            "a b.\"c.d\" = 1e+2, 3.14 = 007",
            json!({"a b": {"c.d": 100.0}, "3": {"14": "007"}}),
        ),
        ("a = {x: 1}, a = null, a = {y: 2}", json!({"a": {"y": 2}})),
        (
            "a = [1] [2], b = {x: 1} {y: 2}, c = 1.50 true null",
            json!({"a": [1, 2], "b": {"x": 1, "y": 2}, "c": "1.50 true null"}),
        ),
        ("a = \"\"\"x\\n\"\"\"\"", json!({"a": "x\\n\""})),
        ("a = ${b}, b = 1, b = 2", json!({"a": 2, "b": 2})),
        (
            "p = a, p = ${p}\":b\", HOME = ${HOME}/x",
            json!({"p": "a:b", "HOME": "/home/x"}),
        ),
        (
            "a += 1, a += 2, HOME += 3",
            json!({"a": [1, 2], "HOME": [3]}),
        ),
        (
            "f = {a: {c: 1}}, f = ${f.a}, f = {a: 2}",
            json!({"f": {"a": 2, "c": 1}}),
        ),
        (
            "a = ${?a}, b = [${?no}], c = x${?no}, d = ${?no}${?no}",
            json!({"b": [], "c": "x"}),
        ),
        ("a = ${hidden}, a = 42", json!({"a": 42})),
        (
            "a {x: 1, y: ${a.x}}, a.x = 2",
            json!({"a": {"x": 2, "y": 2}}),
        ),
        (
            "a {p: ${b.d}, q: 1}, b {c: ${a.q}, d: 2}",
            json!({"a": {"p": 2, "q": 1}, "b": {"c": 1, "d": 2}}),
        ),
        (
            "b.x = [0], b.x += 1, a = ${b}, a {x += 2, x += 3}",
            json!({"b": {"x": [0, 1]}, "a": {"x": [0, 1, 2, 3]}}),
        ),
        (
            "a {x = [0], x += 1}, a = ${a} {x += 2}",
            json!({"a": {"x": [0, 1, 2]}}),
        ),
        ("HOME = null, a = ${HOME}", json!({"HOME": null, "a": null})),
        (
            "id = 123456789012345678901234567890",
            json!({"id": "123456789012345678901234567890"}),
        ),
        ("a = 1\rb = 2\r\n", json!({"a": 1, "b": 2})),
    ];
    for (text, want) in cases {
        assert_eq!(parse(text), Ok(want), "{text}");
    }
}

#[test]
fn faults_give_their_line() {
    let broken = [
        "b = ${b}",
        "b = ${c}, c = ${b}",
        "b = {c: ${b}}",
        "b = [${b}]",
        "b = [1,,2]",
        "b = [,]",
        "b = {",
        "}",
        "b..c = 1",
        "b = \"x",
        "b = \"\\d\"",
        "b = [1] x",
        "b = http://x",
        "b",
        "b = 1 c = 2",
        "a += 2",
        "b = “x”",
        "include url(\"http://127.0.0.1/x\")",
        "include \"https://127.0.0.1/x\"",
        "include x",
        "include \"other\"",
    ];
    for text in broken {
        let fault = parse(&format!("a = 1\n{text}")).expect_err(text);
        assert!(fault.contains("t.conf:2:"), "{text}: {fault}");
    }
}

#[test]
fn a_fault_shows_the_text_and_the_nearest_key() {
    let want = "`${vars.colour}` is set neither in the file nor in the environment\n  --> t.conf:2:5\n \
                2 | a = ${vars.colour}\n   |     ^^^^^^^^^^^^^^\n  help: did you mean `vars.color`?";
    assert_eq!(
        parse("vars.color = red\na = ${vars.colour}").unwrap_err(),
        want
    );
}

#[test]
fn what_would_exhaust_the_machine_is_refused() {
    let chain = |line: fn(usize) -> String, n| {
        (1..n)
            .map(line)
            .fold("a0 = \"xx\"\n".to_owned(), |all, line| all + &line)
    };
    let texts = [
        format!("a = {}", "[".repeat(200_000)),
        "a.".repeat(200_000) + "a = 1",
        chain(|n| format!("a{n} = ${{a{0}}}${{a{0}}}\n", n - 1), 60),
        chain(|n| format!("a{n} = [${{a{0}}}, ${{a{0}}}]\n", n - 1), 60),
        chain(
            |n| format!("a{n} = {{x: ${{a{0}}}, y: ${{a{0}}}}}\n", n - 1),
            60,
        ),
        chain(|n| format!("b{n} = ${{b{}}}\n", n + 1), 50_000),
    ];
    for text in texts {
        let fault = parse(&text).unwrap_err();
        assert!(
            ["deep", "too large", "too many"]
                .iter()
                .any(|word| fault.contains(word)),
            "{fault}"
        );
    }
    assert_eq!(
        parse(&"a += 1\n".repeat(1_000)).unwrap()["a"]
            .as_array()
            .unwrap()
            .len(),
        1_000
    );
}

#[test]
fn overrides_apply_before_substitutions() {
    let text = "x = 1, y = base, out = ${x}-${y}, envs.prod { x = 2, y = ${y}-prod }, envs.other.z = ${UNSET}";
    let loader = Loader::new(&OneVariable)
        .profile("envs", "prod")
        .skip("envs")
        .set("x=s3://a#b")
        .set("l=[1]");
    assert_eq!(
        with(loader, text),
        Ok(json!({"x": "s3://a#b", "y": "base-prod", "out": "s3://a#b-base-prod", "l": [1]}))
    );
}

#[test]
fn includes_are_relative_and_fix_up_their_substitutions() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    let load = |name: &str| Loader::default().file(&folder.path().join(name));
    write(
        "main.conf",
        "top = 7, a { l = [0], include required(file(\"part\")) }, a.x = 2, include \"absent\"",
    );
    write("part.conf", "x = 1, y = ${x}, z = ${top}, l += 1");
    write(
        "part.properties",
        "# note\np = lost\np.q : one \\\n  two\\u00e9",
    );
    let document = load("main.conf").unwrap();
    assert_eq!(
        document.root.to_json()["a"],
        json!({"l": [0, 1], "p": {"q": "one twoé"}, "x": 2, "y": 2, "z": 7})
    );
    assert!(document.notices[0].contains("absent"));
    write("loop.conf", "include \"loop\"");
    assert!(
        load("loop.conf")
            .unwrap_err()
            .message
            .contains("includes itself")
    );
    write("needs.conf", "include required(\"absent\")");
    assert!(
        load("needs.conf")
            .unwrap_err()
            .message
            .contains("does not exist")
    );
}

fn any_json() -> impl Strategy<Value = Json> {
    let leaf = prop_oneof![
        Just(Json::Null),
        any::<bool>().prop_map(Json::from),
        any::<i64>().prop_map(Json::from),
        ".*".prop_map(Json::from)
    ];
    leaf.prop_recursive(4, 32, 4, |inner| {
        let object =
            prop::collection::btree_map(".*", inner.clone(), 0..4).prop_map(Json::from_iter);
        prop_oneof![
            prop::collection::vec(inner, 0..4).prop_map(Json::from),
            object
        ]
    })
}

proptest! {
    #![proptest_config(Config { cases: 1_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn json_means_what_it_means_as_json(value in any_json()) {
        let document = json!({"v": value});
        prop_assert_eq!(parse(&format!("{document:#}")), Ok(document));
    }

    #[test]
    fn any_text_gives_a_located_fault_or_a_value_that_reads_back(
        pieces in prop::collection::vec(prop::sample::select(vec![
            "a=", "b=", "a.b=", "a+=", "a", "1", "${a}", "${?b}", "${a.b}", "{", "}", "[", "]", ",", "\n", " ", "\"", "é", "#",
        ]), 0..14),
    ) {
        match parse(&pieces.concat()) {
            Ok(value) => prop_assert_eq!(parse(&value.to_string()), Ok(value)),
            Err(fault) => prop_assert!(fault.contains("t.conf:"), "{}", fault),
        }
    }
}
