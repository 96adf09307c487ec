use std::process::Command;

use anyhow::{Context, Result};

use super::{Compiled, cached, run, source_file};
use crate::{Project, sdk};

const TOOL: &str = "componentize-py~=0.25.0";
pub(super) const REQUIREMENTS: &str = "requirements.txt";
const NEEDS: &str = "install Python 3.9 or later with its venv module; on Debian, `apt-get install python3 python3-venv`";

pub(super) fn compile(project: &Project) -> Result<Compiled> {
    let source = source_file(project, &["component.py"])?;
    let sdk = sdk::install(&project.folder, project.language)?;
    let tools = cached("componentize-py-0.25", |folder| {
        run(
            Command::new("python3").args(["-m", "venv"]).arg(folder),
            NEEDS,
        )
        .context(NEEDS)?;
        run(
            Command::new(folder.join("bin/pip")).args(["install", "--quiet", TOOL]),
            NEEDS,
        )
        .map(drop)
    })?;
    let work = tempfile::tempdir()?;
    let requirements = source.with_file_name("requirements.txt");
    if requirements.exists() {
        // Only pure Python runs inside WebAssembly.
        let only_pure = [
            "install",
            "--quiet",
            "--only-binary=:all:",
            "--platform=any",
            "--python-version=3.12",
            "--target",
        ];
        run(
            Command::new(tools.join("bin/pip"))
                .args(only_pure)
                .arg(work.path())
                .arg("--requirement")
                .arg(requirements),
            NEEDS,
        )?;
    }
    let identity = serde_json::Value::from(project.identity());
    let entry = format!(
        "import component\nfrom airlock._exports import *\n\nprepare(component, {identity}, \"{}\")\n",
        project.kind
    );
    std::fs::write(work.path().join("airlock_entry.py"), entry)?;
    let output = work.path().join("component.wasm");
    let mut tool = Command::new(tools.join("bin/componentize-py"));
    tool.arg("--quiet")
        .arg("--wit-path")
        .arg(sdk.join("wit"))
        .args([
            "--world",
            &project.kind.to_string(),
            "componentize",
            "airlock_entry",
        ]);
    for folder in [source.parent().unwrap_or(&source), &sdk, work.path()] {
        tool.arg("--python-path").arg(folder);
    }
    run(
        tool.arg("--output")
            .arg(&output)
            .env_remove("VIRTUAL_ENV")
            .current_dir(work.path()),
        NEEDS,
    )?;
    Ok(Compiled {
        wasm: std::fs::read(output)?,
        also_read: Vec::new(),
    })
}
