//! Delimited text.

mod cells;
mod dialect;
mod disguises;
mod header;
mod records;

use std::collections::HashMap;
use std::io::BufRead;
use std::sync::Arc;

use airlock_values::{Profile, parse_column};
use arrow::array::{RecordBatch, RecordBatchOptions, new_null_array};
use arrow::datatypes::{DataType, FieldRef, SchemaRef};
use indexmap::IndexMap;

use self::dialect::{line_ends, line_length};
use self::header::{Header, is_placeholder, is_value};
use self::records::Records;
use crate::survey::{Mixture, Shape, match_all};
use crate::text::{GUESSED_ENCODING, Text};
use crate::{CHUNK_BYTES, Chunk, Chunks, Error, Options, Survey, Table, chunks_from};

/// Bytes of one record.
const LONGEST_RECORD: usize = 64 << 20;

/// Rows whose columns are surveyed one after another, while they are in the processor's cache.
const TILE_ROWS: usize = 128;

struct Splitter {
    text: Text,
    pending: Vec<u8>,
    ended: bool,
    line: u64,
}

impl Splitter {
    fn fill(&mut self, size: usize) -> Result<(), Error> {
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

    fn take(&mut self, length: usize) -> Vec<u8> {
        let mut rest = Vec::with_capacity(CHUNK_BYTES.min(self.pending.len()));
        rest.extend(self.pending.drain(length..));
        self.line += line_ends(&self.pending);
        std::mem::replace(&mut self.pending, rest)
    }

    fn skip_line(&mut self) -> Result<(), Error> {
        self.fill(CHUNK_BYTES)?;
        self.take(line_length(&self.pending));
        Ok(())
    }

    fn next(&mut self, header: &Header) -> Result<Vec<u8>, Error> {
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

pub(crate) fn chunks(text: Text, options: &Arc<Options>) -> Result<Chunks, Error> {
    let mut splitter = Splitter {
        text,
        pending: Vec::new(),
        ended: false,
        line: 1,
    };
    for _ in 0..options.skip_rows.unwrap_or(0) {
        if splitter
            .skip_line()
            .map(|()| splitter.ended && splitter.pending.is_empty())?
        {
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
    let found = Header::find(
        &splitter.pending,
        splitter.ended,
        options.delimiter.or(named),
        options,
    );
    let Some((header, length)) = found.map_err(|(offset, message)| {
        Error::at(
            splitter.line + line_ends(&splitter.pending[..offset]),
            message,
        )
    })?
    else {
        return Ok(Box::new(std::iter::empty()));
    };
    splitter.take(length);
    let (header, options) = (Arc::new(header), Arc::clone(options));
    let mut first = true;
    Ok(chunks_from(move || {
        let (line, bytes) = (splitter.line, splitter.next(&header)?);
        // A file with only a header still has columns.
        let wanted = std::mem::take(&mut first) || !bytes.is_empty();
        Ok(wanted.then(|| Part {
            bytes,
            line,
            header: Arc::clone(&header),
            options: Arc::clone(&options),
            guessed: splitter.text.guessed(),
        }))
    }))
}

struct Part {
    bytes: Vec<u8>,
    line: u64,
    header: Arc<Header>,
    options: Arc<Options>,
    guessed: bool,
}

impl Part {
    /// The records, and which of them hold data: not blank, and not the header again.
    fn rows(&self) -> Result<(Records<'_>, Vec<usize>), Error> {
        let records = Records::parse(&self.bytes, &self.header.dialect)?;
        let width = self.header.names.len();
        let mut rows = Vec::with_capacity(records.len());
        for row in 0..records.len() {
            let found = records.width(row);
            let blank = || records.is_blank(row) && (width > 1 || found > 1);
            let repeated = || width > 1 && self.header.is_repeated_by(records.cells(row));
            if !self.header.is_plainly_data(records.cell(row, 0)) && (blank() || repeated()) {
                continue;
            }
            if found != width
                && (found < self.header.least_width
                    || records
                        .cells(row)
                        .skip(width)
                        .any(|cell| !cell.trim().is_empty()))
            {
                let text = airlock_text::quoted(
                    &records
                        .cells(row)
                        .collect::<Vec<_>>()
                        .join(&char::from(self.header.dialect.delimiter).to_string()),
                );
                let advice = "quote cells that hold the delimiter, or set the options `delimiter` and `skipRows`";
                return Err(Error::at(
                    self.line_of(&records, row),
                    format!(
                        "{text} has {}, but the header has {width}; {advice}",
                        airlock_text::counted(found, "cell")
                    ),
                ));
            }
            rows.push(row);
        }
        Ok((records, rows))
    }

    fn line_of(&self, records: &Records, row: usize) -> u64 {
        self.line + records.lines_before(row, &self.bytes, &self.header.dialect)
    }

    #[inline(always)]
    fn cell<'a>(&self, records: &'a Records, row: usize, column: usize) -> Option<&'a str> {
        let is_null = |cell: &str| {
            cell.is_empty()
                || self
                    .options
                    .null_values
                    .iter()
                    .any(|null| null == cell.trim())
        };
        Some(records.cell(row, column)).filter(|cell| !is_null(cell))
    }

    /// Like [`Self::cell`], in a column of text.
    fn text_cell<'a>(&self, records: &'a Records, row: usize, column: usize) -> Option<&'a str> {
        self.cell(records, row, column).or_else(|| {
            let is_empty_text = self.header.quotes_sparingly
                && records.cell(row, column).is_empty()
                && records.is_quoted(row, column)
                && !self.options.null_values.iter().any(String::is_empty);
            is_empty_text.then_some("")
        })
    }
}

/// The mixture in a chunk's column that is text, judged by its first cells.
fn mixture_in_text<'a>(cells: impl Iterator<Item = &'a str> + Clone, rows: u64) -> Mixture {
    const SAMPLE: usize = 20;
    let cells = cells.filter(|cell| !cell.trim().is_empty());
    let sampled = cells.clone().take(SAMPLE).count() as u64;
    let values = cells
        .clone()
        .take(SAMPLE)
        .filter(|cell| is_value(cell))
        .count() as u64;
    // A full sample stands for all rows.
    let weight = if sampled == SAMPLE as u64 {
        rows / sampled
    } else {
        1
    };
    // Telling a word is slow, so the search goes on only where its result is likely to be shown.
    let searched = if values * 2 > sampled {
        usize::MAX
    } else {
        SAMPLE
    };
    let is_code = |cell: &str| cell.trim().bytes().all(|byte| byte.is_ascii_digit());
    let first_word = cells
        .take(searched)
        .find(|cell| !is_code(cell) && !is_value(cell));
    Mixture {
        values: values * weight,
        words: (sampled - values) * weight,
        first_word: first_word.map(airlock_text::quoted),
    }
}

impl Chunk for Part {
    fn survey(&self) -> Result<Survey, Error> {
        let (records, rows) = self.rows()?;
        let mut columns = IndexMap::new();
        let mut mixtures = HashMap::new();
        let mut notices = Vec::new();
        let mut profiles = vec![Profile::default(); self.header.names.len()];
        for tile in rows.chunks(TILE_ROWS) {
            for (column, profile) in profiles.iter_mut().enumerate() {
                profile.observe_all(
                    tile.iter()
                        .filter_map(|row| self.cell(&records, *row, column)),
                    &self.options.spelling,
                );
            }
        }
        for (column, (name, profile)) in self.header.names.iter().zip(profiles).enumerate() {
            let cells = rows
                .iter()
                .filter_map(|row| self.cell(&records, *row, column));
            let is_inferred =
                self.options.infers_types() && self.options.declared.fields.find(name).is_none();
            if is_inferred {
                notices.extend(disguises::notice(name, cells.clone()));
            }
            let mixture = if profile.data_type(&self.options.spelling) == Ok(DataType::Utf8) {
                mixture_in_text(cells, rows.len() as u64)
            } else {
                Mixture {
                    values: rows.len() as u64,
                    ..Mixture::default()
                }
            };
            mixtures.insert(name.clone(), mixture);
            columns.insert(name.clone(), Shape::Cells(profile));
        }
        Ok(Survey {
            columns,
            mixtures,
            from_header: true,
            records: rows.len() as u64,
            unnamed: self
                .header
                .unnamed
                .iter()
                .map(|column| self.header.names[*column].clone())
                .collect(),
            delimiters: [self.header.dialect.delimiter].into(),
            notices: self
                .header
                .notice
                .iter()
                .cloned()
                .chain(notices)
                .chain(self.guessed.then(|| GUESSED_ENCODING.to_owned()))
                .collect(),
        })
    }

    fn batch(&self, table: &Table, columns: &SchemaRef) -> Result<RecordBatch, Error> {
        let (records, rows) = self.rows()?;
        for column in self
            .header
            .unnamed
            .iter()
            .filter(|column| table.ignored.contains(&self.header.names[**column]))
        {
            if let Some(row) = rows.iter().find(|row| {
                self.cell(&records, **row, *column)
                    .is_some_and(|cell| !cell.trim().is_empty())
            }) {
                return Err(Error::at(
                    self.line_of(&records, *row),
                    format!("cell {} has a value, but no name in the header", column + 1),
                ));
            }
        }
        let known: Vec<&str> = table
            .schema
            .fields()
            .iter()
            .map(|field| field.name().as_str())
            .collect();
        let places = match_all(
            &known,
            &self
                .header
                .names
                .iter()
                .map(String::as_str)
                .collect::<Vec<_>>(),
        );
        let array = |field: &FieldRef| {
            let Some(column) = table
                .schema
                .index_of(field.name())
                .ok()
                .and_then(|index| places[index])
            else {
                return Ok(new_null_array(field.data_type(), rows.len()));
            };
            let is_text = *field.data_type() == DataType::Utf8;
            let cells = rows.iter().map(|row| match is_text {
                true => self.text_cell(&records, *row, column),
                false => self.cell(&records, *row, column),
            });
            parse_column(
                cells,
                field.data_type(),
                &table.spellings[field.name()],
                &mut Err,
            )
            .map_err(|bad| {
                let advice = if is_placeholder(records.cell(rows[bad.index], column)) {
                    "; if it stands for null, set the option `nullValue`"
                } else {
                    ""
                };
                Error::at(
                    self.line_of(&records, rows[bad.index]),
                    format!("column `{}`: {}{advice}", field.name(), bad.reason),
                )
            })
        };
        let arrays = columns
            .fields()
            .iter()
            .map(array)
            .collect::<Result<_, _>>()?;
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(columns),
            arrays,
            &RecordBatchOptions::new().with_row_count(Some(rows.len())),
        )?)
    }
}
