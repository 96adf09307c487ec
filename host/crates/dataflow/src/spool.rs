use std::fs::File;
use std::io::{BufReader, BufWriter};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use datafusion::common::stats::{Precision, Statistics};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::{Stream, StreamExt, TryStreamExt};
use tempfile::{NamedTempFile, TempPath};

use crate::{
    BatchSource, Context, Pushdown, Result, Rows, Workspace, ahead, blocking, blocking_iter,
};

/// Bytes that a spool keeps in memory at most.
const IN_MEMORY: usize = 16 << 20;

/// Rows that can be read any number of times: the first in memory, the rest in a temporary file.
/// Clones share them.
#[derive(Clone)]
pub struct Spool {
    schema: SchemaRef,
    held: Arc<(Vec<RecordBatch>, MemoryReservation)>,
    file: Option<Arc<TempPath>>,
    rows: u64,
    bytes: u64,
}

/// Fills a [`Spool`].
pub struct SpoolWriter {
    schema: SchemaRef,
    workspace: Workspace,
    held: Vec<RecordBatch>,
    reservation: MemoryReservation,
    file: Option<(StreamWriter<BufWriter<File>>, TempPath)>,
    rows: u64,
    bytes: u64,
}

impl SpoolWriter {
    /// An empty one.
    pub fn new(schema: &SchemaRef, workspace: &Workspace) -> Self {
        let reservation = MemoryConsumer::new("spool").register(workspace.pool());
        Self {
            schema: Arc::clone(schema),
            workspace: workspace.clone(),
            held: Vec::new(),
            reservation,
            file: None,
            rows: 0,
            bytes: 0,
        }
    }

    /// Adds a batch.
    pub async fn push(&mut self, batch: RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let bytes = datafusion::common::utils::memory::get_record_batch_memory_size(&batch);
        self.rows += batch.num_rows() as u64;
        self.bytes += bytes as u64;
        let fits = self.reservation.size() + bytes <= IN_MEMORY.min(self.workspace.memory() / 32);
        if self.file.is_none() && fits && self.reservation.try_grow(bytes).is_ok() {
            self.held.push(batch);
            return Ok(());
        }
        let file = self.file.take();
        let schema = Arc::clone(&self.schema);
        let folder = self.workspace.spill_folder().to_owned();
        let written = blocking(move || {
            let (mut writer, path) = match file {
                Some(open) => open,
                None => {
                    let (file, path) = NamedTempFile::new_in(folder)?.into_parts();
                    (StreamWriter::try_new_buffered(file, &schema)?, path)
                }
            };
            writer.write(&batch)?;
            Ok((writer, path))
        });
        self.file = Some(written.await.at(self.place())?);
        Ok(())
    }

    fn place(&self) -> String {
        format!(
            "cannot spill to {}",
            self.workspace.spill_folder().display()
        )
    }

    /// Ends it.
    pub fn finish(mut self) -> Result<Spool> {
        let file = self.file.take().map(|(mut writer, path)| {
            writer
                .finish()
                .and_then(|()| writer.flush())
                .map(|()| Arc::new(path))
        });
        let file = file.transpose().at(self.place())?;
        Ok(Spool {
            schema: self.schema,
            held: Arc::new((self.held, self.reservation)),
            file,
            rows: self.rows,
            bytes: self.bytes,
        })
    }
}

impl Spool {
    /// Keeps all of `rows`.
    pub async fn of(mut rows: Rows, workspace: &Workspace) -> Result<Self> {
        let mut writer = SpoolWriter::new(rows.schema(), workspace);
        while let Some(batch) = rows.try_next().await? {
            writer.push(batch).await?;
        }
        writer.finish()
    }

    /// How many rows it has.
    pub fn count(&self) -> u64 {
        self.rows
    }

    /// Its rows, from the first.
    pub fn rows(&self) -> Rows {
        let held = futures::stream::iter(self.held.0.clone()).map(Ok);
        let spilled = futures::stream::iter(self.file.clone()).flat_map(read_file);
        Rows::new(&self.schema, held.chain(spilled))
    }
}

fn read_file(path: Arc<TempPath>) -> impl Stream<Item = Result<RecordBatch>> {
    let batches = blocking_iter(move || {
        let reader = StreamReader::try_new(BufReader::new(File::open(&*path)?), None)?;
        Ok(reader.map(|batch| Ok(batch?)))
    });
    ahead(batches, 2)
}

impl BatchSource for Spool {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(&self, _: &Pushdown) -> Rows {
        self.rows()
    }

    fn size(&self) -> Option<u64> {
        Some(self.bytes)
    }

    fn statistics(&self) -> Statistics {
        Statistics::new_unknown(&self.schema).with_num_rows(Precision::Exact(self.rows as usize))
    }
}
