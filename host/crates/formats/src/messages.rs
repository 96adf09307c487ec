//! Messages that each hold one record. One that cannot be read is told apart from the others.

use std::sync::Arc;

use airlock_contract::{Enforcer, ExtraColumns};
use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use serde_json::value::RawValue;

use crate::{Chunk, Error, Format, Options, Survey, Table, read_text};

/// What some messages hold.
pub struct Parsed {
    /// A row for each that could be read.
    pub rows: RecordBatch,
    /// The place of each other one, and what is wrong with it.
    pub bad: Vec<(usize, String)>,
}

/// A message as one line, or for CSV as one record.
fn record_of(message: &[u8], format: Format) -> Result<String, String> {
    let text = str::from_utf8(message)
        .map_err(|_| "it is not UTF-8")?
        .trim_start_matches('\u{feff}');
    if format == Format::Csv {
        return Ok(text.trim_end_matches(['\r', '\n']).to_owned());
    }
    let value: &RawValue =
        serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"))?;
    value
        .get()
        .starts_with('{')
        .then(|| value.get().replace(['\r', '\n'], " "))
        .ok_or("it is no JSON object".into())
}

fn surveyed(
    text: String,
    format: Format,
    options: &Arc<Options>,
) -> Result<(Vec<Box<dyn Chunk>>, Table), Error> {
    let chunks =
        read_text(std::io::Cursor::new(text), format, options)?.collect::<Result<Vec<_>, _>>()?;
    let mut survey = Survey::default();
    if format == Format::Json {
        options.declared.fields.iter().for_each(|field| {
            _ = survey
                .columns
                .insert(field.name().clone(), Default::default())
        });
    }
    chunks
        .iter()
        .try_for_each(|chunk| survey.merge(chunk.survey()?))?;
    Ok((chunks, survey.settle(options)?))
}

/// The columns of those `messages` that are JSON objects; none if there are no such.
pub fn infer_messages<'a>(
    messages: impl Iterator<Item = &'a [u8]>,
    options: &Options,
) -> Result<Option<SchemaRef>, Error> {
    let lines: Vec<String> = messages
        .filter_map(|message| record_of(message, Format::Json).ok())
        .collect();
    if lines.is_empty() {
        return Ok(None);
    }
    let (_, table) = surveyed(lines.join("\n"), Format::Json, &Arc::new(options.clone()))?;
    Ok(Some(table.schema))
}

struct Parser {
    format: Format,
    options: Arc<Options>,
    header: String,
    enforcer: Enforcer,
}

impl Parser {
    fn all(&self, records: &[(usize, String)]) -> Result<RecordBatch, String> {
        let text = records
            .iter()
            .fold(self.header.clone(), |text, (_, record)| {
                text + record + "\n"
            });
        // The lines are this text's, and mean nothing to the user.
        let unplaced = |error: Error| error.without_line();
        let (chunks, table) = surveyed(text, self.format, &self.options).map_err(unplaced)?;
        let declared = &self.options.declared;
        let (known, extra): (Vec<_>, Vec<_>) = table
            .schema
            .fields()
            .iter()
            .cloned()
            .partition(|field| declared.fields.find(field.name()).is_some());
        if let Some(extra) = extra
            .first()
            .filter(|_| declared.extra_columns == ExtraColumns::Fail)
        {
            return Err(format!(
                "it has the unknown field `{}`; state the columns in `output_schema`",
                extra.name()
            ));
        }
        let columns = Arc::new(Schema::new(known));
        let batches = chunks
            .iter()
            .map(|chunk| chunk.batch(&table, &columns))
            .collect::<Result<Vec<_>, _>>();
        let batch = arrow::compute::concat_batches(&columns, &batches.map_err(unplaced)?)
            .map_err(|e| e.to_string())?;
        // A line end within one message could make up for another that is blank.
        let is_plain = records.len() == 1
            || records
                .iter()
                .all(|(_, record)| !record.contains(['\r', '\n']));
        if batch.num_rows() != records.len() || !is_plain {
            return Err("it is not one record".into());
        }
        self.enforcer
            .apply(&batch, 0)
            .map_err(|violation| format!("column `{}`: {}", violation.column, violation.reason))
    }

    /// Halves `records` until those that fail stand alone.
    fn sort_out(
        &self,
        records: &[(usize, String)],
        good: &mut Vec<RecordBatch>,
        bad: &mut Vec<(usize, String)>,
    ) {
        match (records, records.first().map(|_| self.all(records))) {
            (_, None) => {}
            (_, Some(Ok(batch))) => good.push(batch),
            ([(place, _)], Some(Err(reason))) => bad.push((*place, reason)),
            (_, Some(Err(_))) => records
                .chunks(records.len().div_ceil(2))
                .for_each(|half| self.sort_out(half, good, bad)),
        }
    }
}

/// Reads each of `messages`, in `format` CSV or JSON, as a row of the columns that `options`
/// declares.
pub fn parse_messages<'a>(
    messages: impl Iterator<Item = &'a [u8]>,
    format: Format,
    options: &Options,
) -> Result<Parsed, Error> {
    let mut options = options.clone();
    let mut header = String::new();
    let schema = Arc::new(Schema::new(options.declared.fields.clone()));
    options.encoding = airlock_text::encoding_named("utf-8");
    if format == Format::Csv {
        // No header shows how the writer of a message quotes, so `""` may be its null.
        options.null_values.push(String::new());
        let delimiter = char::from(*options.delimiter.get_or_insert(b','));
        let names: Vec<&str> = schema
            .fields()
            .iter()
            .map(|field| field.name().as_str())
            .collect();
        options.header = Some(true);
        options.skip_rows = Some(0);
        header = names.join(&delimiter.to_string()) + "\n";
    }
    let mut records = Vec::new();
    let mut good = Vec::new();
    let mut bad = Vec::new();
    for (place, message) in messages.enumerate() {
        match record_of(message, format) {
            Ok(record) => records.push((place, record)),
            Err(reason) => bad.push((place, reason)),
        }
    }
    let enforcer = Enforcer::new(Arc::clone(&schema), options.spelling.zone);
    Parser {
        format,
        options: Arc::new(options),
        header,
        enforcer,
    }
    .sort_out(&records, &mut good, &mut bad);
    bad.sort();
    Ok(Parsed {
        rows: arrow::compute::concat_batches(&schema, &good)?,
        bad,
    })
}
