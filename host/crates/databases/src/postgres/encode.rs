//! Batches, to the rows of a binary COPY.

use airlock_contract::{Violation, value_text};
use airlock_dataflow::{Failure, Result};
use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{
    DataType, Date32Type, Float32Type, Float64Type, Int32Type, Int64Type, Time64MicrosecondType,
    TimestampMicrosecondType,
};
use bytes::{BufMut, Bytes};

use super::types::{EPOCH_DAYS, EPOCH_MICROSECONDS, binary_types};

/// The signature, no flags and no extension.
pub(super) const HEADER: Bytes = Bytes::from_static(b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0");
pub(super) const TRAILER: Bytes = Bytes::from_static(b"\xff\xff");

/// `names` and the rows `before` the batch are for messages.
pub(super) fn rows(batch: &RecordBatch, names: &[String], before: u64) -> Result<Bytes> {
    let mut out = Vec::new();
    for row in 0..batch.num_rows() {
        out.put_i16(batch.num_columns() as i16);
        for (column, name) in batch.columns().iter().zip(names) {
            value(column, row, &mut out).map_err(|reason| {
                let reason = format!("{}: {reason}", value_text(column, row));
                Failure::new(Violation {
                    column: name.clone(),
                    row: Some(before + row as u64 + 1),
                    reason,
                })
            })?;
        }
    }
    Ok(out.into())
}

fn value(array: &dyn Array, row: usize, out: &mut Vec<u8>) -> Result<(), &'static str> {
    const OUT_OF_RANGE: &str = "PostgreSQL cannot hold it";
    out.put_i32(-1);
    if array.is_null(row) {
        return Ok(());
    }
    let start = out.len();
    match array.data_type() {
        DataType::Boolean => out.put_u8(array.as_boolean().value(row).into()),
        DataType::Int32 => out.put_i32(array.as_primitive::<Int32Type>().value(row)),
        DataType::Int64 => out.put_i64(array.as_primitive::<Int64Type>().value(row)),
        DataType::Float32 => out.put_f32(array.as_primitive::<Float32Type>().value(row)),
        DataType::Float64 => out.put_f64(array.as_primitive::<Float64Type>().value(row)),
        DataType::Binary => out.put_slice(array.as_binary::<i32>().value(row)),
        DataType::Utf8 => {
            let text =
                Some(array.as_string::<i32>().value(row)).filter(|text| !text.contains('\0'));
            out.put_slice(
                text.ok_or("PostgreSQL's text cannot hold the character NUL")?
                    .as_bytes(),
            );
        }
        DataType::Date32 => out.put_i32(
            array
                .as_primitive::<Date32Type>()
                .value(row)
                .checked_sub(EPOCH_DAYS)
                .ok_or(OUT_OF_RANGE)?,
        ),
        DataType::Time64(_) => {
            out.put_i64(array.as_primitive::<Time64MicrosecondType>().value(row))
        }
        DataType::Timestamp(..) => {
            let instant = array.as_primitive::<TimestampMicrosecondType>().value(row);
            out.put_i64(
                instant
                    .checked_sub(EPOCH_MICROSECONDS)
                    .ok_or(OUT_OF_RANGE)?,
            );
        }
        DataType::List(item) => {
            let items = array.as_list::<i32>().value(row);
            let (kind, _) = binary_types()
                .into_iter()
                .find(|(_, known)| known == item.data_type())
                .ok_or(OUT_OF_RANGE)?;
            // One dimension, whether it has nulls, the items' type, their count, and the first
            // one's index.
            [
                1,
                items.null_count().min(1) as u32,
                kind.oid(),
                items.len() as u32,
                1,
            ]
            .into_iter()
            .for_each(|number| out.put_u32(number));
            (0..items.len()).try_for_each(|index| value(&items, index, out))?;
        }
        _ => return Err(OUT_OF_RANGE),
    }
    let length = i32::try_from(out.len() - start).map_err(|_| OUT_OF_RANGE)?;
    out[start - 4..start].copy_from_slice(&length.to_be_bytes());
    Ok(())
}
