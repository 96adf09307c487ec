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
    if cfg!(windows) && path.is_dir() { Ok(()) } else { File::open(path)?.sync_all() }
}

/// Creates `folder` and its parents, durably.
pub(crate) fn create_folders(folder: &Path) -> io::Result<()> {
    let missing = folder.ancestors().take_while(|folder| !folder.exists()).count();
    std::fs::create_dir_all(folder)?;
    folder.ancestors().skip(1).take(missing).try_for_each(sync)
}

pub(super) fn write_durably(path: &Path, bytes: &[u8], replace: bool) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    create_folders(folder)?;
    // Made like any other file, not for its owner alone.
    let mut file =
        tempfile::Builder::new().prefix(".").suffix(".tmp").make_in(folder, |path| File::create_new(path))?;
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
            .map_err(|error| object_store::Error::Generic { store: "LocalFileSystem", source: Box::new(error) })
    }

    async fn abort(&mut self) -> object_store::Result<()> {
        self.0.abort().await
    }
}

/// A hidden folder from which files can be renamed into a target. It goes when dropped; one that a killed process left
/// goes when the next is made beside it.
pub(crate) struct StagingFolder {
    content: PathBuf,
    _folder: TempDir,
    _lock: File,
}

impl StagingFolder {
    /// In `folder`, or the nearest folder above it that exists: a failed run must not leave new folders behind.
    pub(crate) fn near(folder: &Path) -> io::Result<Self> {
        let parent = folder.ancestors().find(|folder| folder.is_dir()).unwrap_or(folder);
        // The target's parents held the staging folder until the target was there.
        parent.ancestors().take(4).for_each(sweep);
        let folder = tempfile::Builder::new().prefix(STAGING).tempdir_in(parent)?;
        // Locked before it has its name, so that no sweep finds it unlocked.
        let lock = tempfile::NamedTempFile::new_in(folder.path())?;
        lock.as_file().lock()?;
        let lock = lock.persist(folder.path().join(LOCK))?;
        let content = folder.path().join("content");
        std::fs::create_dir(&content)?;
        Ok(Self { content, _folder: folder, _lock: lock })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.content
    }
}

fn sweep(folder: &Path) {
    let entries = folder.read_dir().into_iter().flatten().flatten();
    for entry in entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(STAGING)) {
        let lock = entry.path().join(LOCK);
        let is_ours = entry.file_type().is_ok_and(|kind| kind.is_dir())
            && lock.symlink_metadata().is_ok_and(|lock| lock.is_file());
        if is_ours && File::open(lock).is_ok_and(|lock| lock.try_lock().is_ok()) {
            // Whoever cannot remove it is no worse off for that.
            let _ = std::fs::remove_dir_all(entry.path());
        }
    }
}
