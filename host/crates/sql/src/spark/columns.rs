//! Between Arrow's arrays, in the layouts of Spark's types, and values.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, ListArray, MapArray, NullArray,
    PrimitiveArray, StringArray, StructArray,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, DurationMicrosecondType, Float32Type,
    Float64Type, Int8Type, Int16Type, Int32Type, Int64Type, IntervalDayTime, IntervalDayTimeType,
    IntervalYearMonthType, TimestampMicrosecondType,
};
use datafusion::common::exec_err;
use datafusion::error::Result;

use super::types::{self, DAYS, MICROS, MONTHS};
use super::value::Value;

fn read<'a, T: ArrowPrimitiveType>(
    array: &'a dyn Array,
    value: impl Fn(T::Native) -> Value<'a>,
) -> Vec<Value<'a>> {
    let cells = array.as_primitive::<T>().iter();
    cells.map(|cell| cell.map_or(Value::Null, &value)).collect()
}

/// The values of `child` from the first of `offsets` on, each row's in a list of its own.
fn grouped<T>(offsets: &OffsetBuffer<i32>, child: Vec<T>) -> Vec<Vec<T>> {
    let mut child = child.into_iter().skip(offsets[0] as usize);
    offsets
        .lengths()
        .map(|length| child.by_ref().take(length).collect())
        .collect()
}

pub(super) fn values_of(array: &dyn Array) -> Result<Vec<Value<'_>>> {
    let mut nested: Vec<Value<'_>> = match array.data_type() {
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            grouped(lists.offsets(), values_of(lists.values())?)
                .into_iter()
                .map(Value::List)
                .collect()
        }
        DataType::Map(..) => {
            let maps = array.as_map();
            let entries = values_of(maps.keys())?
                .into_iter()
                .zip(values_of(maps.values())?);
            grouped(maps.offsets(), entries.collect())
                .into_iter()
                .map(Value::Map)
                .collect()
        }
        DataType::Struct(_) => {
            let mut rows = vec![Vec::new(); array.len()];
            for column in array.as_struct().columns() {
                rows.iter_mut()
                    .zip(values_of(column)?)
                    .for_each(|(row, value)| row.push(value));
            }
            rows.into_iter().map(Value::Struct).collect()
        }
        _ => return flat_values_of(array),
    };
    for (row, value) in nested.iter_mut().enumerate() {
        if array.is_null(row) {
            *value = Value::Null;
        }
    }
    Ok(nested)
}

fn flat_values_of(array: &dyn Array) -> Result<Vec<Value<'_>>> {
    Ok(match *array.data_type() {
        DataType::Null => vec![Value::Null; array.len()],
        DataType::Boolean => array.as_boolean().iter().map(Value::from).collect(),
        DataType::Int8 => read::<Int8Type>(array, |number| Value::Integer(number.into())),
        DataType::Int16 => read::<Int16Type>(array, |number| Value::Integer(number.into())),
        DataType::Int32 => read::<Int32Type>(array, Value::from),
        DataType::Int64 => read::<Int64Type>(array, Value::Integer),
        DataType::Float32 => read::<Float32Type>(array, Value::Float),
        DataType::Float64 => read::<Float64Type>(array, Value::Double),
        DataType::Decimal128(_, scale) => {
            read::<Decimal128Type>(array, |digits| Value::Decimal(digits, scale))
        }
        DataType::Utf8 => array.as_string::<i32>().iter().map(Value::from).collect(),
        DataType::Binary => array.as_binary::<i32>().iter().map(Value::from).collect(),
        DataType::Date32 => read::<Date32Type>(array, Value::Date),
        DataType::Timestamp(_, None) => read::<TimestampMicrosecondType>(array, Value::Local),
        DataType::Timestamp(..) => read::<TimestampMicrosecondType>(array, Value::Instant),
        MONTHS => read::<IntervalYearMonthType>(array, Value::Months),
        DAYS => read::<IntervalDayTimeType>(array, |interval| Value::Days(interval.days)),
        MICROS => read::<DurationMicrosecondType>(array, Value::Micros),
        ref other => return exec_err!("Spark has no type for {}", types::name(other)),
    })
}

fn present<'v, 'a>(values: &'v [Value<'a>]) -> impl Iterator<Item = Option<&'v Value<'a>>> {
    values
        .iter()
        .map(|value| Some(value).filter(|value| !value.is_null()))
}

fn write<T: ArrowPrimitiveType>(
    values: &[Value<'_>],
    data_type: &DataType,
    native: impl Fn(&Value<'_>) -> T::Native,
) -> ArrayRef {
    let array: PrimitiveArray<T> = present(values).map(|value| value.map(&native)).collect();
    Arc::new(array.with_data_type(data_type.clone()))
}

/// The `values` are within the range of `data_type`, and hold less than 2 GiB.
pub(super) fn array_of(values: &[Value<'_>], data_type: &DataType) -> Result<ArrayRef> {
    let nulls = || {
        Some(NullBuffer::from_iter(
            values.iter().map(|value| !value.is_null()),
        ))
    };
    Ok(match data_type {
        DataType::List(item) => {
            let offsets = OffsetBuffer::from_lengths(values.iter().map(|list| list.items().len()));
            let items = array_of(
                &Vec::from_iter(values.iter().flat_map(Value::items).cloned()),
                item.data_type(),
            )?;
            Arc::new(ListArray::try_new(
                Arc::clone(item),
                offsets,
                items,
                nulls(),
            )?)
        }
        DataType::Map(entry, _) => {
            let offsets = OffsetBuffer::from_lengths(values.iter().map(|map| map.entries().len()));
            let pairs = values.iter().flat_map(Value::entries).cloned();
            let pairs = array_of(
                &Vec::from_iter(pairs.map(|(key, value)| Value::Struct(vec![key, value]))),
                entry.data_type(),
            )?;
            Arc::new(MapArray::try_new(
                Arc::clone(entry),
                offsets,
                pairs.as_struct().clone(),
                nulls(),
                false,
            )?)
        }
        DataType::Struct(fields) => {
            let mut columns = Vec::new();
            for (place, field) in fields.iter().enumerate() {
                let cells = values
                    .iter()
                    .map(|row| row.items().get(place).cloned().unwrap_or_default());
                columns.push(array_of(&Vec::from_iter(cells), field.data_type())?);
            }
            let nulls = nulls().filter(|nulls| nulls.null_count() > 0);
            Arc::new(StructArray::try_new_with_length(
                fields.clone(),
                columns,
                nulls,
                values.len(),
            )?)
        }
        _ => flat_array_of(values, data_type)?,
    })
}

fn flat_array_of(values: &[Value<'_>], to: &DataType) -> Result<ArrayRef> {
    Ok(match *to {
        DataType::Null => Arc::new(NullArray::new(values.len())),
        DataType::Boolean => Arc::new(BooleanArray::from_iter(
            present(values).map(|value| value.map(Value::is_true)),
        )),
        DataType::Int8 => write::<Int8Type>(values, to, |value| value.integer() as i8),
        DataType::Int16 => write::<Int16Type>(values, to, |value| value.integer() as i16),
        DataType::Int32 => write::<Int32Type>(values, to, |value| value.integer() as i32),
        DataType::Int64 => write::<Int64Type>(values, to, |value| value.integer()),
        DataType::Float32 => write::<Float32Type>(values, to, |value| value.double() as f32),
        DataType::Float64 => write::<Float64Type>(values, to, |value| value.double()),
        DataType::Decimal128(..) => write::<Decimal128Type>(values, to, |value| value.decimal().0),
        DataType::Utf8 => Arc::new(StringArray::from_iter(
            present(values).map(|value| value.map(Value::text)),
        )),
        DataType::Binary => Arc::new(BinaryArray::from_iter(
            present(values).map(|value| value.map(Value::bytes)),
        )),
        DataType::Date32 => write::<Date32Type>(values, to, |value| value.integer() as i32),
        DataType::Timestamp(..) => {
            write::<TimestampMicrosecondType>(values, to, |value| value.integer())
        }
        MONTHS => write::<IntervalYearMonthType>(values, to, |value| value.integer() as i32),
        DAYS => write::<IntervalDayTimeType>(values, to, |value| {
            IntervalDayTime::new(value.integer() as i32, 0)
        }),
        MICROS => write::<DurationMicrosecondType>(values, to, |value| value.integer()),
        _ => return exec_err!("Spark has no type for {}", types::name(to)),
    })
}
