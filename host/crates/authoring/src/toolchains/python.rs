//! A Python component is an interpreter, built once for each SDK and set of requirements, and the
//! project's files. An edit leaves the interpreter's code as it is, and so compiled.

use std::path::{Path, PathBuf};
use std::process::Command;

use airlock_sandbox::digest_of;
use anyhow::{Context, Result};

use super::{Compiled, cached, requirements, run, source_file};
use crate::carried::Archive;
use crate::project::Language;
use crate::{Project, sdk, world};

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

pub(super) fn compile(project: &Project) -> Result<Compiled> {
    let source = source_file(project, &["component.py"])?;
    let sdk = sdk::install(&project.folder, project.language)?;
    let listed = requirements::path_in(source.parent().unwrap_or(&source));
    let mut inputs = sdk::digest(Language::Python);
    for file in requirements::files(&project.folder)? {
        inputs += &file.name;
        inputs += &digest_of(&std::fs::read(file.path)?);
    }

    let scripts: String = sdk::PYTHON_BUILD.iter().map(|(_, text)| *text).collect();
    let library = cached(&format!("python-library-{}", key_of(&scripts)), |folder| {
        run_step(&sdk, &[Path::new("library"), folder])
    })?;
    let interpreter = cached(&format!("python-{}", key_of(&inputs)), |folder| {
        run_step(&sdk, &[Path::new("interpreter"), folder, &listed])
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
    Ok(Compiled {
        wasm,
        also_read: Vec::new(),
    })
}
