//! The `stats` of an `add` action. Readers skip files by them, so a bound is either true or absent.

use std::collections::{BTreeMap, HashSet};

use arrow::datatypes::{Decimal128Type, DecimalType};
use chrono::{DateTime, Datelike, Utc};
use datafusion::common::ScalarValue;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use super::layout::Layout;
use crate::files::ColumnSummary;

/// Delta's default for `delta.dataSkippingNumIndexedCols`.
const INDEXED_COLUMNS: usize = 32;

/// Which columns have statistics. Owners leave out those whose values must not be in the log.
#[derive(Clone)]
pub(super) struct StatsColumns {
    /// How many are looked at, from the first, counting each field of a struct.
    pub(super) count: usize,
    /// The physical paths of those that may be told. A variant's two parts are never among them.
    allowed: HashSet<Vec<String>>,
}

impl StatsColumns {
    pub(super) fn of(layout: &Layout) -> Self {
        let named = layout
            .metadata
            .setting("delta.dataSkippingStatsColumns")
            .map(parse_paths);
        let stated = layout.metadata.setting("delta.dataSkippingNumIndexedCols");
        let count = match stated.and_then(|count| count.trim().parse::<i64>().ok()) {
            _ if named.is_some() => usize::MAX,
            Some(count) => count.try_into().unwrap_or(usize::MAX),
            None => INDEXED_COLUMNS,
        };
        let root = &layout.columns.root;
        let mut allowed = HashSet::new();
        for (names, stored) in root.paths(layout.columns.mapping) {
            let lowered = Vec::from_iter(names.iter().map(|name| name.to_lowercase()));
            let is_named = named
                .as_ref()
                .is_none_or(|named| named.iter().any(|path| lowered.starts_with(path)));
            if is_named {
                allowed.insert(stored.into_iter().map(str::to_owned).collect());
            }
        }
        Self { count, allowed }
    }
}

/// The paths in a text such as ``a, b.`c.d` ``, in lower case.
fn parse_paths(text: &str) -> Vec<Vec<String>> {
    let mut paths = Vec::new();
    let mut path = Vec::new();
    let mut name = String::new();
    let mut is_quoted = false;
    let lowered = text.to_lowercase() + ",";
    let mut characters = lowered.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '`' if is_quoted && characters.next_if_eq(&'`').is_some() => name.push('`'),
            '`' => is_quoted = !is_quoted,
            _ if is_quoted => name.push(character),
            '.' | ',' => {
                path.push(std::mem::take(&mut name));
                if character == ',' {
                    paths.push(std::mem::take(&mut path));
                }
            }
            _ if character.is_whitespace() => {}
            _ => name.push(character),
        }
    }
    paths
}

/// A value for each column, nested as the table's structs are.
#[derive(Default, Serialize)]
struct ByColumn(BTreeMap<String, Member>);

#[derive(Serialize)]
#[serde(untagged)]
enum Member {
    /// Raw, as a decimal has more digits than a JSON library's number.
    Value(Box<RawValue>),
    Struct(ByColumn),
}

impl ByColumn {
    fn insert(&mut self, path: &[String], value: Box<RawValue>) {
        match path {
            [] => {}
            [name] => drop(self.0.insert(name.clone(), Member::Value(value))),
            [name, below @ ..] => {
                let member = self.0.entry(name.clone());
                if let Member::Struct(fields) = member.or_insert(Member::Struct(Self::default())) {
                    fields.insert(below, value);
                }
            }
        }
    }
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Stats {
    num_records: u64,
    min_values: ByColumn,
    max_values: ByColumn,
    null_count: ByColumn,
}

#[derive(Clone, Copy)]
enum Side {
    Lower,
    Upper,
}

pub(super) fn stats_json(
    rows: u64,
    columns: &[ColumnSummary],
    wanted: &StatsColumns,
) -> serde_json::Result<String> {
    let mut stats = Stats {
        num_records: rows,
        ..Stats::default()
    };
    for column in columns
        .iter()
        .filter(|column| wanted.allowed.contains(&column.path))
    {
        stats
            .null_count
            .insert(&column.path, to_raw_value(&column.nulls)?);
        // Readers put NaN above every number, or below, and JSON cannot hold it.
        if column.nans > 0 {
            continue;
        }
        if let Some(min) = column
            .lower_bound()
            .and_then(|min| spelled(min, Side::Lower))
        {
            stats.min_values.insert(&column.path, min);
        }
        if let Some(max) = column
            .upper_bound()
            .and_then(|max| spelled(max, Side::Upper))
        {
            stats.max_values.insert(&column.path, max);
        }
    }
    serde_json::to_string(&stats)
}

fn spelled(bound: ScalarValue, side: Side) -> Option<Box<RawValue>> {
    let json: serde_json::Value = match bound {
        ScalarValue::Boolean(flag) => flag?.into(),
        ScalarValue::Int8(number) => number?.into(),
        ScalarValue::Int16(number) => number?.into(),
        ScalarValue::Int32(number) => number?.into(),
        ScalarValue::Int64(number) => number?.into(),
        ScalarValue::Float32(number) => f64::from(number.filter(|n| n.is_finite())?).into(),
        ScalarValue::Float64(number) => number.filter(|n| n.is_finite())?.into(),
        ScalarValue::Utf8(text) => text?.into(),
        ScalarValue::Decimal128(digits, precision, scale) => {
            let number = Decimal128Type::format_decimal(digits?, precision, scale);
            return RawValue::from_string(number).ok();
        }
        ScalarValue::Date32(days) => {
            let midnight = time_of(i64::from(days?) * 86_400_000)?;
            midnight.format("%F").to_string().into()
        }
        ScalarValue::TimestampMicrosecond(micros, zone) => {
            // The log holds milliseconds, so a bound is rounded away from the values.
            let micros = match side {
                Side::Lower => micros?,
                Side::Upper => micros?.checked_add(999)?,
            };
            let pattern = if zone.is_some() {
                "%FT%T%.3fZ"
            } else {
                "%FT%T%.3f"
            };
            time_of(micros.div_euclid(1_000))?
                .format(pattern)
                .to_string()
                .into()
        }
        _ => return None,
    };
    to_raw_value(&json).ok()
}

/// None outside the years that every reader can parse.
fn time_of(millis: i64) -> Option<DateTime<Utc>> {
    DateTime::from_timestamp_millis(millis).filter(|time| (1..=9_999).contains(&time.year()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_before_1970_is_rounded_away_from_the_values() {
        let time = ScalarValue::TimestampMicrosecond(Some(-1_500), Some("UTC".into()));
        let lower = spelled(time.clone(), Side::Lower).unwrap();
        assert_eq!(lower.get(), r#""1969-12-31T23:59:59.998Z""#);
        let upper = spelled(time, Side::Upper).unwrap();
        assert_eq!(upper.get(), r#""1969-12-31T23:59:59.999Z""#);
    }

    #[test]
    fn a_decimal_keeps_all_its_digits() {
        let bound = ScalarValue::Decimal128(Some(-12_345_678_901_234_567_890_123), 38, 2);
        let spelled = spelled(bound, Side::Upper).unwrap();
        assert_eq!(spelled.get(), "-123456789012345678901.23");
    }
}
