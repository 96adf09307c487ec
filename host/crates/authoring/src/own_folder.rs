//! Reading an author's HOCON files, which whoever vets the component does not trust.

use std::path::{Path, PathBuf};

use airlock_hocon::{Document, Fault, Loader, Surroundings};
use airlock_pipeline::real_path;

/// A component's folder, and no environment. What a file reads can end up in the published record.
struct OwnFolder(PathBuf);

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
        let own = OwnFolder(real_path(&folder.join(".")).map_err(Fault::new)?);
        own.may_include(&file).map_err(Fault::new)?;
        Loader::new(&own).file(&file)
    }
}
