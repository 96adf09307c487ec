//! Copies of arrays that hold their own values and no others.
//!
//! Arrow's writer sends a view's or a dictionary's whole buffers, the rest of a bitmap's last byte,
//! and whatever lies under a null. All of those can hold rows or columns that the guest must not
//! see.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, BooleanArray, GenericByteArray, GenericByteViewArray,
    OffsetSizeTrait, RecordBatch, RecordBatchOptions, UInt64Array, make_array,
};
use arrow::buffer::{BooleanBuffer, Buffer, MutableBuffer, NullBuffer, OffsetBuffer};
use arrow::compute::take;
use arrow::datatypes::{
    ArrowNativeType, BinaryType, BinaryViewType, ByteArrayType, ByteViewType, DataType, Field,
    FieldRef, LargeBinaryType, LargeUtf8Type, StringViewType, Utf8Type,
};
use arrow::error::Result;

/// `data_type` without the metadata of its nested fields.
pub(crate) fn bare(data_type: &DataType) -> DataType {
    use DataType::*;
    match data_type {
        List(item) => List(bare_field(item)),
        LargeList(item) => LargeList(bare_field(item)),
        ListView(item) => ListView(bare_field(item)),
        LargeListView(item) => LargeListView(bare_field(item)),
        FixedSizeList(item, size) => FixedSizeList(bare_field(item), *size),
        Map(entry, sorted) => Map(bare_field(entry), *sorted),
        Struct(fields) => Struct(fields.iter().map(bare_field).collect()),
        Union(fields, mode) => {
            let members = fields.iter().map(|(id, member)| (id, bare_field(member)));
            Union(members.collect(), *mode)
        }
        Dictionary(key, values) => Dictionary(key.clone(), Box::new(bare(values))),
        RunEndEncoded(ends, values) => RunEndEncoded(bare_field(ends), bare_field(values)),
        other => other.clone(),
    }
}

fn bare_field(field: &FieldRef) -> FieldRef {
    let data_type = bare(field.data_type());
    Arc::new(Field::new(field.name(), data_type, field.is_nullable()))
}

/// Flat columns with no nulls are not copied: the writer sends only their slice.
pub(crate) fn compact_batch(batch: &RecordBatch) -> Result<RecordBatch> {
    let columns = batch
        .columns()
        .iter()
        .map(|column| compact(column, None))
        .collect::<Result<Vec<_>>>()?;
    let fields = batch
        .schema_ref()
        .fields()
        .iter()
        .map(|f| Field::new(f.name(), bare(f.data_type()), f.is_nullable()));
    let schema = Arc::new(arrow::datatypes::Schema::new(fields.collect::<Vec<_>>()));
    RecordBatch::try_new_with_options(
        schema,
        columns,
        &RecordBatchOptions::new().with_row_count(Some(batch.num_rows())),
    )
}

/// `hidden` has the nulls of the parent, under which the array's values are none of anybody's
/// business.
pub(crate) fn compact(array: &ArrayRef, hidden: Option<&NullBuffer>) -> Result<ArrayRef> {
    let nulls = NullBuffer::union(array.nulls(), hidden).filter(|nulls| nulls.null_count() > 0);
    let nulls = nulls.map(|nulls| {
        NullBuffer::new(BooleanBuffer::collect_bool(nulls.len(), |row| {
            nulls.is_valid(row)
        }))
    });
    let valid = |row: usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
    let base = ArrayData::builder(bare(array.data_type()))
        .len(array.len())
        .nulls(nulls.clone());
    let data = match array.data_type() {
        DataType::Null => return Ok(Arc::clone(array)),
        DataType::Boolean => {
            let values = BooleanBuffer::collect_bool(array.len(), |row| {
                valid(row) && array.as_boolean().value(row)
            });
            return Ok(Arc::new(BooleanArray::new(values, nulls)));
        }
        DataType::Utf8 => return bytes::<Utf8Type>(array, nulls),
        DataType::LargeUtf8 => return bytes::<LargeUtf8Type>(array, nulls),
        DataType::Binary => return bytes::<BinaryType>(array, nulls),
        DataType::LargeBinary => return bytes::<LargeBinaryType>(array, nulls),
        DataType::Utf8View => return Ok(views::<StringViewType>(array, &valid)),
        DataType::BinaryView => return Ok(views::<BinaryViewType>(array, &valid)),
        DataType::List(_) => list(
            base,
            array.as_list::<i32>().offsets(),
            array.as_list::<i32>().values(),
            &valid,
        )?,
        DataType::LargeList(_) => list(
            base,
            array.as_list::<i64>().offsets(),
            array.as_list::<i64>().values(),
            &valid,
        )?,
        DataType::Map(..) => list(
            base,
            array.as_map().offsets(),
            &(Arc::new(array.as_map().entries().clone()) as _),
            &valid,
        )?,
        DataType::ListView(_) => list_view::<i32>(base, array, &valid)?,
        DataType::LargeListView(_) => list_view::<i64>(base, array, &valid)?,
        DataType::FixedSizeList(_, size) => {
            let hidden = nulls.as_ref().map(|nulls| nulls.expand(*size as usize));
            let values = array
                .as_fixed_size_list()
                .values()
                .slice(0, array.len() * *size as usize);
            base.add_child_data(compact(&values, hidden.as_ref())?.to_data())
        }
        DataType::Struct(_) => base.child_data(children(
            array.as_struct().columns().iter().cloned(),
            nulls.as_ref(),
        )?),
        DataType::Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            let keys = compact(&make_array(dictionary.keys().to_data()), nulls.as_ref())?.to_data();
            let masked = make_array(
                keys.into_builder()
                    .data_type(array.data_type().clone())
                    .add_child_data(dictionary.values().to_data())
                    .build()?,
            );
            let used = arrow_select::dictionary::garbage_collect_any_dictionary(
                masked.as_any_dictionary(),
            )?;
            let keys =
                compact(&make_array(used.as_any_dictionary().keys().to_data()), None)?.to_data();
            base.buffers(keys.buffers().to_vec())
                .add_child_data(compact(used.as_any_dictionary().values(), None)?.to_data())
        }
        // Taking every row leaves these two with only the children's values that they use.
        DataType::Union(..) | DataType::RunEndEncoded(..) => {
            let own = take(
                array,
                &UInt64Array::from_iter_values(0..array.len() as u64),
                None,
            )?
            .to_data();
            let children = children(own.child_data().iter().cloned().map(make_array), None)?;
            base.nulls(None)
                .buffers(own.buffers().to_vec())
                .child_data(children)
        }
        _ if array.nulls().is_none() && nulls.is_none() => return Ok(Arc::clone(array)),
        DataType::FixedSizeBinary(width) => {
            base.add_buffer(zeroed(&array.to_data(), *width as usize, &valid))
        }
        other => base.add_buffer(zeroed(
            &array.to_data(),
            other.primitive_width().unwrap_or(0),
            &valid,
        )),
    };
    Ok(make_array(data.build()?))
}

type Builder = arrow::array::ArrayDataBuilder;

fn children(
    arrays: impl Iterator<Item = ArrayRef>,
    hidden: Option<&NullBuffer>,
) -> Result<Vec<ArrayData>> {
    arrays
        .map(|child| Ok(compact(&child, hidden)?.to_data()))
        .collect()
}

fn zeroed(data: &ArrayData, width: usize, valid: &impl Fn(usize) -> bool) -> Buffer {
    let mut values = MutableBuffer::new(data.len() * width);
    values.extend_from_slice(&data.buffers()[0][data.offset() * width..][..data.len() * width]);
    (0..data.len())
        .filter(|row| !valid(*row))
        .for_each(|row| values[row * width..][..width].fill(0));
    values.into()
}

fn bytes<T: ByteArrayType>(array: &ArrayRef, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
    let values = array.as_bytes::<T>();
    let valid = |row: usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
    if nulls.is_none() && array.nulls().is_none() {
        return Ok(Arc::clone(array));
    }
    if (0..array.len()).any(|row| !valid(row) && values.value_length(row).as_usize() > 0) {
        return Ok(Arc::new(
            (0..array.len())
                .map(|row| valid(row).then(|| values.value(row)))
                .collect::<GenericByteArray<T>>(),
        ));
    }
    // SAFETY: the offsets and values are those of a valid array, and `nulls` has its length.
    Ok(Arc::new(unsafe {
        GenericByteArray::<T>::new_unchecked(
            values.offsets().clone(),
            values.values().clone(),
            nulls,
        )
    }))
}

fn views<T: ByteViewType>(array: &ArrayRef, valid: &impl Fn(usize) -> bool) -> ArrayRef {
    let values = array.as_byte_view::<T>();
    Arc::new(
        (0..array.len())
            .map(|row| valid(row).then(|| values.value(row)))
            .collect::<GenericByteViewArray<T>>(),
    )
}

/// The `ranges` of `values`, one after another.
fn gathered(values: &ArrayRef, ranges: &[Range<usize>]) -> Result<ArrayData> {
    let own = match (ranges.first(), ranges.last()) {
        (Some(first), Some(last)) if ranges.windows(2).all(|pair| pair[0].end == pair[1].start) => {
            values.slice(first.start, last.end - first.start)
        }
        _ => take(
            values,
            &UInt64Array::from_iter_values(ranges.iter().cloned().flatten().map(|i| i as u64)),
            None,
        )?,
    };
    Ok(compact(&own, None)?.to_data())
}

fn list<O: OffsetSizeTrait>(
    base: Builder,
    offsets: &[O],
    values: &ArrayRef,
    valid: &impl Fn(usize) -> bool,
) -> Result<Builder> {
    let range =
        |row: usize| offsets[row].as_usize()..offsets[row + usize::from(valid(row))].as_usize();
    let ranges: Vec<_> = (0..offsets.len() - 1).map(range).collect();
    let offsets = OffsetBuffer::<O>::from_lengths(ranges.iter().map(Range::len));
    Ok(base
        .add_buffer(offsets.into_inner().into_inner())
        .add_child_data(gathered(values, &ranges)?))
}

fn list_view<O: OffsetSizeTrait>(
    base: Builder,
    array: &ArrayRef,
    valid: &impl Fn(usize) -> bool,
) -> Result<Builder> {
    let view = array.as_list_view::<O>();
    // A null keeps none of the values that may lie under it.
    let mut ranges = vec![0..0; array.len()];
    for row in (0..array.len()).filter(|row| valid(*row)) {
        let start = view.offsets()[row].as_usize();
        ranges[row] = start..start + view.sizes()[row].as_usize();
    }
    let offsets = OffsetBuffer::<O>::from_lengths(ranges.iter().map(Range::len))
        .into_inner()
        .slice(0, array.len());
    let sizes = Buffer::from_iter(ranges.iter().map(|range| O::usize_as(range.len())));
    Ok(base
        .add_buffer(offsets.into_inner())
        .add_buffer(sizes)
        .add_child_data(gathered(view.values(), &ranges)?))
}
