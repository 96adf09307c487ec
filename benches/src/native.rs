//! `std:mask`'s own source, compiled natively, in the engine's plan: between its Parquet reader and
//! writer, with all other columns carried.

use std::path::Path;
use std::sync::Arc;

use airlock_connectors::Storage;
use airlock_connectors::files::{Carried, FileSource, WriteOptions, encode_carrying};
use airlock_dataflow::{
    BatchSource, Failure, Parallelism, Pushdown, ROW_ADDRESS, RowAddresses, Rows,
};
use airlock_formats::{Format, Options};
use anyhow::Context;
use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};

use crate::masker::{Masker, Rule};

pub(crate) async fn mask(key: &str, rule: &str, from: &str, to: &str) -> anyhow::Result<()> {
    let rule: Rule = serde_json::from_str(rule)?;
    let masker = Masker::new(&rule, Some(key)).map_err(|error| anyhow::anyhow!(error.message))?;
    let storage = Storage::new(Path::new("."), None, Vec::new());
    let files = storage.find(from).await?;
    let source = FileSource::inspect(files, Format::Parquet, Options::default()).await?;
    let parallelism = Parallelism::default();

    let masked_field = Field::new(&rule.name, DataType::Utf8, true);
    let made = RowAddresses::added_to(&Schema::new([Arc::new(masked_field.clone())]));
    let rows = source.open(&Pushdown::of_columns([&rule.name, ROW_ADDRESS]));
    let schema = Arc::clone(&made);
    let masked = parallelism.map(rows, move |batch: RecordBatch| {
        let text = arrow::compute::cast(batch.column(0), &DataType::Utf8)?;
        let masked = masker.apply(text.as_string());
        let masked: ArrayRef = Arc::new(masked.map_err(|error| Failure::new(error.message))?);
        let columns = vec![masked, Arc::clone(batch.column(1))];
        Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
    });

    let mut fields = source.schema().fields().to_vec();
    let others = fields.iter().map(|field| field.name());
    let others = others.filter(|name| **name != rule.name);
    let others = others.map(|name| (name.clone(), name.clone())).collect();
    let originals = source.originals(parallelism);
    let carried = Carried::new(originals.context("its row groups are too small")?, others);
    fields[source.schema().index_of(&rule.name)?] = Arc::new(masked_field);

    let rows = Rows::new(&made, masked);
    let schema = Schema::new(fields);
    let options = WriteOptions::new(Format::Parquet, to);
    let file = std::fs::File::create(to)?;
    let file = encode_carrying(rows, carried, &schema, &options, file, parallelism).await?;
    Ok(file.sync_all()?)
}
