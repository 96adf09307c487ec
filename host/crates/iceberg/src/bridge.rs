//! The library is built on the Arrow before ours. Batches cross as IPC, which costs one copy and
//! needs no `unsafe`.

use std::sync::Arc;

use airlock_connectors::load::stored_with;
use airlock_contract::DESCRIPTION_KEY;
use airlock_dataflow::{Context, Failure, Result};
use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::StreamWriter;
use arrow_array_58::RecordBatch as Theirs;
use iceberg::arrow::{arrow_schema_to_schema_auto_assign_ids, schema_to_arrow_schema};

const PLACE: &str = "a batch for the Iceberg library";

pub(crate) fn ours(batch: &Theirs) -> Result<RecordBatch> {
    let mut writer =
        arrow_ipc_58::writer::StreamWriter::try_new(Vec::new(), batch.schema_ref()).at(PLACE)?;
    writer.write(batch).at(PLACE)?;
    StreamDecoder::new()
        .decode(&mut writer.into_inner().at(PLACE)?.into())?
        .ok_or_else(|| Failure::new(PLACE))
}

pub(crate) fn theirs(batch: &RecordBatch) -> Result<Theirs> {
    let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
    writer.write(batch)?;
    let message = writer.into_inner()?;
    let mut reader =
        arrow_ipc_58::reader::StreamReader::try_new(message.as_slice(), None).at(PLACE)?;
    reader.next().ok_or_else(|| Failure::new(PLACE))?.at(PLACE)
}

/// The Iceberg type that holds every value of `data_type`, in its plain layout.
pub(crate) fn stored(data_type: &DataType) -> Option<DataType> {
    stored_with(data_type, |_| None)
}

/// As the library's writer needs it, with each field's id.
pub(crate) fn exact_schema(schema: &iceberg::spec::Schema) -> Result<SchemaRef> {
    Ok(ours(&Theirs::new_empty(Arc::new(
        schema_to_arrow_schema(schema).at("its schema")?,
    )))?
    .schema())
}

pub(crate) fn plain_schema(schema: &iceberg::spec::Schema) -> Result<SchemaRef> {
    let exact = exact_schema(schema)?;
    let mut fields = Vec::new();
    for (field, own) in exact.fields().iter().zip(schema.as_struct().fields()) {
        let data_type = match field.data_type() {
            fine @ DataType::Timestamp(arrow::datatypes::TimeUnit::Nanosecond, _) => fine.clone(),
            other => stored(other).unwrap_or_else(|| other.clone()),
        };
        let description = own
            .doc
            .clone()
            .map(|text| (DESCRIPTION_KEY.to_owned(), text));
        let plain = Field::new(field.name(), data_type, field.is_nullable());
        fields.push(plain.with_metadata(description.into_iter().collect()));
    }
    Ok(Arc::new(Schema::new(fields)))
}

/// With ids from 1.
pub(crate) fn fresh_schema(plain: &Schema) -> Result<iceberg::spec::Schema> {
    let empty = theirs(&RecordBatch::new_empty(Arc::new(plain.clone())))?;
    arrow_schema_to_schema_auto_assign_ids(empty.schema_ref()).at("its schema")
}
