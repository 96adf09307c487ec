//! What a component was built from, to tell when it has to be built again.
//!
//! The record is a cache: one that cannot be read counts as none.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use airlock_sandbox::digest_of;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::listing::ProjectFile;

/// In a project's folder.
pub(crate) const FOLDER: &str = ".airlock";
const FILE: &str = "build.json";
/// Bytes up to which a file is always compared by its content. A larger one of the same size and
/// time is taken to be the same.
const ALWAYS_HASHED: u64 = 1 << 20;

/// One state of a file.
#[derive(Deserialize, Serialize)]
struct Stamp {
    size: u64,
    modified: SystemTime,
    digest: String,
}

impl Stamp {
    fn of(path: &Path) -> std::io::Result<Self> {
        // The time is read first: a write in between makes the stamp look old, never new.
        let metadata = path.metadata()?;
        Ok(Self {
            size: metadata.len(),
            modified: metadata.modified()?,
            digest: digest_of(&std::fs::read(path)?),
        })
    }

    fn matches(&self, path: &Path) -> bool {
        let Ok(metadata) = path.metadata() else {
            return false;
        };
        if !metadata.is_file() || metadata.len() != self.size {
            return false;
        }
        if self.size > ALWAYS_HASHED && metadata.modified().ok() == Some(self.modified) {
            return true;
        }
        std::fs::read(path).is_ok_and(|bytes| digest_of(&bytes) == self.digest)
    }
}

/// The inputs and the output of a project's last build.
#[derive(Deserialize, Serialize)]
pub(crate) struct BuildRecord {
    /// What `component.conf` gave the build.
    settings: String,
    /// The digest of the SDK.
    pub(crate) sdk: String,
    /// By their paths from the project's folder, or their absolute ones.
    inputs: BTreeMap<PathBuf, Stamp>,
    output: Option<Stamp>,
}

impl BuildRecord {
    /// Taken before the compiler runs, so that an edit during the build is seen afterwards.
    pub(crate) fn begin(settings: String, sdk: String, sources: &[ProjectFile]) -> Result<Self> {
        let mut inputs = BTreeMap::new();
        for file in sources {
            let stamp = Stamp::of(&file.path)
                .with_context(|| format!("cannot read {}", file.path.display()))?;
            inputs.insert(PathBuf::from(&file.name), stamp);
        }
        Ok(Self {
            settings,
            sdk,
            inputs,
            output: None,
        })
    }

    /// Adds the other files that the compiler has read, and saves the record in `project`.
    pub(crate) fn finish(
        mut self,
        project: &Path,
        also_read: &[PathBuf],
        output: &Path,
    ) -> Result<()> {
        let folder = project.canonicalize()?;
        for path in also_read.iter().filter_map(|path| path.canonicalize().ok()) {
            let name = path.strip_prefix(&folder).unwrap_or(&path);
            let is_new = !self.inputs.contains_key(name) && !name.starts_with(crate::sdk::FOLDER);
            if is_new && path.is_file() && name.to_str().is_some() {
                self.inputs.insert(name.to_owned(), Stamp::of(&path)?);
            }
        }
        self.output = Some(Stamp::of(output)?);
        replace_file(
            &project.join(FOLDER).join(FILE),
            &serde_json::to_vec(&self)?,
        )
    }

    /// The record in `project`, if it is that of the file `output`.
    pub(crate) fn of(project: &Path, output: &Path) -> Option<Self> {
        let bytes = std::fs::read(project.join(FOLDER).join(FILE)).ok()?;
        let record: Self = serde_json::from_slice(&bytes).ok()?;
        record.output.as_ref()?.matches(output).then_some(record)
    }

    /// The name of a file that is new, changed or gone.
    pub(crate) fn changed_input(
        &self,
        project: &Path,
        settings: &str,
        sources: &[ProjectFile],
    ) -> Option<String> {
        if self.settings != settings {
            return Some(crate::project::FILE.to_owned());
        }
        let mut names = sources.iter().map(|file| &file.name);
        if let Some(new) = names.find(|name| !self.inputs.contains_key(Path::new(name))) {
            return Some(new.clone());
        }
        let mut inputs = self.inputs.iter();
        let (name, _) = inputs.find(|(name, stamp)| !stamp.matches(&project.join(name)))?;
        Some(name.display().to_string())
    }
}

/// Writes a file so that a reader finds the old bytes or the new ones.
pub(crate) fn replace_file(path: &Path, bytes: &[u8]) -> Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    // A temporary file is its owner's alone, and a component has the usual permissions.
    let partial = tempfile::Builder::new().make_in(folder, |path| std::fs::File::create_new(path));
    let written = partial.and_then(|mut file| {
        file.write_all(bytes)?;
        file.persist(path).map(drop).map_err(std::io::Error::from)
    });
    written.with_context(|| format!("cannot write {}", path.display()))
}
