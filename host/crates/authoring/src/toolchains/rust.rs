use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::{Compiled, answer, prerequisites, run, source_file, tools_folder};
use crate::listing::ProjectFile;
use crate::{Project, sdk};

const TARGET: &str = "wasm32-unknown-unknown";
const NEEDS: &str = "install Rust with rustup, then run `rustup target add wasm32-unknown-unknown`; or, on Debian, \
                     `apt-get install rustc-web cargo-web rust-web-src`";
/// Small and fast, unless the environment says otherwise.
const PROFILE: [(&str, &str); 4] = [
    ("LTO", "fat"),
    ("CODEGEN_UNITS", "1"),
    ("PANIC", "abort"),
    ("STRIP", "debuginfo"),
];

pub(super) fn holds_source(folder: &str) -> bool {
    folder.split('/').next() == Some("src")
}

pub(super) fn is_source(file: &ProjectFile) -> bool {
    file.name == "Cargo.toml" || file.is_of_type(&["rs"])
}

fn printed(rustc: &str, arguments: &[&str]) -> Option<PathBuf> {
    answer(Command::new(rustc).arg("--print").args(arguments)).map(PathBuf::from)
}

/// `cargo build` and its compiler flags: with rustup's target where that is installed, or else with
/// a toolchain that has the source of `std` and builds it.
fn cargo() -> Result<(Command, Vec<String>)> {
    let prebuilt = printed("rustc", &["target-libdir", "--target", TARGET]);
    if prebuilt.is_some_and(|folder| folder.is_dir()) {
        let mut cargo = Command::new("cargo");
        cargo.arg("build");
        return Ok((cargo, Vec::new()));
    }
    // Without the target, the standard library is built from its source.
    let rustc = ["rustc", "/usr/bin/rustc"]
        .into_iter()
        .find(|rustc| has_std_source(rustc));
    let rustc =
        rustc.with_context(|| format!("Rust cannot compile to WebAssembly here; {NEEDS}"))?;
    let mut cargo = Command::new(rustc.replace("rustc", "cargo"));
    cargo
        .args(["build", "-Zbuild-std=std,panic_abort"])
        .env("RUSTC", rustc)
        .env("RUSTC_BOOTSTRAP", "1");
    let mut flags = Vec::new();
    if let Some(libraries) = printed("rustc", &["target-libdir"]) {
        let linker = libraries.with_file_name("bin").join("rust-lld");
        if linker.exists() {
            flags.push(format!("-Clinker={}", linker.display()));
        }
    }
    Ok((cargo, flags))
}

fn has_std_source(rustc: &str) -> bool {
    let root = printed(rustc, &["sysroot"]);
    root.is_some_and(|root| {
        root.join("lib/rustlib/src/rust/library/Cargo.lock")
            .exists()
    })
}

/// Panic messages name source files, and should not name this machine's folders.
fn remapped_paths() -> Vec<String> {
    let home = std::env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".cargo")));
    let registries = home
        .and_then(|home| home.join("registry/src").read_dir().ok())
        .into_iter()
        .flatten()
        .flatten();
    registries
        .map(|registry| format!("--remap-path-prefix={}=crates", registry.path().display()))
        .collect()
}

pub(super) fn compile(project: &Project) -> Result<Compiled> {
    let manifest = source_file(project, &["Cargo.toml"])?;
    if std::fs::read_to_string(&manifest)?.contains(sdk::FOLDER) {
        sdk::install(&project.folder, project.language)?;
    }
    let (mut cargo, mut flags) = cargo()?;
    flags.extend(
        std::env::var("RUSTFLAGS")
            .unwrap_or_default()
            .split_whitespace()
            .map(str::to_owned),
    );
    flags.extend(
        ["-Ctarget-feature=+simd128".to_owned()]
            .into_iter()
            .chain(remapped_paths()),
    );
    let profile = PROFILE.map(|(key, value)| (format!("CARGO_PROFILE_RELEASE_{key}"), value));
    cargo
        .envs(
            profile
                .into_iter()
                .filter(|(key, _)| std::env::var_os(key).is_none()),
        )
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\u{1f}"));
    // One target folder for all components, so that Arrow is compiled once. Two of one name would
    // share a file in it.
    let target = tools_folder()?.join("rust");
    let lock = std::fs::File::create(target.with_added_extension("lock"))?;
    lock.lock()?;
    cargo
        .args([
            "--release",
            "--target",
            TARGET,
            "--message-format=json-render-diagnostics",
            "--manifest-path",
        ])
        .arg(&manifest)
        .arg("--target-dir")
        .arg(&target);
    let messages = run(&mut cargo, NEEDS)?;
    let built = last_module(&messages)
        .context("the crate made no .wasm file; its [lib] needs `crate-type = [\"cdylib\"]`")?;
    let mut also_read = prerequisites(&std::fs::read_to_string(built.with_extension("d"))?);
    also_read.extend(local_manifests(&messages));
    also_read.push(manifest.with_extension("lock"));
    Ok(Compiled {
        wasm: std::fs::read(built)?,
        also_read,
    })
}

/// The `Cargo.toml` of each package that comes from a path.
fn local_manifests(messages: &str) -> impl Iterator<Item = PathBuf> {
    messages.lines().filter_map(|line| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        let is_local = message["package_id"].as_str()?.starts_with("path+");
        let manifest = message["manifest_path"].as_str()?;
        is_local.then(|| manifest.into())
    })
}

fn last_module(messages: &str) -> Option<PathBuf> {
    let messages = messages
        .lines()
        .rev()
        .filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok());
    let mut files =
        messages.flat_map(|message| message["filenames"].as_array().cloned().unwrap_or_default());
    files.find_map(|file| {
        Some(Path::new(file.as_str()?).to_owned()).filter(|path| {
            path.extension()
                .is_some_and(|extension| extension == "wasm")
        })
    })
}
