use std::sync::Arc;

use airlock_contract::canonical;
use airlock_dataflow::{Failure, Result};
use arrow::array::{Array, ArrayRef, RecordBatch, StringArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::DataType;

/// Any column as text; nested values as JSON.
pub fn as_text(array: &ArrayRef) -> Result<ArrayRef> {
    if !canonical(array.data_type()).is_nested() {
        return Ok(cast_with_options(
            array,
            &DataType::Utf8,
            &CastOptions {
                safe: false,
                ..CastOptions::default()
            },
        )?);
    }
    let rows = airlock_formats::rows_of(&RecordBatch::try_from_iter([("", Arc::clone(array))])?)
        .map_err(Failure::new)?;
    let value = |(index, row): (usize, &String)| {
        row.strip_prefix("{\"\":")?
            .strip_suffix('}')
            .filter(|_| array.is_valid(index))
            .map(str::to_owned)
    };
    Ok(Arc::new(
        rows.iter().enumerate().map(value).collect::<StringArray>(),
    ))
}
