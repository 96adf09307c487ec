//! How a write partitions a table. `partition_columns` names columns, and a table may be
//! partitioned by any function of those.

use airlock_connectors::load::{LoadType, TableTarget};
use airlock_dataflow::{Context, Failure, Result};
use iceberg::spec::{
    FormatVersion, PartitionField, PrimitiveType, Schema, TableMetadata, Transform,
    UnboundPartitionField, UnboundPartitionSpec,
};

/// In format 1, a spec's fields are numbered from here on.
const FIRST_FIELD_ID: i32 = 1000;

/// The fields of the current spec that part rows, each with its source's name.
fn fields_of(table: &TableMetadata) -> Vec<(&PartitionField, &str)> {
    let fields = table
        .default_partition_spec()
        .fields()
        .iter()
        .filter(|field| field.transform != Transform::Void);
    fields
        .filter_map(|field| {
            Some((
                field,
                table.current_schema().name_by_field_id(field.source_id)?,
            ))
        })
        .collect()
}

/// The columns that `table` is partitioned by, each once.
pub(crate) fn source_columns(table: &TableMetadata) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for (_, name) in fields_of(table) {
        if names.iter().all(|known| known != name) {
            names.push(name.into());
        }
    }
    names
}

/// A spec for these `columns` of `schema`. One that the `old` table is partitioned by keeps its
/// functions, as far as they fit its type.
pub(crate) fn spec_for(
    schema: &Schema,
    columns: &[String],
    old: Option<&TableMetadata>,
) -> Result<UnboundPartitionSpec> {
    let old_fields = old.map(fields_of).unwrap_or_default();
    let mut fields = Vec::new();
    for (name, source) in columns
        .iter()
        .filter_map(|name| Some((name, schema.field_by_name(name)?)))
    {
        let kept = old_fields.iter().filter(|(field, own)| {
            own == name && field.transform.result_type(&source.field_type).is_ok()
        });
        let mut own = Vec::from_iter(kept.map(|(field, _)| (field.name.clone(), field.transform)));
        if own.is_empty() {
            own.push((name.clone(), Transform::Identity));
        }
        fields.extend(
            own.into_iter()
                .map(|(name, transform)| UnboundPartitionField {
                    source_id: source.id,
                    field_id: old.and_then(|old| earlier_id(old, source.id, transform)),
                    name,
                    transform,
                }),
        );
    }
    if let Some(old) = old.filter(|old| old.format_version() == FormatVersion::V1) {
        fields = after_old_fields(fields, old);
        spread_void_fields(&mut fields, schema);
    }
    Ok(UnboundPartitionSpec::builder()
        .add_partition_fields(fields)
        .at("`partition_columns`")?
        .build())
}

/// In format 1, no field ever leaves its place: one that is not `wanted` becomes void. It takes
/// that place again when it comes back, as pyiceberg cannot write with two fields of one column.
fn after_old_fields(
    mut wanted: Vec<UnboundPartitionField>,
    old: &TableMetadata,
) -> Vec<UnboundPartitionField> {
    let mut fields = Vec::new();
    for known in old.default_partition_spec().fields() {
        let place = wanted
            .iter()
            .position(|field| field.field_id == Some(known.field_id));
        let mut field = known.clone().into_unbound();
        if let Some(place) = place {
            field = wanted.remove(place);
        } else if known.transform != Transform::Void {
            field.transform = Transform::Void;
            field.name = format!("{}_{}", known.name, known.field_id);
        }
        fields.push(field);
    }
    fields.extend(wanted);
    for (field, id) in fields.iter_mut().zip(FIRST_FIELD_ID..) {
        field.field_id = Some(id);
    }
    fields
}

/// The id that such a field has, or had last. Of several, the library would take any, and not the
/// same one twice.
fn earlier_id(table: &TableMetadata, source_id: i32, transform: Transform) -> Option<i32> {
    let is_same =
        |field: &&PartitionField| field.source_id == source_id && field.transform == transform;
    let current = table.default_partition_spec().fields().iter().find(is_same);
    let all = table.partition_specs_iter().flat_map(|spec| spec.fields());
    let last = all.filter(is_same).max_by_key(|field| field.field_id);
    current.or(last).map(|field| field.field_id)
}

/// The library wants each void field to have a column of its own that is still there. It is shown
/// such columns, and [`crate::metadata::Version::restore_sources`] takes that back.
fn spread_void_fields(fields: &mut [UnboundPartitionField], schema: &Schema) {
    let columns = schema
        .as_struct()
        .fields()
        .iter()
        .filter(|column| column.field_type.is_primitive());
    let void = fields
        .iter_mut()
        .filter(|field| field.transform == Transform::Void);
    for (field, column) in void.zip(columns) {
        field.source_id = column.id;
    }
}

/// For a `partition_overwrite`, the columns whose arriving values say which rows go. None if whole
/// partitions go, which are then days or hours; and for any other load.
pub(crate) fn replaced_columns(
    table: &TableMetadata,
    target: &TableTarget,
) -> Result<Option<Vec<String>>> {
    if target.load_type != LoadType::PartitionOverwrite {
        return Ok(None);
    }
    let schema = table.current_schema();
    let mut has_periods = false;
    for (field, column) in fields_of(table) {
        let source = schema
            .field_by_id(field.source_id)
            .and_then(|source| source.field_type.as_primitive_type());
        let is_instant = matches!(
            source,
            Some(PrimitiveType::Timestamp | PrimitiveType::Timestamptz)
        );
        let advice = match (field.transform, target.partition_columns.is_some()) {
            (Transform::Identity, _) => continue,
            (Transform::Day, _) if !is_instant => continue,
            (_, true) if !is_instant => continue,
            (Transform::Day | Transform::Hour, false) => {
                has_periods = true;
                continue;
            }
            (Transform::Day | Transform::Hour, true) => {
                "leave `partition_columns` out to replace whole partitions"
            }
            _ if is_instant => "use `load_type: merge`",
            _ => "set `partition_columns` to replace just the rows with the values that arrive",
        };
        return Err(Failure::new(format!(
            "it is partitioned by {}({column}), so a partition has more than the values that \
             arrive; {advice}",
            field.transform
        )));
    }
    let columns = source_columns(table);
    if columns.is_empty() {
        return Err(Failure::new(
            "`partition_overwrite` needs `partition_columns`",
        ));
    }
    let is_nested = columns
        .iter()
        .any(|name| schema.as_struct().field_by_name(name).is_none());
    Ok((!has_periods && !is_nested).then_some(columns))
}
