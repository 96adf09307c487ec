//! Delimited text.

mod cells;
mod columns;
mod cutter;
mod dialect;
mod disguises;
mod grid;
mod header;
mod ranges;
mod records;
mod splitter;

use std::borrow::Cow;
use std::sync::Arc;

use airlock_values::Spelling;
use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, SchemaRef};

pub(crate) use self::columns::survey;
pub use self::cutter::CsvCutter;
use self::dialect::line_ends;
pub(crate) use self::grid::{Grid, OnBad};
pub(crate) use self::header::Header;
pub use self::ranges::{CsvBlock, CsvRanges};
use self::records::Records;
use self::splitter::Cut;
use crate::broken::Breakage;
use crate::fractions::parse_cells;
use crate::text::{GUESSED_ENCODING, Text};
use crate::{BrokenRecord, Chunk, Chunks, Error, Options, Sorted, Survey, Table};

pub(crate) fn chunks(text: Text, options: &Arc<Options>) -> Result<Chunks, Error> {
    Ok(match CsvCutter::of_text(text, options)? {
        Some(cutter) => cutter.into_chunks(),
        None => Box::new(std::iter::empty()),
    })
}

struct Part {
    cut: Cut,
    header: Arc<Header>,
    options: Arc<Options>,
    guessed: bool,
}

/// Finds records in their chunk's bytes. Asked in order, it goes through those once.
struct Locator<'a> {
    part: &'a Part,
    records: &'a Records<'a>,
    unpadded: Option<Cow<'a, [u8]>>,
    offset: usize,
    line: u64,
}

impl Locator<'_> {
    fn record(&mut self, row: usize, reason: String) -> BrokenRecord {
        let dialect = &self.part.header.dialect;
        let bytes = self
            .unpadded
            .get_or_insert_with(|| dialect.unpadded(&self.part.cut.bytes));
        let range = self.records.range(row, bytes, dialect);
        self.line += line_ends(&bytes[self.offset..range.start]);
        self.offset = range.start;
        BrokenRecord::new(self.line, &bytes[range], reason)
    }
}

impl Part {
    fn locator<'a>(&'a self, records: &'a Records<'a>) -> Locator<'a> {
        Locator {
            part: self,
            records,
            unpadded: None,
            offset: 0,
            line: self.cut.line,
        }
    }

    /// Whether a record is a spreadsheet's empty row, and not one of nulls or blank texts.
    fn is_blank(&self, records: &Records, row: usize) -> bool {
        let width = self.header.names.len();
        let found = records.width(row);
        if !records.is_blank(row) || (width == 1 && found == 1) {
            return false;
        }
        let has_text =
            self.header.quotes_sparingly && (0..found).any(|column| records.is_quoted(row, column));
        found != width || !(has_text || self.options.keeps_empty_rows)
    }

    /// Which of the records hold data: not blank, not the header again, and not of another width.
    fn rows(&self, records: &Records, breakage: &mut Breakage) -> Result<Vec<usize>, Error> {
        let mut locator = self.locator(records);
        let width = self.header.names.len();
        let mut rows = Vec::with_capacity(records.len());
        for row in 0..records.len() {
            let found = records.width(row);
            let blank = || self.is_blank(records, row);
            let repeated = || width > 1 && self.header.is_repeated_by(records.cells(row));
            if !self.header.is_plainly_data(records.cell(row, 0)) && (blank() || repeated()) {
                continue;
            }
            let mut beyond = records.cells(row).skip(width);
            if found == width
                || (found >= self.header.least_width && beyond.all(|cell| cell.trim().is_empty()))
            {
                rows.push(row);
                continue;
            }
            let cells: Vec<&str> = records.cells(row).collect();
            let text = cells.join(&char::from(self.header.dialect.delimiter).to_string());
            let advice = "quote cells that hold the delimiter, or set the options `delimiter` and `skipRows`";
            let reason = format!(
                "{} has {}, but the header has {width}; {advice}",
                airlock_text::quoted(&text),
                airlock_text::counted(found, "cell")
            );
            breakage.add_record(locator.record(row, reason))?;
        }
        Ok(rows)
    }

    #[inline(always)]
    fn cell<'a>(&self, records: &'a Records, row: usize, column: usize) -> Option<&'a str> {
        let cell = records.cell(row, column);
        let mut null_values = self.options.null_values.iter();
        let is_null = cell.is_empty() || null_values.any(|null| null == cell.trim());
        (!is_null).then_some(cell)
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
        let records = Records::parse(&self.cut.bytes, &self.header.dialect)?;
        let rows = self.rows(&records, &mut Breakage::new(&self.options, &[]))?;
        Ok(self.survey_rows(&records, &rows))
    }

    fn batch(&self, table: &Table, columns: &SchemaRef) -> Result<RecordBatch, Error> {
        Ok(self.sort_out(table, columns)?.rows)
    }

    fn sort_out(&self, table: &Table, columns: &SchemaRef) -> Result<Sorted, Error> {
        let records = Records::parse(&self.cut.bytes, &self.header.dialect)?;
        let mut breakage = Breakage::new(&self.options, &self.cut.broken);
        let rows = self.rows(&records, &mut breakage)?;
        self.parse_rows(&records, &rows, breakage, table, columns)
    }

    fn survey_and_sort_out(
        &self,
        table: &Table,
        columns: &SchemaRef,
    ) -> Result<(Survey, Sorted), Error> {
        let records = Records::parse(&self.cut.bytes, &self.header.dialect)?;
        let mut breakage = Breakage::new(&self.options, &self.cut.broken);
        let rows = self.rows(&records, &mut breakage)?;
        let survey = self.survey_rows(&records, &rows);
        Ok((
            survey,
            self.parse_rows(&records, &rows, breakage, table, columns)?,
        ))
    }
}

impl Part {
    fn survey_rows(&self, records: &Records, rows: &[usize]) -> Survey {
        let mut survey = survey(
            &self.header,
            &self.options,
            rows,
            #[inline(always)]
            |row, column| self.cell(records, row, column),
        );
        survey.delimiters.insert(self.header.dialect.delimiter);
        survey
            .notices
            .extend(self.guessed.then(|| GUESSED_ENCODING.to_owned()));
        survey
    }

    fn parse_rows(
        &self,
        records: &Records,
        rows: &[usize],
        mut breakage: Breakage,
        table: &Table,
        columns: &SchemaRef,
    ) -> Result<Sorted, Error> {
        let parse = |column, to: &DataType, spelling: &Spelling, on_bad: OnBad<'_>| {
            let cells = rows.iter().map(
                #[inline(always)]
                |row| match to {
                    DataType::Utf8 => self.text_cell(records, *row, column),
                    _ => self.cell(records, *row, column),
                },
            );
            parse_cells(cells, to, spelling, on_bad)
        };
        let grid = Grid {
            header: &self.header,
            rows: rows.len(),
            cell: &|index, column| self.cell(records, rows[index], column),
            parse: &parse,
        };
        let mut locator = self.locator(records);
        let mut locate = |index: usize, reason| locator.record(rows[index], reason);
        let arrays = grid.arrays(table, columns, &mut breakage).map_err(|bad| {
            let record = locate(bad.index, bad.reason);
            Error::at(record.line, record.reason)
        })?;
        breakage.finish(columns, arrays, rows.len(), locate)
    }
}
