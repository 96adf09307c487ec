use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::{Compiled, answer, prerequisites, run, source_file};
use crate::listing::{self, ProjectFile};
use crate::{Project, sdk, world};

const NEEDS: &str = "on Debian, `apt-get install clang-19 lld-19 wasi-libc libclang-rt-19-dev-wasm32`; elsewhere, install the WASI SDK \
                     and set WASI_SDK_PATH";
const NEEDS_FOR_CPP: &str = "C++ needs its standard library for WASI; on Debian, `apt-get install libc++-19-dev-wasm32 libc++abi-19-dev-wasm32`";
const CPP_TYPES: [&str; 3] = ["cpp", "cc", "cxx"];
const TARGET: &str = "--target=wasm32-wasi";
const COMPILE: [&str; 4] = [TARGET, "-O2", "-msimd128", "-Wall"];
/// WASI's C++ library is built without exceptions.
const COMPILE_CPP: [&str; 3] = ["--driver-mode=g++", "-std=c++20", "-fno-exceptions"];
const LINK: [&str; 4] = [
    TARGET,
    "-O2",
    "-mexec-model=reactor",
    "-Wl,--strip-debug,-z,stack-size=1048576",
];

pub(super) fn is_source(file: &ProjectFile) -> bool {
    file.is_of_type(&["c", "h"]) || file.is_of_type(&CPP_TYPES)
}

/// The first Clang that can link a WebAssembly program.
fn clang(work: &Path) -> Result<PathBuf> {
    let probe = work.join("probe.c");
    std::fs::write(&probe, "#include <stdlib.h>\n")?;
    let mut candidates = Vec::new();
    if let Some(sdk) = std::env::var_os("WASI_SDK_PATH") {
        candidates.push(Path::new(&sdk).join("bin/clang"));
    }
    candidates.push("clang".into());
    candidates.extend(
        (16..=24)
            .rev()
            .map(|version| PathBuf::from(format!("clang-{version}"))),
    );
    // A Clang may lack the linker or the libraries, which only a whole build shows.
    let found = candidates.into_iter().find(|clang| can_link(clang, &probe));
    found.with_context(|| format!("no Clang here can compile to WebAssembly; {NEEDS}"))
}

fn can_link(clang: &Path, source: &Path) -> bool {
    let mut command = Command::new(clang);
    command.args(LINK).arg(source);
    command.arg("-o").arg(source.with_extension("wasm"));
    answer(&mut command).is_some()
}

/// Fails unless `clang` finds C++'s headers for WASI.
fn check_cpp(clang: &Path, work: &Path) -> Result<()> {
    let probe = work.join("probe.cpp");
    std::fs::write(&probe, "#include <cstddef>\n")?;
    let mut command = Command::new(clang);
    command.args(COMPILE_CPP).args([TARGET, "-fsyntax-only"]);
    answer(command.arg(probe)).map(drop).context(NEEDS_FOR_CPP)
}

pub(super) fn compile(project: &Project) -> Result<Compiled> {
    source_file(
        project,
        &[
            "component.c",
            "component.cpp",
            "component.cc",
            "component.cxx",
        ],
    )?;
    let folder = std::path::absolute(&project.folder)?;
    let sdk = sdk::install(&project.folder, project.language)?;
    let work = tempfile::tempdir()?;
    let clang = clang(work.path())?;

    let mut sources = listing::list(&folder, |_| false)?;
    sources.extend(listing::list(&sdk, |_| false)?);
    sources.retain(|file| file.is_of_type(&["c"]) || file.is_of_type(&CPP_TYPES));
    let has_cpp = sources.iter().any(|file| file.is_of_type(&CPP_TYPES));
    if has_cpp {
        check_cpp(&clang, work.path())?;
    }

    let identity = serde_json::Value::from(project.identity());
    let settings = [
        format!("-ffile-prefix-map={}/=", folder.display()),
        format!("-DAIRLOCK_IDENTITY={identity}"),
        format!("-DAIRLOCK_{}", project.kind.to_string().to_uppercase()),
    ];
    let mut objects = Vec::new();
    let mut also_read = Vec::new();
    for (number, source) in sources.iter().enumerate() {
        let object = work.path().join(format!("{number}.o"));
        let mut command = Command::new(&clang);
        if source.is_of_type(&CPP_TYPES) {
            command.args(COMPILE_CPP);
        }
        command.args(COMPILE).args(&settings).arg("-I").arg(&sdk);
        command.args(["-MMD", "-c"]).arg(&source.path);
        run(command.arg("-o").arg(&object), NEEDS)?;
        also_read.extend(prerequisites(&std::fs::read_to_string(
            object.with_extension("d"),
        )?));
        objects.push(object);
    }

    let output = work.path().join("component.wasm");
    let mut linker = Command::new(&clang);
    if has_cpp {
        linker.args(COMPILE_CPP);
    }
    run(
        linker.args(LINK).args(objects).arg("-o").arg(&output),
        NEEDS,
    )?;
    let mut wasm = std::fs::read(output)?;
    world::embed(&mut wasm, &[project.kind])?;
    Ok(Compiled { wasm, also_read })
}
