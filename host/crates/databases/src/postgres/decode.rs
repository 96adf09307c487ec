//! The rows of a binary COPY, to batches.

use std::sync::Arc;

use airlock_contract::Violation;
use airlock_dataflow::{Failure, Parallelism, Result, Rows};
use arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, ListArray, PrimitiveArray, RecordBatch, StringArray,
};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Float32Type, Float64Type, Int32Type, Int64Type,
    SchemaRef, Time64MicrosecondType, TimestampMicrosecondType,
};
use futures::{TryStreamExt, stream};
use tokio_postgres::binary_copy::{BinaryCopyOutRow, BinaryCopyOutStream};
use tokio_postgres::types::{FromSql, Type};
use tokio_postgres::{Client, CopyOutStream};

use super::failure;
use super::types::{EPOCH_DAYS, EPOCH_MICROSECONDS};

const BATCH_ROWS: usize = 8_192;
const BATCH_BYTES: usize = 4 << 20;

type Cells<'a> = [Option<&'a [u8]>];
/// Which cell, and what is wrong with it.
type Unreadable = (usize, &'static str);

const MALFORMED: &str = "the server sent a value of another type than it had announced";

/// A value's bytes, whatever its type.
struct Raw<'a>(&'a [u8]);

impl<'a> FromSql<'a> for Raw<'a> {
    fn from_sql(
        _: &Type,
        bytes: &'a [u8],
    ) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        Ok(Self(bytes))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

fn cell(row: &BinaryCopyOutRow, column: usize) -> Option<&[u8]> {
    row.try_get::<Option<Raw<'_>>>(column)
        .ok()
        .flatten()
        .map(|raw| raw.0)
}

pub(super) fn rows(
    client: Client,
    copy: CopyOutStream,
    schema: &SchemaRef,
    parallelism: Parallelism,
) -> Rows {
    let width = schema.fields().len();
    let sent = Arc::clone(schema);
    let copy = Box::pin(BinaryCopyOutStream::new(copy, &vec![Type::BYTEA; width]));
    let groups = stream::try_unfold(
        (Some(copy), client, 0),
        move |(mut open, client, before)| async move {
            let mut rows = Vec::new();
            let mut bytes = 0;
            while let Some(copy) = open
                .as_mut()
                .filter(|_| rows.len() < BATCH_ROWS && bytes < BATCH_BYTES)
            {
                match copy.try_next().await.map_err(failure)? {
                    Some(row) => {
                        bytes += (0..width)
                            .filter_map(|column| cell(&row, column))
                            .map(<[u8]>::len)
                            .sum::<usize>();
                        rows.push(row);
                    }
                    None => open = None,
                }
            }
            let after = before + rows.len() as u64;
            Ok((after > before).then_some(((before, rows), (open, client, after))))
        },
    );
    let batches = parallelism.map(groups, move |(before, rows)| batch(&rows, &sent, before));
    Rows::new(schema, batches)
}

fn batch(rows: &[BinaryCopyOutRow], schema: &SchemaRef, rows_before: u64) -> Result<RecordBatch> {
    let mut columns = Vec::new();
    for (index, field) in schema.fields().iter().enumerate() {
        let cells = Vec::from_iter(rows.iter().map(|row| cell(row, index)));
        columns.push(array(&cells, field.data_type()).map_err(|(row, reason)| {
            Failure::new(Violation {
                column: field.name().clone(),
                row: Some(rows_before + row as u64 + 1),
                reason: reason.into(),
            })
        })?);
    }
    Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
}

fn each<'a, T, A: FromIterator<Option<T>>>(
    cells: &Cells<'a>,
    read: impl Fn(&'a [u8]) -> Option<T>,
    reason: &'static str,
) -> Result<A, Unreadable> {
    let values = cells.iter().enumerate().map(|(row, cell)| match cell {
        Some(bytes) => read(bytes).map(Some).ok_or((row, reason)),
        None => Ok(None),
    });
    values.collect()
}

fn numbers<T: ArrowPrimitiveType>(
    cells: &Cells<'_>,
    data_type: &DataType,
    read: impl Fn(&[u8]) -> Option<T::Native>,
    reason: &'static str,
) -> Result<ArrayRef, Unreadable> {
    Ok(Arc::new(
        each::<_, PrimitiveArray<T>>(cells, read, reason)?.with_data_type(data_type.clone()),
    ))
}

fn array(cells: &Cells<'_>, to: &DataType) -> Result<ArrayRef, Unreadable> {
    const INFINITE: &str =
        "it is infinite; leave such values out with a `query`, or cast them to text there";
    match to {
        DataType::Boolean => Ok(Arc::new(each::<_, BooleanArray>(
            cells,
            |bytes| Some(bytes == [1]),
            MALFORMED,
        )?)),
        DataType::Utf8 => Ok(Arc::new(each::<_, StringArray>(
            cells,
            |bytes| str::from_utf8(bytes).ok(),
            "it is not UTF-8",
        )?)),
        DataType::Int32 => numbers::<Int32Type>(cells, to, int, MALFORMED),
        DataType::Int64 => numbers::<Int64Type>(cells, to, long, MALFORMED),
        DataType::Float32 => numbers::<Float32Type>(
            cells,
            to,
            |bytes| bytes.try_into().ok().map(f32::from_be_bytes),
            MALFORMED,
        ),
        DataType::Float64 => numbers::<Float64Type>(
            cells,
            to,
            |bytes| bytes.try_into().ok().map(f64::from_be_bytes),
            MALFORMED,
        ),
        DataType::Date32 => numbers::<Date32Type>(cells, to, day, INFINITE),
        DataType::Time64(_) => {
            let time = |bytes: &[u8]| long(bytes).filter(|count| *count < 86_400_000_000);
            numbers::<Time64MicrosecondType>(
                cells,
                to,
                time,
                "24:00:00 is not a time of day; cast it to text in a `query`",
            )
        }
        DataType::Timestamp(..) => {
            numbers::<TimestampMicrosecondType>(cells, to, instant, INFINITE)
        }
        DataType::List(item) => {
            let lists: Vec<_> = each(
                cells,
                items,
                "it has several dimensions; read it with to_json() in a `query`",
            )?;
            let offsets = OffsetBuffer::<i32>::from_lengths(
                lists.iter().map(|list| list.as_ref().map_or(0, Vec::len)),
            );
            let nulls = lists.iter().map(Option::is_some).collect();
            let parent =
                |child: usize| offsets.partition_point(|offset| *offset as usize <= child) - 1;
            let values = array(
                &lists.into_iter().flatten().flatten().collect::<Vec<_>>(),
                item.data_type(),
            )
            .map_err(|(child, reason)| (parent(child), reason))?;
            Ok(Arc::new(
                ListArray::try_new(Arc::clone(item), offsets, values, Some(nulls))
                    .map_err(|_| (0, MALFORMED))?,
            ))
        }
        _ => Ok(Arc::new(cells.iter().copied().collect::<BinaryArray>())),
    }
}

/// The items of an array with one dimension, or with none.
fn items(mut bytes: &[u8]) -> Option<Vec<Option<&[u8]>>> {
    let dimensions = take_int(&mut bytes)?;
    let _has_nulls = take_int(&mut bytes)?;
    let _item_type = take_int(&mut bytes)?;
    match dimensions {
        0 => return Some(Vec::new()),
        1 => {}
        _ => return None,
    }
    let count = take_int(&mut bytes)?;
    let _first_index = take_int(&mut bytes)?;
    let mut items = Vec::new();
    for _ in 0..count {
        // A null has a negative length.
        items.push(match usize::try_from(take_int(&mut bytes)?) {
            Ok(length) => Some(bytes.split_off(..length)?),
            Err(_) => None,
        });
    }
    Some(items)
}

fn take_int(bytes: &mut &[u8]) -> Option<i32> {
    int(bytes.split_off(..4)?)
}

/// A `smallint` or an `integer`.
fn int(bytes: &[u8]) -> Option<i32> {
    match *bytes {
        [high, low] => Some(i16::from_be_bytes([high, low]).into()),
        _ => bytes.try_into().ok().map(i32::from_be_bytes),
    }
}

fn long(bytes: &[u8]) -> Option<i64> {
    bytes.try_into().ok().map(i64::from_be_bytes)
}

/// None for an infinity. The negative one is the least number, and the positive one overflows.
fn day(bytes: &[u8]) -> Option<i32> {
    let days = int(bytes).filter(|days| *days != i32::MIN)?;
    days.checked_add(EPOCH_DAYS)
}

/// None for an infinity, as with [`day`].
fn instant(bytes: &[u8]) -> Option<i64> {
    let count = long(bytes).filter(|count| *count != i64::MIN)?;
    count.checked_add(EPOCH_MICROSECONDS)
}
