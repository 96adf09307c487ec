//! `host component new`.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::project::{FILE, LANGUAGES, Language, is_name};
use crate::sdk;

macro_rules! by_kind {
    ($folder:literal, $extension:literal) => {
        [
            include_str!(concat!("../templates/", $folder, "/source.", $extension)),
            include_str!(concat!(
                "../templates/",
                $folder,
                "/transformation.",
                $extension
            )),
            include_str!(concat!("../templates/", $folder, "/sink.", $extension)),
            include_str!(concat!("../templates/", $folder, "/hook.", $extension)),
        ]
    };
}

/// By language: the source file's name, and its text for each kind.
const SOURCES: [(&str, [&str; 4]); 5] = [
    ("src/lib.rs", by_kind!("rust", "rs")),
    ("component.py", by_kind!("python", "py")),
    ("component.js", by_kind!("js", "js")),
    ("component.c", by_kind!("c", "c")),
    ("component.go", by_kind!("go", "go")),
];
const PIPELINES: [&str; 4] = by_kind!("pipelines", "conf");
const TESTS: [&str; 4] = by_kind!("tests", "conf");

/// Writes `files` into `folder`, unless one of them is there already.
pub fn write_new_files(
    folder: &Path,
    files: impl IntoIterator<Item = (String, String)>,
) -> Result<()> {
    let is_kept = |name: &str| name == ".gitignore" && folder.join(name).exists();
    let files: Vec<_> = files
        .into_iter()
        .filter(|(name, _)| !is_kept(name))
        .map(|(name, text)| (folder.join(name), text))
        .collect();
    for (path, _) in &files {
        ensure!(
            !path.exists(),
            "{} exists already; choose another folder",
            path.display()
        );
    }
    for (path, text) in files {
        let written = path
            .parent()
            .map_or(Ok(()), std::fs::create_dir_all)
            .and_then(|()| std::fs::write(&path, text));
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

/// Writes a working component of `kind` in `language`, with a test case, sample data and a
/// pipeline.
pub fn scaffold(folder: &Path, language: &str, kind: &str) -> Result<()> {
    let (_, chosen) = LANGUAGES
        .into_iter()
        .find(|(name, _)| *name == language)
        .context("there is no such language")?;
    let index = airlock_sandbox::Kind::NAMED
        .iter()
        .position(|(name, _)| *name == kind)
        .context("there is no such kind")?;
    let name = std::path::absolute(folder)?
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
    let name = if is_name(&name) {
        name
    } else {
        format!("component_{name:.80}")
    };
    let mut settings = format!("name: \"{name}\"\nlanguage: {language}\n");
    if chosen != Language::Rust {
        settings += &format!("kind: {kind}\nversion: \"0.1.0\"\n");
    }
    let (source, texts) = SOURCES[chosen as usize];
    let data = if kind == "source" {
        ("data/words.txt", "hello\nGrüße\n")
    } else {
        ("data/words.csv", "id,word\n1,hello\n2,Grüße\n3,\n")
    };
    let ignored = format!("/{}/\n/.airlock/\n/out/\n/target/\n*.wasm\n", sdk::FOLDER);
    let for_editors = match chosen {
        Language::Rust => (
            "Cargo.toml",
            include_str!("../templates/rust/component.toml"),
        ),
        Language::Python => (
            "pyrightconfig.json",
            "{ \"extraPaths\": [\"airlock-sdk\"] }\n",
        ),
        Language::JavaScript => (
            "jsconfig.json",
            include_str!("../templates/js/jsconfig.json"),
        ),
        Language::C => ("compile_flags.txt", "-Iairlock-sdk\n"),
        Language::Go => (
            "go.mod",
            "module COMPONENT_NAME/component\n\ngo 1.24\n\nrequire airlock v0.0.0\n\nreplace airlock => ./airlock-sdk\n",
        ),
    };
    let files = [
        (FILE, &*settings),
        (source, texts[index]),
        ("pipeline.conf", PIPELINES[index]),
        ("tests.conf", TESTS[index]),
        data,
        (".gitignore", &ignored),
        for_editors,
    ];
    write_new_files(
        folder,
        files.map(|(file, text)| (file.to_owned(), text.replace("COMPONENT_NAME", &name))),
    )?;
    sdk::install(folder, chosen).map(drop)
}
