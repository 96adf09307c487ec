//! Some rows of a table, by their addresses.

use std::collections::{BTreeMap, BTreeSet};

use airlock_dataflow::{Result, RowAddresses};
use arrow::array::RecordBatch;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;

use super::RowNumbers;
use super::pruning::Selected;

/// What a row takes in a bitmap, at most, once its row group has one.
const ROW_BYTES: usize = 2;

/// Some rows of one file. For each row group, their places in it.
#[derive(Clone, Default)]
pub(crate) struct FileRows(BTreeMap<usize, RowNumbers>);

impl FileRows {
    /// They must be rows of the file that has this `footer`.
    pub(super) fn select(&self, footer: &ArrowReaderMetadata) -> Vec<Selected> {
        let groups = self.0.iter().map(|(group, rows)| {
            let ranges = rows.iter().map(|row| row as usize..row as usize + 1);
            Selected::of_ranges(*group, &Vec::from_iter(ranges), footer)
        });
        groups.collect()
    }
}

/// It keeps only the rows' files once the rows themselves are too many.
pub(crate) struct RowSet {
    files: BTreeSet<usize>,
    rows: Option<BTreeMap<usize, FileRows>>,
    /// How many more rows it can list.
    room: usize,
}

impl RowSet {
    /// An empty one that may take about so many `bytes`.
    pub(crate) fn new(bytes: usize) -> Self {
        Self {
            files: BTreeSet::new(),
            rows: Some(BTreeMap::new()),
            room: bytes / ROW_BYTES,
        }
    }

    /// Adds the rows whose addresses `batch` has.
    pub(crate) fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let addresses = RowAddresses::of(batch)?;
        match self.room.checked_sub(batch.num_rows()) {
            Some(room) => self.room = room,
            None => self.rows = None,
        }
        for index in 0..batch.num_rows() {
            let address = addresses.get(index);
            self.files.insert(address.file);
            if let Some(rows) = &mut self.rows {
                let FileRows(groups) = rows.entry(address.file).or_default();
                let group = groups.entry(address.group).or_default();
                group.insert(address.row as u64);
            }
        }
        Ok(())
    }

    /// The numbers of the files, ascending.
    pub(crate) fn files(&self) -> impl Iterator<Item = usize> {
        self.files.iter().copied()
    }

    /// The rows of each of [`Self::files`]. None if they were too many.
    pub(crate) fn into_rows(self) -> Option<Vec<FileRows>> {
        Some(self.rows?.into_values().collect())
    }
}

#[cfg(test)]
mod tests {
    use airlock_dataflow::ROW_ADDRESS;

    use super::*;

    #[test]
    fn a_full_set_still_knows_all_files() {
        for (room, is_listed) in [(6, true), (5, false), (0, false)] {
            let mut set = RowSet::new(room * ROW_BYTES);
            for (file, rows) in [(7, vec![1, 2]), (3, vec![4, 0, 9]), (5, vec![2])] {
                let addresses = [(ROW_ADDRESS, RowAddresses::column(file, 0, rows))];
                set.add(&RecordBatch::try_from_iter(addresses).unwrap())
                    .unwrap();
            }
            assert_eq!(Vec::from_iter(set.files()), [3, 5, 7]);
            let counts = set
                .into_rows()
                .map(|files| Vec::from_iter(files.iter().map(|own| own.0[&0].len())));
            assert_eq!(counts, is_listed.then(|| vec![3, 1, 2]));
        }
    }
}
