//! Timestamps in Parquet's old type INT96, which Spark, Hive and Impala write.

use std::sync::Arc;

use airlock_dataflow::Result;
use arrow::datatypes::{DataType, Field, FieldRef, Schema, TimeUnit};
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
