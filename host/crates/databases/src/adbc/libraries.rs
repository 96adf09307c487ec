//! The files that loading a driver takes.

use std::path::{Path, PathBuf};

use airlock_dataflow::{Failure, Result};

/// The library that a driver needs beside it if it is a Python extension, as DuckDB's on PyPI is.
fn python_library(driver: &Path) -> Option<String> {
    let name = driver.file_name()?.to_string_lossy();
    let (_, tag) = name.split_once(".cpython-3")?;
    let minor = tag.split('-').next().unwrap_or_default();
    Some(format!("libpython3.{minor}.so.1.0"))
}

/// The copies of `library` of the interpreter that the driver's package was installed for, or that
/// its environment was made from.
fn python_libraries_near(driver: &Path, library: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for folder in driver.ancestors().take(5) {
        let interpreter = folder.join("bin/python").canonicalize().unwrap_or_default();
        for home in [folder, &interpreter.join("../..")] {
            let path = airlock_pipeline::real_path(&home.join("lib").join(library));
            found.extend(path.ok().filter(|path| path.exists()));
        }
    }
    found
}

pub(super) fn load_python_for(driver: &Path) -> Result<()> {
    let Some(library) = python_library(driver) else {
        return Ok(());
    };
    #[cfg(target_os = "linux")]
    {
        use libloading::os::unix::{Library, RTLD_GLOBAL, RTLD_LAZY};
        let near = python_libraries_near(driver, &library).into_iter();
        for path in near.chain([PathBuf::from(&library)]) {
            // SAFETY: Python's library runs nothing as it is loaded, and it is never unloaded.
            if let Ok(loaded) = unsafe { Library::open(Some(path), RTLD_LAZY | RTLD_GLOBAL) } {
                std::mem::forget(loaded);
                return Ok(());
            }
        }
    }
    let name = driver.file_name().unwrap_or_default().display();
    Err(Failure::new(format!(
        "{name} is a Python extension, and needs {library}; install that, or DuckDB's own libduckdb"
    )))
}

/// The files and folders, beside the system's libraries, that a process must be able to read to
/// load `driver`. Some may not exist.
pub fn driver_files(driver: &str) -> Vec<PathBuf> {
    let path = Path::new(driver);
    let mut files = folders_in("LD_LIBRARY_PATH");
    let manifests = match path.extension() {
        Some(extension) if extension == "toml" => vec![path.to_owned()],
        _ if path.is_absolute() => vec![path.with_extension("toml")],
        _ => {
            let folders = manifest_folders();
            let name = format!("{driver}.toml");
            files.extend(folders.iter().cloned());
            folders.iter().map(|folder| folder.join(&name)).collect()
        }
    };
    let mut libraries: Vec<PathBuf> = manifests.iter().flat_map(|file| named_in(file)).collect();
    libraries.extend(path.is_absolute().then(|| path.to_owned()));
    for library in libraries {
        files.extend(neighbours(&library));
        if let Some(python) = python_library(&library) {
            files.extend(python_libraries_near(&library, &python));
        }
        files.push(library);
    }
    files.extend(manifests);
    files
}

fn folders_in(variable: &str) -> Vec<PathBuf> {
    let list = std::env::var_os(variable).unwrap_or_default();
    let folders = std::env::split_paths(&list);
    folders.filter(|folder| folder.is_absolute()).collect()
}

/// Where the driver manager looks for a manifest on Linux.
fn manifest_folders() -> Vec<PathBuf> {
    let mut folders = folders_in("ADBC_DRIVER_PATH");
    let mut settings = folders_in("XDG_CONFIG_HOME");
    settings.extend(std::env::home_dir().map(|home| home.join(".config")));
    settings.extend(
        folders_in("CONDA_PREFIX")
            .iter()
            .map(|home| home.join("etc")),
    );
    settings.push("/etc".into());
    folders.extend(settings.iter().map(|folder| folder.join("adbc/drivers")));
    folders
}

fn is_library(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.ends_with(".so") || name.contains(".so.")
}

/// The libraries whose paths stand in quotes in a manifest.
fn named_in(manifest: &Path) -> Vec<PathBuf> {
    let text = std::fs::read_to_string(manifest).unwrap_or_default();
    let quoted = text.split(['"', '\'']).map(PathBuf::from);
    quoted
        .filter(|path| path.is_absolute() && is_library(path))
        .collect()
}

/// The libraries that it may link to: those beside it, and those that its wheel brought along. Its
/// folder as a whole is not among them, as that may hold anything.
fn neighbours(library: &Path) -> Vec<PathBuf> {
    let Some(folder) = library.parent() else {
        return Vec::new();
    };
    let entries = folder.read_dir().into_iter().flatten().flatten();
    let mut found: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
    found.retain(|path| is_library(path));
    found.push(folder.with_added_extension("libs"));
    found
}
