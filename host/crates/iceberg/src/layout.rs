//! The schema and partitioning that a table has once a write is done.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_connectors::load::{LoadType, TableTarget};
use airlock_contract::DESCRIPTION_KEY;
use airlock_dataflow::{Context, Failure, Result};
use iceberg::spec::{
    FormatVersion, ListType, MapType, NestedField, NestedFieldRef, PrimitiveType, Schema,
    SortOrder, StructType, TableMetadata, TableMetadataBuilder, Transform, Type,
    UnboundPartitionField, UnboundPartitionSpec,
};

use crate::bridge::{fresh_schema, plain_schema, stored};
use crate::files::name_of;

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

fn by_value(schema: &Schema, names: &[String]) -> Result<UnboundPartitionSpec> {
    let field = |name: &String| {
        let source_id = schema.as_struct().field_by_name(name)?.id;
        Some(UnboundPartitionField {
            source_id,
            field_id: None,
            name: name.clone(),
            transform: Transform::Identity,
        })
    };
    Ok(UnboundPartitionSpec::builder()
        .add_partition_fields(names.iter().filter_map(field))
        .at("`partition_columns`")?
        .build())
}

/// A new table, with no rows yet.
pub(crate) fn first(
    target: &TableTarget,
    input: &arrow::datatypes::Schema,
) -> Result<TableMetadata> {
    let (plain, _) = target.schema_after(None, input, TYPES)?;
    let schema = schema_of(&plain, None, false)?;
    let spec = by_value(&schema, &target.partitions_after(None, &plain)?)?;
    let (order, place) = (SortOrder::unsorted_order(), name_of(&target.location));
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
    let sources = || {
        old.default_partition_spec()
            .fields()
            .iter()
            .filter(|field| field.transform != Transform::Void)
    };
    let existing: Vec<String> = sources()
        .filter_map(|f| old.current_schema().name_by_field_id(f.source_id))
        .map(Into::into)
        .collect();
    let partitions = match (&target.partition_columns, target.load_type) {
        // It may be partitioned by a function of a column, or of a nested one.
        (None, LoadType::Append | LoadType::Merge | LoadType::Scd2) => existing.clone(),
        _ => target.partitions_after(Some(existing.clone()), &plain)?,
    };
    let same_spec = partitions == existing
        && sources().all(|field| schema.field_by_id(field.source_id).is_some());
    let spec = (!same_spec)
        .then(|| by_value(&schema, &partitions))
        .transpose()?;
    let comment = target
        .description
        .clone()
        .filter(|text| old.properties().get(COMMENT) != Some(text));
    let same_schema = schema.as_struct() == old.current_schema().as_struct();
    let changed = || {
        let mut builder = old.into_builder(file);
        if !same_schema {
            builder = builder.add_current_schema(schema)?;
        }
        if let Some(spec) = spec {
            builder = builder.add_default_partition_spec(spec)?;
        }
        builder.set_properties(
            comment
                .map(|text| (COMMENT.to_owned(), text))
                .into_iter()
                .collect(),
        )
    };
    changed().at("its metadata")
}
