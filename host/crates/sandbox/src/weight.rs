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

/// Ranges that cover `batch` in order, each of at most `bytes` unless it is a single row. An empty
/// batch has one.
pub fn cut(batch: &RecordBatch, bytes: u64) -> Vec<Range<usize>> {
    let mut pieces = Vec::new();
    let mut pending = vec![Range {
        start: 0,
        end: batch.num_rows(),
    }];
    while let Some(rows) = pending.pop() {
        let fits =
            rows.len() <= PIECE_ROWS && weight_of_all(batch.columns(), &rows, bytes) <= bytes;
        if rows.len() <= 1 || fits {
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
    let own = (rows.len() as u64).saturating_mul(bytes_per_row(array.data_type()));
    own.saturating_add(weight_of_contents(array, rows, cap))
}

/// What each row takes in the array's own buffers.
fn bytes_per_row(data_type: &DataType) -> u64 {
    use DataType::*;
    match data_type {
        Dictionary(..) | RunEndEncoded(..) => 0,
        Struct(_) | Union(..) => 1,
        Utf8 | Binary | List(_) | Map(..) | FixedSizeList(..) => 4,
        LargeUtf8 | LargeBinary | LargeList(_) | ListView(_) => 8,
        // Nulls become eight bytes a row as soon as they are given a type.
        Null => 8,
        Utf8View | BinaryView | LargeListView(_) => 16,
        FixedSizeBinary(width) => 1 + u64::from(width.unsigned_abs()),
        other => other.primitive_width().unwrap_or(1) as u64,
    }
}

/// What `rows` point to: bytes of text, or values of children.
fn weight_of_contents(array: &dyn Array, rows: Range<usize>, cap: u64) -> u64 {
    use DataType::*;
    match array.data_type() {
        Utf8 => covered(array.as_string::<i32>().value_offsets(), &rows).len() as u64,
        Binary => covered(array.as_binary::<i32>().value_offsets(), &rows).len() as u64,
        LargeUtf8 => covered(array.as_string::<i64>().value_offsets(), &rows).len() as u64,
        LargeBinary => covered(array.as_binary::<i64>().value_offsets(), &rows).len() as u64,
        Utf8View => viewed(&array.as_string_view().views()[rows]),
        BinaryView => viewed(&array.as_binary_view().views()[rows]),
        List(_) => {
            let list = array.as_list::<i32>();
            weight(list.values(), covered(list.offsets(), &rows), cap)
        }
        LargeList(_) => {
            let list = array.as_list::<i64>();
            weight(list.values(), covered(list.offsets(), &rows), cap)
        }
        Map(..) => {
            let map = array.as_map();
            weight(map.entries(), covered(map.offsets(), &rows), cap)
        }
        ListView(_) => list_views::<i32>(array, rows, cap),
        LargeListView(_) => list_views::<i64>(array, rows, cap),
        FixedSizeList(_, size) => {
            let size = size.unsigned_abs() as usize;
            let items = rows.start * size..rows.end * size;
            weight(array.as_fixed_size_list().values(), items, cap)
        }
        Struct(_) => weight_of_all(array.as_struct().columns(), &rows, cap),
        Union(..) => {
            let union = array.as_union();
            sum(rows, cap, |row, left| {
                let member = union.child(union.type_id(row));
                referenced(member, Some(union.value_offset(row)), left)
            })
        }
        Dictionary(..) => downcast_dictionary_array!(
            array => sum(rows, cap, |row, left| referenced(array.values(), array.key(row), left)),
            _ => rows.len() as u64,
        ),
        RunEndEncoded(..) => downcast_run_array!(
            array => sum(rows, cap, |row, left| {
                referenced(array.values(), Some(array.get_physical_index(row)), left)
            }),
            _ => rows.len() as u64,
        ),
        _ => 0,
    }
}

fn weight_of_all(columns: &[arrow::array::ArrayRef], rows: &Range<usize>, cap: u64) -> u64 {
    sum(columns, cap, |column, left| {
        weight(column, rows.clone(), left)
    })
}

/// A row that stands for the one of `values` at `index`, or for null.
fn referenced(values: &dyn Array, index: Option<usize>, cap: u64) -> u64 {
    4 + index.map_or(0, |index| weight(values, index..index + 1, cap))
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
