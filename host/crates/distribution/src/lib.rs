//! Signs, verifies and publishes Airlock components.
//!
//! A [`Bundle`] is a component's bytes with its [`Vetting`] record and its signature. A
//! [`PrivateKey`] signs a [`Statement`] about the first two; a [`Trust`] holds a bundle against
//! public keys and a revocation list, before anything is compiled. A [`Registry`] pushes and pulls
//! bundles, and a [`Lock`] pins their tags.

mod bundle;
mod envelope;
mod identity_token;
mod keys;
mod lock;
mod registry;
mod revocation;
mod trust;
mod vetting;

use std::io::Write;
use std::path::Path;

pub use self::bundle::{Bundle, Statement};
pub use self::keys::{PrivateKey, PublicKey};
pub use self::lock::Lock;
pub use self::registry::Registry;
pub use self::revocation::{Revision, SignedList, revise_list, revoke};
pub use self::trust::{Trust, Verified};
pub use self::vetting::{Outcome, Trial, Vetting};

/// The version of each of this crate's JSON formats.
const FORMAT: u32 = 1;

/// A message for the user.
#[derive(Debug)]
pub struct Error(String);

/// The result of anything here.
pub type Result<T> = std::result::Result<T, Error>;

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

/// Words an error as `what: error`.
fn because<E: std::fmt::Display>(what: impl std::fmt::Display) -> impl FnOnce(E) -> Error {
    move |error| Error(format!("{what}: {error:#}"))
}

/// Reads a document of ours, unless a later release wrote it in a later format.
fn parse<T: serde::de::DeserializeOwned>(bytes: &[u8], what: &str) -> Result<T> {
    let json: serde_json::Value =
        serde_json::from_slice(bytes).map_err(because(format_args!("{what} is damaged")))?;
    match json["format"].as_u64() {
        Some(format) if format > u64::from(FORMAT) => Err(Error(format!(
            "{what} has format {format}, which needs a newer Airlock"
        ))),
        _ => serde_json::from_value(json).map_err(|_| Error(format!("{what} is damaged"))),
    }
}

fn pretty(document: &impl serde::Serialize) -> Result<Vec<u8>> {
    serde_json::to_string_pretty(document)
        .map(|text| (text + "\n").into_bytes())
        .map_err(because("cannot write JSON"))
}

/// A small file's bytes, or none if it does not exist.
fn read_optional(path: &Path) -> Result<Option<Vec<u8>>> {
    const LARGEST: u64 = 16 << 20;
    match path.metadata() {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        Ok(found) if !found.is_file() || found.len() > LARGEST => Err(Error(format!(
            "{} is not a file of 16MiB at most",
            path.display()
        ))),
        _ => std::fs::read(path)
            .map(Some)
            .map_err(because(format_args!("cannot read {}", path.display()))),
    }
}

/// Replaces the file at `path` at once.
fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    write_and_rename(path, bytes).map_err(because(format_args!("cannot write {}", path.display())))
}

fn write_and_rename(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    let parent = path
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty());
    let folder = parent.unwrap_or(Path::new("."));
    std::fs::create_dir_all(folder)?;
    // Unlike a plain temporary file, this one has the usual permissions.
    let mut file =
        tempfile::Builder::new().make_in(folder, |path| std::fs::File::create_new(path))?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}
