use std::borrow::Cow;
use std::ops::Range;

use csv_core::{ReadFieldResult, ReaderBuilder};

use super::cells::{self, Index};
use super::dialect::{Dialect, line_ends, line_length};
use crate::Error;

/// Parsed records: all cells in one text.
pub(super) struct Records<'a> {
    text: Cow<'a, str>,
    index: Index,
    /// The quote, if cells still have theirs.
    quote: Option<u8>,
    /// Otherwise, the places in the index of the cells that had quotes, in order.
    quoted: Vec<u32>,
}

impl<'a> Records<'a> {
    pub(super) fn parse(bytes: &'a [u8], dialect: &Dialect) -> Result<Self, Error> {
        match cells::find(bytes, dialect).zip(str::from_utf8(bytes).ok()) {
            Some((index, text)) => Ok(Self {
                text: text.into(),
                index,
                quote: dialect.quote,
                quoted: Vec::new(),
            }),
            None => Self::unescaped(&dialect.unpadded(bytes), dialect),
        }
    }

    fn unescaped(bytes: &[u8], dialect: &Dialect) -> Result<Self, Error> {
        let mut reader = ReaderBuilder::new()
            .delimiter(dialect.delimiter)
            .quoting(dialect.quote.is_some())
            .quote(dialect.quote.unwrap_or(b'"'))
            .escape(
                dialect
                    .escape
                    .filter(|escape| Some(*escape) != dialect.quote),
            )
            .comment(dialect.comment)
            .build();
        let mut text = vec![0; bytes.len() + 2];
        let mut index = Index::for_bytes(bytes.len());
        let mut read = 0;
        let mut written = 0;
        let mut first = 0;
        let mut quoted = Vec::new();
        let mut cell_start = 0;
        loop {
            let (result, took, made) = reader.read_field(&bytes[read..], &mut text[written..]);
            read += took;
            written += made;
            match result {
                ReadFieldResult::Field { record_end } => {
                    written += 1;
                    let past = index.starts.len() as u32;
                    index.starts.push(written as u32);
                    // The bytes of a record's first cell start with any line ends before it.
                    let first_byte = bytes[cell_start..read]
                        .iter()
                        .find(|byte| !matches!(byte, b'\n' | b'\r'));
                    if dialect.quote.is_some() && first_byte == dialect.quote.as_ref() {
                        quoted.push(past - 1);
                    }
                    cell_start = read;
                    if record_end {
                        index
                            .records
                            .push(std::mem::replace(&mut first, past)..past);
                        index.offsets.push(read);
                    }
                }
                ReadFieldResult::End | ReadFieldResult::OutputFull => break,
                ReadFieldResult::InputEmpty => {}
            }
        }
        text.truncate(written);
        Ok(Self {
            text: String::from_utf8(text).map_err(Error::new)?.into(),
            index,
            quote: None,
            quoted,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.index.records.len()
    }

    pub(super) fn width(&self, row: usize) -> usize {
        self.index.records[row].len()
    }

    /// Empty past the record's end.
    #[inline(always)]
    pub(super) fn cell(&self, row: usize, column: usize) -> &str {
        let cells = &self.index.records[row];
        let place = cells.start as usize + column;
        let Some(&[start, next]) = self
            .index
            .starts
            .get(place..place + 2)
            .filter(|_| place < cells.end as usize)
        else {
            return "";
        };
        let cell = &self.text[start as usize..next as usize - 1];
        if self.quote.is_some() && cell.as_bytes().first() == self.quote.as_ref() {
            &cell[1..cell.len() - 1]
        } else {
            cell
        }
    }

    /// Whether a cell was written in quotes.
    pub(super) fn is_quoted(&self, row: usize, column: usize) -> bool {
        let Some(place) = self.index.records[row].clone().nth(column) else {
            return false;
        };
        let start = self.index.starts[place as usize] as usize;
        match self.quote {
            Some(quote) => self.text.as_bytes().get(start) == Some(&quote),
            None => self.quoted.binary_search(&place).is_ok(),
        }
    }

    pub(super) fn cells(&self, row: usize) -> impl Iterator<Item = &str> + Clone {
        (0..self.width(row)).map(move |column| self.cell(row, column))
    }

    pub(super) fn is_blank(&self, row: usize) -> bool {
        self.cells(row).all(|cell| cell.trim_start().is_empty())
    }

    /// Where a record is in the `unpadded` bytes from which these were parsed.
    pub(super) fn range(&self, row: usize, unpadded: &[u8], dialect: &Dialect) -> Range<usize> {
        let mut start = self.index.offsets[row];
        while unpadded
            .get(start)
            .is_some_and(|byte| matches!(byte, b'\n' | b'\r') || Some(*byte) == dialect.comment)
        {
            start += line_length(&unpadded[start..]);
        }
        start..self.index.offsets[row + 1].max(start)
    }

    /// How many lines of `bytes`, from which these were parsed, lie above a record.
    pub(super) fn lines_before(&self, row: usize, bytes: &[u8], dialect: &Dialect) -> u64 {
        let bytes = dialect.unpadded(bytes);
        line_ends(&bytes[..self.range(row, &bytes, dialect).start])
    }

    /// How many lines lie above a record's end, its own last one included.
    pub(super) fn lines_through(&self, row: usize, bytes: &[u8], dialect: &Dialect) -> u64 {
        let own = &dialect.unpadded(bytes)[..self.index.offsets[row + 1]];
        line_ends(own) + u64::from(!own.ends_with(b"\n") && !own.ends_with(b"\r"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_parsers_agree_on_every_short_text() {
        let dialect = Dialect {
            delimiter: b',',
            quote: Some(b'"'),
            escape: None,
            comment: None,
            padded: false,
        };
        let read = |records: &Records<'_>, text: &[u8]| {
            let row = |row| {
                (
                    records.cells(row).map(str::to_owned).collect::<Vec<_>>(),
                    Vec::from_iter(
                        (0..records.width(row)).map(|column| records.is_quoted(row, column)),
                    ),
                    records.lines_before(row, text, &dialect),
                )
            };
            (0..records.len()).map(row).collect::<Vec<_>>()
        };
        for number in 0..5usize.pow(6) {
            // The marks lie on both sides of a block's end.
            let marks = (0..6).map(|place| b"a,\"\r\n"[number / 5usize.pow(place) % 5]);
            let text: Vec<u8> = [b'a'; 60].into_iter().chain([b',']).chain(marks).collect();
            let whole = cells::whole_records(&text, &dialect);
            assert!(
                whole.is_none() || whole == dialect.checked_records(&text, false).ok(),
                "{:?}",
                str::from_utf8(&text)
            );
            let [quick, careful] = [
                Records::parse(&text, &dialect),
                Records::unescaped(&text, &dialect),
            ];
            assert_eq!(
                read(&quick.unwrap(), &text),
                read(&careful.unwrap(), &text),
                "{:?}",
                str::from_utf8(&text)
            );
        }
    }
}
