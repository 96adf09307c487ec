use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow_schema::{Field, Schema};

use crate::{Error, Result};

/// Where a component puts its rows.
pub struct Output {
    names: Vec<String>,
    /// What was handed over, in a native test.
    pub(crate) made: Made,
    /// The last message, kept for its capacity.
    #[cfg(target_family = "wasm")]
    message: Vec<u8>,
}

impl Output {
    pub(crate) fn new(names: Vec<String>) -> Self {
        Self {
            names,
            made: Made::default(),
            #[cfg(target_family = "wasm")]
            message: Vec::new(),
        }
    }

    /// Hands over the columns of the plan, in its order, for the next rows. They are copied out at
    /// once.
    pub fn emit(&mut self, columns: Vec<ArrayRef>) -> Result<()> {
        self.emit_rows(columns, &[])
    }

    /// In a [`crate::Plan::rows`] plan: `parents` has the index of each row's input row in the
    /// current batch.
    pub fn emit_rows(&mut self, columns: Vec<ArrayRef>, parents: &[u32]) -> Result<()> {
        if columns.len() != self.names.len() {
            return Err(Error::new(format!(
                "{} columns were emitted, but the plan makes {:?}",
                columns.len(),
                self.names
            )));
        }
        let fields = self
            .names
            .iter()
            .zip(&columns)
            .map(|(name, column)| Field::new(name, column.data_type().clone(), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let rows = columns.first().map_or(parents.len(), |column| column.len());
        let batch = RecordBatch::try_new_with_options(
            schema,
            columns,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )?;
        self.send(batch, parents)
    }

    /// Sets a row of the current batch aside; call it before emitting that row.
    ///
    /// In a [`crate::Plan::columns`] plan, still emit a value for it, null say: the host leaves it
    /// out.
    pub fn reject(&mut self, row: usize, reason: impl std::fmt::Display) {
        #[cfg(target_family = "wasm")]
        crate::bindings::api::rows::reject(row as u32, &reason.to_string());
        #[cfg(not(target_family = "wasm"))]
        self.made.rejected.push((row, reason.to_string()));
    }

    /// Says which row of the current batch is being worked on, so that an error or a panic names
    /// it. Otherwise they name the batch's first and last row.
    pub fn at_row(&mut self, row: usize) {
        #[cfg(target_family = "wasm")]
        crate::bindings::progress::blame_row(row as u32);
        #[cfg(not(target_family = "wasm"))]
        let _ = row;
    }

    #[cfg(target_family = "wasm")]
    fn send(&mut self, batch: RecordBatch, parents: &[u32]) -> Result<()> {
        self.message.clear();
        let mut writer =
            arrow_ipc::writer::StreamWriter::try_new(&mut self.message, batch.schema_ref())?;
        writer.write(&batch)?;
        writer.finish()?;
        crate::bindings::api::rows::emit(&self.message, parents);
        Ok(())
    }

    #[cfg(not(target_family = "wasm"))]
    fn send(&mut self, batch: RecordBatch, parents: &[u32]) -> Result<()> {
        self.made.batches.push(batch);
        self.made.parents.push(parents.to_vec());
        Ok(())
    }
}

/// What a component handed over.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Made {
    /// The columns that it made, a batch for each call to `emit`.
    pub batches: Vec<RecordBatch>,
    /// The parents given with each batch.
    pub parents: Vec<Vec<u32>>,
    /// Rejected rows, with the reasons.
    pub rejected: Vec<(usize, String)>,
}
