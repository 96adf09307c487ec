//! SQLite has no type for dates and times, so one instant has many texts.

use std::sync::Arc;

use airlock_dataflow::Rows;
use arrow::array::{AsArray, RecordBatch, StringArray};
use arrow::datatypes::DataType;

use crate::pairing::Pairing;

/// Where `T` or a space stands between the date and the time.
const SEPARATOR: usize = "2024-01-31".len();

pub(crate) fn is_moment(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Date32 | DataType::Timestamp(..))
}

/// SQL for one text that all spellings of `value` share. The fraction of a second is kept apart,
/// as SQLite's functions round it to milliseconds.
pub(crate) fn normal_form(value: &str) -> String {
    let after_point = format!("substr({value}, 21)");
    let offset = format!("ltrim({after_point}, '0123456789')");
    let digits = format!("substr({value}, 21, length({after_point}) - length({offset}))");
    format!(
        "coalesce(CASE WHEN substr({value}, 20, 1) = '.' \
         THEN datetime(substr({value}, 1, 19) || {offset}) || rtrim({digits}, '0') \
         ELSE datetime({value}) END, {value})"
    )
}

/// Statements after which `=` finds each staged value in a `column` of the `table`. The staged
/// ones take the table's spelling; only if that has several for one instant are those made one.
pub(crate) fn reconciliation(
    table: &str,
    column: &str,
    staging: &str,
    staged: &str,
) -> [String; 2] {
    [
        adopt_spelling(staging, staged, table, column),
        adopt_spelling(table, column, staging, staged),
    ]
}

/// A statement after which `column` of `table` spells each instant as the `model` table does.
fn adopt_spelling(table: &str, column: &str, model: &str, model_column: &str) -> String {
    let own = format!("t.{column}");
    format!(
        "UPDATE {table} AS t SET {column} = m.spelled \
         FROM (SELECT min({model_column}) AS spelled, {} AS instant FROM {model} GROUP BY 2) AS m \
         WHERE m.instant = {} AND {own} <> m.spelled",
        normal_form(model_column),
        normal_form(&own)
    )
}

/// `text` is ISO 8601. It is spelled as the column's `example` is, or else as SQLite's own
/// functions do, so that the column still sorts.
fn respelled(text: &str, example: Option<&str>, is_utc: bool) -> String {
    let has_letter =
        example.is_some_and(|example| example.as_bytes().get(SEPARATOR) == Some(&b'T'));
    let names_no_zone = example
        .and_then(|example| example.get(SEPARATOR..))
        .is_some_and(|time| !time.contains(['Z', '+', '-']));
    let text = text
        .strip_suffix('Z')
        .filter(|_| names_no_zone && is_utc)
        .unwrap_or(text);
    if has_letter {
        text.into()
    } else {
        text.replacen('T', " ", 1)
    }
}

/// `rows`, whose timestamps are text, with those in their columns' spelling. `is_utc` tells that
/// a text without a zone is read back in UTC.
pub(crate) fn spelled(rows: Rows, pairings: &[Pairing], is_utc: bool) -> Rows {
    let schema = Arc::clone(rows.schema());
    let stamps = pairings
        .iter()
        .filter(|pairing| matches!(pairing.field.data_type(), DataType::Timestamp(..)));
    let stamps = stamps.filter_map(|pairing| {
        Some((
            schema.index_of(&pairing.input).ok()?,
            pairing.example.clone(),
        ))
    });
    let stamps: Vec<(usize, Option<String>)> = stamps.collect();
    rows.map_batches(&schema, move |batch, _| {
        let mut columns = batch.columns().to_vec();
        for (index, example) in &stamps {
            let texts = batch.column(*index).as_string::<i32>().iter();
            let texts =
                texts.map(|text| text.map(|text| respelled(text, example.as_deref(), is_utc)));
            columns[*index] = Arc::new(texts.collect::<StringArray>());
        }
        Ok(RecordBatch::try_new(batch.schema(), columns)?)
    })
}
