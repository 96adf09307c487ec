use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::{answer, run, source_file};
use crate::{Project, sdk};

const NEEDS: &str = "on Debian, `apt-get install clang-19 lld-19 wasi-libc libclang-rt-19-dev-wasm32`; elsewhere, install the WASI SDK \
                     and set WASI_SDK_PATH";
const FLAGS: [&str; 6] = [
    "--target=wasm32-wasi",
    "-mexec-model=reactor",
    "-O2",
    "-msimd128",
    "-Wall",
    "-Wl,--strip-debug,-z,stack-size=1048576",
];

/// The first Clang that can link a WebAssembly program.
fn clang(work: &Path) -> Result<PathBuf> {
    let probe = work.join("probe.c");
    std::fs::write(&probe, "#include <stdlib.h>\n")?;
    let from_sdk =
        std::env::var_os("WASI_SDK_PATH").map(|folder| Path::new(&folder).join("bin/clang"));
    let mut candidates = from_sdk.into_iter().chain(["clang".into()]).chain(
        (16..=24)
            .rev()
            .map(|version| format!("clang-{version}").into()),
    );
    let works = |clang: &PathBuf| {
        answer(
            Command::new(clang)
                .args(FLAGS)
                .arg(&probe)
                .arg("-o")
                .arg(work.join("probe.wasm")),
        )
        .is_some()
    };
    candidates
        .find(works)
        .with_context(|| format!("no Clang here can compile to WebAssembly; {NEEDS}"))
}

fn c_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files: Vec<PathBuf> = folder
        .read_dir()?
        .flatten()
        .map(|entry| entry.path())
        .filter(|path| path.extension().is_some_and(|end| end == "c"))
        .collect();
    files.sort();
    Ok(files)
}

pub(super) fn compile(project: &Project) -> Result<Vec<u8>> {
    let source = source_file(project, &["component.c"])?;
    let (folder, sdk, work) = (
        source.parent().unwrap_or(&source),
        sdk::install(&project.folder, project.language)?,
        tempfile::tempdir()?,
    );
    let (output, kind) = (work.path().join("component.wasm"), project.kind.to_string());
    let mut command = Command::new(clang(work.path())?);
    command
        .args(FLAGS)
        .arg("-I")
        .arg(&sdk)
        .arg(format!("-ffile-prefix-map={}/=", folder.display()));
    command
        .arg(format!(
            "-DAIRLOCK_IDENTITY={}",
            serde_json::Value::from(project.identity())
        ))
        .arg(format!("-DAIRLOCK_{}", kind.to_uppercase()));
    run(
        command
            .args(c_files(folder)?)
            .args(c_files(&sdk)?)
            .arg("-o")
            .arg(&output),
        NEEDS,
    )?;
    let mut module = std::fs::read(output)?;
    let mut resolve = wit_parser::Resolve::default();
    let package = resolve.push_str(sdk::WIT[0].0, sdk::WIT[0].1)?;
    let world = resolve.select_world(&[package], Some(&kind))?;
    wit_component::embed_component_metadata(
        &mut module,
        &resolve,
        world,
        wit_component::StringEncoding::UTF8,
    )?;
    Ok(module)
}
