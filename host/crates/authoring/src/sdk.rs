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

pub(crate) type Files = &'static [(&'static str, &'static str)];

pub(crate) const FOLDER: &str = "airlock-sdk";
const WIT: Files = embedded!("wit" into "wit/": "pipeline.wit", "deps/component.wit");
const RUST: Files = embedded!("rust" into "src/": "bindings.rs", "component.rs", "config.rs", "error.rs", "export.rs", "files.rs", "glue.rs", "host.rs",
    "lib.rs", "manifest.rs", "output.rs", "plan.rs", "request.rs", "testing.rs");
const RUST_MANIFEST: Files = &[("Cargo.toml", include_str!("../templates/rust/sdk.toml"))];
const PYTHON: Files = embedded!("python" into "airlock/": "__init__.py", "_absent.py", "_buffers.py", "_component.py", "_config.py", "_exports.py", "_host.py",
    "_loading.py", "_output.py", "_plan.py", "_types.py", "py.typed");
const JAVASCRIPT: Files = embedded!("js" into "": "buffers.js", "definition.js", "exports.js", "files.js", "host.js", "index.d.ts", "index.js",
    "locale.js", "normalize.js", "output.js", "properties.js", "types.js", "values.js");
const C: Files =
    embedded!("c" into "": "airlock.c", "airlock.h", "airlock_columns.c", "airlock_json.c");
const GO: Files = embedded!("go" into "": "batch.go", "component.go", "config.go", "decode.go", "encode.go", "exports_wasip1.go", "go.mod",
    "host.go", "imports_native.go", "imports_wasip1.go", "memory_wasip1.go", "output.go", "plan.go", "types.go");

/// The programs that a build runs, which a project's editor has no use for.
pub(crate) const PYTHON_BUILD: Files = embedded!("python-build" into "": "inside.py", "interpreter.py", "pip_for_wasi.py", "requirements.py");
pub(crate) const JAVASCRIPT_BUILD: Files = embedded!("js" into "": "build.js", "unicode_tables.js");

fn files_of(language: Language) -> &'static [Files] {
    match language {
        Language::Rust => &[WIT, RUST, RUST_MANIFEST],
        Language::Python => &[WIT, PYTHON],
        Language::JavaScript => &[WIT, JAVASCRIPT],
        Language::C => &[WIT, C],
        Language::Go => &[WIT, GO],
    }
}

/// Changes when the SDK of `language` does, or the way in which it is built.
pub(crate) fn digest(language: Language) -> String {
    let build = match language {
        Language::Python => PYTHON_BUILD,
        Language::JavaScript => JAVASCRIPT_BUILD,
        Language::Rust | Language::C | Language::Go => &[],
    };
    let files = files_of(language).iter().copied().flatten().chain(build);
    let texts: Vec<&str> = files.flat_map(|(name, text)| [*name, *text]).collect();
    airlock_sandbox::digest_of(texts.join("\0").as_bytes())
}

/// Puts the SDK in `project/airlock-sdk`, where editors find it too.
pub(crate) fn install(project: &Path, language: Language) -> Result<PathBuf> {
    let folder = project.join(FOLDER);
    for files in files_of(language) {
        write(&folder, files)?;
    }
    Ok(std::path::absolute(folder)?)
}

/// Files that are current are left alone, so that compilers need not start over.
pub(crate) fn write(folder: &Path, files: Files) -> Result<()> {
    for (name, text) in files {
        let path = folder.join(name);
        if std::fs::read_to_string(&path).ok().as_deref() != Some(*text) {
            let written = path
                .parent()
                .map_or(Ok(()), std::fs::create_dir_all)
                .and_then(|()| std::fs::write(&path, text));
            written.with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    Ok(())
}
