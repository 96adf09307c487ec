//! How a table's columns are found in its data files: by id, and in a file that was imported
//! without ids, by the table's name mapping.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_connectors::files::StoredField;
use airlock_dataflow::{Context, Failure, Result};
use arrow::array::{ArrayRef, AsArray};
use arrow::compute::{is_null, nullif};
use arrow::datatypes::FieldRef;
use iceberg::spec::{NestedFieldRef, Schema, SchemaRef, TableMetadata, Type};
use serde::{Deserialize, Serialize};

use crate::bridge::plain_schema;
use crate::values::from_literal;

pub(crate) const NAME_MAPPING: &str = "schema.name-mapping.default";

/// An entry of a name mapping.
#[derive(Serialize, Deserialize)]
struct Mapped {
    #[serde(rename = "field-id", skip_serializing_if = "Option::is_none")]
    id: Option<i32>,
    #[serde(default)]
    names: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fields: Option<Vec<Mapped>>,
}

fn children(field: &NestedFieldRef) -> Vec<NestedFieldRef> {
    match &*field.field_type {
        Type::Struct(members) => members.fields().to_vec(),
        Type::List(list) => vec![Arc::clone(&list.element_field)],
        Type::Map(map) => vec![Arc::clone(&map.key_field), Arc::clone(&map.value_field)],
        _ => Vec::new(),
    }
}

/// Adds the `fields` that `mapping` lacks. A name that files of the table may have for another
/// field stays with that, unless all files are `replaced`.
fn extend(mapping: &mut Vec<Mapped>, fields: &[NestedFieldRef], replaced: bool) {
    for field in fields {
        let place = mapping.iter().position(|entry| entry.id == Some(field.id));
        let place = place.unwrap_or_else(|| {
            for entry in mapping.iter_mut().filter(|_| replaced) {
                entry.names.retain(|name| *name != field.name);
            }
            let is_free = mapping
                .iter()
                .all(|entry| !entry.names.contains(&field.name));
            mapping.push(Mapped {
                id: Some(field.id),
                names: Vec::from_iter(is_free.then(|| field.name.clone())),
                fields: None,
            });
            mapping.len() - 1
        });
        let below = children(field);
        if !below.is_empty() {
            extend(
                mapping[place].fields.get_or_insert_default(),
                &below,
                replaced,
            );
        }
    }
}

/// The name mapping `text`, with the new fields of `schema`.
pub(crate) fn extended_mapping(text: &str, schema: &Schema, replaced: bool) -> Result<String> {
    let mut mapping = serde_json::from_str(text).at(NAME_MAPPING)?;
    extend(&mut mapping, schema.as_struct().fields(), replaced);
    serde_json::to_string(&mapping).at(NAME_MAPPING)
}

/// The way to the field `id` through structs: a column's place, and then each field's.
pub(crate) fn path_to(fields: &[NestedFieldRef], id: i32) -> Option<Vec<usize>> {
    fields.iter().enumerate().find_map(|(place, field)| {
        let mut path = match &*field.field_type {
            _ if field.id == id => Vec::new(),
            Type::Struct(members) => path_to(members.fields(), id)?,
            _ => return None,
        };
        path.insert(0, place);
        Some(path)
    })
}

/// The field of `column` at `path`, which is null where any struct above it is.
pub(crate) fn member(column: &ArrayRef, path: &[usize]) -> Result<ArrayRef> {
    let mut found = Arc::clone(column);
    for place in path {
        found = nullif(found.as_struct().column(*place), &is_null(&found)?)?;
    }
    Ok(found)
}

/// The columns of one of a table's schemas, and those that it had before.
pub(crate) struct Columns {
    /// The one that is read comes first, and then the others from the newest.
    schemas: Vec<SchemaRef>,
    /// What each field is called in a file without ids.
    names: HashMap<i32, Vec<String>>,
}

impl Columns {
    pub(crate) fn new(metadata: &TableMetadata, schema: &SchemaRef) -> Result<Self> {
        let mut schemas: Vec<SchemaRef> = metadata.schemas_iter().cloned().collect();
        schemas.sort_by_key(|own| own.schema_id());
        let mut mapping = Vec::new();
        match metadata.properties().get(NAME_MAPPING) {
            Some(text) => mapping = serde_json::from_str(text).at(NAME_MAPPING)?,
            // Such files were there before the table, and so have the names that it started with.
            None => schemas
                .iter()
                .for_each(|own| extend(&mut mapping, own.as_struct().fields(), false)),
        }
        let mut names = HashMap::new();
        while let Some(entry) = mapping.pop() {
            names.extend(entry.id.map(|id| (id, entry.names)));
            mapping.extend(entry.fields.unwrap_or_default());
        }
        schemas.push(Arc::clone(schema));
        schemas.reverse();
        Ok(Self { schemas, names })
    }

    pub(crate) fn schema(&self) -> &SchemaRef {
        &self.schemas[0]
    }

    /// A field at any depth, as it was last. It may have been dropped.
    pub(crate) fn by_id(&self, id: i32) -> Option<&NestedFieldRef> {
        self.schemas
            .iter()
            .find_map(|schema| schema.field_by_id(id))
    }

    pub(crate) fn id_of(&self, column: &str) -> Option<i32> {
        Some(self.schema().as_struct().field_by_name(column)?.id)
    }

    /// How `field` is read. One that is no column of the table is stored under its own name.
    pub(crate) fn reader(&self, field: &FieldRef) -> Result<StoredField> {
        let mut stored = StoredField::new(field);
        if let Some(own) = self.schema().as_struct().field_by_name(field.name()) {
            self.locate(&mut stored, own)?;
        }
        Ok(stored)
    }

    /// How the column that holds the field `id` is read, under a name that no other has; and the
    /// way to the field in it.
    pub(crate) fn reader_of(&self, id: i32) -> Result<(StoredField, Vec<usize>)> {
        for schema in &self.schemas {
            let Some(mut path) = path_to(schema.as_struct().fields(), id) else {
                continue;
            };
            let place = path.remove(0);
            let field = plain_schema(schema)?.field(place).clone();
            let mut stored = StoredField::new(&Arc::new(
                field.with_name(format!("\0{id}")).with_nullable(true),
            ));
            self.locate(&mut stored, &schema.as_struct().fields()[place])?;
            return Ok((stored, path));
        }
        Err(Failure::new(format!(
            "the table has never had a field with the id {id}"
        )))
    }

    fn locate(&self, stored: &mut StoredField, own: &NestedFieldRef) -> Result<()> {
        stored.id = Some(own.id);
        stored.names = self.names.get(&own.id).cloned().unwrap_or_default();
        if let Some(literal) = &own.initial_default {
            let default = from_literal(literal, stored.field.data_type());
            stored.default = Some(default.ok_or_else(|| {
                Failure::new(format!("the default of `{}` cannot be read", own.name))
            })?);
        }
        for (child, own) in stored.children.iter_mut().zip(children(own)) {
            self.locate(child, &own)?;
        }
        Ok(())
    }
}
