//! JSON Lines, where a broken record ends with its line and spoils no other.

use std::io::{BufRead, Read};

use super::Part;
use super::scanner::{LONGEST_RECORD, Scanner};
use crate::text::Text;
use crate::{BrokenRecord, CHUNK_BYTES, Error};

/// Whether a text that begins with `start` has a record a line. Records that span lines have
/// at most every other line start with a brace.
pub(super) fn has_lines(start: &[u8]) -> bool {
    let after_bracket = start.trim_ascii_start().strip_prefix(b"[");
    if after_bracket.is_some_and(|rest| rest.trim_ascii_start().starts_with(b"{")) {
        return false;
    }
    let mut filled = 0;
    let mut opening = 0;
    let mut whole = 0;
    for line in start.split(|byte| *byte == b'\n') {
        filled += usize::from(!line.trim_ascii().is_empty());
        if line.starts_with(b"{") {
            opening += 1;
            whole += usize::from(line.trim_ascii().ends_with(b"}"));
        }
    }
    whole * 2 >= filled || opening * 2 > filled
}

pub(super) struct Lines {
    pub(super) text: Text,
    /// How many have been read.
    pub(super) count: u64,
}

impl Lines {
    /// Adds lines to `part` until it is full, or the text ends.
    pub(super) fn fill(&mut self, part: &mut Part) -> Result<(), Error> {
        let mut line = Vec::new();
        let mut read = 0;
        while read < CHUNK_BYTES || part.is_empty() {
            line.clear();
            if self
                .text
                .by_ref()
                .take(LONGEST_RECORD as u64)
                .read_until(b'\n', &mut line)?
                == 0
            {
                break;
            }
            self.count += 1;
            read += line.len();
            if line.len() == LONGEST_RECORD {
                return Err(Error::at(self.count, "this line is longer than 256MiB"));
            }
            let sound = part.records.len();
            if let Err(error) = self.add_records(&line, part) {
                part.records.truncate(sound);
                part.broken
                    .push(BrokenRecord::new(self.count, &line, error.without_line()));
            }
        }
        Ok(())
    }

    fn add_records(&self, line: &[u8], part: &mut Part) -> Result<(), Error> {
        let mut scanner = Scanner::new(line, part.features);
        let mut start = part.bytes.len();
        while scanner.record(&mut part.bytes)?.is_some() {
            if part.bytes.get(start) != Some(&b'{') {
                return Err(Error::new("a record must be a JSON object"));
            }
            part.records.push((start..part.bytes.len(), self.count));
            start = part.bytes.len();
        }
        Ok(())
    }
}
