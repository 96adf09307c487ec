//! Records that cannot be parsed. They stop a read, unless the user has them set aside.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;

use crate::{Error, Options};

/// A record that gives no row.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BrokenRecord {
    /// The line that it starts on, or its row in a sheet.
    pub line: u64,
    /// As the file has it.
    pub text: String,
    /// What is wrong with it.
    pub reason: String,
}

impl BrokenRecord {
    pub(crate) fn new(line: u64, bytes: &[u8], reason: impl Into<String>) -> Self {
        let text = String::from_utf8_lossy(bytes);
        Self {
            line,
            text: text.trim_matches(['\r', '\n']).to_owned(),
            reason: reason.into(),
        }
    }
}

/// What a chunk holds.
#[non_exhaustive]
pub struct Sorted {
    /// A row for each sound record.
    pub rows: RecordBatch,
    /// The others, in order. There are none unless [`Options::sets_aside`].
    pub broken: Vec<BrokenRecord>,
}

/// The broken records of one chunk, as they are found.
pub(crate) struct Breakage {
    pub(crate) sets_aside: bool,
    records: Vec<BrokenRecord>,
    /// The first fault of each row that has a place in the arrays.
    rows: BTreeMap<usize, String>,
}

impl Breakage {
    /// `known` were left out when the chunk was cut.
    pub(crate) fn new(options: &Options, known: &[BrokenRecord]) -> Self {
        Self {
            sets_aside: options.sets_aside,
            records: known.to_vec(),
            rows: BTreeMap::new(),
        }
    }

    /// Notes a record that has no place in the arrays.
    pub(crate) fn add_record(&mut self, record: BrokenRecord) -> Result<(), Error> {
        if !self.sets_aside {
            return Err(Error::at(record.line, record.reason));
        }
        self.records.push(record);
        Ok(())
    }

    /// Notes that a value in the arrays' `row` cannot be read.
    pub(crate) fn add_row(&mut self, row: usize, reason: String) {
        self.rows.entry(row).or_insert(reason);
    }

    /// The sound ones of `count` rows. `locate` gives the record of each other one, in order.
    pub(crate) fn finish(
        mut self,
        columns: &SchemaRef,
        arrays: Vec<ArrayRef>,
        count: usize,
        mut locate: impl FnMut(usize, String) -> BrokenRecord,
    ) -> Result<Sorted, Error> {
        let options = RecordBatchOptions::new().with_row_count(Some(count));
        let mut rows = RecordBatch::try_new_with_options(Arc::clone(columns), arrays, &options)?;
        if !self.rows.is_empty() {
            let is_sound = (0..count).map(|row| !self.rows.contains_key(&row));
            rows = filter_record_batch(&rows, &is_sound.collect::<BooleanArray>())?;
        }
        self.records.extend(
            self.rows
                .into_iter()
                .map(|(row, reason)| locate(row, reason)),
        );
        self.records.sort_by_key(|record| record.line);
        Ok(Sorted {
            rows,
            broken: self.records,
        })
    }
}
