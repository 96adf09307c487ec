//! A Python component is an interpreter, built once for each SDK and set of requirements, and the
//! project's files. An edit leaves the interpreter's code as it is, and so compiled.

use std::path::{Path, PathBuf};
use std::process::Command;

use airlock_sandbox::digest_of;
use anyhow::{Context, Result};

use super::{Compiled, cached, run, source_file};
use crate::carried::Archive;
use crate::project::Language;
use crate::{Project, listing, sdk, world};

pub(super) const REQUIREMENTS: &str = "requirements.txt";
/// `pip_for_wasi.py` reaches into pip, so its version is fixed.
const TOOLS: [&str; 2] = ["componentize-py~=0.25.0", "pip==25.2"];
const NEEDS: &str = "install Python 3.9 or later with its venv module; on Debian, `apt-get install python3 python3-venv`";
/// Where the SDK finds what `component.conf` says.
const SETTINGS_FILE: &str = "airlock/settings.json";

/// The Python that has the tools.
fn tools() -> Result<PathBuf> {
    let folder = cached("componentize-py-0.25-pip-25.2", |folder| {
        let mut python = Command::new("python3");
        run(python.args(["-m", "venv"]).arg(folder), NEEDS).context(NEEDS)?;
        let mut pip = Command::new(folder.join("bin/pip"));
        pip.args(["install", "--quiet", "--disable-pip-version-check"]);
        run(pip.args(TOOLS), NEEDS).map(drop)
    })?;
    Ok(folder.join("bin/python"))
}

/// A short name for `text`.
fn key_of(text: &str) -> String {
    digest_of(text.as_bytes())["sha256:".len()..][..20].to_owned()
}

/// Runs a step of `interpreter.py`.
fn run_step(sdk: &Path, arguments: &[&Path]) -> Result<()> {
    let work = tempfile::tempdir()?;
    sdk::write(work.path(), sdk::PYTHON_BUILD)?;
    world::write(&work.path().join("wit"), &world::ALL_KINDS)?;
    let mut python = Command::new(tools()?);
    // The machine's PYTHONPATH and its user's packages stay out.
    python.args(["-E", "-s", "-B", "interpreter.py"]);
    python.arg(sdk).args(arguments).current_dir(work.path());
    run(&mut python, NEEDS).map(drop)
}

/// `file`, and the files of this machine that it leads to: other lists, wheels and source trees.
fn add_local_requirements(file: &Path, project: &Path, found: &mut Vec<PathBuf>) -> Result<()> {
    let file = file.canonicalize()?;
    if found.contains(&file) {
        return Ok(());
    }
    found.push(file.clone());
    let bytes = std::fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
    let text = String::from_utf8_lossy(&bytes);
    let lines = text
        .lines()
        .map(|line| line.split('#').next().unwrap_or_default());
    for line in lines {
        let words = line.split([' ', '\t', '=', '[', ';', '"']);
        let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
        let is_list = words
            .first()
            .is_some_and(|word| ["-r", "-c", "--requirement", "--constraint"].contains(word));
        let is_option = line.trim_start().starts_with('-');
        for word in words {
            // A plain name is a package's, even if a folder has it too.
            if !is_option && !word.contains(['/', '.']) {
                continue;
            }
            let word = word.trim_start_matches("file://");
            // pip takes some paths from the list's folder, and others from where it runs.
            let places = [file.with_file_name(word), project.join(word)];
            match places.into_iter().find(|path| path.exists()) {
                Some(path) if path.is_dir() => found.extend(files_of_package(&path)?),
                Some(path) if is_list => add_local_requirements(&path, project, found)?,
                Some(path) => found.push(path),
                None => {}
            }
        }
    }
    Ok(())
}

/// Without what pip leaves in a source tree when it builds one.
fn files_of_package(folder: &Path) -> Result<impl Iterator<Item = PathBuf> + use<>> {
    let files = listing::list(folder, |name| {
        name != "build" && !name.ends_with(".egg-info")
    })?;
    Ok(files.into_iter().map(|file| file.path))
}

pub(super) fn compile(project: &Project) -> Result<Compiled> {
    let source = source_file(project, &["component.py"])?;
    let sdk = sdk::install(&project.folder, project.language)?;
    let requirements = source.with_file_name(REQUIREMENTS);
    let mut also_read = Vec::new();
    if requirements.exists() {
        add_local_requirements(&requirements, &project.folder, &mut also_read)?;
    }
    let mut inputs = sdk::digest(Language::Python);
    for path in &also_read {
        inputs += &digest_of(&std::fs::read(path)?);
    }

    let scripts: String = sdk::PYTHON_BUILD.iter().map(|(_, text)| *text).collect();
    let library = cached(&format!("python-library-{}", key_of(&scripts)), |folder| {
        run_step(&sdk, &[Path::new("library"), folder])
    })?;
    let interpreter = cached(&format!("python-{}", key_of(&inputs)), |folder| {
        run_step(&sdk, &[Path::new("interpreter"), folder, &requirements])
    })?;

    let mut wasm = std::fs::read(interpreter.join("interpreter.wasm"))?;
    for archive in [
        library.join("library.zip"),
        interpreter.join("packages.zip"),
    ] {
        airlock_sandbox::append_files(&mut wasm, &std::fs::read(archive)?);
    }
    let settings = format!(
        r#"{{"kind": "{}", "identity": {}}}"#,
        project.kind,
        project.identity()
    );
    let mut archive = Archive::default();
    archive.add(SETTINGS_FILE, settings.as_bytes())?;
    archive.append_to(&mut wasm)?;
    Ok(Compiled { wasm, also_read })
}
