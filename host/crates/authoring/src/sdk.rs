//! The WIT and the SDKs, carried inside `host` so that nothing of ours has to be on a registry.
//!
//! `embedded/` links to their folders, which puts them in this crate's package.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::project::Language;

macro_rules! embedded {
    ($folder:literal into $target:literal: $($name:literal),+) => {
        &[$((concat!($target, $name), include_str!(concat!("../embedded/", $folder, "/", $name)))),+]
    };
}

type Files = &'static [(&'static str, &'static str)];

pub(crate) const FOLDER: &str = "airlock-sdk";
pub(crate) const WIT: Files = embedded!("wit" into "wit/": "pipeline.wit");
const RUST: Files = embedded!("rust" into "src/": "bindings.rs", "component.rs", "error.rs", "export.rs", "files.rs", "glue.rs", "host.rs",
    "lib.rs", "manifest.rs", "output.rs", "plan.rs", "request.rs", "testing.rs");
const RUST_MANIFEST: Files = &[("Cargo.toml", include_str!("../templates/rust/sdk.toml"))];
const PYTHON: Files = embedded!("python" into "airlock/": "__init__.py", "_buffers.py", "_component.py", "_config.py", "_exports.py", "_host.py",
    "_types.py", "py.typed");
const JAVASCRIPT: Files = embedded!("js" into "": "buffers.js", "exports.js", "files.js", "host.js", "index.d.ts", "index.js", "types.js", "values.js");
const C: Files =
    embedded!("c" into "": "airlock.c", "airlock.h", "airlock_columns.c", "airlock_json.c");

/// Puts the SDK in `project/airlock-sdk`, where editors find it too. Files that are current are left alone, so that
/// compilers need not start over.
pub(crate) fn install(project: &Path, language: Language) -> Result<PathBuf> {
    let own: &[Files] = match language {
        Language::Rust => &[RUST, RUST_MANIFEST],
        Language::Python => &[PYTHON],
        Language::JavaScript => &[JAVASCRIPT],
        Language::C => &[C],
    };
    let folder = project.join(FOLDER);
    for (name, text) in own.iter().chain([&WIT]).copied().flatten() {
        let path = folder.join(name);
        if std::fs::read_to_string(&path).ok().as_deref() != Some(*text) {
            let written = path
                .parent()
                .map_or(Ok(()), std::fs::create_dir_all)
                .and_then(|()| std::fs::write(&path, text));
            written.with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    Ok(std::path::absolute(folder)?)
}
