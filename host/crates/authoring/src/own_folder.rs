//! Reading an author's HOCON files, which whoever vets the component does not trust.

use std::path::{Path, PathBuf};

use airlock_hocon::{Document, Fault, Loader, Surroundings, Value, format_size};
use airlock_pipeline::real_path;

/// Bytes of a file that a test case names. It is held in memory.
const CASE_FILE_SIZE: u64 = 256 << 20;

/// A component's folder, and no environment. What a file reads can end up in the published record.
struct OwnFolder(PathBuf);

impl OwnFolder {
    fn new(folder: &Path) -> Result<Self, String> {
        let real = real_path(&folder.join("."));
        real.map(Self).map_err(|error| error.to_string())
    }
}

impl Surroundings for OwnFolder {
    fn may_include(&self, path: &Path) -> Result<(), String> {
        if real_path(path).is_ok_and(|real| real.starts_with(&self.0)) {
            return Ok(());
        }
        Err(format!(
            "{} lies outside the component's folder, and vetting reads nothing else",
            path.display()
        ))
    }

    fn variable(&self, _: &str) -> Result<Option<String>, String> {
        Ok(None)
    }
}

/// Whose files they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Author {
    /// The user's own, which may read any file and the environment.
    Trusted,
    /// Somebody else's, which reach only their own folder.
    Untrusted,
}

impl Author {
    /// Reads the file `name` in `folder`.
    pub(crate) fn read(self, folder: &Path, name: &str) -> Result<Document, Fault> {
        let file = folder.join(name);
        if self == Self::Trusted {
            return Loader::default().file(&file);
        }
        let own = OwnFolder::new(folder).map_err(Fault::new)?;
        own.may_include(&file).map_err(Fault::new)?;
        Loader::new(&own).file(&file)
    }
}

/// The folder of a `tests.conf`.
#[derive(Clone, Copy)]
pub(crate) struct CaseFolder<'a> {
    pub(crate) path: &'a Path,
    pub(crate) author: Author,
}

impl CaseFolder<'_> {
    /// The bytes of the file that `name` names.
    pub(crate) fn read_file(self, name: &Value) -> Result<Vec<u8>, Fault> {
        let file = self.path.join(name.string()?);
        if self.author == Author::Untrusted {
            let allowed = OwnFolder::new(self.path).and_then(|own| own.may_include(&file));
            allowed.map_err(|refusal| name.fault(refusal))?;
        }
        let unreadable = |error| name.fault(format!("cannot read {}: {error}", file.display()));
        let metadata = file.metadata().map_err(unreadable)?;
        if !metadata.is_file() || metadata.len() > CASE_FILE_SIZE {
            return Err(name.expected(&format!(
                "a file of {} at most",
                format_size(CASE_FILE_SIZE)
            )));
        }
        std::fs::read(&file).map_err(unreadable)
    }
}
