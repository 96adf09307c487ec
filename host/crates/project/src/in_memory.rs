//! Rows that a program which embeds the engine gives to a run, and gets from it.

use std::collections::BTreeMap;
use std::sync::Arc;

use airlock_dataflow::{BatchSource, Failure, Pushdown, Result, Rows, bytes_of};
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;

/// Rows that a step gets at a time, so that one large batch is worked on by all threads.
const BATCH_ROWS: usize = 8_192;

/// Arrow batches of one schema, in order. A clone shares their buffers.
#[derive(Clone, Debug, PartialEq)]
pub struct ArrowTable {
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
}

impl ArrowTable {
    /// Fails if a batch has other columns than `schema`.
    pub fn new(schema: SchemaRef, batches: Vec<RecordBatch>) -> Result<Self> {
        for (index, batch) in batches.iter().enumerate() {
            let own = batch.schema_ref();
            if own.fields() != schema.fields() {
                let message = format!("batch {index} has the columns {own}, and not {schema}");
                return Err(Failure::new(message));
            }
        }
        Ok(Self { schema, batches })
    }

    /// Its columns.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// Its rows.
    pub fn batches(&self) -> &[RecordBatch] {
        &self.batches
    }
}

impl From<RecordBatch> for ArrowTable {
    fn from(batch: RecordBatch) -> Self {
        Self {
            schema: batch.schema(),
            batches: vec![batch],
        }
    }
}

impl BatchSource for ArrowTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(&self, _: &Pushdown) -> Rows {
        let mut slices = Vec::new();
        for batch in &self.batches {
            for start in (0..batch.num_rows()).step_by(BATCH_ROWS) {
                let length = BATCH_ROWS.min(batch.num_rows() - start);
                slices.push(batch.slice(start, length));
            }
        }
        Rows::of(&self.schema, slices)
    }

    fn size(&self) -> Option<u64> {
        let bytes: usize = self.batches.iter().map(bytes_of).sum();
        Some(bytes as u64)
    }
}

/// Where a `builtin:write_memory` sink commits its rows. Clones share that place.
#[derive(Clone, Debug, Default)]
pub struct MemoryOutput(Arc<Mutex<Option<ArrowTable>>>);

impl MemoryOutput {
    /// Takes the rows of the sink's last commit. None if it has not committed since they were
    /// taken.
    pub fn take(&self) -> Option<ArrowTable> {
        self.0.lock().take()
    }

    /// What the sink's commit does.
    pub fn replace(&self, table: ArrowTable) {
        *self.0.lock() = Some(table);
    }
}

/// A job's inputs and outputs in memory, by the names of their components.
#[derive(Clone, Debug, Default)]
pub struct InMemory {
    /// For the sources of `builtin:read_memory`.
    pub inputs: BTreeMap<String, ArrowTable>,
    /// For the sinks of `builtin:write_memory`.
    pub outputs: BTreeMap<String, MemoryOutput>,
}
