//! From a CSV file's first byte to its chunks.

use std::io::{Read, Seek, SeekFrom};
use std::sync::Arc;

use super::dialect::{line_ends, line_length};
use super::header::Header;
use super::splitter::{Cut, Splitter};
use super::{CsvBlock, CsvRanges, Part};
use crate::text::{Text, open_text};
use crate::{CHUNK_BYTES, Chunk, Chunks, Error, Format, Options, chunks_from};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Cuts the records below a header into chunks, one after another. For as long as [`CsvRanges`]
/// find them, it only has to take their word.
pub struct CsvCutter {
    splitter: Splitter,
    header: Arc<Header>,
    options: Arc<Options>,
    /// The blocks that were adopted, which the splitter has yet to pass.
    adopted: Adopted,
}

#[derive(Default)]
struct Adopted {
    bytes: u64,
    lines: u64,
    is_beyond_ascii: bool,
}

impl CsvCutter {
    /// Reads as far as the header of a file with these `bytes`. None if it is empty.
    pub fn open(
        bytes: impl Read + Send + 'static,
        options: &Arc<Options>,
    ) -> Result<Option<Self>, Error> {
        Self::of_text(open_text(bytes, Format::Csv, options)?, options)
    }

    pub(super) fn of_text(text: Text, options: &Arc<Options>) -> Result<Option<Self>, Error> {
        let mut splitter = Splitter::new(text);
        for _ in 0..options.skip_rows.unwrap_or(0) {
            splitter.skip_line()?;
            if splitter.ended && splitter.pending.is_empty() {
                break;
            }
        }
        splitter.fill(CHUNK_BYTES)?;
        // Excel's way of naming the delimiter.
        let named = match splitter.pending[..line_length(&splitter.pending)].trim_ascii_end() {
            [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter] => Some(*delimiter),
            _ => None,
        };
        if named.is_some() {
            splitter.skip_line()?;
        }
        let delimiter = options.delimiter.or(named);
        let found = Header::find(&splitter.pending, splitter.ended, delimiter, options);
        let found = found.map_err(|(offset, message)| {
            let line = splitter.line + line_ends(&splitter.pending[..offset]);
            Error::at(line, message)
        })?;
        let Some((header, length)) = found else {
            return Ok(None);
        };
        splitter.take(length);
        Ok(Some(Self {
            splitter,
            header: Arc::new(header),
            options: Arc::clone(options),
            adopted: Adopted::default(),
        }))
    }

    /// The ranges of its records in `file`, which has `size` bytes. None unless those bytes are
    /// the text itself: not packed, and in UTF-8.
    pub fn ranges(&self, mut file: impl Read + Seek, size: u64) -> Option<CsvRanges> {
        let Splitter { text, pending, .. } = &self.splitter;
        let is_utf8 = self
            .options
            .encoding
            .is_none_or(|own| own.name() == "UTF-8");
        if !is_utf8 || text.guessed() || pending.is_empty() {
            return None;
        }
        let mut mark = [0; BYTE_ORDER_MARK.len()];
        file.read_exact(&mut mark).ok()?;
        let mark_bytes = if mark == BYTE_ORDER_MARK {
            mark.len()
        } else {
            0
        };
        let start = self.splitter.taken + mark_bytes as u64;
        let mut stored = vec![0; pending.len()];
        file.seek(SeekFrom::Start(start)).ok()?;
        file.read_exact(&mut stored).ok()?;
        (stored == *pending).then_some(CsvRanges {
            dialect: self.header.dialect,
            start,
            size,
        })
    }

    /// The chunk of `block`, if that starts where the last one ended, as a record does. From the
    /// first that does not, the rest must come from [`Self::into_chunks`].
    pub fn adopt(&mut self, block: CsvBlock) -> Option<Box<dyn Chunk>> {
        if block.offset != self.adopted.bytes {
            return None;
        }
        let line = self.splitter.line + self.adopted.lines;
        self.adopted.bytes += block.bytes.len() as u64;
        self.adopted.lines += block.lines;
        self.adopted.is_beyond_ascii |= !block.is_ascii;
        Some(Box::new(self.part(Cut {
            line,
            bytes: block.bytes,
            broken: Vec::new(),
        })))
    }

    /// The chunks after those that were adopted.
    pub fn into_chunks(mut self) -> Chunks {
        // A file with only a header still has columns.
        let mut is_first = self.adopted.bytes == 0;
        chunks_from(move || {
            self.pass_adopted()?;
            let dialect = &self.header.dialect;
            let cut = self.splitter.next(dialect, self.options.sets_aside)?;
            let has_records = !cut.bytes.is_empty() || !cut.broken.is_empty();
            Ok((std::mem::take(&mut is_first) || has_records).then(|| self.part(cut)))
        })
    }

    /// Decodes their bytes again, so that the encoding of the rest is judged by all before it.
    fn pass_adopted(&mut self) -> Result<(), Error> {
        let adopted = std::mem::take(&mut self.adopted);
        let line = self.splitter.line + adopted.lines;
        self.splitter.skip_bytes(adopted.bytes)?;
        self.splitter.line = line;
        if adopted.is_beyond_ascii && self.splitter.text.guessed() {
            let reason = "the text is not all in one encoding; save the file as UTF-8";
            return Err(Error::at(line, reason));
        }
        Ok(())
    }

    fn part(&self, cut: Cut) -> Part {
        Part {
            cut,
            header: Arc::clone(&self.header),
            options: Arc::clone(&self.options),
            guessed: self.splitter.text.guessed(),
        }
    }
}
