//! `std:mask`'s own source, compiled natively, between the engine's Parquet reader and writer.

use std::io::BufWriter;
use std::path::Path;
use std::sync::Arc;

use airlock_connectors::Storage;
use airlock_connectors::files::{FileSource, WriteOptions, encode};
use airlock_dataflow::{BatchSource, Parallelism, Pushdown, Rows};
use airlock_formats::{Format, Options};
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Schema};

use crate::masker::{Masker, Rule};

pub(crate) async fn mask(key: &str, rule: &str, from: &str, to: &str) -> anyhow::Result<()> {
    let rule: Rule = serde_json::from_str(rule)?;
    let masker =
        Arc::new(Masker::new(&rule, Some(key)).map_err(|error| anyhow::anyhow!(error.message))?);
    let files = Storage::new(Path::new("."), None, Vec::new())
        .find(from)
        .await?;
    let rows = FileSource::inspect(files, Format::Parquet, Options::default())
        .await?
        .open(&Pushdown::default());
    let (index, mut fields) = (
        rows.schema().index_of(&rule.name)?,
        rows.schema().fields().to_vec(),
    );
    Arc::make_mut(&mut fields[index]).set_data_type(DataType::Utf8);
    let schema = Arc::new(Schema::new(fields));
    let made = Arc::clone(&schema);
    let masked = Parallelism::default().map(rows, move |batch: RecordBatch| {
        let mut columns = batch.columns().to_vec();
        let text = arrow::compute::cast(&columns[index], &DataType::Utf8)?;
        columns[index] = Arc::new(masker.apply(text.as_string()));
        Ok(RecordBatch::try_new(Arc::clone(&made), columns)?)
    });
    let file = BufWriter::with_capacity(1 << 20, std::fs::File::create(to)?);
    let file = encode(
        Rows::new(&schema, masked),
        &WriteOptions::new(Format::Parquet, to),
        file,
    )
    .await?;
    Ok(file.into_inner()?.sync_all()?)
}
