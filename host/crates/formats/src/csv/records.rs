use csv_core::{ReadRecordResult, ReaderBuilder};

use super::dialect::{Dialect, line_ends, line_length};
use crate::Error;

/// Parsed records: all cells in one text.
pub(super) struct Records {
    text: String,
    /// Where each cell starts in `text`, and where the last ends.
    cells: Vec<usize>,
    /// Each record's first cell, and one more.
    firsts: Vec<usize>,
    /// Where each record's bytes start, with any empty lines before it; and where the last ends.
    offsets: Vec<usize>,
}

impl Records {
    pub(super) fn parse(bytes: &[u8], dialect: &Dialect) -> Result<Self, Error> {
        let bytes = dialect.unpadded(bytes);
        let mut reader = ReaderBuilder::new()
            .delimiter(dialect.delimiter)
            .quoting(dialect.quote.is_some())
            .quote(dialect.quote.unwrap_or(b'"'))
            .escape(dialect.escape.filter(|escape| Some(*escape) != dialect.quote))
            .comment(dialect.comment)
            .build();
        let (mut text, mut ends) = (vec![0; bytes.len() + 1], vec![0; 64]);
        let (mut cells, mut firsts, mut offsets) = (vec![0], vec![0], vec![0]);
        let (mut read, mut written, mut record_start) = (0, 0, 0);
        loop {
            let (result, took, made, ended) = reader.read_record(&bytes[read..], &mut text[written..], &mut ends);
            (read, written) = (read + took, written + made);
            cells.extend(ends[..ended].iter().map(|end| record_start + end));
            match result {
                ReadRecordResult::Record => {
                    record_start = written;
                    firsts.push(cells.len() - 1);
                    offsets.push(read);
                }
                ReadRecordResult::End | ReadRecordResult::OutputFull => break,
                ReadRecordResult::InputEmpty | ReadRecordResult::OutputEndsFull => {}
            }
        }
        text.truncate(written);
        Ok(Self { text: String::from_utf8(text).map_err(Error::new)?, cells, firsts, offsets })
    }

    pub(super) fn len(&self) -> usize {
        self.firsts.len() - 1
    }

    pub(super) fn width(&self, row: usize) -> usize {
        self.firsts[row + 1] - self.firsts[row]
    }

    /// Empty past the record's end.
    pub(super) fn cell(&self, row: usize, column: usize) -> &str {
        let index = self.firsts[row] + column;
        if index < self.firsts[row + 1] { &self.text[self.cells[index]..self.cells[index + 1]] } else { "" }
    }

    pub(super) fn cells(&self, row: usize) -> impl Iterator<Item = &str> + Clone {
        (0..self.width(row)).map(move |column| self.cell(row, column))
    }

    pub(super) fn is_blank(&self, row: usize) -> bool {
        self.text[self.cells[self.firsts[row]]..self.cells[self.firsts[row + 1]]].trim_start().is_empty()
    }

    /// How many lines of `bytes`, from which these were parsed, lie above a record.
    pub(super) fn lines_before(&self, row: usize, bytes: &[u8], dialect: &Dialect) -> u64 {
        let bytes = dialect.unpadded(bytes);
        let mut start = self.offsets[row];
        while bytes.get(start).is_some_and(|byte| matches!(byte, b'\n' | b'\r') || Some(*byte) == dialect.comment) {
            start += line_length(&bytes[start..]);
        }
        line_ends(&bytes[..start])
    }

    /// How many lines lie above a record's end, its own last one included.
    pub(super) fn lines_through(&self, row: usize, bytes: &[u8], dialect: &Dialect) -> u64 {
        let own = &dialect.unpadded(bytes)[..self.offsets[row + 1]];
        line_ends(own) + u64::from(!own.ends_with(b"\n") && !own.ends_with(b"\r"))
    }
}
