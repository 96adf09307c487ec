//! Puts columns that are decoded late beside those that are at hand, whose batches end elsewhere.

use std::collections::VecDeque;
use std::sync::Arc;

use airlock_dataflow::{Failure, Result};
use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::compute::interleave;
use arrow::datatypes::{Field, Schema};

use super::carried::{Patch, Run};

pub(super) struct Joiner {
    /// The rows that are yet to be joined.
    at_hand: VecDeque<RecordBatch>,
    /// Each decoded column's name, and the source's for it.
    names: Vec<(String, String)>,
    patch: Option<Patch>,
    rows_done: usize,
}

impl Joiner {
    /// For the rows of `run`, and the decoded columns of these `names`.
    pub(super) fn new(run: &Run, names: Vec<(String, String)>) -> Self {
        Self {
            at_hand: run.batches.iter().cloned().collect(),
            names,
            patch: run.patch.clone(),
            rows_done: 0,
        }
    }

    /// Takes the next `decoded` rows, or none at their end.
    pub(super) fn join(&mut self, decoded: Option<RecordBatch>) -> Result<Vec<RecordBatch>> {
        let miscounted = || Failure::new("the columns of a row group differ in their length");
        let Some(decoded) = decoded else {
            return self
                .at_hand
                .is_empty()
                .then(Vec::new)
                .ok_or_else(miscounted);
        };
        let mut joined = Vec::new();
        let mut start = 0;
        while start < decoded.num_rows() {
            let next = self.at_hand.pop_front().ok_or_else(miscounted)?;
            let count = next.num_rows().min(decoded.num_rows() - start);
            if count < next.num_rows() {
                let rest = next.slice(count, next.num_rows() - count);
                self.at_hand.push_front(rest);
            }
            joined.push(self.beside(next.slice(0, count), &decoded.slice(start, count))?);
            self.rows_done += count;
            start += count;
        }
        Ok(joined)
    }

    fn beside(&self, at_hand: RecordBatch, decoded: &RecordBatch) -> Result<RecordBatch> {
        let (schema, mut columns, count) = at_hand.into_parts();
        let mut fields = schema.fields().to_vec();
        for (name, in_source) in &self.names {
            let column = decoded.column(decoded.schema_ref().index_of(in_source)?);
            fields.push(Arc::new(Field::new(name, column.data_type().clone(), true)));
            columns.push(self.patched(name, column)?);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(count));
        let schema = Arc::new(Schema::new(fields));
        Ok(RecordBatch::try_new_with_options(
            schema, columns, &options,
        )?)
    }

    /// The next `stored` values of the column `name`, with any new ones in their places.
    fn patched(&self, name: &str, stored: &ArrayRef) -> Result<ArrayRef> {
        let patch = self.patch.as_ref();
        let found = patch.and_then(|patch| Some((&patch.rows, patch.values.column_by_name(name)?)));
        let Some((rows, values)) = found else {
            return Ok(Arc::clone(stored));
        };
        let first = rows.partition_point(|row| *row < self.rows_done);
        let past = rows.partition_point(|row| *row < self.rows_done + stored.len());
        let mut choices = Vec::from_iter((0..stored.len()).map(|row| (0, row)));
        for index in first..past {
            choices[rows[index] - self.rows_done] = (1, index);
        }
        Ok(interleave(&[stored, values], &choices)?)
    }
}
