//! What a Parquet file says of a column beyond its type: that it holds UUIDs, JSON or geometries.
//!
//! It travels in the field's metadata, so it lasts as long as the column is passed on as it is.

use std::sync::Arc;

use airlock_dataflow::{Result, Rows};
use arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use parquet::arrow::ArrowSchemaConverter;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::basic::{EdgeInterpolationAlgorithm, LogicalType, Type as PhysicalType};
use parquet::file::metadata::KeyValue;
use parquet::schema::types::{SchemaDescriptor, Type};
use serde_json::{Map, Value as Json, json};

const EXTENSION_NAME: &str = "ARROW:extension:name";
const EXTENSION_METADATA: &str = "ARROW:extension:metadata";
/// A column's entry in GeoParquet's `geo` metadata.
const GEOPARQUET: &str = "airlock:geoparquet";
/// Parquet's own GEOMETRY or GEOGRAPHY type.
const GEOMETRY_TYPE: &str = "airlock:geometry_type";

const EDGES: [EdgeInterpolationAlgorithm; 5] = [
    EdgeInterpolationAlgorithm::SPHERICAL,
    EdgeInterpolationAlgorithm::VINCENTY,
    EdgeInterpolationAlgorithm::THOMAS,
    EdgeInterpolationAlgorithm::ANDOYER,
    EdgeInterpolationAlgorithm::KARNEY,
];

/// The columns of a file, with what it says of its geometries.
pub(super) fn schema_of(footer: &ArrowReaderMetadata) -> SchemaRef {
    let pairs = footer.metadata().file_metadata().key_value_metadata();
    let geo = pairs.into_iter().flatten().find(|pair| pair.key == "geo");
    let geo: Json = geo
        .and_then(|pair| serde_json::from_str(pair.value.as_ref()?).ok())
        .unwrap_or_default();
    let stored = footer.parquet_schema().root_schema().get_fields();

    let mut fields = Vec::new();
    for (field, stored) in footer.schema().fields().iter().zip(stored) {
        let mut field = field.as_ref().clone();
        let entry = geo["columns"][field.name()].as_object();
        if let Some(mut entry) = entry
            .filter(|entry| entry.get("encoding") == Some(&json!("WKB")))
            .cloned()
        {
            // These are of the file's rows, and need not hold for those that are written.
            entry.remove("bbox");
            entry.remove("covering");
            entry.insert("geometry_types".into(), json!([]));
            field
                .metadata_mut()
                .insert(GEOPARQUET.into(), Json::Object(entry).to_string());
        }
        let own_type = match stored.get_basic_info().logical_type_ref() {
            Some(LogicalType::Geometry(geometry)) => Some(json!({"crs": geometry.crs})),
            Some(LogicalType::Geography(geography)) => {
                let edges = EDGES
                    .iter()
                    .position(|edges| *edges == geography.algorithm.unwrap_or_default());
                Some(json!({"crs": geography.crs, "edges": edges.unwrap_or(0)}))
            }
            _ => None,
        };
        field
            .metadata_mut()
            .extend(own_type.map(|own| (GEOMETRY_TYPE.into(), own.to_string())));
        fields.push(field);
    }
    Arc::new(Schema::new(fields))
}

fn annotation(field: &Field, key: &str) -> Option<Json> {
    let is_binary = matches!(
        field.data_type(),
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView
    );
    serde_json::from_str(field.metadata().get(key).filter(|_| is_binary)?).ok()
}

/// Whether two files' geometries are in the same coordinates, or either does not say.
pub(super) fn share_coordinates(first: &Field, second: &Field) -> bool {
    [GEOPARQUET, GEOMETRY_TYPE].into_iter().all(|key| {
        let both = annotation(first, key).zip(annotation(second, key));
        both.is_none_or(|(first, second)| {
            let has_same_id =
                !first["crs"]["id"].is_null() && first["crs"]["id"] == second["crs"]["id"];
            has_same_id
                || first["crs"] == second["crs"]
                || first["crs"].is_null()
                || second["crs"].is_null()
        })
    })
}

/// GeoParquet's metadata for a file of `schema`, if it has such columns.
pub(super) fn geo_metadata(schema: &Schema) -> Option<KeyValue> {
    let entries = schema
        .fields()
        .iter()
        .filter_map(|field| Some((field.name().clone(), annotation(field, GEOPARQUET)?)));
    let columns: Map<String, Json> = entries.collect();
    let primary = columns.keys().next()?;
    let geo = json!({"version": "1.1.0", "primary_column": primary, "columns": columns});
    Some(KeyValue::new("geo".into(), geo.to_string()))
}

/// How columns of `schema` are stored.
pub(super) fn parquet_schema(schema: &Schema) -> Result<SchemaDescriptor> {
    let plain = ArrowSchemaConverter::new().convert(schema)?;
    let mut columns = plain.root_schema().get_fields().to_vec();
    for (column, field) in columns.iter_mut().zip(schema.fields()) {
        let Some(own) = annotation(field, GEOMETRY_TYPE) else {
            continue;
        };
        let crs = own["crs"].as_str().map(str::to_owned);
        let logical = match own["edges"].as_u64() {
            Some(edges) => LogicalType::geography(crs, EDGES.get(edges as usize).copied()),
            None => LogicalType::geometry(crs),
        };
        let info = column.get_basic_info();
        let typed = Type::primitive_type_builder(field.name(), PhysicalType::BYTE_ARRAY)
            .with_repetition(info.repetition())
            .with_id(info.has_id().then(|| info.id()))
            .with_logical_type(Some(logical));
        *column = Arc::new(typed.build()?);
    }
    let root = Type::group_type_builder(plain.name())
        .with_fields(columns)
        .build()?;
    Ok(SchemaDescriptor::new(Arc::new(root)))
}

fn is_uuid(field: &Field) -> bool {
    field.extension_type_name() == Some("arrow.uuid")
        && *field.data_type() == DataType::FixedSizeBinary(16)
}

/// A cast keeps a field's metadata, and other readers refuse a file whose UUIDs or JSON are of
/// another type.
pub(super) fn without_stale(mut field: Field) -> Field {
    let is_stale = match field.extension_type_name() {
        Some("arrow.uuid") => !is_uuid(&field),
        Some("arrow.json") => !matches!(
            field.data_type(),
            DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View
        ),
        _ => false,
    };
    if is_stale {
        field
            .metadata_mut()
            .retain(|key, _| key != EXTENSION_NAME && key != EXTENSION_METADATA);
    }
    field
}

/// `rows` with their UUIDs in the usual spelling, for a text file.
pub(super) fn uuids_as_text(rows: Rows) -> Rows {
    let stored = Arc::clone(rows.schema());
    if !stored.fields().iter().any(|field| is_uuid(field)) {
        return rows;
    }
    let fields = stored.fields().iter().map(|field| match is_uuid(field) {
        true => Arc::new(Field::new(
            field.name(),
            DataType::Utf8,
            field.is_nullable(),
        )),
        false => Arc::clone(field),
    });
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    rows.map_batches(&Arc::clone(&schema), move |batch, _| {
        let pairs = stored.fields().iter().zip(batch.columns());
        let columns = pairs.map(|(field, column)| {
            if is_uuid(field) {
                uuid_texts(column)
            } else {
                Arc::clone(column)
            }
        });
        Ok(RecordBatch::try_new(
            Arc::clone(&schema),
            columns.collect(),
        )?)
    })
}

fn uuid_texts(column: &ArrayRef) -> ArrayRef {
    let values = column.as_fixed_size_binary().iter();
    let texts = values.map(|bytes| Some(uuid::Uuid::from_slice(bytes?).ok()?.to_string()));
    Arc::new(texts.collect::<StringArray>())
}
