//! JSON values to arrays of a given type.

use std::sync::Arc;

use airlock_values::{BadCell, DecimalMark, Spelling, type_name};
use arrow::array::{ArrayRef, ListArray, MapArray, StructArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, FieldRef};

use super::Json;
use crate::fractions::parse_cells;

pub(super) fn build(
    values: &[&Json<'_>],
    to: &DataType,
    spelling: &Spelling,
) -> Result<ArrayRef, BadCell> {
    if !to.is_nested() {
        // The option `decimal` is about numbers in strings; JSON's own always have a point.
        let own_numbers = spelling.decimal.is_some()
            && values.iter().any(|value| matches!(value, Json::Number(_)));
        let spelling = if own_numbers {
            &Spelling {
                decimal: Some(DecimalMark::Point),
                ..spelling.clone()
            }
        } else {
            spelling
        };
        return parse_cells(
            values.iter().map(|value| value.text()),
            to,
            spelling,
            &mut Err,
        );
    }
    let length = |(index, value): (usize, &&Json<'_>)| match (value, to) {
        (Json::Null, _) => Ok(0),
        (Json::List(items, _), DataType::List(_)) => Ok(items.len()),
        (Json::Object(members, _), DataType::Map(..) | DataType::Struct(_)) => Ok(members.len()),
        _ => Err(BadCell {
            index,
            reason: format!(
                "{} is not a valid {}",
                airlock_text::quoted(value.text().unwrap_or_default()),
                type_name(to)
            ),
        }),
    };
    let offsets = OffsetBuffer::<i32>::from_lengths(
        values
            .iter()
            .enumerate()
            .map(length)
            .collect::<Result<Vec<_>, _>>()?,
    );
    let nulls = Some(
        values
            .iter()
            .map(|value| !matches!(value, Json::Null))
            .collect::<NullBuffer>(),
    );
    let children = |children: &[&Json<'_>], field: &FieldRef| {
        let parent = |child: usize| offsets.partition_point(|offset| *offset as usize <= child) - 1;
        build(children, field.data_type(), spelling).map_err(|bad| BadCell {
            index: parent(bad.index),
            ..bad
        })
    };
    let array: Result<ArrayRef, _> = match to {
        DataType::List(item) => {
            let items: Vec<_> = values
                .iter()
                .flat_map(|value| {
                    if let Json::List(items, _) = value {
                        &items[..]
                    } else {
                        &[]
                    }
                })
                .collect();
            ListArray::try_new(
                Arc::clone(item),
                offsets.clone(),
                children(&items, item)?,
                nulls,
            )
            .map(|list| Arc::new(list) as _)
        }
        DataType::Map(entry, _) if let DataType::Struct(pair) = entry.data_type() => {
            let members = || {
                values.iter().flat_map(|value| {
                    if let Json::Object(members, _) = value {
                        &members[..]
                    } else {
                        &[]
                    }
                })
            };
            let keys: Vec<Json<'_>> = members()
                .map(|(key, _)| Json::Text(key.as_ref().into()))
                .collect();
            let keys = children(&keys.iter().collect::<Vec<_>>(), &pair[0])?;
            let items = children(
                &members().map(|(_, value)| value).collect::<Vec<_>>(),
                &pair[1],
            )?;
            let entries = StructArray::try_new(pair.clone(), vec![keys, items], None);
            entries
                .and_then(|entries| {
                    MapArray::try_new(Arc::clone(entry), offsets.clone(), entries, nulls, false)
                })
                .map(|map| Arc::new(map) as _)
        }
        DataType::Struct(fields) => {
            let column = |(index, field): (usize, &FieldRef)| {
                let members: Vec<_> = values
                    .iter()
                    .map(|value| value.member(field.name(), index))
                    .collect();
                build(&members, field.data_type(), spelling).map_err(|bad| BadCell {
                    reason: format!("field `{}`: {}", field.name(), bad.reason),
                    ..bad
                })
            };
            let columns = fields
                .iter()
                .enumerate()
                .map(column)
                .collect::<Result<_, _>>()?;
            StructArray::try_new_with_length(fields.clone(), columns, nulls, values.len())
                .map(|array| Arc::new(array) as _)
        }
        _ => {
            return parse_cells(
                values.iter().map(|value| value.text()),
                to,
                spelling,
                &mut Err,
            );
        }
    };
    array.map_err(|error| BadCell {
        index: 0,
        reason: error.to_string(),
    })
}
