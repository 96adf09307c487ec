//! The schema and partitioning that a table has once a write is done.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_connectors::load::TableTarget;
use airlock_contract::DESCRIPTION_KEY;
use airlock_dataflow::{Context, Failure, Result};
use iceberg::spec::{
    FormatVersion, ListType, MapType, NestedField, NestedFieldRef, PrimitiveType, Schema,
    SortOrder, StructType, TableMetadata, TableMetadataBuilder, Type,
};

use crate::bridge::{fresh_schema, plain_schema, stored};
use crate::columns::{NAME_MAPPING, extended_mapping};
use crate::files::name_of;
use crate::partitioning::{source_columns, spec_for};

const TYPES: airlock_connectors::load::Types = ("Iceberg", stored);
const COMMENT: &str = "comment";

/// `fresh` with the ids of `old`, as far as they are of one type, and with ids above `last`
/// elsewhere.
fn numbered(fresh: &NestedField, old: Option<&NestedFieldRef>, last: i32) -> NestedFieldRef {
    let old = old.filter(|old| can_keep_id(&old.field_type, &fresh.field_type));
    let field_type = numbered_type(&fresh.field_type, old.map(|old| &*old.field_type), last);
    let mut field = match old {
        Some(old) => old.as_ref().clone(),
        None => NestedField {
            id: fresh.id + last,
            ..fresh.clone()
        },
    };
    *field.field_type = field_type;
    Arc::new(field)
}

/// Files are read by field id, so a field that keeps its id must keep its kind of values.
fn can_keep_id(old: &Type, fresh: &Type) -> bool {
    use PrimitiveType::{Binary, Fixed, Uuid};
    match (old, fresh) {
        (Type::Primitive(Uuid | Fixed(_)), Type::Primitive(Binary)) => true,
        (Type::Primitive(old), Type::Primitive(fresh)) => old == fresh,
        (old, fresh) => std::mem::discriminant(old) == std::mem::discriminant(fresh),
    }
}

fn numbered_type(fresh: &Type, old: Option<&Type>, last: i32) -> Type {
    match fresh {
        Type::Struct(members) => {
            let mut fields = Vec::new();
            for field in members.fields() {
                let old_field = match old {
                    Some(Type::Struct(old)) => old.field_by_name(&field.name),
                    _ => None,
                };
                fields.push(numbered(field, old_field, last));
            }
            Type::Struct(StructType::new(fields))
        }
        Type::List(list) => {
            let old_element = match old {
                Some(Type::List(old)) => Some(&old.element_field),
                _ => None,
            };
            Type::List(ListType::new(numbered(
                &list.element_field,
                old_element,
                last,
            )))
        }
        Type::Map(map) => {
            let old = match old {
                Some(Type::Map(old)) => Some(old),
                _ => None,
            };
            let key = numbered(&map.key_field, old.map(|old| &old.key_field), last);
            let value = numbered(&map.value_field, old.map(|old| &old.value_field), last);
            Type::Map(MapType::new(key, value))
        }
        flat => old.unwrap_or(flat).clone(),
    }
}

fn schema_of(
    plain: &arrow::datatypes::Schema,
    old: Option<&TableMetadata>,
    replaces: bool,
) -> Result<Schema> {
    let last_id = old.map_or(0, TableMetadata::last_column_id);
    let all_fresh = fresh_schema(plain)?;
    let mut fields = Vec::new();
    for (fresh, own) in all_fresh.as_struct().fields().iter().zip(plain.fields()) {
        let known = old.and_then(|old| old.current_schema().as_struct().field_by_name(&fresh.name));
        let mut field = Arc::unwrap_or_clone(numbered(fresh, known, last_id));
        field.doc = own.metadata().get(DESCRIPTION_KEY).cloned().or(field.doc);
        // Only a load that replaces the table may make a required column optional.
        field.required &= !replaces || fresh.required;
        fields.push(Arc::new(field));
    }
    let kept = old.filter(|_| !replaces).into_iter();
    let keys = kept.flat_map(|old| old.current_schema().identifier_field_ids());
    Schema::builder()
        .with_fields(fields)
        .with_identifier_field_ids(keys)
        .build()
        .at("its schema")
}

/// A new table, with no rows yet.
pub(crate) fn first(
    target: &TableTarget,
    input: &arrow::datatypes::Schema,
) -> Result<TableMetadata> {
    let (plain, _) = target.schema_after(None, input, TYPES)?;
    let schema = schema_of(&plain, None, false)?;
    let spec = spec_for(&schema, &target.partitions_after(None, &plain)?, None)?;
    let order = SortOrder::unsorted_order();
    let place = name_of(&target.location);
    let builder = TableMetadataBuilder::new(
        schema,
        spec,
        order,
        place,
        FormatVersion::V2,
        HashMap::new(),
    );
    Ok(builder
        .and_then(TableMetadataBuilder::build)
        .at(&target.location)?
        .metadata)
}

/// `old`, which is stored in `file`, with the changes that rows of `input` need.
pub(crate) fn after(
    old: TableMetadata,
    file: Option<String>,
    target: &TableTarget,
    input: &arrow::datatypes::Schema,
) -> Result<TableMetadataBuilder> {
    if old.format_version() > FormatVersion::V2 {
        return Err(Failure::new(
            "it has format version 3; Airlock writes tables of versions 1 and 2",
        ));
    }
    let (plain, replaces) =
        target.schema_after(Some(&*plain_schema(old.current_schema())?), input, TYPES)?;
    let schema = schema_of(&plain, Some(&old), replaces)?;
    let existing = source_columns(&old);
    let partitions = match &target.partition_columns {
        Some(stated) if *stated != existing => {
            target.partitions_after(Some(existing.clone()), &plain)?
        }
        _ => Vec::from_iter(
            existing
                .iter()
                .filter(|name| schema.field_by_name(name).is_some())
                .cloned(),
        ),
    };
    let mut sources = old
        .default_partition_spec()
        .fields()
        .iter()
        .map(|field| field.source_id);
    let is_same_spec = partitions == existing && sources.all(|id| schema.field_by_id(id).is_some());
    let spec = (!is_same_spec)
        .then(|| spec_for(&schema, &partitions, Some(&old)))
        .transpose()?;

    let is_same_schema = schema.as_struct() == old.current_schema().as_struct();
    let mut properties = HashMap::new();
    if let Some(comment) = target
        .description
        .as_ref()
        .filter(|text| old.properties().get(COMMENT) != Some(text))
    {
        properties.insert(COMMENT.to_owned(), comment.clone());
    }
    if let Some(mapping) = old
        .properties()
        .get(NAME_MAPPING)
        .filter(|_| !is_same_schema)
    {
        properties.insert(
            NAME_MAPPING.to_owned(),
            extended_mapping(mapping, &schema, replaces)?,
        );
    }

    let mut builder = old.into_builder(file);
    if !is_same_schema {
        builder = builder.add_current_schema(schema).at("its schema")?;
    }
    if let Some(spec) = spec {
        builder = builder
            .add_default_partition_spec(spec)
            .at("its partitioning")?;
    }
    builder.set_properties(properties).at("its properties")
}
