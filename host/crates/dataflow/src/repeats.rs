use std::fmt;

use airlock_contract::value_text;
use arrow::array::RecordBatch;
use arrow::row::{OwnedRow, RowConverter, SortField};
use futures::TryStreamExt;

use crate::{Result, Rows, SortColumn, Workspace, sorted};

const SAMPLES: usize = 5;

/// The rows that occur more than once. It prints as a few of them.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Repeats {
    /// How many different rows do.
    pub keys: u64,
    /// How many rows repeat an earlier one.
    pub rows: u64,
    /// The first few, one row each.
    pub samples: Vec<RecordBatch>,
}

/// Finds the repeated `rows` by sorting them, which spills. Nulls equal one another.
pub async fn repeats(rows: Rows, workspace: &Workspace) -> Result<Repeats> {
    let converter = RowConverter::new(
        rows.schema()
            .fields()
            .iter()
            .map(|field| SortField::new(field.data_type().clone()))
            .collect(),
    )?;
    let by: Vec<SortColumn> = (0..rows.schema().fields().len())
        .map(|index| SortColumn::new(index, false))
        .collect();
    let mut rows = sorted(rows, &by, workspace)?;
    let mut found = Repeats::default();
    let mut last = None::<OwnedRow>;
    let mut counted = false;
    while let Some(batch) = rows.try_next().await? {
        let keys = converter.convert_columns(batch.columns())?;
        for (index, key) in keys.iter().enumerate() {
            let repeated = index
                .checked_sub(1)
                .map(|previous| keys.row(previous))
                .or(last.as_ref().map(OwnedRow::row))
                == Some(key);
            let is_new = repeated && !std::mem::replace(&mut counted, repeated);
            counted = repeated;
            found.rows += u64::from(repeated);
            found.keys += u64::from(is_new);
            if is_new && found.samples.len() < SAMPLES {
                found.samples.push(batch.slice(index, 1));
            }
        }
        last = keys.iter().next_back().map(|key| key.owned()).or(last);
    }
    Ok(found)
}

impl fmt::Display for Repeats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = |row: &RecordBatch| {
            let values = row
                .schema_ref()
                .fields()
                .iter()
                .zip(row.columns())
                .map(|(field, column)| format!("{} = {}", field.name(), value_text(column, 0)));
            format!("({})", values.collect::<Vec<_>>().join(", "))
        };
        f.write_str(
            &self
                .samples
                .iter()
                .map(shown)
                .collect::<Vec<_>>()
                .join(", "),
        )?;
        match self.keys - self.samples.len() as u64 {
            0 => Ok(()),
            more => write!(f, " and {more} more"),
        }
    }
}
