//! Cuts a text into runs of whole records.

use std::io::BufRead;
use std::ops::Range;

use super::dialect::{Dialect, line_ends, line_length};
use crate::text::Text;
use crate::{BrokenRecord, CHUNK_BYTES, Error};

/// Bytes of one record.
const LONGEST_RECORD: usize = 64 << 20;

/// Whole records.
pub(super) struct Cut {
    /// The line that they start on.
    pub(super) line: u64,
    pub(super) bytes: Vec<u8>,
    /// Those that were taken out of `bytes`.
    pub(super) broken: Vec<BrokenRecord>,
}

pub(super) struct Splitter {
    pub(super) text: Text,
    pub(super) pending: Vec<u8>,
    pub(super) ended: bool,
    pub(super) line: u64,
    /// Bytes of the text before those that are pending.
    pub(super) taken: u64,
}

impl Splitter {
    pub(super) fn new(text: Text) -> Self {
        Self {
            text,
            pending: Vec::new(),
            ended: false,
            line: 1,
            taken: 0,
        }
    }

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
        self.taken += length as u64;
        std::mem::replace(&mut self.pending, rest)
    }

    pub(super) fn skip_line(&mut self) -> Result<(), Error> {
        self.fill(CHUNK_BYTES)?;
        self.take(line_length(&self.pending));
        Ok(())
    }

    pub(super) fn skip_bytes(&mut self, count: u64) -> Result<(), Error> {
        let end = self.taken + count;
        while self.taken < end && !(self.ended && self.pending.is_empty()) {
            self.fill(CHUNK_BYTES)?;
            self.take((end - self.taken).min(self.pending.len() as u64) as usize);
        }
        Ok(())
    }

    /// The next records. With `sets_aside`, those whose quotes are wrong are taken out.
    pub(super) fn next(&mut self, dialect: &Dialect, sets_aside: bool) -> Result<Cut, Error> {
        let mut size = CHUNK_BYTES;
        let mut broken = Vec::new();
        // The records before `sound` have been checked.
        let mut sound = 0;
        loop {
            self.fill(size)?;
            let (offset, reason) = match dialect.whole_records(&self.pending[sound..], self.ended) {
                Ok(0) if sound == 0 && !self.ended && size < LONGEST_RECORD => {
                    size *= 2;
                    continue;
                }
                Ok(0) if sound == 0 && !self.ended => (
                    0,
                    "this record is longer than 64MiB; is a quote not closed?".into(),
                ),
                Ok(length) => return Ok(self.cut(sound + length, broken)),
                Err((offset, reason)) => (sound + offset, reason),
            };
            // The record ends with the line of its faulty quote, and the next line starts afresh.
            let end = offset + line_length(&self.pending[offset..]);
            let is_whole = self.ended || end < self.pending.len();
            if !sets_aside || (!is_whole && size >= LONGEST_RECORD) {
                return Err(Error::at(
                    self.line + line_ends(&self.pending[..offset]),
                    reason,
                ));
            }
            if !is_whole {
                size *= 2;
                continue;
            }
            let before = dialect.checked_records(&self.pending[sound..offset], false);
            broken.push((sound + before.unwrap_or(0)..end, reason));
            sound = end;
        }
    }

    /// Takes `length` bytes. Of the `broken` ranges only the line ends stay, so that lines count
    /// right.
    fn cut(&mut self, length: usize, broken: Vec<(Range<usize>, String)>) -> Cut {
        let first_line = self.line;
        let bytes = self.take(length);
        let mut cut = Cut {
            line: first_line,
            bytes: Vec::new(),
            broken: Vec::new(),
        };
        if broken.is_empty() {
            return Cut { bytes, ..cut };
        }
        let mut line = first_line;
        let mut copied = 0;
        for (range, reason) in broken {
            let sound = &bytes[copied..range.start];
            let record = &bytes[range.clone()];
            line += line_ends(sound);
            cut.broken.push(BrokenRecord::new(line, record, reason));
            line += line_ends(record);
            cut.bytes.extend_from_slice(sound);
            cut.bytes.extend(b"\r\n".repeat(line_ends(record) as usize));
            copied = range.end;
        }
        cut.bytes.extend_from_slice(&bytes[copied..]);
        cut
    }
}
