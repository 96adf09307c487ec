//! The files of this machine that a `requirements.txt` leads to: other lists, wheels and source
//! trees. pip reads the list itself; this only has to notice when any of them changes.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::listing::{self, ProjectFile};

const FILE: &str = "requirements.txt";
const LIST_OPTIONS: [&str; 4] = ["-r", "--requirement", "-c", "--constraint"];
const FOLDER_OPTIONS: [&str; 2] = ["-f", "--find-links"];
const PACKAGE_TYPES: [&str; 3] = ["whl", "gz", "zip"];

/// Where the project in `folder` has its list, if it has one.
pub(super) fn path_in(folder: &Path) -> PathBuf {
    folder.join(FILE)
}

/// The project's list, and all that it leads to.
pub(super) fn files(folder: &Path) -> Result<Vec<ProjectFile>> {
    let folder = folder.canonicalize()?;
    let mut paths = Vec::new();
    if path_in(&folder).exists() {
        follow_list(&path_in(&folder), &folder, &mut paths)?;
    }
    let files = paths.into_iter().map(|path| ProjectFile {
        name: path
            .strip_prefix(&folder)
            .unwrap_or(&path)
            .display()
            .to_string(),
        path,
    });
    Ok(files.collect())
}

fn text_of(list: &Path) -> std::io::Result<String> {
    // PowerShell writes what `pip freeze` prints as UTF-16.
    let mut decoder = airlock_text::Decoder::new(std::fs::File::open(list)?, None);
    let mut text = String::new();
    decoder.read_to_string(&mut text)?;
    Ok(text)
}

fn follow_list(list: &Path, project: &Path, found: &mut Vec<PathBuf>) -> Result<()> {
    let list = list.canonicalize()?;
    if found.contains(&list) {
        return Ok(());
    }
    found.push(list.clone());
    let text = text_of(&list).with_context(|| format!("cannot read {}", list.display()))?;
    for line in text.lines() {
        let line = line.split('#').next().unwrap_or_default();
        let words = line.split([' ', '\t', '=', '[', ';', '"']);
        let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
        let option = words.first().copied().filter(|word| word.starts_with('-'));
        // A plain name is a package's, even if a folder has it too.
        let paths = words
            .iter()
            .filter(|word| option.is_some() || word.contains(['/', '.']));
        for word in paths.map(|word| word.trim_start_matches("file://")) {
            // pip takes some paths from the list's folder, and others from where it runs.
            let places = [list.with_file_name(word), project.join(word)];
            let Some(path) = places.into_iter().find(|path| path.exists()) else {
                continue;
            };
            if option.is_some_and(|option| LIST_OPTIONS.contains(&option)) {
                follow_list(&path, project, found)?;
            } else if path.is_dir() {
                let holds_packages = option.is_some_and(|option| FOLDER_OPTIONS.contains(&option));
                found.extend(
                    files_in(&path, holds_packages)?
                        .into_iter()
                        .map(|file| file.path),
                );
            } else {
                found.push(path);
            }
        }
    }
    Ok(())
}

fn files_in(folder: &Path, holds_packages: bool) -> Result<Vec<ProjectFile>> {
    if holds_packages {
        let mut files = listing::list(folder, |_| false)?;
        files.retain(|file| file.is_of_type(&PACKAGE_TYPES));
        return Ok(files);
    }
    // A source tree, without what pip leaves there when it builds one.
    listing::list(folder, |name| {
        name != "build" && !name.ends_with(".egg-info")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_wheels_and_source_trees_are_found() {
        let folder = tempfile::tempdir().unwrap();
        let list = "\u{feff}-r more/base.txt\r\n--find-links=.\r\nyaml==6.0 # ./notes.md\r\n./own[all]\r\n";
        let utf_16: Vec<u8> = list.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let contents: [(&str, &[u8]); 7] = [
            (FILE, &utf_16),
            ("more/base.txt", b"-r ../requirements.txt"),
            ("a-1-py3-none-any.whl", b""),
            ("notes.md", b""),
            ("yaml/__init__.py", b""),
            ("own/own.py", b""),
            ("own/build/own.py", b""),
        ];
        for (name, content) in contents {
            let path = folder.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, content).unwrap();
        }
        let found = files(folder.path()).unwrap();
        let names: Vec<&str> = found.iter().map(|file| file.name.as_str()).collect();
        assert_eq!(
            names,
            [FILE, "more/base.txt", "a-1-py3-none-any.whl", "own/own.py"]
        );
    }
}
