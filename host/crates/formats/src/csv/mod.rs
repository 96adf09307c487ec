//! Delimited text.

mod cells;
mod columns;
mod dialect;
mod disguises;
mod header;
mod records;
mod splitter;

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, new_null_array};
use arrow::datatypes::{DataType, FieldRef, SchemaRef};

use self::dialect::{line_ends, line_length};
pub(crate) use self::header::{Header, is_placeholder, is_value};
use self::records::Records;
use self::splitter::Splitter;
use crate::fractions::parse_cells;
use crate::text::{GUESSED_ENCODING, Text};
use crate::{CHUNK_BYTES, Chunk, Chunks, Error, Options, Survey, Table, chunks_from};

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

impl Chunk for Part {
    fn survey(&self) -> Result<Survey, Error> {
        let (records, rows) = self.rows()?;
        let cell = |row, column| self.cell(&records, row, column);
        let mut survey = columns::survey(&self.header, &self.options, &rows, cell);
        survey.delimiters.insert(self.header.dialect.delimiter);
        survey
            .notices
            .extend(self.guessed.then(|| GUESSED_ENCODING.to_owned()));
        Ok(survey)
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
        let places = self.header.places_of(table);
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
            parse_cells(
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
