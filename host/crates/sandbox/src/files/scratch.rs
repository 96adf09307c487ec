//! `/tmp`: files that one instance may write, and that go with it.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use wasmtime_wasi::p2::bindings::filesystem::types::ErrorCode;

use super::tree::{Node, Tree, next_child, parent};
use crate::MemoryPool;
use crate::limiter::Charge;

pub(super) const SCRATCH_FOLDER: &str = "tmp";
/// Files and folders in it.
const SCRATCH_COUNT: usize = 4_096;

/// Clones are the same file.
#[derive(Clone)]
pub(super) struct ScratchFile(Arc<Mutex<Content>>);

struct Content {
    bytes: Vec<u8>,
    /// Holds `reserved`, the largest size that the file has had.
    charge: Charge,
    reserved: usize,
}

impl Content {
    fn resize(&mut self, size: u64) -> Result<(), ErrorCode> {
        let size = usize::try_from(size).map_err(|_| ErrorCode::InsufficientSpace)?;
        let growth = self.charge.grow(size.saturating_sub(self.reserved));
        growth.map_err(|_| ErrorCode::InsufficientSpace)?;
        self.reserved = self.reserved.max(size);
        self.bytes.resize(size, 0);
        Ok(())
    }
}

impl ScratchFile {
    pub(super) fn new(pool: &Arc<dyn MemoryPool>) -> Self {
        Self(Arc::new(Mutex::new(Content {
            bytes: Vec::new(),
            charge: Charge::new(pool),
            reserved: 0,
        })))
    }

    pub(super) fn size(&self) -> u64 {
        self.0.lock().bytes.len() as u64
    }

    pub(super) fn resize(&self, size: u64) -> Result<(), ErrorCode> {
        self.0.lock().resize(size)
    }

    pub(super) fn read(&self, offset: u64, length: usize) -> Bytes {
        let content = self.0.lock();
        let rest = &content.bytes[offset.min(content.bytes.len() as u64) as usize..];
        Bytes::copy_from_slice(&rest[..length.min(rest.len())])
    }

    pub(super) fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), ErrorCode> {
        let mut content = self.0.lock();
        let end = offset.saturating_add(bytes.len() as u64);
        if end > content.bytes.len() as u64 {
            content.resize(end)?;
        }
        content.bytes[offset as usize..end as usize].copy_from_slice(bytes);
        Ok(())
    }
}

/// The tree of the scratch folder. Its methods refuse any path outside.
pub(super) struct Scratch {
    pub(super) tree: Tree,
}

pub(super) fn is_scratch(path: &str) -> bool {
    path.split('/').next() == Some(SCRATCH_FOLDER)
}

impl Scratch {
    pub(super) fn new() -> Self {
        Self {
            tree: Tree::from([(SCRATCH_FOLDER.to_owned(), Node::Folder)]),
        }
    }

    /// Fails unless a node may be made or removed at `path`.
    fn check_place(&self, path: &str) -> Result<(), ErrorCode> {
        let folder = parent(path).filter(|folder| is_scratch(folder));
        match self.tree.get(folder.ok_or(ErrorCode::ReadOnly)?) {
            Some(Node::Folder) => Ok(()),
            Some(_) => Err(ErrorCode::NotDirectory),
            None => Err(ErrorCode::NoEntry),
        }
    }

    pub(super) fn create(&mut self, path: &str, node: Node) -> Result<(), ErrorCode> {
        self.check_place(path)?;
        if self.tree.contains_key(path) {
            return Err(ErrorCode::Exist);
        }
        if self.tree.len() >= SCRATCH_COUNT {
            return Err(ErrorCode::InsufficientSpace);
        }
        self.tree.insert(path.to_owned(), node);
        Ok(())
    }

    pub(super) fn remove_file(&mut self, path: &str) -> Result<Node, ErrorCode> {
        self.check_place(path)?;
        if let Some(Node::Folder) = self.tree.get(path) {
            return Err(ErrorCode::IsDirectory);
        }
        self.tree.remove(path).ok_or(ErrorCode::NoEntry)
    }

    pub(super) fn remove_folder(&mut self, path: &str) -> Result<(), ErrorCode> {
        self.check_place(path)?;
        if !matches!(self.tree.get(path).ok_or(ErrorCode::NoEntry)?, Node::Folder) {
            return Err(ErrorCode::NotDirectory);
        }
        if next_child(&self.tree, path, "").is_some() {
            return Err(ErrorCode::NotEmpty);
        }
        self.tree.remove(path);
        Ok(())
    }

    /// Moves a file. For a folder the guest is told to copy, as between two devices.
    pub(super) fn rename(&mut self, from: &str, to: &str) -> Result<(), ErrorCode> {
        self.check_place(to)?;
        if let Some(Node::Folder) = self.tree.get(from) {
            return Err(ErrorCode::CrossDevice);
        }
        if let Some(Node::Folder) = self.tree.get(to) {
            return Err(ErrorCode::IsDirectory);
        }
        let file = self.remove_file(from)?;
        self.tree.insert(to.to_owned(), file);
        Ok(())
    }
}
