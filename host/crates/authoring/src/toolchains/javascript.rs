use std::process::Command;

use anyhow::Result;

use super::{Compiled, cached, run, source_file};
use crate::{Project, sdk};

/// On Node 20, componentize-js cannot read a WIT with a later shim.
const TOOLS: [&str; 3] = [
    "@bytecodealliance/componentize-js@0.23",
    "@bytecodealliance/preview2-shim@0.17",
    "esbuild@0.25",
];
const SCRIPT: &str = include_str!("../../embedded/js/build.js");
pub(super) const ENTRIES: [&str; 2] = ["component.js", "component.ts"];
const NEEDS: &str = "install Node.js 20 or later with npm; on Debian, `apt-get install nodejs npm`";

pub(super) fn compile(project: &Project) -> Result<Compiled> {
    let source = source_file(project, &["component.js", "component.ts"])?;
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
    let (script, output) = (
        work.path().join("build.js"),
        work.path().join("component.wasm"),
    );
    std::fs::write(&script, SCRIPT)?;
    let mut node = Command::new("node");
    node.arg(script)
        .args([&source, &sdk, &output])
        .args([project.kind.to_string(), project.identity()]);
    run(node.current_dir(work.path()), NEEDS)?;
    Ok(Compiled {
        wasm: std::fs::read(output)?,
        also_read: Vec::new(),
    })
}
