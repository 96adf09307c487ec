use arrow::array::{BooleanArray, RecordBatch};
use arrow::datatypes::Schema;
use arrow::row::{OwnedRow, RowConverter, SortField};

use crate::Result;

/// Finds where the key changes in batches that are sorted by it. Nulls equal one another.
pub struct KeyChanges {
    columns: Vec<usize>,
    converter: RowConverter,
    /// The key of the last row so far.
    last: Option<OwnedRow>,
}

impl KeyChanges {
    /// For a key of these `columns`, of which there is at least one.
    pub fn new(schema: &Schema, columns: Vec<usize>) -> Result<Self> {
        let types = columns
            .iter()
            .map(|column| schema.field(*column).data_type().clone());
        Ok(Self {
            converter: RowConverter::new(types.map(SortField::new).collect())?,
            columns,
            last: None,
        })
    }

    /// For each row of the next batch, whether it is the first of its key.
    pub fn first_rows(&mut self, batch: &RecordBatch) -> Result<BooleanArray> {
        let keys = self
            .converter
            .convert_columns(batch.project(&self.columns)?.columns())?;
        let mut previous = self.last.as_ref().map(OwnedRow::row);
        let mut is_first = Vec::with_capacity(keys.num_rows());
        for key in &keys {
            is_first.push(previous != Some(key));
            previous = Some(key);
        }
        self.last = previous.map(|key| key.owned());
        Ok(is_first.into())
    }
}
