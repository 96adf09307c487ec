//! Values from one side's type to the other's. None is rounded or cut.

use std::sync::Arc;

use airlock_contract::{
    Tz, Unconvertible, Violation, canonical, convert, fits, list_of, timestamp, value_text,
};
use airlock_dataflow::{Failure, Result, Rows};
use airlock_values::{DecimalMark, Spelling, parse_column};
use arrow::array::{
    Array, ArrayRef, AsArray, ListArray, RecordBatch, RecordBatchOptions, StringArray,
};
use arrow::buffer::OffsetBuffer;
use arrow::compute::cast;
use arrow::datatypes::DataType::{self, *};
use arrow::datatypes::FieldRef;
use arrow::datatypes::{SchemaRef, TimeUnit, TimestampMicrosecondType};
use chrono::{DateTime, Offset};

/// The contract's type, except that a timestamp with no zone stays without.
pub(crate) fn plain(data_type: &DataType) -> DataType {
    match (data_type, canonical(data_type)) {
        (Timestamp(_, None), _) => Timestamp(TimeUnit::Microsecond, None),
        (List(item), _) => list_of(plain(item.data_type())),
        // BigQuery's widest type, whose values seldom need it.
        (_, Decimal256(..)) => Utf8,
        (_, other) => other,
    }
}

/// Whether a column of type `from` may be stored in one of type `to`, if each of its values can.
pub(crate) fn may_become(from: &DataType, to: &DataType) -> bool {
    match (canonical(from), to) {
        (List(from), List(to)) => may_become(from.data_type(), to.data_type()),
        (Binary, Utf8) | (Utf8, Binary) => false,
        (_, Utf8) | (Date32, Timestamp(..)) => true,
        (Utf8, to) => !to.is_nested(),
        (from, to) => fits(&from, to) || (from.is_numeric() && to.is_numeric()),
    }
}

fn as_text(array: &ArrayRef) -> Result<ArrayRef, Unconvertible> {
    if !array.data_type().is_nested() {
        return Ok(cast(array, &Utf8)?);
    }
    let rows = airlock_formats::rows_of(&RecordBatch::try_from_iter([("", Arc::clone(array))])?)
        .map_err(|error| Unconvertible {
            row: None,
            reason: error.to_string(),
        })?;
    let values = rows.iter().map(|row| {
        row.strip_prefix("{\"\":")?
            .strip_suffix('}')
            .filter(|json| *json != "null")
    });
    Ok(Arc::new(values.collect::<StringArray>()))
}

/// `zone` relates the timestamps that name none to those that do.
pub(crate) fn conform(
    array: &ArrayRef,
    to: &DataType,
    zone: Tz,
) -> Result<ArrayRef, Unconvertible> {
    match (array.data_type(), to) {
        (from, _) if from == to => Ok(Arc::clone(array)),
        (Timestamp(_, Some(_)), Timestamp(_, None)) => {
            let instants = convert(array, &timestamp(), zone)?;
            let instants = instants.as_primitive::<TimestampMicrosecondType>();
            let local =
                instants.unary::<_, TimestampMicrosecondType>(|count| wall_clock(count, zone));
            Ok(Arc::new(local))
        }
        (Decimal256(..), Utf8) => as_text(array),
        (from, _) if plain(from) != *from => {
            conform(&convert(array, &plain(from), zone)?, to, zone)
        }
        (List(_), List(item)) => conform_lists(array.as_list(), item, zone),
        (from, _) if fits(from, to) => convert(array, to, zone),
        (_, Utf8) => as_text(array),
        (_, Timestamp(_, None)) => convert(&conform(array, &timestamp(), Tz::UTC)?, to, Tz::UTC),
        _ => by_way_of_text(array, to, zone),
    }
}

/// What a clock in `zone` shows at an instant. Both are in microseconds.
fn wall_clock(instant: i64, zone: Tz) -> i64 {
    let Some(at) = DateTime::from_timestamp_micros(instant) else {
        return instant;
    };
    let offset = at.with_timezone(&zone).offset().fix();
    instant + i64::from(offset.local_minus_utc()) * 1_000_000
}

fn conform_lists(lists: &ListArray, item: &FieldRef, zone: Tz) -> Result<ArrayRef, Unconvertible> {
    // The values outside a slice of lists must not be judged.
    let offsets = lists.offsets();
    let first = offsets[0] as usize;
    let last = offsets[lists.len()] as usize;
    let values = lists.values().slice(first, last - first);
    let values = conform(&values, item.data_type(), zone).map_err(|error| {
        let row = error
            .row
            .map(|child| offsets.partition_point(|offset| *offset as usize <= first + child) - 1);
        Unconvertible { row, ..error }
    })?;
    let offsets = OffsetBuffer::from_lengths(offsets.lengths());
    let conformed = ListArray::try_new(Arc::clone(item), offsets, values, lists.nulls().cloned())?;
    Ok(Arc::new(conformed))
}

/// The parser refuses any value that `to` cannot hold exactly.
fn by_way_of_text(array: &ArrayRef, to: &DataType, zone: Tz) -> Result<ArrayRef, Unconvertible> {
    let spelling = Spelling {
        decimal: Some(DecimalMark::Point),
        zone,
        ..Spelling::default()
    };
    let texts = as_text(array)?;
    let parsed = parse_column(texts.as_string::<i32>().iter(), to, &spelling, &mut Err);
    parsed.map_err(|bad| Unconvertible {
        row: Some(bad.index),
        reason: bad.reason,
    })
}

/// Brings each column of `rows` to the type of the one in its place in `schema`, whose name
/// messages give.
pub(crate) fn conformed(rows: Rows, schema: &SchemaRef, zone: Tz) -> Rows {
    let wanted = Arc::clone(schema);
    rows.map_batches(schema, move |batch, before| {
        let mut columns = Vec::new();
        for (array, field) in batch.columns().iter().zip(wanted.fields()) {
            let column = conform(array, field.data_type(), zone);
            columns.push(column.map_err(|error| violation(error, array, field, before))?);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(&wanted),
            columns,
            &options,
        )?)
    })
}

fn violation(
    error: Unconvertible,
    array: &ArrayRef,
    field: &FieldRef,
    rows_before: u64,
) -> Failure {
    let reason = match error.row {
        // A parser's reason starts with the value already.
        Some(row) if !error.reason.starts_with('"') => {
            format!("{}: {}", value_text(array, row), error.reason)
        }
        _ => error.reason,
    };
    Failure::new(Violation {
        column: field.name().clone(),
        row: error.row.map(|row| rows_before + row as u64 + 1),
        reason,
    })
}
