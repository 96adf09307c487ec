//! Timestamps in Parquet's old type INT96, which Spark, Hive and Impala write.

use std::sync::Arc;

use airlock_dataflow::Result;
use arrow::array::{ArrayData, TimestampMicrosecondArray};
use arrow::datatypes::{DataType, Field, FieldRef, Schema, TimeUnit};
use parquet::arrow::ARROW_SCHEMA_META_KEY;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::basic::Type;

/// Spark writes timestamps as INT96. As nanoseconds, those after the year 2262 would wrap around.
pub(super) fn with_int96_as_microseconds(
    footer: ArrowReaderMetadata,
) -> Result<ArrowReaderMetadata> {
    let leaves = footer.parquet_schema().columns().iter();
    let mut is_int96 = leaves.map(|leaf| leaf.physical_type() == Type::INT96);
    if !is_int96.clone().any(|is_int96| is_int96) {
        return Ok(footer);
    }
    let fields = footer
        .schema()
        .fields()
        .iter()
        .map(|field| retyped(field, &mut is_int96));
    let options =
        ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(Vec::from_iter(fields))));
    Ok(ArrowReaderMetadata::try_new(
        Arc::clone(footer.metadata()),
        options,
    )?)
}

/// `field`, with microseconds in each leaf for which `is_int96` gives true.
fn retyped(field: &Field, is_int96: &mut dyn Iterator<Item = bool>) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|own| retyped(own, is_int96)).collect())
        }
        DataType::List(item) => DataType::List(retyped(item, is_int96)),
        DataType::Map(entry, is_sorted) => DataType::Map(retyped(entry, is_int96), *is_sorted),
        leaf => match is_int96.next() {
            Some(true) => DataType::Timestamp(TimeUnit::Microsecond, None),
            _ => leaf.clone(),
        },
    };
    Arc::new(field.clone().with_data_type(data_type))
}

/// What a footer tells of the unit in which its INT96 columns have to be read.
#[derive(PartialEq)]
pub(super) enum Unit {
    /// There are none, or an Arrow schema has their units.
    Settled,
    Microseconds,
    /// Only the values tell whether nanoseconds reach them.
    Unknown,
}

pub(super) fn unit_of(footer: &ArrowReaderMetadata) -> Unit {
    let entries = footer.metadata().file_metadata().key_value_metadata();
    let mut keys = entries
        .into_iter()
        .flatten()
        .map(|entry| entry.key.as_str());
    if columns(footer).is_empty() || keys.clone().any(|key| key == ARROW_SCHEMA_META_KEY) {
        Unit::Settled
    } else if keys.any(|key| key.starts_with("org.apache.spark.")) {
        // Spark has no finer unit.
        Unit::Microseconds
    } else {
        Unit::Unknown
    }
}

/// The columns that hold an INT96 at any depth.
pub(super) fn columns(footer: &ArrowReaderMetadata) -> Vec<FieldRef> {
    let schema = footer.parquet_schema();
    let leaves = (0..schema.num_columns())
        .filter(|leaf| schema.column(*leaf).physical_type() == Type::INT96);
    let mut roots: Vec<usize> = leaves
        .map(|leaf| schema.get_column_root_idx(leaf))
        .collect();
    roots.dedup();
    let fields = roots
        .into_iter()
        .filter_map(|root| footer.schema().fields().get(root));
    fields.cloned().collect()
}

/// Whether every timestamp in `data` lies in the years 1677 to 2262, which nanoseconds can count.
pub(super) fn fits_nanoseconds(data: &ArrayData) -> bool {
    if !matches!(
        data.data_type(),
        DataType::Timestamp(TimeUnit::Microsecond, _)
    ) {
        return data.child_data().iter().all(fits_nanoseconds);
    }
    let counts = TimestampMicrosecondArray::from(data.clone());
    let mut counts = counts.iter().flatten();
    counts.all(|count| count.unsigned_abs() < i64::MAX as u64 / 1_000)
}
