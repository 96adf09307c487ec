//! Writing this machine's files so that a crash leaves the old or the new.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use object_store::{MultipartUpload, PutPayload, PutResult, UploadPart};
use tempfile::TempDir;

const STAGING: &str = ".airlock-staging-";
const LOCK: &str = "lock";

/// Syncs a file, or a folder's entries.
pub(crate) fn sync(path: &Path) -> io::Result<()> {
    if cfg!(windows) && path.is_dir() {
        Ok(())
    } else {
        File::open(path)?.sync_all()
    }
}

/// Creates `folder` and its parents, durably.
pub(crate) fn create_folders(folder: &Path) -> io::Result<()> {
    let missing = folder
        .ancestors()
        .take_while(|folder| !folder.exists())
        .count();
    std::fs::create_dir_all(folder)?;
    folder.ancestors().skip(1).take(missing).try_for_each(sync)
}

pub(super) fn write_durably(path: &Path, bytes: &[u8], replace: bool) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    create_folders(folder)?;
    // Made like any other file, not for its owner alone.
    let mut file = tempfile::Builder::new()
        .prefix(".")
        .suffix(".tmp")
        .make_in(folder, |path| File::create_new(path))?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    if replace {
        file.persist(path)?
    } else {
        file.persist_noclobber(path)?
    };
    sync(folder)
}

#[derive(Debug)]
pub(super) struct SyncedUpload(pub(super) Box<dyn MultipartUpload>, pub(super) PathBuf);

#[async_trait::async_trait]
impl MultipartUpload for SyncedUpload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        self.0.put_part(data)
    }

    async fn complete(&mut self) -> object_store::Result<PutResult> {
        let result = self.0.complete().await?;
        let synced = self.1.ancestors().take(2).try_for_each(sync);
        synced
            .map(|()| result)
            .map_err(|error| object_store::Error::Generic {
                store: "LocalFileSystem",
                source: Box::new(error),
            })
    }

    async fn abort(&mut self) -> object_store::Result<()> {
        self.0.abort().await
    }
}

/// A hidden folder from which files can be renamed into a target. It goes when dropped; one that a
/// killed process left goes when the next is made beside it.
pub(crate) struct StagingFolder {
    content: PathBuf,
    /// A share has none: it goes with the folder that it lies in.
    _owned: Option<(TempDir, File)>,
}

impl StagingFolder {
    /// In `folder`, or the nearest folder above it that exists: a failed run must not leave new
    /// folders behind.
    pub(crate) fn near(folder: &Path) -> io::Result<Self> {
        let parent = folder
            .ancestors()
            .find(|folder| folder.is_dir())
            .unwrap_or(folder);
        // The target's parents held the staging folder until the target was there.
        parent.ancestors().take(4).for_each(sweep);
        let folder = tempfile::Builder::new()
            .prefix(STAGING)
            .tempdir_in(parent)?;
        // Locked before it has its name, so that no sweep finds it unlocked.
        let lock = tempfile::NamedTempFile::new_in(folder.path())?;
        lock.as_file().lock()?;
        let lock = lock.persist(folder.path().join(LOCK))?;
        let content = folder.path().join("content");
        std::fs::create_dir(&content)?;
        Ok(Self {
            content,
            _owned: Some((folder, lock)),
        })
    }

    /// A folder of its own beside `content`, that of another process's staging folder for `target`.
    pub(crate) fn share(content: &Path, target: &Path) -> io::Result<Self> {
        let is_near = |folder: &&Path| {
            folder.file_name().is_some_and(is_staging)
                && folder
                    .parent()
                    .is_some_and(|parent| target.starts_with(parent))
                && !folder.is_symlink()
        };
        let folder = content
            .parent()
            .filter(is_near)
            .ok_or_else(|| io::Error::other("that is not its staging folder"))?;
        let content = folder.join(uuid::Uuid::new_v4().simple().to_string());
        std::fs::create_dir(&content).map(|()| Self {
            content,
            _owned: None,
        })
    }

    pub(crate) fn share_name(&self) -> String {
        self.content
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    }

    /// Moves a share's files into this folder, with `prefix` before their names, and gives their
    /// paths within it.
    pub(crate) fn adopt(&self, share: &str, prefix: &str) -> io::Result<Vec<String>> {
        let share = self.content.with_file_name(
            uuid::Uuid::try_parse(share)
                .map_err(io::Error::other)?
                .simple()
                .to_string(),
        );
        let mut moved = Vec::new();
        for entry in walkdir::WalkDir::new(&share)
            .into_iter()
            .collect::<Result<Vec<_>, _>>()?
        {
            let Some(path) = entry
                .path()
                .strip_prefix(&share)
                .ok()
                .filter(|_| entry.file_type().is_file())
            else {
                continue;
            };
            let path =
                path.with_file_name(format!("{prefix}{}", entry.file_name().to_string_lossy()));
            self.content
                .join(&path)
                .parent()
                .map(std::fs::create_dir_all)
                .transpose()?;
            std::fs::rename(entry.path(), self.content.join(&path))?;
            moved.push(path.to_string_lossy().into_owned());
        }
        Ok(moved)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.content
    }
}

/// Whether `name` is that of a staging folder.
pub(crate) fn is_staging(name: &std::ffi::OsStr) -> bool {
    name.to_string_lossy().starts_with(STAGING)
}

/// Removes the staging folders that killed processes have left anywhere in `folder`.
pub fn remove_abandoned_staging(folder: &Path) {
    let entries = walkdir::WalkDir::new(folder).into_iter();
    let folders =
        entries.filter_entry(|entry| entry.file_type().is_dir() && !is_staging(entry.file_name()));
    for folder in folders.flatten() {
        sweep(folder.path());
    }
}

fn sweep(folder: &Path) {
    let entries = folder.read_dir().into_iter().flatten().flatten();
    for entry in entries.filter(|entry| is_staging(&entry.file_name())) {
        let lock = entry.path().join(LOCK);
        let Some(folder) = entry.metadata().ok().filter(|folder| folder.is_dir()) else {
            continue;
        };
        let is_left = match lock.symlink_metadata() {
            Ok(found) => {
                found.is_file() && File::open(lock).is_ok_and(|lock| lock.try_lock().is_ok())
            }
            // A task that outlived its run has made it again. A new one has its lock within
            // moments.
            Err(_) => folder
                .modified()
                .is_ok_and(|time| time.elapsed().is_ok_and(|age| age.as_secs() > 3_600)),
        };
        if is_left {
            // Whoever cannot remove it is no worse off for that.
            let _ = std::fs::remove_dir_all(entry.path());
        }
    }
}
