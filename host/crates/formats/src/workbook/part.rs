//! Some rows of a sheet, as a chunk.

use std::fmt::Display;
use std::sync::Arc;

use airlock_text::quoted;
use airlock_values::{BadCell, DecimalMark, Spelling};
use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::is_null;
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::{DataType, SchemaRef};

use super::cell::{Cell, Kind};
use crate::broken::Breakage;
use crate::csv::{self, Grid, Header, OnBad};
use crate::fractions::parse_cells;
use crate::{BrokenRecord, Chunk, Error, Options, Sorted, Survey, Table};

pub(super) fn placed(sheet: &str, row: u64, message: impl Display) -> Error {
    Error::new(format!("sheet {}, row {row}: {message}", quoted(sheet)))
}

/// A column's name in a spreadsheet, such as `AB`.
fn letters(column: usize) -> String {
    let last = char::from(b'A' + (column % 26) as u8);
    match column / 26 {
        0 => last.into(),
        before => format!("{}{last}", letters(before - 1)),
    }
}

pub(super) struct Row {
    /// From 1, as the spreadsheet shows it.
    pub(super) number: u64,
    /// Up to the last that is not empty.
    pub(super) cells: Vec<Cell>,
}

impl Row {
    /// Gives about how many bytes that takes.
    pub(super) fn put(&mut self, column: usize, cell: Cell) -> usize {
        let added = (column + 1).saturating_sub(self.cells.len());
        let bytes = added * size_of::<Cell>() + cell.text.len();
        self.cells
            .resize_with(self.cells.len() + added, Cell::default);
        self.cells[column] = cell;
        bytes
    }

    pub(super) fn text(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", |cell| &cell.text)
    }

    fn broken(&self, reason: String) -> BrokenRecord {
        let texts = Vec::from_iter(self.cells.iter().map(|cell| cell.text.as_str()));
        BrokenRecord::new(self.number, texts.join("\t").as_bytes(), reason)
    }

    /// Why it cannot be a row under a header of `width` cells.
    fn fault(&self, width: usize) -> Option<String> {
        self.cells.iter().enumerate().find_map(|(column, cell)| {
            let what = if cell.kind == Kind::Uncomputed {
                "has a formula that was saved without its result; open the workbook in a spreadsheet and save it again"
            } else if column >= width && !cell.text.trim().is_empty() {
                "has a value, but no name in the header"
            } else {
                return None;
            };
            Some(format!("cell {}{} {what}", letters(column), self.number))
        })
    }
}

/// What the parts of a sheet share.
pub(super) struct Sheet {
    pub(super) name: String,
    pub(super) notice: Option<String>,
    pub(super) header: Header,
    pub(super) options: Arc<Options>,
}

pub(super) struct Part {
    sheet: Arc<Sheet>,
    rows: Vec<Row>,
    broken: Vec<BrokenRecord>,
}

impl Part {
    /// Blank rows, and those that repeat the header, are left out.
    pub(super) fn new(sheet: Arc<Sheet>, rows: Vec<Row>) -> Self {
        let width = sheet.header.names.len();
        let mut part = Self {
            sheet,
            rows: Vec::new(),
            broken: Vec::new(),
        };
        for row in rows {
            let is_blank = row.cells.iter().all(|cell| cell.text.trim().is_empty());
            let texts = (0..width).map(|column| row.text(column));
            if is_blank || (width > 1 && part.sheet.header.is_repeated_by(texts)) {
                continue;
            }
            match row.fault(width) {
                Some(reason) => part.broken.push(row.broken(reason)),
                None => part.rows.push(row),
            }
        }
        part
    }

    fn check(&self) -> Result<(), Error> {
        match self
            .broken
            .first()
            .filter(|_| !self.sheet.options.sets_aside)
        {
            Some(first) => Err(placed(&self.sheet.name, first.line, &first.reason)),
            None => Ok(()),
        }
    }

    /// None if it is null.
    fn cell(&self, row: usize, column: usize) -> Option<&Cell> {
        let cell = self.rows[row].cells.get(column)?;
        let mut nulls = self.sheet.options.null_values.iter();
        let is_null = cell.text.is_empty() || nulls.any(|null| null == cell.text.trim());
        (!is_null).then_some(cell)
    }

    /// Typed cells follow the column's `spelling`, and stored values have their own.
    fn parse(
        &self,
        column: usize,
        to: &DataType,
        spelling: &Spelling,
        on_bad: OnBad<'_>,
    ) -> Result<ArrayRef, BadCell> {
        let cells = || (0..self.rows.len()).map(|row| self.cell(row, column));
        let typed = cells().map(|cell| cell.filter(|cell| cell.kind == Kind::Typed));
        let typed = parse_cells(
            typed.map(|cell| Some(cell?.text.as_str())),
            to,
            spelling,
            on_bad,
        )?;

        // A double takes all digits of a stored number, and any other type those that are shown.
        let stored = cells().map(|cell| match cell.filter(|cell| cell.kind != Kind::Typed)? {
            cell if to.is_floating() => Some(cell.text.clone()),
            cell => Some(cell.shown()),
        });
        let stored: Vec<Option<String>> = stored.collect();
        let own_spelling = Spelling {
            decimal: Some(DecimalMark::Point),
            zone: spelling.zone,
            ..Spelling::default()
        };
        let stored = parse_cells(
            stored.iter().map(Option::as_deref),
            to,
            &own_spelling,
            on_bad,
        )?;

        let both = is_null(&typed).and_then(|is_stored| zip(&is_stored, &stored, &typed));
        both.map_err(|error| BadCell {
            index: 0,
            reason: error.to_string(),
        })
    }
}

impl Chunk for Part {
    fn survey(&self) -> Result<Survey, Error> {
        self.check()?;
        let rows = Vec::from_iter(0..self.rows.len());
        let cell = |row, column| self.cell(row, column).map(Cell::surveyed);
        let mut survey = csv::survey(&self.sheet.header, &self.sheet.options, &rows, cell);
        survey.notices.extend(self.sheet.notice.clone());
        Ok(survey)
    }

    fn batch(&self, table: &Table, columns: &SchemaRef) -> Result<RecordBatch, Error> {
        Ok(self.sort_out(table, columns)?.rows)
    }

    fn sort_out(&self, table: &Table, columns: &SchemaRef) -> Result<Sorted, Error> {
        self.check()?;
        let mut breakage = Breakage::new(&self.sheet.options, &self.broken);
        let grid = Grid {
            header: &self.sheet.header,
            rows: self.rows.len(),
            cell: &|row, column| Some(self.cell(row, column)?.text.as_str()),
            parse: &|column, to, spelling, on_bad| self.parse(column, to, spelling, on_bad),
        };
        let arrays = grid.arrays(table, columns, &mut breakage).map_err(|bad| {
            let row = self.rows.get(bad.index).map_or(0, |row| row.number);
            placed(&self.sheet.name, row, bad.reason)
        })?;
        breakage.finish(columns, arrays, self.rows.len(), |row, reason| {
            self.rows[row].broken(reason)
        })
    }
}
