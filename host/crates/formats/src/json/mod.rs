//! JSON Lines, arrays of records, single documents, and GeoJSON's features.

mod arrays;
mod encoders;
mod geojson;
mod lines;
mod scanner;
mod tree;

use std::io::BufRead;
use std::ops::Range;
use std::sync::Arc;

use airlock_values::{BadCell, Spelling};
use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Field, SchemaRef};

pub(crate) use self::encoders::ExactValues;
use self::lines::Lines;
use self::scanner::Scanner;
pub(crate) use self::tree::Json;
use crate::broken::Breakage;
use crate::inference::Mixture;
use crate::inferred_type::InferredType;
use crate::text::{GUESSED_ENCODING, Text};
use crate::{
    BrokenRecord, CHUNK_BYTES, Chunk, Chunks, Error, Options, Sorted, Survey, Table, chunks_from,
    fractions,
};

/// Records of a chunk whose values can cause a warning.
const NOTICED_RECORDS: usize = 200;

pub(crate) fn chunks(
    mut text: Text,
    features: bool,
    options: &Arc<Options>,
) -> Result<Chunks, Error> {
    let options = Arc::clone(options);
    if options.sets_aside && lines::has_lines(text.fill_buf()?) {
        let mut lines = Lines { text, count: 0 };
        return Ok(chunks_from(move || {
            let mut part = Part::new(features, &options);
            lines.fill(&mut part)?;
            part.guessed = lines.text.guessed();
            Ok(Some(part).filter(|part| !part.is_empty()))
        }));
    }
    let mut scanner = Scanner::new(text, features);
    Ok(chunks_from(move || {
        let mut part = Part::new(features, &options);
        while part.bytes.len() < CHUNK_BYTES {
            let start = part.bytes.len();
            let Some(line) = scanner.record(&mut part.bytes)? else {
                break;
            };
            part.records.push((start..part.bytes.len(), line));
        }
        part.guessed = scanner.text.guessed();
        Ok(Some(part).filter(|part| !part.is_empty()))
    }))
}

/// A record's bytes, and the line that it starts on.
type Span = (Range<usize>, u64);

struct Part {
    bytes: Vec<u8>,
    records: Vec<Span>,
    /// The lines in which no records could be found.
    broken: Vec<BrokenRecord>,
    features: bool,
    options: Arc<Options>,
    guessed: bool,
}

impl Part {
    fn new(features: bool, options: &Arc<Options>) -> Self {
        Self {
            bytes: Vec::new(),
            records: Vec::new(),
            broken: Vec::new(),
            features,
            options: Arc::clone(options),
            guessed: false,
        }
    }

    fn is_empty(&self) -> bool {
        self.records.is_empty() && self.broken.is_empty()
    }

    fn broken_record(&self, (range, line): &Span, reason: String) -> BrokenRecord {
        BrokenRecord::new(*line, &self.bytes[range.clone()], reason)
    }

    /// None if it is set aside.
    fn parse_sound(&self, span: &Span, breakage: &mut Breakage) -> Result<Option<Json<'_>>, Error> {
        match self.parse(span) {
            Err(error) if breakage.sets_aside => {
                breakage.add_record(self.broken_record(span, error.without_line()))?;
                Ok(None)
            }
            parsed => parsed.map(Some),
        }
    }

    fn parse(&self, (range, line): &Span) -> Result<Json<'_>, Error> {
        let text = std::str::from_utf8(&self.bytes[range.clone()])
            .map_err(|error| Error::at(*line, error))?;
        let record =
            Json::parse(text).map_err(|(lines, message)| Error::at(line + lines, message))?;
        match record {
            Json::Object(..) if self.features => {
                geojson::flatten_feature(record).map_err(|message| Error::at(*line, message))
            }
            Json::Object(..) => Ok(record),
            _ => Err(Error::at(
                *line,
                format!(
                    "a record must be a JSON object, not {}",
                    airlock_text::quoted(text)
                ),
            )),
        }
    }
}

fn observe(shape: &mut InferredType, value: &Json<'_>) {
    match (&mut *shape, value) {
        (_, Json::Null) | (InferredType::Typed(DataType::Utf8), _) => {}
        (InferredType::Unknown, Json::List(..)) => *shape = InferredType::List(Box::default()),
        (InferredType::Unknown, Json::Object(..)) => {
            *shape = InferredType::Object(Default::default())
        }
        (InferredType::List(_), Json::List(..)) | (InferredType::Object(_), Json::Object(..)) => {}
        (_, Json::Boolean(_)) => shape.merge(InferredType::Typed(DataType::Boolean)),
        (_, Json::Number(text)) => {
            let exact = if text.contains(['.', 'e', 'E']) {
                airlock_values::fits_double(text)
            } else {
                text.parse().is_ok_and(|n: i64| n.unsigned_abs() <= 1 << 53)
            };
            shape.merge(InferredType::Numbers {
                long: text.parse::<i64>().is_ok(),
                double: exact,
            });
        }
        _ => *shape = InferredType::Typed(DataType::Utf8),
    }
    match (shape, value) {
        (InferredType::List(item), Json::List(items, _)) => {
            items.iter().for_each(|value| observe(item, value))
        }
        (InferredType::Object(fields), Json::Object(members, _)) => {
            for (name, value) in members {
                let index = fields.get_index_of(name.as_ref()).unwrap_or_else(|| {
                    fields
                        .insert_full(name.to_string(), InferredType::Unknown)
                        .0
                });
                observe(&mut fields[index], value);
            }
        }
        _ => {}
    }
}

fn count(mixture: &mut Mixture, value: &Json<'_>) {
    match value {
        Json::Number(_) => mixture.values += 1,
        Json::Text(text) => {
            mixture.words += 1;
            mixture
                .first_word
                .get_or_insert_with(|| airlock_text::quoted(text));
        }
        _ => {}
    }
}

impl Chunk for Part {
    fn survey(&self) -> Result<Survey, Error> {
        let mut survey = Survey {
            notices: self
                .guessed
                .then(|| GUESSED_ENCODING.to_owned())
                .into_iter()
                .collect(),
            records: self.records.len() as u64,
            ..Survey::default()
        };
        let mut mixtures: Vec<Mixture> = Vec::new();
        let mut breakage = Breakage::new(&self.options, &[]);
        for (number, record) in self.records.iter().enumerate() {
            let Some(Json::Object(members, _)) = self.parse_sound(record, &mut breakage)? else {
                continue;
            };
            for (name, value) in members {
                let index = survey
                    .columns
                    .get_index_of(name.as_ref())
                    .unwrap_or_else(|| {
                        survey
                            .columns
                            .insert_full(name.to_string(), InferredType::Unknown)
                            .0
                    });
                if number < NOTICED_RECORDS && self.options.declared.fields.find(&name).is_some() {
                    let cell = value.text().into_iter();
                    survey
                        .notices
                        .extend(fractions::notice(&name, cell, &self.options));
                }
                if self.options.declared.fields.find(&name).is_none() {
                    observe(&mut survey.columns[index], &value);
                    mixtures.resize_with(survey.columns.len(), Mixture::default);
                    count(&mut mixtures[index], &value);
                }
            }
        }
        survey.mixtures = survey.columns.keys().cloned().zip(mixtures).collect();
        Ok(survey)
    }

    fn batch(&self, table: &Table, columns: &SchemaRef) -> Result<RecordBatch, Error> {
        Ok(self.sort_out(table, columns)?.rows)
    }

    fn sort_out(&self, table: &Table, columns: &SchemaRef) -> Result<Sorted, Error> {
        let mut breakage = Breakage::new(&self.options, &self.broken);
        let mut records = Vec::new();
        let mut spans = Vec::new();
        for span in &self.records {
            if let Some(record) = self.parse_sound(span, &mut breakage)? {
                records.push(record);
                spans.push(span);
            }
        }
        let mut arrays = Vec::new();
        for (index, field) in columns.fields().iter().enumerate() {
            let members = records
                .iter()
                .map(|record| record.member(field.name(), index));
            let array = column(
                members.collect(),
                field,
                &table.spellings[field.name()],
                &mut breakage,
            );
            arrays.push(array.map_err(|bad| Error::at(spans[bad.index].1, bad.reason))?);
        }
        breakage.finish(columns, arrays, records.len(), |row, reason| {
            self.broken_record(spans[row], reason)
        })
    }
}

/// A value that is set aside is null in it.
fn column(
    mut values: Vec<&Json<'_>>,
    field: &Field,
    spelling: &Spelling,
    breakage: &mut Breakage,
) -> Result<ArrayRef, BadCell> {
    match build_column(&values, field, spelling) {
        Err(_) if breakage.sets_aside => {}
        built => return built,
    }
    // Building stops at the first bad value, so each is tried alone to find them all.
    for (row, value) in values.iter_mut().enumerate() {
        if let Err(bad) = build_column(&[*value], field, spelling) {
            breakage.add_row(row, bad.reason);
            *value = &Json::Null;
        }
    }
    build_column(&values, field, spelling)
}

fn build_column(
    values: &[&Json<'_>],
    field: &Field,
    spelling: &Spelling,
) -> Result<ArrayRef, BadCell> {
    arrays::build(values, field.data_type(), spelling).map_err(|bad| BadCell {
        reason: format!("column `{}`: {}", field.name(), bad.reason),
        ..bad
    })
}
