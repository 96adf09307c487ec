//! Columns that a writer takes straight from a source's files, and the rows that it takes them for.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use airlock_dataflow::{ROW_ADDRESS, Result, RowAddresses, Rows, bytes_of};
use arrow::array::RecordBatch;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::OnceCell;

use super::original::{Original, Originals};

/// Columns that reach a sink as a source has stored them. The sink's rows need not have them, but
/// have their addresses.
#[derive(Clone)]
pub struct Carried {
    pub(super) originals: Arc<dyn Originals>,
    /// For each column, the source's name for it.
    pub(super) columns: Arc<BTreeMap<String, String>>,
}

impl Carried {
    /// `columns` has, for each column of the sink, the one of `originals` that it repeats. Their
    /// types must be [stored alike](super::is_stored_alike).
    pub fn new(originals: Arc<dyn Originals>, columns: BTreeMap<String, String>) -> Self {
        Self {
            originals,
            columns: Arc::new(columns),
        }
    }

    /// The sink's names for the columns.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.columns.keys()
    }
}

/// A file of the source, which the first of its runs opens for all.
#[derive(Clone)]
pub(crate) struct SharedFile {
    number: usize,
    opened: Arc<OnceCell<Original>>,
}

impl SharedFile {
    pub(crate) fn new(number: usize) -> Self {
        Self {
            number,
            opened: Arc::default(),
        }
    }

    pub(crate) async fn open(&self, carried: &Carried) -> Result<&Original> {
        let open = || carried.originals.open_file(self.number);
        self.opened.get_or_try_init(open).await
    }
}

/// Rows that are written one after another, and come from one row group in its own order.
pub(crate) struct Run {
    pub(crate) file: SharedFile,
    pub(crate) group: usize,
    /// Their places in the row group, ascending.
    pub(crate) rows: Vec<Range<usize>>,
    /// The same rows, in the columns that are at hand. There may be no such column.
    pub(crate) batches: Vec<RecordBatch>,
    /// Values that take the place of stored ones.
    pub(crate) patch: Option<Patch>,
    /// How many rows are written before them.
    pub(crate) rows_before: u64,
}

/// New values in some rows and columns of a [`Run`].
#[derive(Clone)]
pub(crate) struct Patch {
    /// Their places among the run's rows, ascending.
    pub(crate) rows: Vec<usize>,
    /// A row for each.
    pub(crate) values: RecordBatch,
}

/// Cuts `rows`, which have addresses, into runs. One ends once it holds `most_bytes`.
pub(crate) fn runs(rows: Rows, most_bytes: usize) -> impl Stream<Item = Result<Run>> + Send {
    let mut cutter = Cutter {
        current: None,
        bytes: 0,
        most_bytes,
        rows_seen: 0,
    };
    let with_end = rows.map_ok(Some).chain(stream::iter([Ok(None)]));
    let ended = with_end.map(move |batch| match batch? {
        Some(batch) => cutter.add(&batch),
        None => Ok(Vec::from_iter(cutter.current.take())),
    });
    ended
        .map_ok(|runs| stream::iter(runs).map(Ok))
        .try_flatten()
}

struct Cutter {
    current: Option<Run>,
    /// Of the current run's batches.
    bytes: usize,
    most_bytes: usize,
    rows_seen: u64,
}

impl Cutter {
    /// Gives the runs that end before or in `batch`. Rows in any order make right runs, though
    /// short ones.
    fn add(&mut self, batch: &RecordBatch) -> Result<Vec<Run>> {
        let addresses = RowAddresses::of(batch)?;
        let mut values = batch.clone();
        values.remove_column(batch.schema_ref().index_of(ROW_ADDRESS)?);
        let mut ended = Vec::new();
        // The batch's rows from `unclaimed` up to `index` belong to the current run.
        let mut unclaimed = 0;
        let mut index = 0;
        while index < batch.num_rows() {
            let address = addresses.get(index);
            let count = addresses.consecutive_from(index);
            let rows = address.row..address.row + count;
            match &mut self.current {
                Some(run)
                    if run.goes_on_with(address.file, address.group, &rows)
                        && self.bytes < self.most_bytes =>
                {
                    run.extend(rows);
                }
                _ => {
                    self.claim(values.slice(unclaimed, index - unclaimed));
                    unclaimed = index;
                    ended.extend(self.start(address.file, address.group, rows));
                }
            }
            index += count;
        }
        self.claim(values.slice(unclaimed, index - unclaimed));
        Ok(ended)
    }

    fn claim(&mut self, batch: RecordBatch) {
        if let Some(run) = self.current.as_mut().filter(|_| batch.num_rows() > 0) {
            self.rows_seen += batch.num_rows() as u64;
            self.bytes += bytes_of(&batch);
            run.batches.push(batch);
        }
    }

    /// Starts a run, and gives the one before it.
    fn start(&mut self, file: usize, group: usize, rows: Range<usize>) -> Option<Run> {
        let last_file = self.current.as_ref().map(|run| &run.file);
        let same_file = last_file.filter(|last| last.number == file).cloned();
        self.bytes = 0;
        self.current.replace(Run {
            file: same_file.unwrap_or_else(|| SharedFile::new(file)),
            group,
            rows: vec![rows],
            batches: Vec::new(),
            patch: None,
            rows_before: self.rows_seen,
        })
    }
}

impl Run {
    fn goes_on_with(&self, file: usize, group: usize, rows: &Range<usize>) -> bool {
        let is_later = self.rows.last().is_none_or(|last| last.end <= rows.start);
        self.file.number == file && self.group == group && is_later
    }

    fn extend(&mut self, rows: Range<usize>) {
        match self.rows.last_mut() {
            Some(last) if last.end == rows.start => last.end = rows.end,
            _ => self.rows.push(rows),
        }
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, AsArray, UInt64Array};
    use arrow::compute::concat;
    use arrow::datatypes::UInt64Type;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Rows at these addresses, whose one column counts them.
    fn rows_at(addresses: &[(usize, usize, u64)], batch_rows: usize) -> Rows {
        let columns = addresses.iter();
        let columns =
            columns.map(|(file, group, row)| RowAddresses::column(*file, *group, vec![*row]));
        let columns = Vec::from_iter(columns);
        let column = concat(&Vec::from_iter(columns.iter().map(AsRef::as_ref))).unwrap();
        let numbers: ArrayRef = Arc::new(UInt64Array::from_iter_values(0..column.len() as u64));
        let all = RecordBatch::try_from_iter([("n", numbers), (ROW_ADDRESS, column)]).unwrap();
        let starts = (0..addresses.len()).step_by(batch_rows);
        let batches = starts.map(|start| all.slice(start, batch_rows.min(addresses.len() - start)));
        Rows::of(&all.schema(), batches.collect())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn runs_have_each_row_once_at_its_address(
            mut addresses in prop::collection::vec((0..2usize, 0..2usize, 0..12u64), 1..60),
            is_sorted: bool,
            batch_rows in 1..20usize,
            most_bytes in 1..200usize,
        ) {
            if is_sorted {
                addresses.sort_unstable();
            }
            let found = runs(rows_at(&addresses, batch_rows), most_bytes).try_collect::<Vec<_>>();
            let mut seen = Vec::new();
            for run in futures::executor::block_on(found).unwrap() {
                assert_eq!(run.rows_before, seen.len() as u64);
                assert!(run.rows.is_sorted_by(|earlier, later| earlier.end < later.start));
                let rows = run.rows.iter().cloned().flatten();
                seen.extend(rows.map(|row| (run.file.number, run.group, row as u64)));
                let columns = run.batches.iter().map(|batch| batch.column(0).as_primitive::<UInt64Type>());
                let numbers = columns.flat_map(|column| column.values().to_vec());
                assert!(numbers.eq(run.rows_before..seen.len() as u64));
            }
            assert_eq!(seen, addresses);
        }
    }
}
