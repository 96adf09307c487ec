//! The files in a project's folder, apart from those that tools and runs leave there.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use walkdir::{DirEntry, WalkDir};

use crate::sdk;

/// Folders into which runs write by default.
pub(crate) const OUTPUT_FOLDERS: [&str; 2] = ["out", "warehouse"];
/// A component, its vetting record and its signature.
const BUILD_ENDINGS: [&str; 3] = [".wasm", ".vet.json", ".sig.json"];

/// A file of a project.
#[derive(Clone, Debug)]
pub(crate) struct ProjectFile {
    /// From the project's folder, with `/` between the parts.
    pub(crate) name: String,
    pub(crate) path: PathBuf,
}

impl ProjectFile {
    /// Whether its name has one of these extensions.
    pub(crate) fn is_of_type(&self, extensions: &[&str]) -> bool {
        let extension = self.name.rsplit_once('.').map(|(_, extension)| extension);
        extension.is_some_and(|extension| extensions.contains(&extension))
    }

    pub(crate) fn is_at_top(&self) -> bool {
        !self.name.contains('/')
    }
}

fn is_left_by_a_tool(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    if name.starts_with('.') {
        return true;
    }
    if !entry.file_type().is_dir() {
        return entry.depth() == 1 && BUILD_ENDINGS.iter().any(|ending| name.ends_with(ending));
    }
    let has = |marker: &str| entry.path().join(marker).exists();
    let is_known = [sdk::FOLDER, "node_modules", "__pycache__"].contains(&&*name);
    // A Python environment, and a build folder of Cargo's.
    is_known || has("pyvenv.cfg") || has("CACHEDIR.TAG")
}

/// The files under `folder` in the order of their names. Links are followed. `is_wanted` is asked
/// about each folder, by its name from `folder`.
pub(crate) fn list(folder: &Path, is_wanted: impl Fn(&str) -> bool) -> Result<Vec<ProjectFile>> {
    let walk = WalkDir::new(folder).min_depth(1).follow_links(true);
    let entries = walk.sort_by_file_name().into_iter().filter_entry(|entry| {
        let is_unwanted = entry.file_type().is_dir() && !is_wanted(&name_in(folder, entry.path()));
        !is_unwanted && !is_left_by_a_tool(entry)
    });
    let mut files = Vec::new();
    for entry in entries {
        let entry = match entry {
            // Editors mark an open file with a link that leads nowhere.
            Err(error) if is_gone(&error) => continue,
            other => other.with_context(|| format!("cannot list {}", folder.display()))?,
        };
        if entry.file_type().is_file() {
            files.push(ProjectFile {
                name: name_in(folder, entry.path()),
                path: entry.into_path(),
            });
        }
    }
    Ok(files)
}

fn is_gone(error: &walkdir::Error) -> bool {
    let kind = error.io_error().map(std::io::Error::kind);
    error.depth() > 0 && kind == Some(std::io::ErrorKind::NotFound)
}

fn name_in(folder: &Path, path: &Path) -> String {
    let relative = path.strip_prefix(folder).unwrap_or(path);
    let parts: Vec<_> = relative.iter().map(|part| part.to_string_lossy()).collect();
    parts.join("/")
}
