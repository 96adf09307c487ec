//! One instance's view of its component's files and of its scratch folder.

use std::sync::Arc;

use bytes::Bytes;
use wasmtime_wasi::p2::bindings::filesystem::types::{ErrorCode, OpenFlags};
use wasmtime_wasi::p2::{FsError, FsResult};

use super::CarriedFiles;
use super::archive::Packed;
use super::scratch::{SCRATCH_FOLDER, Scratch, ScratchFile, is_scratch};
use super::tree::{Node, PATH_SIZE, Tree, next_child};
use crate::limiter::{CappedPool, Charge};
use crate::{Error, Limits, MemoryPool};

/// The folder of an archive that holds the author's own files. Relative paths start there.
pub const PROJECT_FOLDER: &str = "component";
/// Bytes that one read gives at most.
const READ_SIZE: usize = 1 << 20;

/// An open file or folder.
#[derive(Clone)]
pub(super) struct Handle {
    pub(super) path: String,
    pub(super) content: Content,
    pub(super) is_writable: bool,
}

#[derive(Clone)]
pub(super) enum Content {
    Folder,
    Unpacked(Bytes),
    Scratch(ScratchFile),
}

/// Bytes that stay charged for as long as any handle or stream has them.
struct Unpacked {
    bytes: Vec<u8>,
    _charge: Charge,
}

impl AsRef<[u8]> for Unpacked {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Handle {
    pub(super) fn folder(path: &str) -> Self {
        Self {
            path: path.to_owned(),
            content: Content::Folder,
            is_writable: is_scratch(path),
        }
    }

    /// None for a folder.
    pub(super) fn size(&self) -> Option<u64> {
        match &self.content {
            Content::Folder => None,
            Content::Unpacked(bytes) => Some(bytes.len() as u64),
            Content::Scratch(file) => Some(file.size()),
        }
    }

    /// Up to `length` bytes. There are none past the end.
    pub(super) fn read(&self, offset: u64, length: usize) -> Result<Bytes, ErrorCode> {
        let length = length.min(READ_SIZE);
        match &self.content {
            Content::Folder => Err(ErrorCode::IsDirectory),
            Content::Scratch(file) => Ok(file.read(offset, length)),
            Content::Unpacked(bytes) => {
                let start = offset.min(bytes.len() as u64) as usize;
                Ok(bytes.slice(start..bytes.len().min(start + length)))
            }
        }
    }

    pub(super) fn for_writing(&self) -> Result<&ScratchFile, ErrorCode> {
        match &self.content {
            Content::Scratch(file) if self.is_writable => Ok(file),
            _ => Err(ErrorCode::BadDescriptor),
        }
    }

    /// The path of `relative` in this folder, which it may not leave.
    pub(super) fn join(&self, relative: &str) -> Result<String, ErrorCode> {
        if !matches!(self.content, Content::Folder) {
            return Err(ErrorCode::NotDirectory);
        }
        if relative.starts_with('/') {
            return Err(ErrorCode::NotPermitted);
        }
        if self.path.len() + relative.len() >= PATH_SIZE {
            return Err(ErrorCode::NameTooLong);
        }
        let mut names = vec![self.path.as_str()];
        for name in relative.split('/') {
            match name {
                "" | "." => {}
                ".." if names.len() == 1 => return Err(ErrorCode::NotPermitted),
                ".." => names.truncate(names.len() - 1),
                name => names.push(name),
            }
        }
        Ok(names.join("/"))
    }
}

pub(crate) struct MemoryFs {
    carried: Arc<CarriedFiles>,
    pub(super) scratch: Scratch,
    /// Open carried files and scratch files together take at most `limits.memory` from the run's.
    pool: Arc<dyn MemoryPool>,
    limits: Limits,
}

impl MemoryFs {
    pub(crate) fn new(
        carried: Arc<CarriedFiles>,
        pool: &Arc<dyn MemoryPool>,
        limits: Limits,
    ) -> Self {
        Self {
            carried,
            scratch: Scratch::new(),
            pool: Arc::new(CappedPool::new(pool, limits.memory)),
            limits,
        }
    }

    /// Whether the component carries no files. It then has no scratch folder either.
    pub(crate) fn is_empty(&self) -> bool {
        self.carried.top_folders.is_empty()
    }

    /// The folders that the guest starts with, and what it calls them. Each folder at the top has
    /// its own entry, so that a granted `.` or `/` hides only the short way to the project's files.
    pub(super) fn preopens(&self) -> Vec<(Handle, String)> {
        if self.is_empty() {
            return Vec::new();
        }
        let mut preopens = vec![(Handle::folder(PROJECT_FOLDER), "/".to_owned())];
        let tops = self.carried.top_folders.iter().map(String::as_str);
        for folder in tops.chain([SCRATCH_FOLDER]) {
            preopens.push((Handle::folder(folder), format!("/{folder}")));
        }
        preopens
    }

    fn tree_of(&self, path: &str) -> &Tree {
        if is_scratch(path) {
            &self.scratch.tree
        } else {
            &self.carried.tree
        }
    }

    pub(super) fn node(&self, path: &str) -> Result<Node, ErrorCode> {
        let node = self.tree_of(path).get(path);
        node.cloned().ok_or(ErrorCode::NoEntry)
    }

    pub(super) fn next_child(&self, folder: &str, previous: &str) -> Option<(&str, &Node)> {
        next_child(self.tree_of(folder), folder, previous)
    }

    pub(super) fn open(
        &mut self,
        path: String,
        flags: OpenFlags,
        is_writable: bool,
    ) -> FsResult<Handle> {
        let must_be_new = flags.contains(OpenFlags::CREATE | OpenFlags::EXCLUSIVE);
        if must_be_new || (flags.contains(OpenFlags::CREATE) && self.node(&path).is_err()) {
            let file = ScratchFile::new(&self.pool);
            self.scratch.create(&path, Node::Scratch(file))?;
        }
        let truncates = flags.contains(OpenFlags::TRUNCATE);
        let content = match self.node(&path)? {
            Node::Folder if is_writable => return Err(ErrorCode::IsDirectory.into()),
            Node::Folder => return Ok(Handle::folder(&path)),
            _ if flags.contains(OpenFlags::DIRECTORY) => return Err(ErrorCode::NotDirectory.into()),
            Node::Packed(_) if is_writable || truncates => return Err(ErrorCode::ReadOnly.into()),
            Node::Packed(packed) => Content::Unpacked(self.unpack(packed).map_err(FsError::trap)?),
            Node::Scratch(file) => {
                if truncates {
                    file.resize(0)?;
                }
                Content::Scratch(file)
            }
        };
        Ok(Handle {
            path,
            content,
            is_writable,
        })
    }

    /// A file of the project's, whole, for a guest that has no WASI.
    pub(crate) fn project_file(&self, relative: &str) -> Result<Option<Bytes>, Error> {
        let path = Handle::folder(PROJECT_FOLDER).join(relative);
        match path.and_then(|path| self.node(&path)) {
            Ok(Node::Packed(packed)) => self.unpack(packed).map(Some),
            _ => Ok(None),
        }
    }

    fn unpack(&self, packed: Packed) -> Result<Bytes, Error> {
        let mut charge = Charge::new(&self.pool);
        let charged = charge.grow(packed.size as usize);
        charged.map_err(|_| self.limits.past_file_memory())?;
        Ok(Bytes::from_owner(Unpacked {
            bytes: self.carried.unpack(packed)?,
            _charge: charge,
        }))
    }
}
