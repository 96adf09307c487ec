use std::process::Command;

use anyhow::Result;

use super::{Compiled, cached, run, source_file};
use crate::listing::ProjectFile;
use crate::{Project, sdk, world};

/// On Node 20, componentize-js cannot read a WIT with a later shim.
const TOOLS: [&str; 3] = [
    "@bytecodealliance/componentize-js@0.23",
    "@bytecodealliance/preview2-shim@0.17",
    "esbuild@0.25",
];
const ENTRIES: [&str; 2] = ["component.js", "component.ts"];
const NEEDS: &str = "install Node.js 20 or later with npm; on Debian, `apt-get install nodejs npm`";

/// The bundler finds the others by their imports.
pub(super) fn is_source(file: &ProjectFile) -> bool {
    ENTRIES.contains(&file.name.as_str())
}

pub(super) fn compile(project: &Project) -> Result<Compiled> {
    let source = source_file(project, &ENTRIES)?;
    let sdk = sdk::install(&project.folder, project.language)?;
    let tools = cached("componentize-js-0.23", |folder| {
        std::fs::write(folder.join("package.json"), "{ \"type\": \"module\" }\n")?;
        run(
            Command::new("npm")
                .args(["install", "--no-audit", "--no-fund", "--loglevel=error"])
                .args(TOOLS)
                .current_dir(folder),
            NEEDS,
        )
        .map(drop)
    })?;
    // Within the tools' folder, where the script finds them.
    let work = tempfile::tempdir_in(&tools)?;
    sdk::write(work.path(), sdk::JAVASCRIPT_BUILD)?;
    world::write(&work.path().join("wit"), &[project.kind])?;
    let mut node = Command::new("node");
    node.arg("build.js")
        .args([&source, &sdk])
        .args([project.kind.to_string(), project.identity()]);
    run(node.current_dir(work.path()), NEEDS)?;
    Ok(Compiled {
        wasm: std::fs::read(work.path().join("component.wasm"))?,
        also_read: serde_json::from_slice(&std::fs::read(work.path().join("inputs.json"))?)?,
    })
}
