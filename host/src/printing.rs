//! Standard output, which is for data.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;

use airlock_connectors::files::{WriteOptions, encode};
use airlock_engine::Rows;
use airlock_formats::Format;
use airlock_text::printable;
use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::error::ArrowError;
use arrow::ipc::writer::StreamWriter;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use arrow::util::pretty::pretty_format_batches;
use futures::TryStreamExt;

use crate::Exit;
use crate::arguments::RowFormat;

/// Rows of one printed table. A longer result prints as several, so that it streams.
const PAGE_ROWS: usize = 1_000;

/// It ends the process quietly once the reader has gone, as `head` makes it do, and gives a
/// terminal no escapes.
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

pub(crate) async fn rows(rows: Rows, format: RowFormat) -> Result<(), Exit> {
    match format {
        RowFormat::Table => rows_as_tables(rows).await,
        RowFormat::Csv => rows_as_text(rows, Format::Csv).await,
        RowFormat::Json => rows_as_text(rows, Format::Json).await,
        RowFormat::Arrow => rows_as_arrow(rows).await,
    }
}

async fn rows_as_text(rows: Rows, format: Format) -> Result<(), Exit> {
    let options = WriteOptions::new(format, "");
    options.check(rows.schema())?;
    encode(rows, &options, Output).await.map_err(Exit::failed)?;
    Ok(())
}

/// After a failure the stream has no end marker. Arrow's readers do not miss that, so only the exit
/// status tells.
async fn rows_as_arrow(mut rows: Rows) -> Result<(), Exit> {
    if io::stdout().is_terminal() {
        let message = "`--format arrow` is binary; send it to a file or a pipe";
        return Err(Exit::Refused(message.into()));
    }
    let mut writer = StreamWriter::try_new_buffered(Output, rows.schema()).map_err(Exit::failed)?;
    while let Some(batch) = rows.try_next().await.map_err(Exit::failed)? {
        writer.write(&batch).map_err(Exit::failed)?;
    }
    writer.finish().map_err(Exit::failed)?;
    writer.flush().map_err(Exit::failed)
}

async fn rows_as_tables(mut rows: Rows) -> Result<(), Exit> {
    // With no rows at all, this still prints the header.
    let mut page = vec![RecordBatch::new_empty(rows.schema().clone())];
    let mut page_rows = 0;
    while let Some(batch) = rows.try_next().await.map_err(Exit::failed)? {
        page_rows += batch.num_rows();
        if batch.num_rows() > 0 {
            page.push(batch);
        }
        if page_rows >= PAGE_ROWS {
            table(&page)?;
            page.clear();
            page_rows = 0;
        }
    }
    if page.is_empty() {
        return Ok(());
    }
    table(&page)
}

fn table(batches: &[RecordBatch]) -> Result<(), Exit> {
    let shown: Result<Vec<_>, _> = batches.iter().map(printable_batch).collect();
    let table = pretty_format_batches(&shown.map_err(Exit::failed)?).map_err(Exit::failed)?;
    text(&format!("{table}\n"))
}

/// The names and values of `batch` as texts of one line, with no control sequences.
fn printable_batch(batch: &RecordBatch) -> Result<RecordBatch, ArrowError> {
    let options = FormatOptions::new().with_null("null");
    let mut columns = Vec::new();
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let formatter = ArrayFormatter::try_new(column, &options)?;
        let cells = (0..column.len()).map(|row| one_line(&formatter.value(row).to_string()));
        let cells: ArrayRef = Arc::new(StringArray::from_iter_values(cells));
        columns.push((printable(field.name()), cells));
    }
    RecordBatch::try_from_iter(columns)
}

fn one_line(cell: &str) -> String {
    printable(cell).replace('\n', "\\n").replace('\t', "\\t")
}
