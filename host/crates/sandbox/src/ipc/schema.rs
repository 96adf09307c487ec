//! Checks a FlatBuffer schema for everything that Arrow's conversion, or its arrays later, would
//! panic on.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use arrow::ipc::{self, DateUnit, Endianness, IntervalUnit, Precision, TimeUnit, Type, UnionMode};

use super::frames::Frames;
use super::malformed;
use crate::Error;
use crate::limits::SchemaSize;

/// Bytes of metadata and zone names in a schema, each entry counting for at least 64.
const TEXT_SIZE: usize = 1 << 20;

pub(super) fn read(frames: &mut Frames<'_>) -> Result<Fields, Error> {
    let schema = frames
        .next()?
        .and_then(|frame| frame.message.header_as_schema());
    let schema = schema.ok_or_else(|| malformed("it does not start with a schema"))?;
    if schema.endianness() != Endianness::Little {
        return Err(malformed("it is not little-endian"));
    }
    let mut size = SchemaSize::default();
    let mut text = 0;
    let field = |field| check(field, 1, &mut size, &mut text).map(|()| Field::from(field));
    schema.fields().into_iter().flatten().map(field).collect()
}

fn check(
    field: ipc::Field<'_>,
    depth: usize,
    size: &mut SchemaSize,
    text: &mut usize,
) -> Result<(), Error> {
    size.add(field.name().unwrap_or_default(), depth)?;
    let length = |text: Option<&str>| text.map_or(0, str::len);
    *text += length(
        field
            .type_as_timestamp()
            .and_then(|timestamp| timestamp.timezone()),
    );
    *text += field
        .custom_metadata()
        .into_iter()
        .flatten()
        .map(|entry| 64 + length(entry.key()) + length(entry.value()))
        .sum::<usize>();
    if *text > TEXT_SIZE {
        return Err(malformed("its schema has more than 1MiB of metadata"));
    }
    let children: Vec<ipc::Field<'_>> = field.children().into_iter().flatten().collect();
    children
        .iter()
        .try_for_each(|child| check(*child, depth + 1, size, text))?;
    let keys_valid = field
        .dictionary()
        .is_none_or(|dictionary| dictionary.indexType().is_some_and(is_integer));
    if !keys_valid || !is_valid_type(field, &children).unwrap_or(false) {
        return Err(malformed(format!(
            "the field {} has an invalid type",
            airlock_text::quoted(field.name().unwrap_or_default())
        )));
    }
    Ok(())
}

fn is_integer(integer: ipc::Int<'_>) -> bool {
    matches!(integer.bitWidth(), 8 | 16 | 32 | 64)
}

fn is_valid_type(field: ipc::Field<'_>, children: &[ipc::Field<'_>]) -> Option<bool> {
    let plain = |child: &ipc::Field<'_>| child.dictionary().is_none() && !child.nullable();
    Some(match (field.type_type(), children) {
        (Type::Struct_, _)
        | (Type::List | Type::LargeList | Type::ListView | Type::LargeListView, [_]) => true,
        (Type::FixedSizeList, [_]) => field.type_as_fixed_size_list()?.listSize() >= 0,
        (Type::Map, [entry]) => {
            let pair = entry
                .children()
                .filter(|pair| pair.len() == 2 && entry.type_type() == Type::Struct_)?;
            field.type_as_map().is_some() && plain(entry) && !pair.get(0).nullable()
        }
        (Type::RunEndEncoded, [ends, _]) => {
            plain(ends)
                && ends
                    .type_as_int()
                    .is_some_and(|int| int.is_signed() && int.bitWidth() > 8)
        }
        (Type::Union, [_, ..]) => {
            let union = field.type_as_union()?;
            let ids: Vec<i32> = union.typeIds().map_or_else(
                || (0..children.len() as i32).collect(),
                |ids| ids.iter().take(200).collect(),
            );
            let distinct = ids
                .iter()
                .enumerate()
                .all(|(index, id)| (0..128).contains(id) && !ids[..index].contains(id));
            UnionMode::ENUM_VALUES.contains(&union.mode())
                && ids.len() == children.len()
                && distinct
        }
        (_, [_, ..]) => false,
        (Type::Null | Type::Bool | Type::Binary | Type::LargeBinary | Type::BinaryView, _) => true,
        (Type::Utf8 | Type::LargeUtf8 | Type::Utf8View, _) => true,
        (Type::Int, _) => is_integer(field.type_as_int()?),
        (Type::FloatingPoint, _) => {
            Precision::ENUM_VALUES.contains(&field.type_as_floating_point()?.precision())
        }
        (Type::FixedSizeBinary, _) => field.type_as_fixed_size_binary()?.byteWidth() > 0,
        (Type::Date, _) => DateUnit::ENUM_VALUES.contains(&field.type_as_date()?.unit()),
        (Type::Timestamp, _) => TimeUnit::ENUM_VALUES.contains(&field.type_as_timestamp()?.unit()),
        (Type::Duration, _) => TimeUnit::ENUM_VALUES.contains(&field.type_as_duration()?.unit()),
        (Type::Interval, _) => {
            IntervalUnit::ENUM_VALUES.contains(&field.type_as_interval()?.unit())
        }
        (Type::Time, _) => matches!(
            (
                field.type_as_time()?.bitWidth(),
                field.type_as_time()?.unit()
            ),
            (32, TimeUnit::SECOND | TimeUnit::MILLISECOND)
                | (64, TimeUnit::MICROSECOND | TimeUnit::NANOSECOND)
        ),
        (Type::Decimal, _) => {
            let decimal = field.type_as_decimal()?;
            let (_, most) = [(32, 9), (64, 18), (128, 38), (256, 76)]
                .into_iter()
                .find(|(bits, _)| *bits == decimal.bitWidth())?;
            (1..=most).contains(&decimal.precision())
                && (-most..=decimal.precision()).contains(&decimal.scale())
        }
        _ => false,
    })
}

#[expect(
    deprecated,
    reason = "Arrow has no other way to tell which dictionary a field of a stream uses"
)]
pub(super) fn dictionary_id(field: &Field) -> i64 {
    field.dict_id().unwrap_or_default()
}

/// For each dictionary, a field of its values' type.
pub(super) fn dictionaries(fields: &Fields) -> Result<HashMap<i64, FieldRef>, Error> {
    let mut found = HashMap::new();
    let schema = arrow::datatypes::Schema::new(fields.clone());
    for field in schema.flattened_fields() {
        let DataType::Dictionary(_, values) = field.data_type() else {
            continue;
        };
        let values = Arc::new(Field::new(field.name(), values.as_ref().clone(), true));
        if found
            .insert(dictionary_id(field), Arc::clone(&values))
            .is_some_and(|other| other.data_type() != values.data_type())
        {
            return Err(malformed(
                "two fields of different types share a dictionary",
            ));
        }
    }
    Ok(found)
}
