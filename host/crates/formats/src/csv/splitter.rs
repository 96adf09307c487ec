//! Cuts a text into runs of whole records.

use std::io::BufRead;

use super::dialect::{line_ends, line_length};
use super::header::Header;
use crate::text::Text;
use crate::{CHUNK_BYTES, Error};

/// Bytes of one record.
const LONGEST_RECORD: usize = 64 << 20;

pub(super) struct Splitter {
    pub(super) text: Text,
    pub(super) pending: Vec<u8>,
    pub(super) ended: bool,
    pub(super) line: u64,
}

impl Splitter {
    pub(super) fn fill(&mut self, size: usize) -> Result<(), Error> {
        self.pending
            .reserve(size.saturating_sub(self.pending.len()));
        while !self.ended && self.pending.len() < size {
            let text = self.text.fill_buf()?;
            let count = text.len().min(size - self.pending.len());
            self.pending.extend_from_slice(&text[..count]);
            self.text.consume(count);
            self.ended = count == 0;
            // Ctrl-Z is how DOS ended a file.
            self.pending.pop_if(|byte| self.ended && *byte == 0x1a);
        }
        Ok(())
    }

    pub(super) fn take(&mut self, length: usize) -> Vec<u8> {
        let mut rest = Vec::with_capacity(CHUNK_BYTES.min(self.pending.len()));
        rest.extend(self.pending.drain(length..));
        self.line += line_ends(&self.pending);
        std::mem::replace(&mut self.pending, rest)
    }

    pub(super) fn skip_line(&mut self) -> Result<(), Error> {
        self.fill(CHUNK_BYTES)?;
        self.take(line_length(&self.pending));
        Ok(())
    }

    pub(super) fn next(&mut self, header: &Header) -> Result<Vec<u8>, Error> {
        let mut size = CHUNK_BYTES;
        loop {
            self.fill(size)?;
            let located = |(offset, message)| {
                Error::at(self.line + line_ends(&self.pending[..offset]), message)
            };
            match header
                .dialect
                .whole_records(&self.pending, self.ended)
                .map_err(located)?
            {
                0 if !self.ended && size < LONGEST_RECORD => size *= 2,
                0 if !self.ended => {
                    return Err(Error::at(
                        self.line,
                        "this record is longer than 64MiB; is a quote not closed?",
                    ));
                }
                length => return Ok(self.take(length)),
            }
        }
    }
}
