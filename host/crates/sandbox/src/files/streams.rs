//! WASI streams on files in memory. They are always ready.

use std::io;

use bytes::Bytes;
use wasmtime_wasi::p2::{InputStream, OutputStream, Pollable, StreamError, StreamResult};

use super::memory_fs::Handle;
use super::scratch::ScratchFile;

/// Bytes that one write may have.
const WRITE_SIZE: usize = 1 << 20;

pub(super) struct Reader {
    pub(super) file: Handle,
    pub(super) position: u64,
}

#[async_trait::async_trait]
impl Pollable for Reader {
    async fn ready(&mut self) {}
}

impl InputStream for Reader {
    fn read(&mut self, size: usize) -> StreamResult<Bytes> {
        let bytes = self.file.read(self.position, size).unwrap_or_default();
        if bytes.is_empty() && size > 0 {
            return Err(StreamError::Closed);
        }
        self.position += bytes.len() as u64;
        Ok(bytes)
    }
}

pub(super) struct Writer {
    pub(super) file: ScratchFile,
    /// None if it appends.
    pub(super) position: Option<u64>,
}

#[async_trait::async_trait]
impl Pollable for Writer {
    async fn ready(&mut self) {}
}

impl OutputStream for Writer {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        let offset = self.position.unwrap_or_else(|| self.file.size());
        if self.file.write(offset, &bytes).is_err() {
            let full = io::Error::from(io::ErrorKind::StorageFull);
            return Err(StreamError::LastOperationFailed(full.into()));
        }
        if let Some(position) = &mut self.position {
            *position += bytes.len() as u64;
        }
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(WRITE_SIZE)
    }
}
