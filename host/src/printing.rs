//! Standard output, which is for data.

use std::io::{self, IsTerminal, Write};

use airlock_connectors::files::{WriteOptions, encode};
use airlock_engine::Rows;
use airlock_formats::Format;
use airlock_text::printable;
use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use futures::TryStreamExt;

use crate::Exit;
use crate::arguments::RowFormat;

/// Rows of one printed table. A longer result prints as several, so that it streams.
const PAGE: usize = 1_000;

/// It ends the process quietly once the reader has gone, as `head` makes it do, and gives a terminal no escapes.
struct Output;

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut out = io::stdout().lock();
        let written = if out.is_terminal() {
            out.write_all(printable(&String::from_utf8_lossy(bytes)).as_bytes())
        } else {
            out.write_all(bytes)
        };
        match written.and_then(|()| out.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => std::process::exit(0),
            other => other.map(|()| bytes.len()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn text(text: &str) -> Result<(), Exit> {
    Output.write_all(text.as_bytes()).map_err(Exit::failed)
}

/// Columns of the terminal that the output goes to, if it goes to one.
pub(crate) fn window_width() -> Option<usize> {
    let (width, _) = terminal_size::terminal_size_of(io::stdout())?;
    Some(width.0.into())
}

pub(crate) fn json(json: &serde_json::Value) -> Result<(), Exit> {
    text(&format!("{json:#}\n"))
}

pub(crate) async fn rows(mut rows: Rows, format: RowFormat) -> Result<(), Exit> {
    let format = match format {
        RowFormat::Csv => Format::Csv,
        RowFormat::Json => Format::Json,
        RowFormat::Table => {
            let (mut page, mut printed) =
                (vec![RecordBatch::new_empty(rows.schema().clone())], false);
            while let Some(batch) = rows.try_next().await.map_err(Exit::failed)? {
                page.push(batch);
                if page.iter().map(RecordBatch::num_rows).sum::<usize>() >= PAGE {
                    printed = table(&std::mem::take(&mut page)).map(|()| true)?;
                }
            }
            return if printed && page.is_empty() {
                Ok(())
            } else {
                table(&page)
            };
        }
    };
    let options = WriteOptions::new(format, "");
    options.check(rows.schema())?;
    encode(rows, &options, Output)
        .await
        .map(drop)
        .map_err(Exit::failed)
}

fn table(batches: &[RecordBatch]) -> Result<(), Exit> {
    let options = FormatOptions::new().with_null("null");
    let shown = |batch: &RecordBatch| {
        let column = |(field, column): (&arrow::datatypes::FieldRef, &ArrayRef)| {
            let formatter = ArrayFormatter::try_new(column, &options)?;
            let cells = (0..column.len()).map(|row| {
                printable(&formatter.value(row).to_string())
                    .replace('\n', "\\n")
                    .replace('\t', "\\t")
            });
            Ok((
                printable(field.name()).into_owned(),
                std::sync::Arc::new(StringArray::from_iter_values(cells)) as ArrayRef,
            ))
        };
        RecordBatch::try_from_iter(
            batch
                .schema_ref()
                .fields()
                .iter()
                .zip(batch.columns())
                .map(column)
                .collect::<arrow::error::Result<Vec<_>>>()?,
        )
    };
    let batches = batches
        .iter()
        .map(shown)
        .collect::<Result<Vec<_>, _>>()
        .map_err(Exit::failed)?;
    text(&format!(
        "{}\n",
        arrow::util::pretty::pretty_format_batches(&batches).map_err(Exit::failed)?
    ))
}
