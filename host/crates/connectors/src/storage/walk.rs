//! Listing this machine's folders, wherever their links lead.
//!
//! To find a loop of links, `walkdir` and so `object_store` open every folder up to the root, which
//! a confined process may not. Real paths tell the same.

use std::ffi::OsStr;
use std::fs::Metadata;
use std::io;
use std::path::{Path, PathBuf};

use object_store::{ListResult, ObjectMeta};

use super::guard::on_disk;

/// A file or folder that a walk has come to.
pub(super) struct Found<'a> {
    pub(super) path: &'a Path,
    pub(super) is_link: bool,
    /// Of what it leads to.
    pub(super) metadata: &'a Metadata,
}

pub(super) struct Walk<'a, E> {
    /// Whether to look at a name that lies so deep below the root, from 1.
    pub(super) is_wanted: &'a dyn Fn(usize, &OsStr) -> bool,
    /// Is shown each, and a folder before its content.
    pub(super) visit: &'a mut dyn FnMut(Found<'_>) -> Result<(), E>,
}

fn at(path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

impl<E: From<io::Error>> Walk<'_, E> {
    /// Visits `root`, if it exists, and all that is wanted below it.
    pub(super) fn from(&mut self, root: &Path) -> Result<(), E> {
        if root.exists() {
            self.enter(root, false, &mut Vec::new())
        } else {
            Ok(())
        }
    }

    /// `above` has the real paths of the folders that led here.
    fn enter(&mut self, path: &Path, is_link: bool, above: &mut Vec<PathBuf>) -> Result<(), E> {
        let metadata = &path.metadata().map_err(at(path))?;
        (self.visit)(Found {
            path,
            is_link,
            metadata,
        })?;
        if !metadata.is_dir() {
            return Ok(());
        }
        let real = match above.last().zip(path.file_name()) {
            Some((parent, name)) if !is_link => parent.join(name),
            _ => path.canonicalize().map_err(at(path))?,
        };
        if above.iter().any(|folder| folder.starts_with(&real)) {
            let error = io::Error::other("it is a link to a folder that it lies in");
            return Err(at(path)(error).into());
        }
        above.push(real);
        // Read to its end first, so that a deep tree does not keep a folder open at each level.
        let entries = path
            .read_dir()
            .and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let mut wanted = Vec::new();
        for entry in entries.map_err(at(path))? {
            if (self.is_wanted)(above.len(), &entry.file_name()) {
                wanted.push((entry.path(), entry.file_type()?.is_symlink()));
            }
        }
        for (path, is_link) in wanted {
            self.enter(&path, is_link, above)?;
        }
        above.pop();
        Ok(())
    }
}

/// The files and folders directly in `folder`, in the order of their names.
pub(super) fn list_one_level(folder: &object_store::path::Path) -> io::Result<ListResult> {
    let mut listing = ListResult {
        common_prefixes: Vec::new(),
        objects: Vec::new(),
    };
    let entries = match on_disk(folder).read_dir() {
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
            ) =>
        {
            return Ok(listing);
        }
        entries => entries?,
    };
    for entry in entries {
        let entry = entry?;
        // A link that leads nowhere, or a file that has just gone.
        let Ok(metadata) = entry.path().metadata() else {
            continue;
        };
        let name = format!("{folder}/{}", entry.file_name().display());
        let location = object_store::path::Path::parse(name).map_err(io::Error::other)?;
        if metadata.is_dir() {
            listing.common_prefixes.push(location);
        } else {
            listing.objects.push(ObjectMeta {
                location,
                last_modified: metadata.modified()?.into(),
                size: metadata.len(),
                e_tag: None,
                version: None,
            });
        }
    }
    listing.common_prefixes.sort();
    listing
        .objects
        .sort_by(|one, other| one.location.cmp(&other.location));
    Ok(listing)
}
