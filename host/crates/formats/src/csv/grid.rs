//! The cells under a header, as the columns of a table.

use airlock_values::{BadCell, Spelling};
use arrow::array::{ArrayRef, new_null_array};
use arrow::datatypes::{DataType, SchemaRef};

use super::header::{Header, is_placeholder};
use crate::Table;
use crate::broken::Breakage;

/// Hears of a cell that cannot be read. It gives the cell back to stop, or accepts it as null.
pub(crate) type OnBad<'a> = &'a mut dyn FnMut(BadCell) -> Result<(), BadCell>;

type ParseColumn<'a> =
    dyn Fn(usize, &DataType, &Spelling, OnBad<'_>) -> Result<ArrayRef, BadCell> + 'a;

/// Some rows of data.
pub(crate) struct Grid<'a> {
    pub(crate) header: &'a Header,
    pub(crate) rows: usize,
    /// The text in a row and a column, unless that is null.
    pub(crate) cell: &'a dyn Fn(usize, usize) -> Option<&'a str>,
    /// Reads the column at a place in the header.
    pub(crate) parse: &'a ParseColumn<'a>,
}

impl Grid<'_> {
    /// An array for each of the `columns` of `table`. One that the header lacks is null.
    pub(crate) fn arrays(
        &self,
        table: &Table,
        columns: &SchemaRef,
        breakage: &mut Breakage,
    ) -> Result<Vec<ArrayRef>, BadCell> {
        let mut on_bad = |bad: BadCell| {
            if !breakage.sets_aside {
                return Err(bad);
            }
            breakage.add_row(bad.index, bad.reason);
            Ok(())
        };
        self.check_unnamed(table, &mut on_bad)?;

        let places = self.header.places_of(table);
        let mut arrays = Vec::new();
        for field in columns.fields() {
            let index = table.schema.index_of(field.name()).ok();
            let Some(column) = index.and_then(|index| places[index]) else {
                arrays.push(new_null_array(field.data_type(), self.rows));
                continue;
            };
            let spelling = &table.spellings[field.name()];
            arrays.push((self.parse)(
                column,
                field.data_type(),
                spelling,
                &mut |bad| {
                    let advice = match (self.cell)(bad.index, column) {
                        Some(cell) if is_placeholder(cell) => {
                            "; if it stands for null, set the option `nullValue`"
                        }
                        _ => "",
                    };
                    let reason = format!("column `{}`: {}{advice}", field.name(), bad.reason);
                    on_bad(BadCell { reason, ..bad })
                },
            )?);
        }
        Ok(arrays)
    }

    /// A column without a name was left out of `table` only because it had no values.
    fn check_unnamed(&self, table: &Table, on_bad: OnBad<'_>) -> Result<(), BadCell> {
        for &column in &self.header.unnamed {
            if !table.ignored.contains(&self.header.names[column]) {
                continue;
            }
            for index in 0..self.rows {
                if (self.cell)(index, column).is_some_and(|cell| !cell.trim().is_empty()) {
                    let reason =
                        format!("cell {} has a value, but no name in the header", column + 1);
                    on_bad(BadCell { index, reason })?;
                }
            }
        }
        Ok(())
    }
}
