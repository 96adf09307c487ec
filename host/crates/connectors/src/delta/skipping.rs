//! Which files a filter rules out, by their partition values and the statistics in the log.
//!
//! Any writer may have made those, so a bound is loosened by as much as any is known to cut it.

use airlock_dataflow::Pushdown;
use arrow::datatypes::{DataType, Field};
use datafusion::common::ScalarValue;
use serde_json::Value as Json;

use super::actions::FileAction;
use super::columns::Columns;
use super::partitions::parse_value;
use crate::files::{ColumnRange, Skipper};

/// Files whose statistics are parsed at once.
const FILES_AT_ONCE: usize = 1_024;
/// Digits that survive a writer who puts a decimal into the log as a double.
const EXACT_DIGITS: u8 = 15;
/// Spark cuts text to one character more than this, and may not raise what is left.
const SURE_CHARACTERS: usize = 31;
/// Times are cut to milliseconds, towards 1970 or away from it.
const TIME_SLACK_MICROS: i64 = 1_000;

/// Where those of `files` are that may hold a row which meets the filters of `pushdown`.
pub(super) fn candidates(
    files: &[FileAction],
    columns: &Columns,
    pushdown: &Pushdown,
) -> Vec<usize> {
    let skipper = Skipper::new(&columns.plain(), pushdown);
    let all = Vec::from_iter(0..files.len());
    if skipper.is_idle() {
        return all;
    }
    let mut kept = Vec::new();
    for places in all.chunks(FILES_AT_ONCE) {
        let mut parsed =
            Vec::from_iter(places.iter().map(|&place| (place, stats_of(&files[place]))));
        skipper.retain(&mut parsed, |(place, stats), field| {
            range(
                &files[*place],
                stats,
                columns.physical_name(field.name()),
                field,
            )
        });
        kept.extend(parsed.into_iter().map(|(place, _)| place));
    }
    kept
}

/// Null if it has none that can be read.
pub(super) fn stats_of(file: &FileAction) -> Json {
    let parsed = file.stats.as_deref().map(serde_json::from_str);
    parsed.and_then(Result::ok).unwrap_or_default()
}

fn range(file: &FileAction, stats: &Json, name: &str, field: &Field) -> ColumnRange {
    if let Some(text) = file
        .partition_values
        .as_ref()
        .and_then(|values| values.get(name))
    {
        return parse_value(text.as_deref(), field)
            .map(ColumnRange::of_constant)
            .unwrap_or_default();
    }
    let nulls = stats["nullCount"][name].as_u64();
    ColumnRange {
        min: bound(&stats["minValues"][name], field).map(lowered),
        max: bound(&stats["maxValues"][name], field).map(raised),
        has_no_nulls: nulls == Some(0),
        has_only_nulls: nulls.is_some() && nulls == stats["numRecords"].as_u64(),
    }
}

fn bound(value: &Json, field: &Field) -> Option<ScalarValue> {
    let text = match (value, field.data_type()) {
        (Json::String(text), DataType::Utf8) => return Some(text.as_str().into()),
        (Json::String(text), DataType::Date32 | DataType::Timestamp(..)) => text.clone(),
        (Json::Number(number), DataType::Decimal128(..=EXACT_DIGITS, _)) => number.to_string(),
        (Json::Number(number), own) if own.is_integer() => number.to_string(),
        _ => return None,
    };
    parse_value(Some(&text), field).ok()
}

fn lowered(bound: ScalarValue) -> ScalarValue {
    shifted(bound, -TIME_SLACK_MICROS)
}

fn raised(bound: ScalarValue) -> ScalarValue {
    match bound {
        ScalarValue::Utf8(Some(text)) if text.chars().count() > SURE_CHARACTERS => {
            let prefix = text.chars().take(SURE_CHARACTERS);
            String::from_iter(prefix.chain([char::MAX; 2])).into()
        }
        other => shifted(other, TIME_SLACK_MICROS),
    }
}

fn shifted(bound: ScalarValue, micros: i64) -> ScalarValue {
    match bound {
        ScalarValue::TimestampMicrosecond(time, zone) => {
            ScalarValue::TimestampMicrosecond(time.map(|time| time.saturating_add(micros)), zone)
        }
        other => other,
    }
}
