//! A schema after a write. A column that stays keeps all that the log says of it.

use airlock_contract::DESCRIPTION_KEY;
use airlock_dataflow::{Failure, Result};
use arrow::datatypes::{DataType, Field, Schema};
use serde_json::Map;

use super::columns::{Column, Columns, Kind, MAPPED_ID, MAPPED_NAME, Mapping, Nested, VARIANT};
use crate::files::children_of;
use crate::load::stored;

pub(super) struct Evolution {
    pub(super) mapping: Mapping,
    /// The highest id that any column of the table has ever had.
    pub(super) last_id: i32,
    /// Whether all rows go, so that a column may become another of the same name.
    pub(super) replaces: bool,
    /// Tells this write's new columns from all others. Each attempt to commit has the same.
    pub(super) write_id: uuid::Uuid,
}

impl Evolution {
    /// The columns of `schema`, which follow the `old` ones.
    pub(super) fn columns(&mut self, schema: &Schema, old: Option<&Columns>) -> Result<Columns> {
        let root = DataType::Struct(schema.fields().clone());
        Columns::new(self.kind(&root, old.map(|old| &old.root))?, self.mapping)
    }

    fn column(&mut self, field: &Field, old: Option<&Column>) -> Result<Column> {
        let kept = old.filter(|old| can_become(&old.kind, field.data_type()));
        if old.is_some() && kept.is_none() && !self.replaces {
            return Err(Failure::new(format!(
                "the type of `{}` cannot change; convert it first",
                field.name()
            )));
        }
        let mut metadata = match kept {
            Some(old) => old.metadata.clone(),
            None => self.new_metadata(),
        };
        if let Some(description) = field.metadata().get(DESCRIPTION_KEY) {
            metadata.insert(DESCRIPTION_KEY.into(), description.clone().into());
        }
        Ok(Column {
            name: field.name().clone(),
            kind: self.kind(field.data_type(), kept.map(|old| &old.kind))?,
            nullable: field.is_nullable(),
            metadata,
        })
    }

    fn new_metadata(&mut self) -> Map<String, serde_json::Value> {
        let mut metadata = Map::new();
        if self.mapping != Mapping::None {
            self.last_id += 1;
            let unique = uuid::Uuid::from_u128(self.write_id.as_u128() ^ self.last_id as u128);
            metadata.insert(MAPPED_ID.into(), self.last_id.into());
            metadata.insert(MAPPED_NAME.into(), format!("col-{unique}").into());
        }
        metadata
    }

    /// `old` is one that [`can_become`] `data_type`.
    fn kind(&mut self, data_type: &DataType, old: Option<&Kind>) -> Result<Kind> {
        if let Some(primitive @ Kind::Primitive(_)) = old {
            return Ok(primitive.clone());
        }
        let old_children = old.map(Kind::children).unwrap_or_default();
        let children = children_of(data_type);
        let nested = match (data_type, children.as_slice()) {
            (DataType::Struct(_), _) => {
                let old_fields = old.map(Kind::fields).unwrap_or_default();
                let mut fields = Vec::new();
                for field in &children {
                    fields.push(self.column(
                        field,
                        old_fields.iter().find(|old| old.name == *field.name()),
                    )?);
                }
                Nested::Struct { fields }
            }
            (DataType::List(_), [item]) => Nested::Array {
                element_type: self.kind(item.data_type(), old_children.first().copied())?,
                contains_null: item.is_nullable(),
            },
            (DataType::Map(..), [key, value]) => Nested::Map {
                key_type: self.kind(key.data_type(), old_children.first().copied())?,
                value_type: self.kind(value.data_type(), old_children.get(1).copied())?,
                value_contains_null: value.is_nullable(),
            },
            _ => return Kind::of_primitive(data_type),
        };
        Ok(Kind::Nested(Box::new(nested)))
    }
}

/// Whether `data_type` is `old`, but for the fields of its structs.
fn can_become(old: &Kind, data_type: &DataType) -> bool {
    match (old.nested(), data_type) {
        (Some(Nested::Struct { .. }), DataType::Struct(_)) => true,
        (Some(Nested::Array { .. }), DataType::List(_))
        | (Some(Nested::Map { .. }), DataType::Map(..)) => {
            let mut children = old.children().into_iter().zip(children_of(data_type));
            children.all(|(old, new)| can_become(old, new.data_type()))
        }
        (Some(_), _) => false,
        // A variant is read as a struct, which stays a variant when it is written back.
        (None, _) if old.is(VARIANT) => old
            .data_type(Mapping::None)
            .is_ok_and(|own| stored(&own) == stored(data_type)),
        (None, _) => old
            .data_type(Mapping::None)
            .is_ok_and(|own| own == *data_type),
    }
}
