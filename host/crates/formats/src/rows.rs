//! Rows as JSON objects, as tests write them.

use std::sync::Arc;

use airlock_contract::{Contract, Enforcer, Tz, canonical};
use airlock_hocon::{Fault, Value};
use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema};
use arrow::json::WriterBuilder;
use arrow::json::writer::LineDelimited;

use crate::{Error, Format, Options, Survey, read_text};

/// One batch of `rows`, each the text of a JSON object. Columns that are not `declared` are
/// inferred.
pub fn batch_from_rows(
    rows: &[String],
    declared: &Contract,
    zone: Tz,
) -> Result<RecordBatch, Error> {
    let options = Arc::new(Options::new(declared.clone(), zone));
    let chunks = read_text(
        std::io::Cursor::new(rows.join("\n")),
        Format::Json,
        &options,
    )?
    .collect::<Result<Vec<_>, _>>()?;
    let mut survey = Survey::default();
    declared.fields.iter().for_each(|field| {
        _ = survey
            .columns
            .insert(field.name().clone(), Default::default())
    });
    chunks
        .iter()
        .try_for_each(|chunk| survey.merge(chunk.survey()?))?;
    let table = survey.settle(&options)?;
    let batches = chunks
        .iter()
        .map(|chunk| chunk.batch(&table, &table.schema))
        .collect::<Result<Vec<_>, _>>()?;
    Ok(arrow::compute::concat_batches(&table.schema, &batches)?)
}

/// A list of objects in a file, each as JSON text.
pub fn read_rows(value: &Value) -> Result<Vec<String>, Fault> {
    value
        .list()?
        .into_iter()
        .map(|row| row.object().map(|_| row.to_json().to_string()))
        .collect()
}

/// How `actual` differs from the `expected` rows, in the columns that those mention; none if it
/// does not.
pub fn diff_rows(
    expected: &[String],
    actual: &RecordBatch,
    ordered: bool,
    zone: Tz,
) -> Result<Option<String>, Error> {
    const SHOWN: usize = 20;
    let objects = expected
        .iter()
        .filter_map(|row| serde_json::from_str::<serde_json::Map<_, _>>(row).ok());
    let mentioned: std::collections::BTreeSet<String> = objects
        .flat_map(|row| row.into_iter().map(|(name, _)| name))
        .collect();
    let fields = actual.schema_ref().fields();
    if let Some(unknown) = mentioned.iter().find(|name| fields.find(name).is_none()) {
        return Ok(Some(format!(
            "there is no column `{unknown}`; {}",
            airlock_text::did_you_mean(unknown, fields.iter().map(|f| f.name().as_str()))
        )));
    }
    let compared = fields
        .iter()
        .filter(|field| expected.is_empty() || mentioned.contains(field.name()));
    let contract = Contract {
        fields: compared
            .map(|field| Field::new(field.name(), canonical(field.data_type()), true))
            .collect(),
        ..Contract::default()
    };
    let plain = Enforcer::new(Arc::new(Schema::new(contract.fields.clone())), zone)
        .apply(actual, 0)
        .map_err(Error::new)?;
    let wanted = batch_from_rows(expected, &contract, zone)
        .map_err(|error| Error::new(format!("the expected rows: {error}")))?;
    let wanted = rows_of(&wanted)?;
    let found = rows_of(&plain)?;
    let mut missing = Vec::new();
    let mut extra = found.clone();
    for row in &wanted {
        match extra.iter().position(|other| other == row) {
            Some(index) => drop(extra.remove(index)),
            None => missing.push(row.clone()),
        }
    }
    let mut heading = "- expected, + found";
    if missing.is_empty() && extra.is_empty() && ordered {
        (missing, extra) = wanted
            .into_iter()
            .zip(found)
            .filter(|(wanted, found)| wanted != found)
            .unzip();
        heading = "the order differs; - expected, + found";
    }
    let lines = [("-", missing), ("+", extra)].map(|(sign, rows)| {
        rows.iter()
            .take(SHOWN)
            .map(|row| format!("\n{sign} {row}"))
            .collect::<Vec<_>>()
            .concat()
    });
    Ok(Some(lines.concat())
        .filter(|lines| !lines.is_empty())
        .map(|lines| format!("{heading}{lines}")))
}

/// Each row as the text of a JSON object, with nulls written out.
pub fn rows_of(batch: &RecordBatch) -> Result<Vec<String>, Error> {
    let builder = WriterBuilder::new()
        .with_explicit_nulls(true)
        .with_encoder_factory(Arc::new(crate::json::ExactValues));
    let mut writer = builder.build::<_, LineDelimited>(Vec::new());
    writer.write(batch)?;
    writer.finish()?;
    Ok(String::from_utf8_lossy(&writer.into_inner())
        .lines()
        .map(str::to_owned)
        .collect())
}
