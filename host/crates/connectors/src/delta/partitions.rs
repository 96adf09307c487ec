//! Partition values, which a log holds as text.

use airlock_contract::value_text;
use airlock_dataflow::{Failure, Result};
use arrow::array::{Array, ArrayRef, StringArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::ScalarValue;

use super::actions::FileAction;
use super::layout::Layout;
use crate::storage::NULL_PARTITION;

/// The value that `text` spells in the type of `field`.
pub(super) fn parse_value(text: Option<&str>, field: &Field) -> Result<ScalarValue> {
    let text = text.filter(|text| !text.is_empty());
    let strict = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    let typed = cast_with_options(&StringArray::from(vec![text]), field.data_type(), &strict);
    let typed = typed.map_err(|error| {
        Failure::new(format!(
            "the value of `{}` in the log cannot be read: {error}",
            field.name()
        ))
    })?;
    Ok(ScalarValue::try_from_array(&typed, 0)?)
}

/// A row's value as the log spells it.
pub(super) fn spell_value(column: &ArrayRef, row: usize, name: &str) -> Result<Option<String>> {
    if column.is_null(row) {
        return Ok(None);
    }
    // Spark would read a time without its `Z` in the zone of its session.
    let options = FormatOptions::new()
        .with_timestamp_format(Some("%F %T%.6f"))
        .with_timestamp_tz_format(Some("%FT%T%.6fZ"));
    let mut text = ArrayFormatter::try_new(column, &options)?
        .value(row)
        .try_to_string()?;
    if column.data_type().is_floating() {
        text = text.replace("inf", "Infinity");
    }
    if text.is_empty() || text == NULL_PARTITION {
        return Err(Failure::new(format!(
            "the partition column `{name}` has the value \"{text}\", which Delta reads back as \
             null; make that so with SQL's NULLIF({name}, '{text}'), or put another value in its \
             place"
        )));
    }
    // Only years of four digits have a spelling that every reader takes.
    let is_time = matches!(
        column.data_type(),
        DataType::Date32 | DataType::Timestamp(..)
    );
    if is_time && text.starts_with(['+', '-']) {
        return Err(Failure::new(format!(
            "the partition column `{name}` cannot have the value {}",
            value_text(column, row)
        )));
    }
    Ok(Some(text))
}

impl Layout {
    /// A file's partition values, typed: writers differ in how they spell a timestamp or a decimal.
    pub(super) fn partition_of(&self, file: &FileAction) -> Result<Vec<ScalarValue>> {
        let mut key = Vec::new();
        for name in &self.metadata.partition_columns {
            let values = file.partition_values.as_ref();
            let text =
                values.and_then(|values| values.get(self.columns.physical_name(name))?.as_deref());
            key.push(parse_value(text, self.schema().field_with_name(name)?)?);
        }
        Ok(key)
    }
}
