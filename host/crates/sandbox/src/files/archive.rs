//! A component's ZIP archives: checked when it is loaded, and unpacked a file at a time.

use std::io::{Cursor, Read};

use airlock_hocon::format_size;
use airlock_text::quoted;
use bytes::Bytes;
use zip::{CompressionMethod, ZipArchive};

use super::scratch::SCRATCH_FOLDER;
use super::tree::{Node, PATH_SIZE, Tree, parent};
use crate::Error;
use crate::error::invalid;

/// Files and folders that a component may carry.
pub const FILE_COUNT: usize = 50_000;
/// Bytes of one carried file, unpacked.
pub const FILE_SIZE: u64 = 256 << 20;
/// Archives in a component.
const ARCHIVES: usize = 16;
/// Folders at the top. Each takes one of an instance's handles.
const TOP_FOLDERS: usize = 16;

/// Where a file lies.
#[derive(Clone, Copy)]
pub(super) struct Packed {
    archive: usize,
    index: usize,
    /// Unpacked, as the archive claims. Unpacking holds it to that.
    pub(super) size: u64,
}

/// All files of a component. Its instances share them.
pub(crate) struct CarriedFiles {
    archives: Vec<ZipArchive<Cursor<Bytes>>>,
    pub(super) tree: Tree,
    pub(super) top_folders: Vec<String>,
}

fn damaged(reason: impl std::fmt::Display) -> Error {
    invalid(format!("its archive of files is damaged: {reason}"))
}

fn refused(path: &str, reason: &str) -> Error {
    invalid(format!("its file {} {reason}", quoted(path)))
}

fn too_many(limit: usize, what: &str) -> Error {
    let detail = format!("a component carries {limit} {what} at most");
    Error::limit("files", detail)
}

fn check_path(path: &str) -> Result<(), Error> {
    let is_name = |name: &str| !["", ".", ".."].contains(&name) && !name.contains('\0');
    if path.len() > PATH_SIZE || !path.split('/').all(is_name) {
        return Err(refused(
            path,
            "has no plain relative path of 1,024 bytes at most",
        ));
    }
    match path.split_once('/') {
        None => Err(refused(path, "lies in no folder")),
        Some((SCRATCH_FOLDER, _)) => Err(refused(path, "lies in the scratch folder")),
        Some(_) => Ok(()),
    }
}

impl CarriedFiles {
    pub(crate) fn read(archives: Vec<Bytes>) -> Result<Self, Error> {
        if archives.len() > ARCHIVES {
            return Err(too_many(ARCHIVES, "archives"));
        }
        let mut files = Self {
            archives: Vec::new(),
            tree: Tree::new(),
            top_folders: Vec::new(),
        };
        for bytes in archives {
            files.add_archive(ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?)?;
        }
        if files.top_folders.len() > TOP_FOLDERS {
            return Err(too_many(TOP_FOLDERS, "folders at the top"));
        }
        Ok(files)
    }

    fn add_archive(&mut self, archive: ZipArchive<Cursor<Bytes>>) -> Result<(), Error> {
        if archive.len() > FILE_COUNT {
            return Err(too_many(FILE_COUNT, "files and folders"));
        }
        // Whoever reviews the archive with another tool must see the files that the guest does.
        if archive.has_duplicate_names() {
            return Err(damaged("it has two files of one name"));
        }
        for index in 0..archive.len() {
            let entry = archive.by_index_data(index).map_err(damaged)?;
            let path = entry.name().map_err(damaged)?;
            if entry.is_dir() {
                continue;
            }
            check_path(&path)?;
            if entry.is_symlink() {
                return Err(refused(&path, "is a link"));
            }
            let methods = [CompressionMethod::Stored, CompressionMethod::Deflated];
            if entry.encrypted() || !methods.contains(&entry.compression()) {
                return Err(refused(&path, "is neither stored nor deflated"));
            }
            if entry.size() > FILE_SIZE {
                let detail = format!("{} has more than {}", quoted(&path), format_size(FILE_SIZE));
                return Err(Error::limit("file size", detail));
            }
            let packed = Packed {
                archive: self.archives.len(),
                index,
                size: entry.size(),
            };
            self.add_file(&path, packed)?;
        }
        self.archives.push(archive);
        Ok(())
    }

    fn add_file(&mut self, path: &str, packed: Packed) -> Result<(), Error> {
        if let Some(Node::Folder) = self.tree.insert(path.to_owned(), Node::Packed(packed)) {
            return Err(refused(path, "is a folder too"));
        }
        for folder in std::iter::successors(parent(path), |folder| parent(folder)) {
            match self.tree.get(folder) {
                Some(Node::Folder) => break,
                Some(_) => return Err(refused(folder, "is a folder too")),
                None => self.tree.insert(folder.to_owned(), Node::Folder),
            };
            if parent(folder).is_none() {
                self.top_folders.push(folder.to_owned());
            }
        }
        if self.tree.len() > FILE_COUNT {
            return Err(too_many(FILE_COUNT, "files and folders"));
        }
        Ok(())
    }

    /// Each file's path and unpacked size, in the order of the paths.
    pub(crate) fn list(&self) -> impl Iterator<Item = (&str, u64)> {
        self.tree.iter().filter_map(|(path, node)| match node {
            Node::Packed(packed) => Some((path.as_str(), packed.size)),
            _ => None,
        })
    }

    pub(super) fn unpack(&self, packed: Packed) -> Result<Vec<u8>, Error> {
        // A clone shares the bytes and the index.
        let mut archive = self.archives[packed.archive].clone();
        let file = archive.by_index(packed.index).map_err(damaged)?;
        let mut bytes = Vec::with_capacity(packed.size as usize);
        // Asking for one byte more reaches the end, where the checksum is compared.
        let mut bounded = file.take(packed.size + 1);
        bounded.read_to_end(&mut bytes).map_err(damaged)?;
        if bytes.len() as u64 != packed.size {
            return Err(damaged("a file is not of its stated size"));
        }
        Ok(bytes)
    }
}
