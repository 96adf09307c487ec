//! Arrow IPC files and streams as splits: one for each file.

use std::io::{BufRead, BufReader};

use airlock_contract::Enforcer;
use airlock_dataflow::{Context, Failure, Result, Rows, Split, blocking_iter};
use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::ipc::reader::{FileReader, StreamReader};
use futures::{StreamExt, TryStreamExt, stream};

use super::parquet_scan::BATCH_ROWS;
use crate::FoundFile;

/// It may block.
pub(super) fn reader(file: &FoundFile) -> Result<Box<dyn RecordBatchReader + Send>> {
    let mut bytes = BufReader::new(file.bytes()?);
    match bytes.fill_buf()? {
        [0xff, 0xff, 0xff, 0xff, ..] => return Ok(Box::new(StreamReader::try_new(bytes, None)?)),
        [b'A', b'R', b'R', b'O', b'W', b'1', ..] => {}
        _ => return Err(Failure::new("it is not an Arrow file or stream")),
    }
    Ok(Box::new(FileReader::try_new_buffered(
        file.local_file()?,
        None,
    )?))
}

/// The batches of `file`, with the columns of `enforcer`.
pub(super) fn split(file: FoundFile, enforcer: Enforcer) -> Split {
    Split::new(move || {
        let opened = file.clone();
        let stored = blocking_iter(move || Ok(reader(&opened)?.map(|batch| Ok(batch?))));
        let batches = stored.map_ok(|batch| stream::iter(slices(batch)).map(Ok));
        let rows = Rows::new(enforcer.schema(), batches.try_flatten());
        let location = file.location.clone();
        rows.enforce(enforcer.clone(), Failure::new)
            .map(move |batch| batch.at(&location))
    })
}

fn slices(batch: RecordBatch) -> impl Iterator<Item = RecordBatch> {
    let rows = batch.num_rows();
    let starts = (0..rows).step_by(BATCH_ROWS);
    starts.map(move |start| batch.slice(start, BATCH_ROWS.min(rows - start)))
}
