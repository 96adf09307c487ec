//! How many bytes rows take once dictionaries, views and runs are spelled out.

use std::ops::Range;

use arrow::array::{
    Array, AsArray, OffsetSizeTrait, RecordBatch, downcast_dictionary_array, downcast_run_array,
};
use arrow::datatypes::DataType;

/// Rows a piece at most.
const PIECE_ROWS: usize = 65_536;

/// The bytes of `batch`'s own rows, spelled out.
pub fn batch_weight(batch: &RecordBatch) -> u64 {
    sum(batch.columns(), u64::MAX, |column, _| {
        weight(column, 0..batch.num_rows(), u64::MAX)
    })
}

/// Ranges that cover `batch` in order, each of at most `bytes` unless it is a single row. An empty batch has one.
pub fn cut(batch: &RecordBatch, bytes: u64) -> Vec<Range<usize>> {
    let mut pieces = Vec::new();
    let mut pending = vec![Range {
        start: 0,
        end: batch.num_rows(),
    }];
    while let Some(rows) = pending.pop() {
        let fits = || {
            sum(batch.columns(), bytes, |column, left| {
                weight(column, rows.clone(), left)
            }) <= bytes
        };
        if rows.len() <= 1 || (rows.len() <= PIECE_ROWS && fits()) {
            pieces.push(rows);
        } else {
            let middle = rows.start + rows.len() / 2;
            pending.extend([middle..rows.end, rows.start..middle]);
        }
    }
    pieces
}

/// Stops once past `cap`. Each item weighs something, so the time is bounded by `cap` too.
fn sum<T>(
    items: impl IntoIterator<Item = T>,
    cap: u64,
    mut weigh: impl FnMut(T, u64) -> u64,
) -> u64 {
    let mut total = 0u64;
    for item in items {
        total = total.saturating_add(weigh(item, cap - total));
        if total > cap {
            break;
        }
    }
    total
}

/// The bytes of `rows` of a valid array, or some figure above `cap`. Each row weighs at least one.
pub(crate) fn weight(array: &dyn Array, rows: Range<usize>, cap: u64) -> u64 {
    let count = rows.len() as u64;
    let span = |start: usize, end: usize| (end - start) as u64;
    let one = |values: &dyn Array, index: Option<usize>, left| {
        4 + index.map_or(0, |index| weight(values, index..index + 1, left))
    };
    let (per_row, contents) = match array.data_type() {
        DataType::Utf8 => (
            4,
            covered(array.as_string::<i32>().value_offsets(), &rows).len() as u64,
        ),
        DataType::Binary => (
            4,
            covered(array.as_binary::<i32>().value_offsets(), &rows).len() as u64,
        ),
        DataType::LargeUtf8 => (
            8,
            covered(array.as_string::<i64>().value_offsets(), &rows).len() as u64,
        ),
        DataType::LargeBinary => (
            8,
            covered(array.as_binary::<i64>().value_offsets(), &rows).len() as u64,
        ),
        DataType::Utf8View => (16, viewed(&array.as_string_view().views()[rows])),
        DataType::BinaryView => (16, viewed(&array.as_binary_view().views()[rows])),
        DataType::FixedSizeBinary(width) => (1 + width.unsigned_abs() as u64, 0),
        DataType::List(_) => (
            4,
            weight(
                array.as_list::<i32>().values(),
                covered(array.as_list::<i32>().offsets(), &rows),
                cap,
            ),
        ),
        DataType::LargeList(_) => (
            8,
            weight(
                array.as_list::<i64>().values(),
                covered(array.as_list::<i64>().offsets(), &rows),
                cap,
            ),
        ),
        DataType::Map(..) => (
            4,
            weight(
                array.as_map().entries(),
                covered(array.as_map().offsets(), &rows),
                cap,
            ),
        ),
        DataType::ListView(_) => (8, list_views::<i32>(array, rows, cap)),
        DataType::LargeListView(_) => (16, list_views::<i64>(array, rows, cap)),
        DataType::FixedSizeList(_, size) => {
            let size = size.unsigned_abs() as usize;
            (
                4,
                weight(
                    array.as_fixed_size_list().values(),
                    rows.start * size..rows.end * size,
                    cap,
                ),
            )
        }
        DataType::Struct(_) => (
            1,
            sum(array.as_struct().columns(), cap, |column, left| {
                weight(column, rows.clone(), left)
            }),
        ),
        DataType::Union(..) => {
            let union = array.as_union();
            (
                1,
                sum(rows, cap, |row, left| {
                    one(
                        union.child(union.type_id(row)),
                        Some(union.value_offset(row)),
                        left,
                    )
                }),
            )
        }
        DataType::Dictionary(..) => downcast_dictionary_array!(
            array => (0, sum(rows, cap, |row, left| one(array.values(), array.key(row), left))),
            _ => (1, 0),
        ),
        DataType::RunEndEncoded(..) => downcast_run_array!(
            array => (0, sum(rows, cap, |row, left| one(array.values(), Some(array.get_physical_index(row)), left))),
            _ => (1, 0),
        ),
        // Nulls become eight bytes a row as soon as they are given a type.
        DataType::Null => (0, span(rows.start, rows.end).saturating_mul(8)),
        other => (other.primitive_width().unwrap_or(1) as u64, 0),
    };
    count.saturating_mul(per_row).saturating_add(contents)
}

fn covered<O: OffsetSizeTrait>(offsets: &[O], rows: &Range<usize>) -> Range<usize> {
    offsets[rows.start].as_usize()..offsets[rows.end].as_usize()
}

/// A view's first four bytes are its length.
pub(crate) fn viewed(views: &[u128]) -> u64 {
    views.iter().map(|view| u64::from(*view as u32)).sum()
}

fn list_views<O: OffsetSizeTrait>(array: &dyn Array, rows: Range<usize>, cap: u64) -> u64 {
    let list = array.as_list_view::<O>();
    sum(rows, cap, |row, left| {
        let start = list.offsets()[row].as_usize();
        1 + weight(
            list.values(),
            start..start + list.sizes()[row].as_usize(),
            left,
        )
    })
}
