//! What a process uses, as the kernel counts it.

use std::io;
use std::path::{Path, PathBuf};

/// `f_type` of the file systems that live in memory: tmpfs and ramfs.
const IN_MEMORY: [u32; 2] = [0x0102_1994, 0x8584_58f6];

/// Reads the counts of a child that has not been waited for.
#[derive(Clone, Debug)]
pub struct Meter {
    folder: PathBuf,
    /// The line of `/proc/PID/io` that counts what it writes.
    written: &'static str,
}

impl Meter {
    /// For the process `id`.
    pub fn of(id: u32) -> Self {
        Self {
            folder: format!("/proc/{id}").into(),
            written: "write_bytes",
        }
    }

    /// The same for a process that writes in `folders`. Files in memory never reach a disk, so if
    /// any is such, every write counts, also those to pipes.
    pub fn writing_in<'a>(mut self, mut folders: impl Iterator<Item = &'a Path>) -> Self {
        let is_in_memory = |folder| {
            rustix::fs::statfs(folder).is_ok_and(|found| IN_MEMORY.contains(&(found.f_type as u32)))
        };
        if folders.any(is_in_memory) {
            self.written = "wchar";
        }
        self
    }

    /// The bytes that it holds, swapped out or not. Mapped files, such as its code, do not count.
    pub fn memory(&self) -> io::Result<u64> {
        let text = std::fs::read_to_string(self.folder.join("status"))?;
        let parts = ["RssAnon", "RssShmem", "VmSwap"].into_iter();
        let kibibytes: u64 = parts.filter_map(|name| count(&text, name)).sum();
        Ok(kibibytes << 10)
    }

    /// The bytes that it has written to files, whether or not it has deleted them since.
    pub fn written(&self) -> io::Result<u64> {
        let text = std::fs::read_to_string(self.folder.join("io"))?;
        count(&text, self.written).ok_or_else(|| io::Error::other("the kernel does not count it"))
    }
}

/// The number on the line `NAME: NUMBER`.
fn count(text: &str, name: &str) -> Option<u64> {
    let mut lines = text.lines();
    let rest = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    rest.split_whitespace().next()?.parse().ok()
}
