//! Runs a component natively, for unit tests.
//!
//! It checks no contracts, converts no types and sorts nothing; `host component test` runs the real
//! sandbox.

use arrow_array::RecordBatch;
use arrow_schema::DataType;
use serde_json::Value;

pub use crate::output::Made;
use crate::request::configured;
use crate::{
    Context, Field, File, Input, Output, Plan, Result, Sink, Source, Target, Transformation,
};

/// Runs a transformation on one batch for each input, the main one first.
pub fn transform<T: Transformation>(config: Value, inputs: &[RecordBatch]) -> Result<Made> {
    let mut component: T = configured(&config)?;
    let plan = component.plan(&inputs.iter().map(input).collect::<Vec<_>>())?;
    let (read, context, mut out) = prepare(&plan, inputs)?;
    component.open(&context)?;
    read.iter()
        .enumerate()
        .skip(1)
        .try_for_each(|(number, batch)| component.side_input(number, batch))?;
    read.first()
        .iter()
        .try_for_each(|batch| component.transform(batch, &mut out))?;
    component.finish(&mut out)?;
    Ok(out.made)
}

/// Runs a source on one file.
pub fn read<T: Source>(config: Value, content: &[u8]) -> Result<Made> {
    let mut component: T = configured(&config)?;
    let (_, context, mut out) = prepare(&component.plan(File::holding(content))?, &[])?;
    component.open(&context)?;
    let mut reader = component.begin(File::holding(content))?;
    while component.read(&mut reader, &mut out)? {}
    Ok(out.made)
}

/// Runs a sink on one batch, and returns the file.
pub fn write<T: Sink>(config: Value, batch: &RecordBatch) -> Result<Vec<u8>> {
    let mut component: T = configured(&config)?;
    let (read, context, _) = prepare(&component.plan(&input(batch))?, std::slice::from_ref(batch))?;
    let mut target = Target::default();
    component.open(&context, &mut target)?;
    component.write(&read[0], &mut target)?;
    component.finish(&mut target)?;
    Ok(target.pending)
}

fn prepare(plan: &Plan, inputs: &[RecordBatch]) -> Result<(Vec<RecordBatch>, Context, Output)> {
    let project = |(number, batch): (usize, &RecordBatch)| {
        let columns = plan.reads.iter().filter(|column| column.input == number);
        batch.project(
            &columns
                .map(|column| batch.schema().index_of(&column.name))
                .collect::<Result<Vec<_>, _>>()?,
        )
    };
    let read = inputs
        .iter()
        .enumerate()
        .map(project)
        .collect::<Result<Vec<_>, _>>()?;
    let context = Context {
        reads: read.iter().map(input).collect(),
        timezone: "UTC".into(),
        ..Context::default()
    };
    Ok((
        read,
        context,
        Output::new(
            plan.makes
                .iter()
                .map(|column| column.name.clone())
                .collect(),
        ),
    ))
}

fn input(batch: &RecordBatch) -> Input {
    let fields = batch.schema_ref().fields().iter();
    Input {
        fields: fields
            .map(|field| Field::new(field.name(), contract_type(field.data_type())))
            .collect(),
    }
}

fn contract_type(data_type: &DataType) -> String {
    let inner = |field: &arrow_schema::FieldRef| contract_type(field.data_type());
    match data_type {
        DataType::Utf8 => "string".into(),
        DataType::Int32 => "integer".into(),
        DataType::Int64 => "long".into(),
        DataType::Float32 => "float".into(),
        DataType::Float64 => "double".into(),
        DataType::Date32 => "date".into(),
        DataType::Time64(_) => "time".into(),
        DataType::Timestamp(..) => "timestamp".into(),
        DataType::Decimal128(precision, scale) => format!("decimal({precision},{scale})"),
        DataType::List(item) => format!("array<{}>", inner(item)),
        DataType::Struct(fields) => {
            format!(
                "struct<{}>",
                fields
                    .iter()
                    .map(|f| format!("{}:{}", f.name(), inner(f)))
                    .collect::<Vec<_>>()
                    .join(",")
            )
        }
        DataType::Map(entry, _) => match entry.data_type() {
            DataType::Struct(pair) => format!(
                "map<{}>",
                pair.iter().map(inner).collect::<Vec<_>>().join(",")
            ),
            other => contract_type(other),
        },
        other => other.to_string().to_lowercase(),
    }
}
