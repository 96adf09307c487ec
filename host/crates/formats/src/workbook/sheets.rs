//! Opens a workbook of any kind, chooses its sheet, and goes through that one's cells.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};

use airlock_text::quoted;
use calamine::{Ods, Reader, SheetType, SheetVisible, Sheets, Xls, Xlsb, Xlsx, XlsxError};

use super::cell::{Cell, Kind};
use crate::{Error, Member, members_of};

/// Columns that a sheet can have.
const MOST_COLUMNS: u32 = 16_384;

/// Takes a cell's row and column, from 0, and tells whether it wants more.
type Visitor<'a> = &'a mut dyn FnMut(u32, u32, Cell) -> Result<bool, Error>;

pub(super) struct Workbook(Sheets<BufReader<File>>);

pub(super) struct Choice {
    pub(super) name: String,
    /// That other sheets are not read.
    pub(super) notice: Option<String>,
}

fn damaged(error: impl Display) -> Error {
    Error::new(format!(
        "it cannot be read as a workbook ({error}); open it and save it again as .xlsx"
    ))
}

/// The parts of a zipped workbook. The library would unpack them whatever their size, so each is
/// first held to the size that the archive states.
fn checked_parts(file: &mut BufReader<File>) -> Result<Vec<Member>, Error> {
    let parts = members_of(&mut *file)?;
    for part in &parts {
        file.seek(SeekFrom::Start(part.packed.start))?;
        let packed = file.by_ref().take(part.packed.end - part.packed.start);
        io::copy(&mut part.unpack(packed), &mut io::sink()).map_err(damaged)?;
    }
    file.rewind()?;
    Ok(parts)
}

impl Workbook {
    /// Its kind is known by its content, as names often lie.
    pub(super) fn open(file: File) -> Result<Self, Error> {
        let mut file = BufReader::new(file);
        let sheets = match file.fill_buf()? {
            [b'P', b'K', ..] => {
                let parts = checked_parts(&mut file)?;
                let names = Vec::from_iter(parts.iter().map(|part| part.name.to_ascii_lowercase()));
                if names.iter().any(|name| name == "xl/workbook.bin") {
                    Sheets::Xlsb(Xlsb::new(file).map_err(damaged)?)
                } else if names.iter().any(|name| name == "content.xml") {
                    Sheets::Ods(Ods::new(file).map_err(damaged)?)
                } else {
                    Sheets::Xlsx(Xlsx::new(file).map_err(damaged)?)
                }
            }
            [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                if matches!(Xlsx::new(&mut file), Err(XlsxError::Password)) {
                    return Err(Error::new(
                        "it is locked with a password; save a copy without one",
                    ));
                }
                file.rewind()?;
                Sheets::Xls(Xls::new(file).map_err(damaged)?)
            }
            _ => {
                return Err(Error::new(
                    "it is not a workbook; if it is delimited text under such a name, set `format: csv`, and else save it as .xlsx",
                ));
            }
        };
        Ok(Self(sheets))
    }

    /// The sheet that is `wanted`, by name or by its number from 1; else the first visible table.
    pub(super) fn choose(&mut self, wanted: Option<&str>) -> Result<Option<Choice>, Error> {
        let mut sheets = self.0.sheets_metadata().to_vec();
        sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);
        if sheets.is_empty() {
            return Err(damaged("it has no sheet"));
        }
        if let Some(wanted) = wanted {
            let names: Vec<&str> = sheets.iter().map(|sheet| sheet.name.as_str()).collect();
            let named = crate::inference::matching(wanted, names.iter().copied());
            let numbered = wanted
                .parse::<usize>()
                .ok()
                .and_then(|number| number.checked_sub(1));
            let Some(name) = named.or(numbered).and_then(|index| names.get(index)) else {
                return Err(Error::new(format!(
                    "it has no sheet {}; it has {}",
                    quoted(wanted),
                    listed(&names)
                )));
            };
            return Ok(Some(Choice {
                name: (*name).to_owned(),
                notice: None,
            }));
        }

        let mut filled = Vec::new();
        let mut first_table = None;
        for sheet in sheets
            .iter()
            .filter(|sheet| sheet.visible == SheetVisible::Visible)
        {
            let Some(is_table) = self.is_table(&sheet.name)? else {
                continue;
            };
            first_table = first_table.or(is_table.then_some(filled.len()));
            filled.push(sheet.name.as_str());
        }
        // A cover sheet gives way to the first table.
        if let Some(place) = first_table {
            filled[..=place].rotate_right(1);
        }
        Ok(filled.split_first().map(|(first, others)| Choice {
            name: (*first).to_owned(),
            notice: (!others.is_empty()).then(|| {
                format!(
                    "only the sheet {} is read, and not {}; to choose one, set the option `sheet`",
                    quoted(first),
                    listed(others)
                )
            }),
        }))
    }

    /// Whether a sheet is more than a few lines of notes. None if it is empty.
    fn is_table(&mut self, name: &str) -> Result<Option<bool>, Error> {
        const MOST_NOTES: usize = 30;
        let mut rows = Vec::new();
        let mut is_table = false;
        self.visit(name, &mut |row, _, cell| {
            is_table =
                rows.last() == Some(&row) || rows.len() == MOST_NOTES || cell.kind != Kind::Typed;
            rows.push(row);
            Ok(!is_table)
        })?;
        Ok((!rows.is_empty()).then_some(is_table))
    }

    /// Shows `visitor` the cells of a sheet that are not empty, row by row.
    pub(super) fn visit(&mut self, name: &str, visitor: Visitor<'_>) -> Result<(), Error> {
        match &mut self.0 {
            Sheets::Xlsx(book) => {
                let mut cells = book.worksheet_cells_reader(name).map_err(damaged)?;
                while let Some(found) = cells.next_cell_with_formula_metadata().map_err(damaged)? {
                    let cell = match found.value {
                        calamine::DataRef::Empty if found.formula.is_some() => {
                            Some(Cell::uncomputed())
                        }
                        value => Cell::of(value.into()),
                    };
                    if !show(visitor, found.pos, cell)? {
                        break;
                    }
                }
            }
            Sheets::Xlsb(book) => {
                let mut cells = book.worksheet_cells_reader(name).map_err(damaged)?;
                while let Some(found) = cells.next_cell().map_err(damaged)? {
                    let cell = Cell::of(found.get_value().clone().into());
                    if !show(visitor, found.get_position(), cell)? {
                        break;
                    }
                }
            }
            whole => {
                let range = whole.worksheet_range(name).map_err(damaged)?;
                let (top, left) = range.start().unwrap_or_default();
                for (row, column, value) in range.used_cells() {
                    let position = (top + row as u32, left + column as u32);
                    if !show(visitor, position, Cell::of(value.clone()))? {
                        break;
                    }
                }
            }
        }
        Ok(())
    }
}

fn listed(names: &[&str]) -> String {
    Vec::from_iter(names.iter().map(|name| quoted(name))).join(", ")
}

/// Gives `visitor` a cell that is not empty. Tells whether to go on.
fn show(
    visitor: Visitor<'_>,
    (row, column): (u32, u32),
    cell: Option<Cell>,
) -> Result<bool, Error> {
    match cell {
        Some(_) if column >= MOST_COLUMNS => Err(damaged("a cell lies past the last column")),
        Some(cell) => visitor(row, column, cell),
        None => Ok(true),
    }
}
