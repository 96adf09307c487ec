//! The byte streams that the host opens.

use std::io::{self, Read, Seek, SeekFrom, Write};

use serde::Deserialize;

/// A source's file. Each read crosses the sandbox's wall, so wrap it in a `BufReader` of 64 KiB or
/// more.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct File {
    name: String,
    size: u64,
    #[serde(skip)]
    position: u64,
    /// The bytes, in a native test.
    #[serde(skip)]
    content: Vec<u8>,
}

impl File {
    pub(crate) fn holding(content: &[u8]) -> Self {
        Self {
            name: "test".into(),
            size: content.len() as u64,
            position: 0,
            content: content.to_vec(),
        }
    }

    /// Its name, without folders.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        #[cfg(target_family = "wasm")]
        let start = {
            self.content = crate::bindings::api::input::read_at(self.position, buffer.len() as u32);
            0
        };
        #[cfg(not(target_family = "wasm"))]
        let start = self.position as usize;
        let count = self.content.get(start..).unwrap_or_default().read(buffer)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(offset) => self.size.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

/// A sink's file, buffered. It takes the place of the file at `config.path` only if the run
/// succeeds.
#[derive(Debug, Default)]
pub struct Target {
    pub(crate) pending: Vec<u8>,
}

impl Write for Target {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        const BUFFER: usize = 256 * 1024;
        self.pending.extend_from_slice(bytes);
        if self.pending.len() >= BUFFER {
            self.flush()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        #[cfg(target_family = "wasm")]
        if !self.pending.is_empty() {
            crate::bindings::api::output::append(&self.pending);
            self.pending.clear();
        }
        Ok(())
    }
}
