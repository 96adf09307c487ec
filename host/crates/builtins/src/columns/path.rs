//! Dotted paths into structs and maps. Backticks keep a dot within a name.

use std::sync::Arc;

use airlock_dataflow::{Failure, Result};
use airlock_hocon::{Fault, Value};
use airlock_pipeline::Located;
use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Fields, Schema};

use super::listed;

pub(super) fn parts(text: &str) -> Vec<String> {
    let mut parts = Vec::new();
    let mut part = String::new();
    let mut quoted = false;
    let mut rest = text.chars().peekable();
    while let Some(c) = rest.next() {
        match c {
            '`' if quoted && rest.next_if_eq(&'`').is_some() => part.push('`'),
            '`' => quoted = !quoted,
            '.' if !quoted => parts.push(std::mem::take(&mut part)),
            _ => part.push(c),
        }
    }
    parts.into_iter().chain([part]).collect()
}

/// Every text in later `steps` and `columns` that may be a path. One too many costs little.
pub(super) fn mentioned(steps: &[&Value], columns: &[&Value]) -> Vec<String> {
    let steps = steps.iter().copied().chain(
        columns
            .iter()
            .flat_map(|column| listed(column, "transformations")),
    );
    let keys = [
        "column",
        "from_column",
        "from_columns",
        "date_column",
        "time_column",
        "latitude_col",
        "longitude_col",
    ];
    let in_steps = steps.flat_map(|step| keys.into_iter().filter_map(|key| step.get(key)));
    let sources = columns
        .iter()
        .filter_map(|column| column.get("source_column").or(column.get("name")));
    in_steps
        .chain(sources)
        .flat_map(|value| value.strings().unwrap_or_default())
        .chain(["latitude".into(), "longitude".into()])
        .collect()
}

#[derive(Clone, Debug)]
pub(super) struct Path {
    pub(super) column: String,
    pub(super) below: Vec<String>,
    pub(super) data_type: DataType,
}

/// The field whose name is the longest start of `parts`, joined by dots; and the parts that are
/// left.
fn longest<'a, 'b>(
    fields: &'a Fields,
    parts: &'b [String],
) -> Option<(&'a arrow::datatypes::Field, &'b [String])> {
    (1..=parts.len()).rev().find_map(|count| {
        Some((
            fields.find(&parts[..count].join("."))?.1.as_ref(),
            &parts[count..],
        ))
    })
}

impl Path {
    pub(super) fn resolve(text: &Located<String>, schema: &Schema) -> Result<Self, Fault> {
        let parts = parts(&text.value);
        let (field, mut rest) = longest(schema.fields(), &parts)
            .ok_or_else(|| missing(text, &parts[0], schema.fields()))?;
        let mut path = Self {
            column: field.name().clone(),
            below: Vec::new(),
            data_type: field.data_type().clone(),
        };
        while let Some(next) = rest.first() {
            let (name, data_type, left) = match &path.data_type {
                DataType::Struct(fields) => longest(fields, rest)
                    .map(|(field, left)| (field.name().clone(), field.data_type().clone(), left))
                    .ok_or_else(|| missing(text, next, fields))?,
                DataType::Map(entry, _) if let DataType::Struct(pair) = entry.data_type() => {
                    (next.clone(), pair[1].data_type().clone(), &rest[1..])
                }
                other => {
                    let fault = text.fault(format!(
                        "`{next}` cannot be looked up in {}",
                        airlock_contract::type_name(other)
                    ));
                    return Err(if other.is_nested() {
                        fault.help("explode the array first")
                    } else {
                        fault
                    });
                }
            };
            path.below.push(name);
            path.data_type = data_type;
            rest = left;
        }
        Ok(path)
    }

    /// Its name as a column of its own.
    pub(super) fn name(&self) -> String {
        [std::slice::from_ref(&self.column), &self.below]
            .concat()
            .join(".")
    }

    pub(super) fn read(&self, frame: &RecordBatch) -> Result<ArrayRef> {
        let column = frame
            .column_by_name(&self.column)
            .ok_or_else(|| Failure::new(format!("the column `{}` has gone", self.column)))?;
        self.below
            .iter()
            .try_fold(Arc::clone(column), |array, name| member(&array, name))
    }
}

/// A struct's field or a map's entry; null where the struct or the map is.
pub(super) fn member(array: &ArrayRef, name: &str) -> Result<ArrayRef> {
    if let Some(field) = array
        .as_struct_opt()
        .and_then(|structure| structure.column_by_name(name))
    {
        let rows = UInt32Array::new((0..array.len() as u32).collect(), array.nulls().cloned());
        return Ok(if array.null_count() == 0 {
            Arc::clone(field)
        } else {
            take(field, &rows, None)?
        });
    }
    let map = array
        .as_map_opt()
        .ok_or_else(|| Failure::new(format!("there is no field `{name}`")))?;
    let keys = super::as_text(map.keys())?;
    let keys = keys.as_string::<i32>();
    let found = (0..map.len()).map(|row| {
        let mut entries = map.offsets()[row] as u32..map.offsets()[row + 1] as u32;
        entries.find(|entry| map.is_valid(row) && keys.value(*entry as usize) == name)
    });
    Ok(take(map.values(), &found.collect::<UInt32Array>(), None)?)
}

/// For a `path` whose `part` is not among `fields`.
fn missing(path: &Located<String>, part: &str, fields: &Fields) -> Fault {
    let names = fields.iter().map(|field| field.name().as_str());
    let fault = path.fault(format!("there is no column `{}`", path.value));
    fault.help(airlock_text::did_you_mean(part, names))
}
