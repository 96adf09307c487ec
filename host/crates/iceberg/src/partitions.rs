//! Partition values: how they are computed, and what they tell of the columns that they come from.

use std::sync::Arc;

use airlock_connectors::files::ColumnRange;
use airlock_contract::{Tz, convert, value_text};
use airlock_dataflow::{Context, Failure, Result};
use apache_avro::types::Value;
use arrow::array::{Array, ArrayRef, AsArray, Int32Array, RecordBatch, new_null_array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Date32Type, Int64Type, TimeUnit};
use chrono::{DateTime, Datelike, Months};
use datafusion::common::ScalarValue;
use iceberg::spec::{PartitionField, PartitionSpec, PrimitiveType, Transform};
use iceberg::transform::create_transform_function;

use crate::avro::{field_name, fields_of, integer, present};
use crate::bridge::{ours, theirs};
use crate::columns::Columns;
use crate::values::{from_avro, plain_type, to_avro};

const HOUR_MICROS: i64 = 3_600_000_000;
const DAY_MICROS: i64 = 24 * HOUR_MICROS;

/// A value for each field of a spec.
pub(crate) type Partition = Vec<ScalarValue>;

/// A field of a partition spec.
#[derive(Clone)]
pub(crate) struct PartitionColumn {
    pub(crate) field: PartitionField,
    /// Of its values, as wide as their source is now.
    pub(crate) own_type: PrimitiveType,
}

pub(crate) fn partition_columns(spec: &PartitionSpec, columns: &Columns) -> Vec<PartitionColumn> {
    let all = spec.fields().iter().map(|field| {
        let source = columns.by_id(field.source_id);
        let result = source.and_then(|source| field.transform.result_type(&source.field_type).ok());
        let own_type = result.and_then(|result| result.as_primitive_type().cloned());
        // Nothing is concluded from a field whose source or transform is not known.
        PartitionColumn {
            field: field.clone(),
            own_type: own_type.unwrap_or(PrimitiveType::Binary),
        }
    });
    all.collect()
}

/// The partition that a manifest has as `record`.
pub(crate) fn read_partition(record: &Value, columns: &[PartitionColumn]) -> Result<Partition> {
    let stored = fields_of(record);
    let mut partition = Vec::new();
    for (place, column) in columns.iter().enumerate() {
        let names = [
            field_name(column.field.field_id),
            format!("unnumbered{place}"),
        ];
        let value = stored
            .iter()
            .find(|(name, _)| names.contains(name))
            .and_then(|(_, value)| present(value));
        let data_type = plain_type(&column.own_type);
        partition.push(match value {
            None => ScalarValue::try_from(&data_type)?,
            // One of another type is still equal to its like.
            Some(value) => {
                from_avro(value, &data_type).unwrap_or_else(|| format!("{value:?}").into())
            }
        });
    }
    Ok(partition)
}

impl PartitionColumn {
    /// Its value for each of `source`.
    pub(crate) fn compute(&self, source: &ArrayRef) -> Result<ArrayRef> {
        let data_type = plain_type(&self.own_type);
        let values = match self.field.transform {
            Transform::Identity => Arc::clone(source),
            Transform::Void => new_null_array(&data_type, source.len()),
            // The library puts the last second of a day before 1970 into the next day.
            Transform::Year | Transform::Month | Transform::Day | Transform::Hour => {
                self.periods(source)?
            }
            transform => {
                let batch = theirs(&RecordBatch::try_from_iter([(
                    "source",
                    Arc::clone(source),
                )])?)?;
                let computed = create_transform_function(&transform)
                    .and_then(|function| function.transform(Arc::clone(batch.column(0))));
                let computed = arrow_array_58::RecordBatch::try_from_iter([(
                    "value",
                    computed.at(&self.field.name)?,
                )]);
                Arc::clone(ours(&computed.at(&self.field.name)?)?.column(0))
            }
        };
        convert(&values, &data_type, Tz::UTC).map_err(|error| Failure::new(error.reason))
    }

    /// Whole years, months, days or hours since 1970.
    fn periods(&self, source: &ArrayRef) -> Result<ArrayRef> {
        let micros: Vec<Option<i64>> = match source.data_type() {
            DataType::Date32 => source
                .as_primitive::<Date32Type>()
                .iter()
                .map(|days| days.map(|days| i64::from(days).saturating_mul(DAY_MICROS)))
                .collect(),
            DataType::Timestamp(TimeUnit::Microsecond, _) => cast(source, &DataType::Int64)?
                .as_primitive::<Int64Type>()
                .iter()
                .collect(),
            other => {
                return Err(Failure::new(format!(
                    "{other} has no {}",
                    self.field.transform
                )));
            }
        };
        let mut periods = Vec::new();
        for (row, micros) in micros.into_iter().enumerate() {
            let period = micros.map(|micros| {
                self.period_of(micros).ok_or_else(|| {
                    Failure::new(format!(
                        "{} is too far off for a partition",
                        value_text(source, row)
                    ))
                })
            });
            periods.push(period.transpose()?);
        }
        Ok(Arc::new(Int32Array::from(periods)))
    }

    fn period_of(&self, micros: i64) -> Option<i32> {
        let time = DateTime::from_timestamp_micros(micros)?;
        match self.field.transform {
            Transform::Year => Some(time.year() - 1970),
            Transform::Month => Some((time.year() - 1970) * 12 + time.month0() as i32),
            Transform::Day => micros.div_euclid(DAY_MICROS).try_into().ok(),
            _ => micros.div_euclid(HOUR_MICROS).try_into().ok(),
        }
    }

    /// When a period starts, as a value of `data_type`.
    fn start_of(&self, period: i64, data_type: &DataType) -> Option<ScalarValue> {
        let micros = match self.field.transform {
            Transform::Year => start_of_month(period * 12)?,
            Transform::Month => start_of_month(period)?,
            Transform::Day => period.checked_mul(DAY_MICROS)?,
            Transform::Hour => period.checked_mul(HOUR_MICROS)?,
            _ => return None,
        };
        match data_type {
            DataType::Date32 => Some(ScalarValue::Date32(Some((micros / DAY_MICROS) as i32))),
            DataType::Timestamp(TimeUnit::Microsecond, zone) => Some(
                ScalarValue::TimestampMicrosecond(Some(micros), zone.clone()),
            ),
            _ => None,
        }
    }

    /// What its source, of `data_type`, can be in rows whose own values are within `own`.
    pub(crate) fn source_range(&self, own: &ColumnRange, data_type: &DataType) -> ColumnRange {
        if self.field.transform == Transform::Identity {
            return own.clone();
        }
        let period = |bound: &Option<ScalarValue>| integer(&to_avro(bound.as_ref()?));
        // Several writers have put times before 1970 one period too late.
        let first = period(&own.min).map(|first| if first <= 0 { first - 1 } else { first });
        ColumnRange {
            min: first.and_then(|first| self.start_of(first, data_type)),
            max: period(&own.max).and_then(|last| self.start_of(last + 1, data_type)),
            ..ColumnRange::default()
        }
    }
}

fn start_of_month(since_1970: i64) -> Option<i64> {
    let months = Months::new(since_1970.unsigned_abs().try_into().ok()?);
    let start = match since_1970 {
        0.. => DateTime::UNIX_EPOCH.checked_add_months(months),
        _ => DateTime::UNIX_EPOCH.checked_sub_months(months),
    };
    Some(start?.timestamp_micros())
}
