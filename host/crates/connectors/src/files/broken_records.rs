//! Records that give no row, as rows for a quarantine table.

use std::sync::Arc;

use airlock_dataflow::{Failure, Result, SetAside};
use airlock_formats::BrokenRecord;
use arrow::array::{Int64Array, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use crate::FoundFile;

/// The columns in which a file's broken records are set aside.
pub fn broken_record_schema() -> SchemaRef {
    Arc::new(Schema::new(vec![
        Field::new("_file", DataType::Utf8, true),
        Field::new("_line", DataType::Int64, true),
        Field::new("_record", DataType::Utf8, true),
    ]))
}

/// With nowhere to go, the first is an error, so that none is lost unseen.
pub(super) async fn hand_over(
    records: Vec<BrokenRecord>,
    file: &FoundFile,
    set_aside: Option<&SetAside>,
) -> Result<()> {
    let Some(first) = records.first() else {
        return Ok(());
    };
    let name = file.location.to_string();
    let Some(set_aside) = set_aside else {
        return Err(Failure::new(format!(
            "{name}: line {}: {}",
            first.line, first.reason
        )));
    };
    let files = StringArray::new_repeated(name, records.len());
    let lines = Int64Array::from_iter_values(records.iter().map(|record| record.line as i64));
    let texts = StringArray::from_iter_values(records.iter().map(|record| &record.text));
    let rows = RecordBatch::try_new(
        broken_record_schema(),
        vec![Arc::new(files), Arc::new(lines), Arc::new(texts)],
    )?;
    set_aside(
        rows,
        records.into_iter().map(|record| record.reason).collect(),
    )
    .await
}
