//! An object of a remote store, read as a file by a thread that may block.

use std::io::{self, Read, Seek, SeekFrom};

use bytes::Bytes;
use tokio::runtime::Handle;

use super::Location;

pub(crate) trait Seekable: Read + Seek + Send {}

impl<T: Read + Seek + Send> Seekable for T {}

pub(crate) struct Download {
    location: Location,
    size: u64,
    request_bytes: u64,
    position: u64,
    /// The last answer, and where it starts.
    block: Bytes,
    block_start: u64,
    runtime: Handle,
}

impl Download {
    pub(crate) fn new(location: &Location, size: u64, request_bytes: u64) -> Self {
        Self {
            location: location.clone(),
            size,
            request_bytes,
            position: 0,
            block: Bytes::new(),
            block_start: 0,
            runtime: Handle::current(),
        }
    }
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.position >= self.size {
            return Ok(0);
        }
        let held = self.block_start..self.block_start + self.block.len() as u64;
        if !held.contains(&self.position) {
            let range = self.position..self.size.min(self.position + self.request_bytes);
            let answer = self.runtime.block_on(self.location.fetch(range));
            self.block = answer.map_err(io::Error::other)?;
            self.block_start = self.position;
        }
        let mut rest = &self.block[(self.position - self.block_start) as usize..];
        let count = rest.read(buffer)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Download {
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
