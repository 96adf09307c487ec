//! JSON values to arrays of a given type.

use std::sync::Arc;

use airlock_values::{BadCell, DecimalMark, Spelling, type_name};
use arrow::array::{ArrayRef, ListArray, MapArray, StructArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, FieldRef, Fields};
use arrow::error::ArrowError;

use super::Json;
use crate::fractions::parse_cells;

pub(super) fn build(
    values: &[&Json<'_>],
    to: &DataType,
    spelling: &Spelling,
) -> Result<ArrayRef, BadCell> {
    if !to.is_nested() {
        return scalars(values, to, spelling);
    }
    let nested = Nested::new(values, to, spelling)?;
    match to {
        DataType::List(item) => nested.list(item),
        DataType::Map(entry, _) if let DataType::Struct(pair) = entry.data_type() => {
            nested.map(entry, pair)
        }
        DataType::Struct(fields) => nested.structure(fields),
        _ => scalars(values, to, spelling),
    }
}

fn scalars(values: &[&Json<'_>], to: &DataType, spelling: &Spelling) -> Result<ArrayRef, BadCell> {
    let texts = values.iter().map(|value| value.text());
    // The option `decimal` is about numbers in strings; JSON's own always have a point.
    if spelling.decimal.is_some() && values.iter().any(|value| matches!(value, Json::Number(_))) {
        let with_point = Spelling {
            decimal: Some(DecimalMark::Point),
            ..spelling.clone()
        };
        return parse_cells(texts, to, &with_point, &mut Err);
    }
    parse_cells(texts, to, spelling, &mut Err)
}

/// Values that are each null, or the list or object that their type asks for.
struct Nested<'a> {
    values: &'a [&'a Json<'a>],
    /// Where each value's items or members start among those of all.
    offsets: OffsetBuffer<i32>,
    nulls: Option<NullBuffer>,
    spelling: &'a Spelling,
}

impl<'a> Nested<'a> {
    fn new(
        values: &'a [&'a Json<'a>],
        to: &DataType,
        spelling: &'a Spelling,
    ) -> Result<Self, BadCell> {
        let mut lengths = Vec::with_capacity(values.len());
        for (index, value) in values.iter().enumerate() {
            lengths.push(match (value, to) {
                (Json::Null, _) => 0,
                (Json::List(items, _), DataType::List(_)) => items.len(),
                (Json::Object(members, _), DataType::Map(..) | DataType::Struct(_)) => {
                    members.len()
                }
                _ => {
                    let shown = airlock_text::quoted(value.text().unwrap_or_default());
                    let reason = format!("{shown} is not a valid {}", type_name(to));
                    return Err(BadCell { index, reason });
                }
            });
        }
        let validity = values.iter().map(|value| !matches!(value, Json::Null));
        Ok(Self {
            values,
            offsets: OffsetBuffer::from_lengths(lengths),
            nulls: Some(validity.collect()),
            spelling,
        })
    }

    /// A bad one is blamed on the value that it is in.
    fn children(&self, children: &[&Json<'_>], field: &FieldRef) -> Result<ArrayRef, BadCell> {
        build(children, field.data_type(), self.spelling).map_err(|bad| {
            let next = self
                .offsets
                .partition_point(|offset| *offset as usize <= bad.index);
            BadCell {
                index: next - 1,
                ..bad
            }
        })
    }

    fn list(self, item: &FieldRef) -> Result<ArrayRef, BadCell> {
        let mut items = Vec::new();
        for value in self.values {
            if let Json::List(own, _) = value {
                items.extend(own.iter());
            }
        }
        let items = self.children(&items, item)?;
        let list = ListArray::try_new(Arc::clone(item), self.offsets, items, self.nulls);
        Ok(Arc::new(list.map_err(refused)?))
    }

    fn map(self, entry: &FieldRef, pair: &Fields) -> Result<ArrayRef, BadCell> {
        let mut keys = Vec::new();
        let mut items = Vec::new();
        for value in self.values {
            if let Json::Object(members, _) = value {
                keys.extend(
                    members
                        .iter()
                        .map(|(key, _)| Json::Text(key.as_ref().into())),
                );
                items.extend(members.iter().map(|(_, item)| item));
            }
        }
        let keys = self.children(&Vec::from_iter(&keys), &pair[0])?;
        let items = self.children(&items, &pair[1])?;
        let entries =
            StructArray::try_new(pair.clone(), vec![keys, items], None).map_err(refused)?;
        let map = MapArray::try_new(Arc::clone(entry), self.offsets, entries, self.nulls, false);
        Ok(Arc::new(map.map_err(refused)?))
    }

    fn structure(self, fields: &Fields) -> Result<ArrayRef, BadCell> {
        let mut columns = Vec::new();
        for (index, field) in fields.iter().enumerate() {
            let members = Vec::from_iter(
                self.values
                    .iter()
                    .map(|value| value.member(field.name(), index)),
            );
            let column = build(&members, field.data_type(), self.spelling);
            columns.push(column.map_err(|bad| BadCell {
                reason: format!("field `{}`: {}", field.name(), bad.reason),
                ..bad
            })?);
        }
        let array = StructArray::try_new_with_length(
            fields.clone(),
            columns,
            self.nulls,
            self.values.len(),
        );
        Ok(Arc::new(array.map_err(refused)?))
    }
}

/// Arrow does not tell which value it means.
fn refused(error: ArrowError) -> BadCell {
    BadCell {
        index: 0,
        reason: error.to_string(),
    }
}
