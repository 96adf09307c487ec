//! Files that take their target's place only when committed.

use std::fs::File;
use std::io;
use std::path::Path;

use airlock_dataflow::{Context, Failure, Result, Workspace, blocking};
use futures::StreamExt;

use crate::storage::{StagingFolder, WriteBehind, create_folders, is_staging, sync};
use crate::{Location, SharedWrite, Staged};

const ONLY_FILE: &str = "file";
const SUCCESS: &str = "_SUCCESS";

/// One file, or a folder of them, on its way to a target.
pub struct StagedFiles {
    target: Location,
    folder: StagingFolder,
    /// Paths within the target, if that is a folder.
    parts: Option<Vec<String>>,
}

impl StagedFiles {
    fn new(target: &Location, parts: Option<Vec<String>>, workspace: &Workspace) -> Result<Self> {
        let on_disk = target.on_disk();
        let near = match on_disk.as_deref() {
            Some(path) if path.is_dir() && target.is_outermost() => Some(path),
            path => path.and_then(Path::parent),
        };
        let folder = StagingFolder::near(near.unwrap_or(workspace.spill_folder()));
        Ok(Self {
            target: target.clone(),
            folder: folder.at(target)?,
            parts,
        })
    }

    /// Stages the one file at `target`.
    pub fn file(target: &Location, workspace: &Workspace) -> Result<(Self, File)> {
        let staged = Self::new(target, None, workspace)?;
        let file = File::create(staged.folder.path().join(ONLY_FILE)).at(target)?;
        Ok((staged, file))
    }

    /// Checks that a file can take the place of what is at `target`.
    pub fn check_file(target: &Location) -> Result<()> {
        match target.on_disk() {
            Some(path) if path.exists() && !path.is_file() => {
                Err(Failure::new(format!("{target} exists, and is not a file")))
            }
            Some(path) if path.ancestors().skip(1).any(Path::is_file) => {
                Err(Failure::new(format!("{target} lies within a file")))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn folder(target: &Location, workspace: &Workspace) -> Result<Self> {
        Self::new(target, Some(Vec::new()), workspace)
    }

    /// A share of the folder `target`, which another process stages `within`.
    pub(super) fn share(target: &Location, within: Option<&Path>) -> Result<Self> {
        let (within, path) = within
            .zip(target.on_disk())
            .ok_or_else(|| Failure::new("executors can write only to a folder on a shared disk"))?;
        Ok(Self {
            target: target.clone(),
            folder: StagingFolder::share(within, &path).at(target)?,
            parts: Some(Vec::new()),
        })
    }

    pub(super) fn receipt(&self) -> serde_json::Value {
        self.folder.share_name().into()
    }

    /// Checks that the folder at `target` holds only what an earlier run wrote, as all of it will
    /// be replaced.
    pub(super) async fn check_folder(target: &Location) -> Result<()> {
        let advice = "the folder would be replaced, so name a new one, or a file with an extension";
        let is_part = |path: &str| {
            path.rsplit('/').enumerate().all(|(up, name)| {
                if up == 0 {
                    name.starts_with("part-") || name == SUCCESS
                } else {
                    name.contains('=')
                }
            })
        };
        // The listing of this machine's files leaves out hidden ones, such as a Delta log or a .git
        // folder.
        let hidden = target
            .on_disk()
            .and_then(|path| path.read_dir().ok())
            .into_iter()
            .flatten()
            .flatten()
            .filter(|entry| entry.path().is_dir() && !is_staging(&entry.file_name()));
        let hidden = hidden
            .map(|entry| entry.file_name().to_string_lossy().into_owned())
            .filter(|name| !name.contains('='));
        match target
            .entries(None)
            .await?
            .into_iter()
            .map(|(path, ..)| path)
            .chain(hidden)
            .find(|path| !is_part(path))
        {
            Some(path) if path.is_empty() => Err(Failure::new(format!(
                "{target} exists, and is not a folder"
            ))),
            Some(path) => Err(Failure::new(format!(
                "{target} holds {path}, which was not written by an earlier run; {advice}"
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn part(&mut self, path: String) -> Result<WriteBehind> {
        let staged = self.folder.path().join(&path);
        self.parts.get_or_insert_default().push(path);
        staged
            .parent()
            .map(std::fs::create_dir_all)
            .transpose()
            .and_then(|_| File::create(staged))
            .map(WriteBehind::new)
            .at(&self.target)
    }

    fn move_into_place(&self, target: &Path) -> io::Result<()> {
        let staged = if self.parts.is_some() {
            self.folder.path().to_owned()
        } else {
            self.folder.path().join(ONLY_FILE)
        };
        walkdir::WalkDir::new(&staged)
            .into_iter()
            .try_for_each(|entry| sync(entry?.path()))?;
        if self.parts.is_some() && staged.starts_with(target) {
            return replace_entries(&staged, target);
        }
        let parent = target.parent().unwrap_or(target);
        create_folders(parent)?;
        if let Ok(old) = target.metadata() {
            cfg_select! {
                // A confined process may change only the files that it can open.
                unix => File::open(&staged)?.set_permissions(old.permissions())?,
                _ => std::fs::set_permissions(&staged, old.permissions())?,
            }
        }
        if target.is_dir() && self.parts.is_some() {
            exchange(&staged, target)?
        } else {
            std::fs::rename(&staged, target)?
        }
        sync(parent)
    }

    /// An object store cannot replace a folder at once: for a moment, the old parts and the new are
    /// both there.
    async fn upload(&self) -> Result<()> {
        let Some(parts) = &self.parts else {
            return self
                .target
                .upload(&self.folder.path().join(ONLY_FILE))
                .await;
        };
        let old = self.target.entries(None).await?;
        for (index, part) in parts.iter().enumerate() {
            if let Err(failure) = self
                .target
                .join(part)?
                .upload(&self.folder.path().join(part))
                .await
            {
                // The first failure is the one to tell.
                let _ = self.delete(parts[..index].iter()).await;
                return Err(failure);
            }
        }
        self.delete(
            old.iter()
                .map(|(path, ..)| path)
                .filter(|path| !parts.contains(path)),
        )
        .await
    }

    async fn delete(&self, parts: impl Iterator<Item = &String>) -> Result<()> {
        let paths = parts
            .map(|part| Ok(self.target.join(part)?.path().clone()))
            .collect::<Result<Vec<_>>>()?;
        let deleted: Vec<_> = self
            .target
            .store()
            .delete_stream(futures::stream::iter(paths).map(Ok).boxed())
            .collect()
            .await;
        deleted
            .into_iter()
            .try_for_each(|result| result.map(drop))
            .at(&self.target)
    }
}

impl SharedWrite for StagedFiles {
    fn folder(&self) -> Option<std::path::PathBuf> {
        Some(self.folder.path().to_owned())
    }

    /// The files' names keep the order of the receipts.
    fn gather(mut self: Box<Self>, receipts: Vec<serde_json::Value>) -> Result<Box<dyn Staged>> {
        for (number, share) in receipts.iter().enumerate() {
            let adopted = self
                .folder
                .adopt(
                    share.as_str().unwrap_or_default(),
                    &format!("part-{number:05}-"),
                )
                .at(&self.target)?;
            self.parts.get_or_insert_default().extend(adopted);
        }
        Ok(self)
    }
}

/// Gives `target` the entries of `staged`, which lies within it. That cannot be done at once, so
/// the mark of success goes first and comes last.
fn replace_entries(staged: &Path, target: &Path) -> io::Result<()> {
    let old = staged.with_file_name("old");
    std::fs::create_dir(&old)?;
    for name in entries_of(target)? {
        std::fs::rename(target.join(&name), old.join(&name))?;
    }
    for name in entries_of(staged)?.into_iter().rev() {
        std::fs::rename(staged.join(&name), target.join(&name))?;
    }
    sync(target)
}

/// All but staging folders, with the mark of success first.
fn entries_of(folder: &Path) -> io::Result<Vec<std::ffi::OsString>> {
    let entries = folder.read_dir()?.map(|entry| Ok(entry?.file_name()));
    let mut names = entries.collect::<io::Result<Vec<_>>>()?;
    names.retain(|name| !is_staging(name));
    names.sort_by_key(|name| name != SUCCESS);
    Ok(names)
}

/// Swaps two folders: at once, where the file system can.
fn exchange(staged: &Path, target: &Path) -> io::Result<()> {
    #[cfg(any(target_os = "linux", target_os = "macos"))]
    if rustix::fs::renameat_with(
        rustix::fs::CWD,
        staged,
        rustix::fs::CWD,
        target,
        rustix::fs::RenameFlags::EXCHANGE,
    )
    .is_ok()
    {
        return Ok(());
    }
    let old = staged.with_file_name("old");
    std::fs::rename(target, &old)?;
    std::fs::rename(staged, target).or_else(|error| std::fs::rename(&old, target).and(Err(error)))
}

#[async_trait::async_trait]
impl Staged for StagedFiles {
    async fn commit(mut self: Box<Self>) -> Result<String> {
        let target = self.target.clone();
        if self.parts.is_some() {
            Self::check_folder(&target).await?;
            self.part(SUCCESS.into())?;
        }
        match target.on_disk() {
            Some(path) => blocking(move || Ok(self.move_into_place(&path)?))
                .await
                .at(&target)?,
            None => self.upload().await?,
        }
        Ok(format!("wrote {target}"))
    }
}
