use std::path::{Path, PathBuf};

use airlock_hocon::{Faults, Keys, Value};
use airlock_sandbox::Kind;
use anyhow::{Result, ensure};

use crate::Author;
use crate::pattern::Pattern;

pub(crate) const FILE: &str = "component.conf";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Language {
    Rust,
    Python,
    JavaScript,
    C,
    Go,
}

pub(crate) const LANGUAGES: [(&str, Language); 5] = [
    ("rust", Language::Rust),
    ("python", Language::Python),
    ("js", Language::JavaScript),
    ("c", Language::C),
    ("go", Language::Go),
];

/// A folder with a component's source and its `component.conf`.
#[derive(Debug)]
pub struct Project {
    pub(crate) folder: PathBuf,
    pub(crate) name: String,
    pub(crate) language: Language,
    /// A Rust component has these three in its `Cargo.toml` and its code.
    pub(crate) kind: Kind,
    pub(crate) version: String,
    pub(crate) description: String,
    /// The files that it carries, if it says which.
    pub(crate) files: Option<Vec<Pattern>>,
}

pub(crate) fn is_name(text: &str) -> bool {
    (1..=100).contains(&text.len())
        && text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text
            .bytes()
            .all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b))
}

impl Project {
    /// Reads `folder/component.conf`.
    pub fn read(folder: &Path) -> Result<Self> {
        Self::read_by(folder, Author::Trusted)
    }

    /// Like [`Self::read`], for a project by `author`.
    pub fn read_by(folder: &Path, author: Author) -> Result<Self> {
        ensure!(
            folder.join(FILE).is_file(),
            "{} has no {FILE}; `host component new` starts a component",
            folder.display()
        );
        let root = author.read(folder, FILE)?.root;
        let faults = Faults::default();
        let project = Self::from_keys(folder, &mut Keys::new(&root, FILE, &faults));
        Ok(faults.into_result(project)?)
    }

    fn from_keys(folder: &Path, keys: &mut Keys<'_>) -> Option<Self> {
        let name = keys.required("name", |value| {
            value.converted("a name of letters, digits, `_` and `-`", |text| {
                is_name(text).then(|| text.to_owned())
            })
        });
        let language = keys.required("language", |value| value.choice(&LANGUAGES));
        let mut kind = Some(Kind::Transformation);
        let mut version = Some(String::new());
        let mut description = None;
        if language != Some(Language::Rust) {
            kind = keys.required("kind", |value| value.choice(&Kind::NAMED));
            version = keys.required("version", Value::string);
            description = keys.optional("description", Value::string);
        }
        let files = keys.optional("files", Pattern::read_all);
        Some(Self {
            files,
            folder: folder.to_owned(),
            name: name?,
            language: language?,
            kind: kind?,
            version: version?,
            description: description.unwrap_or_default(),
        })
    }

    pub(crate) fn output(&self) -> PathBuf {
        self.folder.join(format!("{}.wasm", self.name))
    }

    /// The built component's path.
    pub fn built(&self) -> Result<PathBuf> {
        ensure!(
            self.output().is_file(),
            "{} is not built yet; run `host component build {}`",
            self.output().display(),
            self.folder.display()
        );
        Ok(self.output())
    }

    /// The part of the manifest that comes from `component.conf`, as a JSON object.
    pub(crate) fn identity(&self) -> String {
        serde_json::json!({"name": self.name, "version": self.version, "description": self.description}).to_string()
    }
}
