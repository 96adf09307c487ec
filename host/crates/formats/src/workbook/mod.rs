//! A sheet of a workbook, read with the CSV reader's rules for titles, headers and types.

mod cell;
mod part;
mod sheets;

use std::fs::File;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

use airlock_text::quoted;

use self::cell::Cell;
use self::part::{Part, Row, Sheet};
use self::sheets::Workbook;
use crate::csv::Header;
use crate::{CHUNK_BYTES, Chunks, Error, Options, chunks_from};

/// Rows with values that the header is looked for in.
const SAMPLE: usize = 200;

/// The chunks of one sheet of an Excel or OpenDocument workbook.
pub fn read_workbook(file: File, options: &Arc<Options>) -> Result<Chunks, Error> {
    // The library's reader borrows its workbook, so the two live on a thread of their own. It ends
    // when nobody takes its parts any more.
    let (sender, parts) = sync_channel(1);
    let options = Arc::clone(options);
    let reading = std::thread::Builder::new().spawn(move || read_sheet(file, options, sender))?;
    let mut reading = Some(reading);
    Ok(chunks_from(move || {
        if let Ok(part) = parts.recv() {
            return Ok(Some(part));
        }
        match reading.take().map(std::thread::JoinHandle::join) {
            Some(Err(_)) => Err(Error::new(
                "the workbook is damaged; open it and save it again",
            )),
            Some(Ok(outcome)) => outcome.map(|()| None),
            None => Ok(None),
        }
    }))
}

fn read_sheet(file: File, options: Arc<Options>, sender: SyncSender<Part>) -> Result<(), Error> {
    let mut workbook = Workbook::open(file)?;
    let Some(choice) = workbook.choose(options.sheet.as_deref())? else {
        return Ok(());
    };
    let mut cutter = Cutter {
        name: choice.name.clone(),
        notice: choice.notice,
        options,
        sender,
        sheet: None,
        rows: Vec::new(),
        bytes: 0,
    };
    workbook.visit(&choice.name, &mut |row, column, cell| {
        cutter.add(row, column, cell)
    })?;
    cutter.send().map(drop)
}

/// Gathers cells into rows, and those into parts.
struct Cutter {
    name: String,
    notice: Option<String>,
    options: Arc<Options>,
    sender: SyncSender<Part>,
    /// Known once the first rows have been seen.
    sheet: Option<Arc<Sheet>>,
    rows: Vec<Row>,
    bytes: usize,
}

impl Cutter {
    /// `row` and `column` count from 0. Tells whether more cells are wanted.
    fn add(&mut self, row: u32, column: u32, cell: Cell) -> Result<bool, Error> {
        let number = u64::from(row) + 1;
        if number <= self.options.skip_rows.unwrap_or(0) {
            return Ok(true);
        }
        let last = self.rows.last().map_or(0, |row| row.number);
        if number < last {
            return Err(part::placed(
                &self.name,
                number,
                "the rows are out of order; open the workbook and save it again",
            ));
        }
        if number > last {
            if self.bytes >= CHUNK_BYTES && !self.send()? {
                return Ok(false);
            }
            self.rows.push(Row {
                number,
                cells: Vec::new(),
            });
        }
        if let Some(row) = self.rows.last_mut() {
            self.bytes += row.put(column as usize, cell);
        }
        Ok(true)
    }

    /// Tells whether anybody took the rows.
    fn send(&mut self) -> Result<bool, Error> {
        let sheet = match &self.sheet {
            Some(sheet) => Arc::clone(sheet),
            None => match self.take_header()? {
                Some(header) => Arc::new(Sheet {
                    name: self.name.clone(),
                    notice: self.notice.take(),
                    header,
                    options: Arc::clone(&self.options),
                }),
                None => return Ok(true),
            },
        };
        self.sheet = Some(Arc::clone(&sheet));
        self.bytes = 0;
        Ok(self
            .sender
            .send(Part::new(sheet, std::mem::take(&mut self.rows)))
            .is_ok())
    }

    /// Takes the header and what is above it out of the rows. It is found in the CSV text of the
    /// first ones, which has a line for each, and an empty line for each gap.
    fn take_header(&mut self) -> Result<Option<Header>, Error> {
        let sample = &self.rows[..self.rows.len().min(SAMPLE)];
        let width = sample.iter().map(|row| row.cells.len()).max().unwrap_or(0);
        let mut text = String::new();
        let mut starts = Vec::new();
        let mut previous = 0;
        for row in sample {
            if row.number > previous + 1 {
                text.push('\n');
            }
            previous = row.number;
            starts.push(text.len());
            let cells = Vec::from_iter((0..width).map(|column| as_csv_cell(row.text(column))));
            text += &cells.join(",");
            text.push('\n');
        }

        let rows_before = |offset: usize| starts.partition_point(|start| *start < offset);
        match Header::find(text.as_bytes(), true, Some(b','), &self.options) {
            Ok(Some((header, length))) => {
                self.rows.drain(..rows_before(length));
                Ok(Some(header))
            }
            Ok(None) if sample.len() == self.rows.len() => Ok(None),
            Ok(None) => Err(Error::new(format!(
                "sheet {} has no header in its first rows",
                quoted(&self.name)
            ))),
            Err((offset, message)) => {
                let row = sample.get(rows_before(offset)).map_or(1, |row| row.number);
                Err(part::placed(&self.name, row, message))
            }
        }
    }
}

/// In quotes, and on one line.
fn as_csv_cell(text: &str) -> String {
    let one_line = text.replace(['\r', '\n'], " ");
    format!("\"{}\"", one_line.replace('"', "\"\""))
}
