//! Rows as delimited text. Arrow's own writer cannot tell an empty text from a null.

use std::sync::{Arc, Once};

use airlock_contract::canonical;
use airlock_dataflow::Result;
use airlock_formats::Options;
use airlock_hocon::{Keys, Value};
use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Schema};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use base64::prelude::{BASE64_STANDARD, Engine};

/// A spreadsheet computes a cell that starts with one of these.
const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

/// How cells are written.
#[derive(Clone, Debug)]
pub(super) struct CsvWriter {
    has_header: bool,
    delimiter: u8,
    null_value: String,
    escapes_formulas: bool,
    /// Shared by its copies, so that a sink warns once.
    empty_row_warning: Arc<Once>,
}

/// One column of a batch, ready to be written.
struct Column<'a> {
    formatter: ArrayFormatter<'a>,
    nulls: Option<NullBuffer>,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Text,
    Float,
    Other,
}

/// Binary as Base64, and any other column as it is.
fn printable(column: &ArrayRef) -> Result<ArrayRef> {
    if canonical(column.data_type()) != DataType::Binary {
        return Ok(Arc::clone(column));
    }
    let bytes = arrow::compute::cast(column, &DataType::Binary)?;
    let values = bytes.as_binary::<i32>().iter();
    let texts: StringArray = values
        .map(|value| value.map(|value| BASE64_STANDARD.encode(value)))
        .collect();
    Ok(Arc::new(texts))
}

impl CsvWriter {
    /// The defaults for a file called `name`.
    pub(super) fn new(name: &str) -> Self {
        let delimiter = match name.rsplit_once('.') {
            Some((_, "tsv" | "tab")) => b'\t',
            Some((_, "psv")) => b'|',
            _ => b',',
        };
        Self {
            has_header: true,
            delimiter,
            null_value: String::new(),
            escapes_formulas: false,
            empty_row_warning: Arc::new(Once::new()),
        }
    }

    pub(super) fn read(&mut self, keys: &mut Keys<'_>) {
        self.has_header = keys.flag("header", true);
        self.delimiter = keys
            .optional("delimiter", Options::read_character)
            .or(keys.optional("sep", Options::read_character))
            .unwrap_or(self.delimiter);
        self.null_value = keys
            .optional("nullValue", Value::string)
            .unwrap_or_default();
        self.escapes_formulas = keys.flag("escapeFormulas", false);
    }

    /// The lines of `batch`, after the header if it `is_first`.
    pub(super) fn text(&self, batch: &RecordBatch, is_first: bool) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        if is_first && self.has_header {
            self.write_header(batch.schema_ref(), &mut out);
        }
        let arrays: Vec<ArrayRef> = batch
            .columns()
            .iter()
            .map(printable)
            .collect::<Result<_>>()?;
        let options = FormatOptions::default();
        let mut columns = Vec::new();
        for (array, field) in arrays.iter().zip(batch.schema_ref().fields()) {
            columns.push(Column {
                formatter: ArrayFormatter::try_new(array, &options)?,
                nulls: array.logical_nulls(),
                kind: match canonical(field.data_type()) {
                    DataType::Utf8 => Kind::Text,
                    DataType::Float32 | DataType::Float64 => Kind::Float,
                    _ => Kind::Other,
                },
            });
        }
        let mut cell = String::new();
        for row in 0..batch.num_rows() {
            let start = out.len();
            for (index, column) in columns.iter().enumerate() {
                if index > 0 {
                    out.push(self.delimiter);
                }
                if column
                    .nulls
                    .as_ref()
                    .is_some_and(|nulls| nulls.is_null(row))
                {
                    self.write_cell(&self.null_value, false, &mut out);
                    continue;
                }
                cell.clear();
                column.formatter.value(row).write(&mut cell)?;
                self.write_value(&mut cell, column.kind, &mut out);
            }
            // Readers pass over an empty line.
            if out.len() == start {
                out.extend(b"\"\"");
            } else if out.len() - start == columns.len() - 1 {
                self.empty_row_warning.call_once(|| tracing::warn!(
                    "a row of only nulls looks like a spreadsheet's empty row in CSV; to read it back, set the option `keepEmptyRows: true`"
                ));
            }
            out.push(b'\n');
        }
        Ok(out)
    }

    fn write_header(&self, schema: &Schema, out: &mut Vec<u8>) {
        for (index, field) in schema.fields().iter().enumerate() {
            if index > 0 {
                out.push(self.delimiter);
            }
            self.write_value(&mut field.name().clone(), Kind::Text, out);
        }
        out.push(b'\n');
    }

    fn write_value(&self, cell: &mut String, kind: Kind, out: &mut Vec<u8>) {
        if kind == Kind::Text && self.escapes_formulas && cell.starts_with(FORMULA_STARTS) {
            cell.insert(0, '\'');
        }
        // With no point, 1e16 could be a product's code.
        if kind == Kind::Float
            && let Some(exponent) = cell.find('e').filter(|_| !cell.contains('.'))
        {
            cell.insert_str(exponent, ".0");
        }
        let is_like_null = cell.trim().is_empty() || *cell == self.null_value;
        self.write_cell(cell, is_like_null, out);
    }

    fn write_cell(&self, cell: &str, must_quote: bool, out: &mut Vec<u8>) {
        let is_special = |byte: u8| byte == self.delimiter || matches!(byte, b'"' | b'\n' | b'\r');
        if !must_quote && !cell.bytes().any(is_special) {
            return out.extend_from_slice(cell.as_bytes());
        }
        out.push(b'"');
        out.extend_from_slice(cell.replace('"', "\"\"").as_bytes());
        out.push(b'"');
    }
}
