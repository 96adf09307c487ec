//! JSON Lines, arrays of records, single documents, and GeoJSON's features.

mod arrays;
mod encoders;
mod scanner;
mod tree;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, FieldRef, SchemaRef};

pub(crate) use self::encoders::ExactValues;
use self::scanner::Scanner;
pub(crate) use self::tree::Json;
use crate::survey::{Mixture, Shape};
use crate::text::{GUESSED_ENCODING, Text};
use crate::{
    CHUNK_BYTES, Chunk, Chunks, Error, Options, Survey, Table, chunks_from, fractions, geo,
};

/// Records of a chunk whose values can cause a warning.
const NOTICED_RECORDS: usize = 200;

pub(crate) fn chunks(text: Text, features: bool, options: &Arc<Options>) -> Chunks {
    let (mut scanner, options) = (Scanner::new(text, features), Arc::clone(options));
    chunks_from(move || {
        let mut part = Part {
            bytes: Vec::new(),
            records: Vec::new(),
            features,
            options: Arc::clone(&options),
            guessed: false,
        };
        while part.bytes.len() < CHUNK_BYTES {
            let start = part.bytes.len();
            let Some(line) = scanner.record(&mut part.bytes)? else {
                break;
            };
            part.records.push((start..part.bytes.len(), line));
        }
        part.guessed = scanner.text.guessed();
        Ok(Some(part).filter(|part| !part.records.is_empty()))
    })
}

struct Part {
    bytes: Vec<u8>,
    /// Each record's bytes, and the line that it starts on.
    records: Vec<(Range<usize>, u64)>,
    features: bool,
    options: Arc<Options>,
    guessed: bool,
}

impl Part {
    fn parse(&self, (range, line): &(Range<usize>, u64)) -> Result<Json<'_>, Error> {
        let text = std::str::from_utf8(&self.bytes[range.clone()])
            .map_err(|error| Error::at(*line, error))?;
        let record =
            Json::parse(text).map_err(|(lines, message)| Error::at(line + lines, message))?;
        match record {
            Json::Object(..) if self.features => {
                geo::flatten_feature(record).map_err(|message| Error::at(*line, message))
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

fn observe(shape: &mut Shape, value: &Json<'_>) {
    match (&mut *shape, value) {
        (_, Json::Null) | (Shape::Typed(DataType::Utf8), _) => {}
        (Shape::Unknown, Json::List(..)) => *shape = Shape::List(Box::default()),
        (Shape::Unknown, Json::Object(..)) => *shape = Shape::Object(Default::default()),
        (Shape::List(_), Json::List(..)) | (Shape::Object(_), Json::Object(..)) => {}
        (_, Json::Boolean(_)) => shape.merge(Shape::Typed(DataType::Boolean)),
        (_, Json::Number(text)) => {
            let exact = if text.contains(['.', 'e', 'E']) {
                airlock_values::fits_double(text)
            } else {
                text.parse().is_ok_and(|n: i64| n.unsigned_abs() <= 1 << 53)
            };
            shape.merge(Shape::Numbers {
                long: text.parse::<i64>().is_ok(),
                double: exact,
            });
        }
        _ => *shape = Shape::Typed(DataType::Utf8),
    }
    match (shape, value) {
        (Shape::List(item), Json::List(items, _)) => {
            items.iter().for_each(|value| observe(item, value))
        }
        (Shape::Object(fields), Json::Object(members, _)) => {
            for (name, value) in members {
                let index = fields
                    .get_index_of(name.as_ref())
                    .unwrap_or_else(|| fields.insert_full(name.to_string(), Shape::Unknown).0);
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
        for (number, record) in self.records.iter().enumerate() {
            let Json::Object(members, _) = self.parse(record)? else {
                continue;
            };
            for (name, value) in members {
                let index = survey
                    .columns
                    .get_index_of(name.as_ref())
                    .unwrap_or_else(|| {
                        survey
                            .columns
                            .insert_full(name.to_string(), Shape::Unknown)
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
        let records = self
            .records
            .iter()
            .map(|record| self.parse(record))
            .collect::<Result<Vec<_>, _>>()?;
        let array = |(index, field): (usize, &FieldRef)| {
            let values: Vec<&Json<'_>> = records
                .iter()
                .map(|record| record.member(field.name(), index))
                .collect();
            arrays::build(&values, field.data_type(), &table.spellings[field.name()]).map_err(
                |bad| {
                    Error::at(
                        self.records[bad.index].1,
                        format!("column `{}`: {}", field.name(), bad.reason),
                    )
                },
            )
        };
        let arrays = columns
            .fields()
            .iter()
            .enumerate()
            .map(array)
            .collect::<Result<_, _>>()?;
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(columns),
            arrays,
            &RecordBatchOptions::new().with_row_count(Some(records.len())),
        )?)
    }
}
