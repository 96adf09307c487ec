//! A CSV file's records by byte range, so that many threads can read it.
//!
//! Each range guesses that its first line end lies between two records. That is so if the range
//! before it started with a record and has no open quote at its end, which
//! [`super::CsvCutter::adopt`] sees to, in order.

use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};

use super::dialect::{Dialect, line_ends};
use crate::CHUNK_BYTES;

const RANGE_BYTES: u64 = CHUNK_BYTES as u64;
/// What is set aside for the line that a range ends in.
const USUAL_LINE_BYTES: usize = 4 << 10;

/// The bytes below a file's header, in ranges of equal length.
#[derive(Clone, Copy, Debug)]
pub struct CsvRanges {
    pub(super) dialect: Dialect,
    /// Where the first record starts.
    pub(super) start: u64,
    /// The file's.
    pub(super) size: u64,
}

/// The lines that start in one range. If the first starts a record, they are whole records.
pub struct CsvBlock {
    /// From the start of the first range.
    pub(super) offset: u64,
    pub(super) bytes: Vec<u8>,
    pub(super) lines: u64,
    pub(super) is_ascii: bool,
}

impl CsvRanges {
    /// How many there are. The last takes up to twice the length of the others.
    pub fn count(&self) -> u64 {
        (self.size.saturating_sub(self.start) / RANGE_BYTES).max(1)
    }

    /// The block of the range with this `number`. None if anything in it is unusual: a quote that
    /// is open at its end or misplaced, a very long line, or bytes that are not UTF-8.
    pub fn read(&self, file: impl Read + Seek, number: u64) -> io::Result<Option<CsvBlock>> {
        let mut file = BufReader::with_capacity(USUAL_LINE_BYTES, file);
        let is_last = number + 1 == self.count();
        let mut start = self.start + number * RANGE_BYTES;
        let end = if is_last {
            self.size
        } else {
            start + RANGE_BYTES
        };
        if number == 0 {
            file.seek(SeekFrom::Start(start))?;
        } else {
            // From the byte before, which may end the last line of the range before.
            file.seek(SeekFrom::Start(start - 1))?;
            let skipped = file.by_ref().take(RANGE_BYTES).skip_until(b'\n')?;
            start += (skipped as u64).saturating_sub(1);
        }

        let length = end.saturating_sub(start);
        let mut bytes = Vec::with_capacity(length as usize + USUAL_LINE_BYTES);
        file.by_ref().take(length).read_to_end(&mut bytes)?;
        let is_read = bytes.len() as u64 == length && length > 1;
        if !is_last && !bytes.ends_with(b"\n") {
            file.take(RANGE_BYTES).read_until(b'\n', &mut bytes)?;
        }
        // Ctrl-Z is how DOS ended a file.
        bytes.pop_if(|byte| is_last && *byte == 0x1a);

        let is_ascii = bytes.is_ascii();
        let is_sound = is_read
            && (is_last || bytes.ends_with(b"\n"))
            && (is_ascii || str::from_utf8(&bytes).is_ok())
            && self.dialect.whole_records(&bytes, is_last) == Ok(bytes.len());
        Ok(is_sound.then(|| CsvBlock {
            offset: start - self.start,
            lines: line_ends(&bytes),
            is_ascii,
            bytes,
        }))
    }
}
