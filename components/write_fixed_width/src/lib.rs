//! `std:write_fixed_width`: writes a text file whose columns have fixed widths.

use std::io::Write;

use airlock_guest::arrow_schema::DataType;
use airlock_guest::prelude::*;
use base64::prelude::{BASE64_STANDARD, Engine};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct WriteFixedWidth {
    /// The file.
    #[serde(rename = "path")]
    _path: String,
    /// The columns, from the left.
    columns: Vec<Column>,
    #[serde(skip)]
    rows: u64,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Column {
    name: String,
    /// In characters.
    width: std::num::NonZeroU16,
}

/// The text that `std:read_fixed_width` reads back as the same value; none for a date outside the
/// calendar.
fn text(array: &ArrayRef, row: usize) -> Option<String> {
    Some(match array.data_type() {
        DataType::Null => String::new(),
        _ if array.is_null(row) => String::new(),
        DataType::Utf8 => array.as_string::<i32>().value(row).to_owned(),
        DataType::Binary => BASE64_STANDARD.encode(array.as_binary::<i32>().value(row)),
        DataType::Boolean => array.as_boolean().value(row).to_string(),
        DataType::Int32 => array.as_primitive::<Int32Type>().value(row).to_string(),
        DataType::Int64 => array.as_primitive::<Int64Type>().value(row).to_string(),
        DataType::Float32 => format!("{:?}", array.as_primitive::<Float32Type>().value(row)),
        DataType::Float64 => format!("{:?}", array.as_primitive::<Float64Type>().value(row)),
        DataType::Decimal128(..) => array.as_primitive::<Decimal128Type>().value_as_string(row),
        DataType::Date32 => array
            .as_primitive::<Date32Type>()
            .value_as_date(row)?
            .to_string(),
        DataType::Time64(_) => array
            .as_primitive::<Time64MicrosecondType>()
            .value_as_time(row)?
            .to_string(),
        DataType::Timestamp(..) => {
            let moment = array
                .as_primitive::<TimestampMicrosecondType>()
                .value_as_datetime(row)?;
            moment
                .and_utc()
                .to_rfc3339_opts(chrono::SecondsFormat::AutoSi, true)
        }
        _ => return None,
    })
}

impl Sink for WriteFixedWidth {
    fn describe(manifest: Manifest) -> Manifest {
        manifest.example(json!({
            "name": "pads by characters",
            "config": {"path": "out.txt", "columns": [{"name": "who", "width": 4}, {"name": "id", "width": 2}]},
            "input": [{"who": "Zoë", "id": 1}, {"who": null, "id": 22}],
            "expect_file": "Zoë 1 \n    22\n",
        }))
    }

    fn plan(&self, input: &Input) -> Result<Plan> {
        let mut plan = Plan::sink();
        for (index, column) in self.columns.iter().enumerate() {
            if let Some(field) = input
                .field(&column.name)
                .filter(|field| field.data_type.contains('<'))
            {
                return Err(Error::new(format!(
                    "column `{}` is a {}, which no cell can hold",
                    field.name, field.data_type
                )));
            }
            if self.columns[..index]
                .iter()
                .all(|earlier| earlier.name != column.name)
            {
                plan = plan.reads_any(&column.name);
            }
        }
        Ok(plan)
    }

    fn write(&mut self, batch: &RecordBatch, target: &mut Target) -> Result<()> {
        let indexes = self
            .columns
            .iter()
            .map(|column| batch.schema_ref().index_of(&column.name))
            .collect::<Result<Vec<_>, _>>()?;
        for row in 0..batch.num_rows() {
            self.rows += 1;
            for (column, index) in self.columns.iter().zip(&indexes) {
                let fault = |what: String| {
                    Error::new(format!(
                        "column `{}`, row {}: {what}",
                        column.name, self.rows
                    ))
                };
                let cell = text(batch.column(*index), row)
                    .ok_or_else(|| fault("the value cannot be written as text".into()))?;
                let length = cell.chars().count();
                let width = usize::from(column.width.get());
                if length > width {
                    return Err(fault(format!(
                        "{cell:?} is too long: {length} characters, and the width is {width}"
                    )));
                } else if cell.contains(['\n', '\r', '\t']) {
                    return Err(fault(format!(
                        "{cell:?} has a line break or a tab, which would shift the columns"
                    )));
                }
                write!(target, "{cell:width$}")?;
            }
            target.write_all(b"\n")?;
        }
        Ok(())
    }
}

export_sink!(WriteFixedWidth);

#[cfg(test)]
mod tests {
    use super::*;

    fn write(value: &str) -> Result<Vec<u8>> {
        let batch = RecordBatch::try_from_iter([(
            "a",
            Arc::new(StringArray::from(vec![None, Some(value)])) as ArrayRef,
        )])?;
        testing::write::<WriteFixedWidth>(
            json!({"path": "", "columns": [{"name": "a", "width": 3}]}),
            &batch,
        )
    }

    #[test]
    fn cells_are_padded_and_never_cut() {
        assert_eq!(write("é").unwrap(), "   \né  \n".as_bytes());
        assert!(
            write("abcd")
                .unwrap_err()
                .message
                .starts_with("column `a`, row 2: \"abcd\" is too long")
        );
        assert!(write("a\nb").unwrap_err().message.contains("line break"));
    }
}
