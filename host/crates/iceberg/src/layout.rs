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

/// `fresh` with the ids of `old`, as far as they are of one type, and with ids above `last` elsewhere.
fn numbered(fresh: &NestedField, old: Option<&NestedFieldRef>, last: i32) -> NestedFieldRef {
    use PrimitiveType::{Binary, Fixed, Uuid};
    let old = old.filter(|old| match (&*old.field_type, &*fresh.field_type) {
        (Type::Primitive(Uuid | Fixed(_)), Type::Primitive(Binary)) => true,
        (Type::Primitive(old), Type::Primitive(fresh)) => old == fresh,
        (old, fresh) => std::mem::discriminant(old) == std::mem::discriminant(fresh),
    });
    let old_type = old.map(|old| &*old.field_type);
    let field_type = match &*fresh.field_type {
        Type::Struct(members) => {
            let old = |name: &str| {
                if let Some(Type::Struct(old)) = old_type {
                    old.field_by_name(name)
                } else {
                    None
                }
            };
            Type::Struct(StructType::new(
                members
                    .fields()
                    .iter()
                    .map(|field| numbered(field, old(&field.name), last))
                    .collect(),
            ))
        }
        Type::List(list) => {
            let old = if let Some(Type::List(old)) = old_type {
                Some(&old.element_field)
            } else {
                None
            };
            Type::List(ListType::new(numbered(&list.element_field, old, last)))
        }
        Type::Map(map) => {
            let old = if let Some(Type::Map(old)) = old_type {
                Some(old)
            } else {
                None
            };
            let key = numbered(&map.key_field, old.map(|old| &old.key_field), last);
            Type::Map(MapType::new(
                key,
                numbered(&map.value_field, old.map(|old| &old.value_field), last),
            ))
        }
        flat => old_type.unwrap_or(flat).clone(),
    };
    let kept = old.map_or_else(
        || NestedField {
            id: fresh.id + last,
            ..fresh.clone()
        },
        |old| old.as_ref().clone(),
    );
    Arc::new(NestedField {
        field_type: Box::new(field_type),
        ..kept
    })
}

fn schema_of(
    plain: &arrow::datatypes::Schema,
    old: Option<&TableMetadata>,
    replaces: bool,
) -> Result<Schema> {
    let column = |(fresh, own): (&NestedFieldRef, &arrow::datatypes::FieldRef)| {
        let known = old.and_then(|old| old.current_schema().as_struct().field_by_name(&fresh.name));
        let mut field = numbered(fresh, known, old.map_or(0, TableMetadata::last_column_id))
            .as_ref()
            .clone();
        field.doc = own.metadata().get(DESCRIPTION_KEY).cloned().or(field.doc);
        field.required &= !replaces || fresh.required;
        Arc::new(field)
    };
    let keys = old
        .filter(|_| !replaces)
        .into_iter()
        .flat_map(|old| old.current_schema().identifier_field_ids());
    let fields: Vec<_> = fresh_schema(plain)?
        .as_struct()
        .fields()
        .iter()
        .zip(plain.fields())
        .map(column)
        .collect();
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
