//! `std:read_fixed_width`: reads text files whose columns have fixed widths.

mod lines;

use airlock_guest::arrow_schema::DataType;
use airlock_guest::prelude::*;
use airlock_text::{Decoder, Encoding, quoted};
use airlock_values::{DatePattern, DecimalMark, Spelling, parse_column, parse_type};

use crate::lines::Lines;

const BATCH_ROWS: usize = 8_192;
const BATCH_BYTES: usize = 1 << 20;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ReadFixedWidth {
    /// A file, a folder or a glob.
    #[serde(rename = "path")]
    _path: String,
    /// The columns, from the left.
    columns: Vec<Column>,
    /// The text's encoding, if it is not UTF-8 and has no byte-order mark.
    encoding: Option<String>,
    /// Lines to pass over at the top of each file.
    #[serde(default)]
    skip_rows: usize,
    /// The decimal mark.
    decimal: Option<Mark>,
    #[serde(skip)]
    readings: Vec<(DataType, Spelling)>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Column {
    name: String,
    /// A contract type that is not nested; `string` by default.
    #[serde(rename = "type")]
    data_type: Option<String>,
    /// In characters.
    width: std::num::NonZeroUsize,
    /// The Java pattern of a date or timestamp.
    format: Option<String>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema, PartialEq)]
enum Mark {
    #[serde(rename = ".")]
    Point,
    #[serde(rename = ",")]
    Comma,
}

impl Column {
    fn type_text(&self) -> &str {
        self.data_type.as_deref().unwrap_or("string")
    }

    fn reading(&self, spelling: &Spelling) -> Result<(DataType, Spelling), String> {
        let data_type = parse_type(self.type_text())?;
        if data_type.is_nested() {
            return Err("a fixed-width cell cannot hold a nested type".into());
        }
        let pattern = self.format.as_deref().map(DatePattern::new).transpose()?;
        if let Some(pattern) = &pattern {
            if !matches!(data_type, DataType::Date32 | DataType::Timestamp(..)) {
                return Err("`format` belongs to a date or a timestamp".into());
            }
            pattern.check_readable(true)?;
        }
        Ok((
            data_type,
            Spelling {
                date: pattern.clone(),
                timestamp: pattern,
                ..spelling.clone()
            },
        ))
    }
}

impl ReadFixedWidth {
    fn encoding(&self) -> Result<Option<&'static Encoding>> {
        let named = |name| {
            airlock_text::encoding_named(name)
                .ok_or_else(|| Error::new(format!("unknown encoding {}", quoted(name))))
        };
        self.encoding.as_deref().map(named).transpose()
    }

    fn readings(&self, timezone: &str) -> Result<Vec<(DataType, Spelling)>> {
        let decimal = self.decimal.map(|mark| {
            if mark == Mark::Point {
                DecimalMark::Point
            } else {
                DecimalMark::Comma
            }
        });
        let spelling = Spelling {
            decimal,
            zone: timezone.parse().map_err(Error::new)?,
            ..Spelling::default()
        };
        let reading = |column: &Column| {
            column
                .reading(&spelling)
                .map_err(|why| Error::new(format!("column `{}`: {why}", column.name)))
        };
        self.columns.iter().map(reading).collect()
    }

    /// The trimmed cells of a line. A short line's last cells are blank, as editors strip trailing
    /// spaces.
    fn cells<'a>(&self, number: usize, mut rest: &'a str) -> Result<Vec<&'a str>> {
        let fault = |what: String| Err(Error::new(format!("line {number} {what}")));
        if rest.trim_end().contains('\t') {
            return fault("has a tab, whose width is not known; expand tabs to spaces".into());
        }
        let mut cells = Vec::with_capacity(self.columns.len());
        for column in &self.columns {
            let (cell, after) = rest.split_at(
                rest.char_indices()
                    .nth(column.width.get())
                    .map_or(rest.len(), |(at, _)| at),
            );
            cells.push(cell.trim());
            rest = after;
        }
        if !rest.trim().is_empty() {
            return fault(format!(
                "goes on past the last column, with {}; check the widths",
                quoted(rest.trim())
            ));
        }
        Ok(cells)
    }

    fn is_header(&self, line: &str) -> bool {
        let names = |cells: Vec<&str>| {
            cells
                .iter()
                .zip(&self.columns)
                .all(|(cell, column)| cell.eq_ignore_ascii_case(&column.name))
        };
        self.cells(0, line).is_ok_and(names)
    }
}

impl Source for ReadFixedWidth {
    type Reader = Lines<Decoder<File>>;

    fn describe(manifest: Manifest) -> Manifest {
        manifest.example(json!({
            "name": "cuts by characters, and blank is null",
            "config": {"path": "in.txt", "columns": [{"name": "who", "width": 4}, {"name": "id", "type": "long", "width": 2}]},
            "file": "Zoë  1\n    22\n",
            "expect": [{"who": "Zoë", "id": 1}, {"who": null, "id": 22}],
        }))
    }

    fn plan(&self, _: File) -> Result<Plan> {
        self.encoding()?;
        self.readings("UTC")?;
        Ok(self.columns.iter().fold(Plan::table(), |plan, column| {
            plan.makes(&column.name, column.type_text())
        }))
    }

    fn open(&mut self, context: &Context) -> Result<()> {
        self.readings = self.readings(&context.timezone)?;
        Ok(())
    }

    fn begin(&mut self, file: File) -> Result<Self::Reader> {
        Ok(Lines::new(Decoder::new(file, self.encoding()?)))
    }

    fn read(&mut self, lines: &mut Self::Reader, out: &mut Output) -> Result<bool> {
        let was_guessed = lines.input().guessed();
        let mut batch = Vec::new();
        let mut bytes = 0;
        while batch.len() < BATCH_ROWS && bytes < BATCH_BYTES {
            let Some((number, line)) = lines.next()? else {
                break;
            };
            bytes += line.len();
            if number > self.skip_rows
                && !line.trim().is_empty()
                && !(batch.is_empty() && self.is_header(&line))
            {
                batch.push((number, line));
            }
        }
        if lines.input().guessed() && !was_guessed {
            log(
                Level::Warn,
                "the file is not UTF-8, and is read as Windows-1252; set `encoding` if that is wrong",
            );
        }
        let rows = batch
            .iter()
            .map(|(number, line)| self.cells(*number, line))
            .collect::<Result<Vec<_>>>()?;
        let column = |(index, (data_type, spelling)): (usize, &(DataType, Spelling))| {
            let cells = rows
                .iter()
                .map(|row| Some(row[index]).filter(|cell| !cell.is_empty()));
            parse_column(cells, data_type, spelling, &mut Err).map_err(|bad| {
                let reason = bad.reason.replace(
                    "the option `dateFormat` (or `timestampFormat`)",
                    "the column's `format`",
                );
                Error::new(format!(
                    "line {}, column `{}`: {reason}",
                    batch[bad.index].0, self.columns[index].name
                ))
            })
        };
        out.emit(
            self.readings
                .iter()
                .enumerate()
                .map(column)
                .collect::<Result<_>>()?,
        )?;
        Ok(!lines.ended())
    }
}

export_source!(ReadFixedWidth);

#[cfg(test)]
mod tests {
    use super::*;

    fn read(content: &[u8]) -> Result<RecordBatch> {
        let columns =
            json!([{"name": "who", "width": 4}, {"name": "id", "type": "long", "width": 2}]);
        Ok(
            testing::read::<ReadFixedWidth>(json!({"path": "", "columns": columns}), content)?
                .batches
                .remove(0),
        )
    }

    #[test]
    fn files_as_people_save_them_give_the_same_rows() {
        let clean = read("Zoë  1\nBo\n".as_bytes()).unwrap();
        assert_eq!(
            clean.column(1).as_primitive::<Int64Type>(),
            &Int64Array::from(vec![Some(1), None])
        );
        let forms: [&[u8]; 4] = [
            "\u{feff}Zoë  1\r\n\r\nBo  \r\n\u{1a}".as_bytes(),
            b"Zo\xeb  1\rBo",
            "WHO id\nZoë  1\nBo".as_bytes(),
            "Zoë  1 \nBo".as_bytes(),
        ];
        for form in forms {
            assert_eq!(read(form).unwrap(), clean, "{form:?}");
        }
    }

    #[test]
    fn faults_give_line_column_and_value() {
        assert_eq!(
            read(b"a    1\n\nb   1x").unwrap_err().message,
            "line 3, column `id`: \"1x\" is not a valid long"
        );
        assert!(
            read(b"a    123")
                .unwrap_err()
                .message
                .starts_with("line 1 goes on past the last column, with \"23\"")
        );
    }
}
