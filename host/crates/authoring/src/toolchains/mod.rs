//! Each language's way to WebAssembly. Tools that a registry has are set up in the cache folder.

mod c;
mod go;
mod javascript;
mod python;
mod requirements;
mod rust;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::Project;
use crate::listing::{self, ProjectFile};
use crate::project::Language;

/// What a toolchain has made.
pub(crate) struct Compiled {
    /// A component, or a core module that carries its WIT.
    pub(crate) wasm: Vec<u8>,
    /// Files that went into it, wherever they lie. Packages of a fixed version need not be listed.
    pub(crate) also_read: Vec<PathBuf>,
}

pub(crate) fn compile(project: &Project) -> Result<Compiled> {
    match project.language {
        Language::Rust => rust::compile(project),
        Language::Python => python::compile(project),
        Language::JavaScript => javascript::compile(project),
        Language::C => c::compile(project),
        Language::Go => go::compile(project),
    }
}

/// The files of a project that its toolchain starts from, or finds by their names alone.
pub(crate) fn sources(project: &Project) -> Result<Vec<ProjectFile>> {
    let folder = &project.folder;
    let (files, is_source): (_, fn(&ProjectFile) -> bool) = match project.language {
        Language::Python => return requirements::files(folder),
        Language::Rust => (listing::list(folder, rust::holds_source)?, rust::is_source),
        Language::Go => (listing::list(folder, go::holds_source)?, go::is_source),
        Language::JavaScript => (listing::list(folder, |_| false)?, javascript::is_source),
        Language::C => (listing::list(folder, |_| false)?, c::is_source),
    };
    Ok(files.into_iter().filter(is_source).collect())
}

/// The files on which the target of a Makefile rule depends, as Clang and Cargo write one.
fn prerequisites(rule: &str) -> Vec<PathBuf> {
    let rule = rule.replace("\\\n", " ").replace("\\ ", "\0");
    let lists = rule.lines().filter_map(|line| line.split_once(": "));
    let names = lists.flat_map(|(_, names)| names.split_whitespace());
    names.map(|name| name.replace('\0', " ").into()).collect()
}

fn tools_folder() -> Result<PathBuf> {
    let folder = airlock_sandbox::cache_folder()
        .context("there is no cache folder; set AIRLOCK_CACHE_DIR")?
        .join("toolchains");
    airlock_sandbox::private_folder(&folder)
        .with_context(|| format!("cannot use {}", folder.display()))?;
    Ok(std::path::absolute(folder)?)
}

/// The folder `name` in the cache, which `install` fills once. A setup that was cut off starts
/// over.
fn cached(name: &str, install: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let folder = tools_folder()?.join(name);
    let lock = std::fs::File::create(folder.with_added_extension("lock"))?;
    lock.lock()?;
    let done = folder.join("installed");
    if !done.exists() {
        tracing::info!("setting up {name} in {}, once", folder.display());
        if folder.exists() {
            std::fs::remove_dir_all(&folder)?;
        }
        std::fs::create_dir(&folder)?;
        install(&folder)?;
        std::fs::write(done, "")?;
    }
    Ok(folder)
}

/// What `command` prints, if it can be run and succeeds.
fn answer(command: &mut Command) -> Option<String> {
    let output = command
        .stdin(Stdio::null())
        .output()
        .ok()
        .filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// Runs a tool, whose messages go to the user; gives its standard output. `needs` says what to
/// install if it is not there.
fn run(command: &mut Command, needs: &str) -> Result<String> {
    let program = Path::new(command.get_program())
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned();
    let output = match command
        .stdin(Stdio::null())
        .stderr(Stdio::inherit())
        .output()
    {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            bail!("`{program}` was not found; {needs}")
        }
        other => other.with_context(|| format!("cannot run `{program}`"))?,
    };
    ensure!(
        output.status.success(),
        "`{program}` failed; its messages are above"
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The first of `names` in the project's folder.
fn source_file(project: &Project, names: &[&str]) -> Result<PathBuf> {
    let found = names
        .iter()
        .map(|name| project.folder.join(name))
        .find(|path| path.is_file());
    Ok(std::path::absolute(found.with_context(|| {
        format!("{} has no {}", project.folder.display(), names[0])
    })?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_may_have_spaces_in_names_and_several_lines() {
        let found = prerequisites("a.o: /my\\ code/a.c \\\n  a.h\nb.o: b.c\n");
        assert_eq!(found, ["/my code/a.c", "a.h", "b.c"].map(PathBuf::from));
    }
}
