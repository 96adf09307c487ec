//! A table's files with some rows changed or removed, as runs that keep all that has not changed.

use std::ops::Range;
use std::sync::Arc;

use airlock_contract::Enforcer;
use airlock_dataflow::{Failure, ROW_ADDRESS, Result, RowAddresses, Rows};
use airlock_dataflow::{SortColumn, SpoolWriter, Workspace, sorted};
use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, RecordBatch, RecordBatchOptions};
use arrow::compute::{concat_batches, filter_record_batch, is_not_null};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::RowChoice;
use super::carried::{Carried, Patch, Run, SharedFile};
use super::parquet_scan::FOOTERS_AHEAD;
use super::pruning::Selected;

/// The name of a column with a byte for each of the table's: 1 if its value changes. It is null
/// for a row that is removed.
const CHANGED: &str = "_airlock_changed";

/// Changes to stored rows, in any order, and one a row at most. They spill if they are many.
pub(crate) struct RowEdits {
    /// The table's columns, [`CHANGED`] and the address.
    enforcer: Enforcer,
    spool: SpoolWriter,
    workspace: Workspace,
}

impl RowEdits {
    pub(crate) fn new(table: &Schema, workspace: &Workspace) -> Self {
        let fields = table.fields().iter();
        let mut fields = Vec::from_iter(fields.map(|own| own.as_ref().clone().with_nullable(true)));
        fields.push(Field::new(CHANGED, DataType::Binary, true));
        let schema = RowAddresses::added_to(&Schema::new(fields));
        Self {
            spool: SpoolWriter::new(&schema, workspace),
            enforcer: Enforcer::new(schema, workspace.zone()),
            workspace: workspace.clone(),
        }
    }

    /// The rows at `addresses` are `before` now, and are to be `after`.
    pub(crate) async fn replace(
        &mut self,
        addresses: ArrayRef,
        before: &RecordBatch,
        after: &RecordBatch,
    ) -> Result<()> {
        let mut flags = vec![Vec::new(); after.num_rows()];
        for (old, new) in before.columns().iter().zip(after.columns()) {
            let compare = arrow::array::make_comparator(old, new, Default::default());
            for (row, flags) in flags.iter_mut().enumerate() {
                let is_same = compare
                    .as_ref()
                    .is_ok_and(|compare| compare(row, row).is_eq());
                flags.push(u8::from(!is_same));
            }
        }
        let names = after
            .schema_ref()
            .fields()
            .iter()
            .map(|field| field.name().as_str());
        let mut columns = Vec::from_iter(names.zip(after.columns().iter().cloned()));
        columns.push((CHANGED, Arc::new(BinaryArray::from_iter_values(flags))));
        columns.push((ROW_ADDRESS, addresses));
        self.push(RecordBatch::try_from_iter(columns)?).await
    }

    pub(crate) async fn remove(&mut self, addresses: ArrayRef) -> Result<()> {
        self.push(RecordBatch::try_from_iter([(ROW_ADDRESS, addresses)])?)
            .await
    }

    async fn push(&mut self, edits: RecordBatch) -> Result<()> {
        if edits.num_rows() == 0 {
            return Ok(());
        }
        let edits = self.enforcer.apply(&edits, 0).map_err(Failure::new)?;
        self.spool.push(edits).await
    }

    /// A run for each row group of the files of `carried`, which has all the table's columns.
    /// `live_rows` tells, for each file in turn, which of its rows are in the table.
    pub(crate) fn into_runs(
        self,
        carried: Carried,
        live_rows: impl Stream<Item = Result<RowChoice>> + Send + 'static,
    ) -> Result<impl Stream<Item = Result<Run>> + Send + 'static> {
        let by_address = SortColumn::new(self.enforcer.schema().fields().len() - 1, false);
        let patcher = Patcher {
            edits: sorted(self.spool.finish()?.rows(), &[by_address], &self.workspace)?,
            later: None,
            rows_before: 0,
        };
        let files = live_rows.enumerate().map(move |(number, live)| {
            let carried = carried.clone();
            async move { groups_of(number, &carried, &live?).await }
        });
        let groups = files.buffered(FOOTERS_AHEAD);
        let groups = groups.map_ok(|groups| stream::iter(groups).map(Ok::<_, Failure>));
        let state = (groups.try_flatten().boxed(), patcher);
        let runs = stream::try_unfold(state, async |(mut groups, mut patcher)| {
            match groups.try_next().await? {
                Some(group) => Ok(Some((patcher.run_of(group).await?, (groups, patcher)))),
                None => patcher.check_none_left().await.map(|()| None),
            }
        });
        Ok(runs.try_filter(|run| std::future::ready(!run.rows.is_empty())))
    }
}

/// A row group as it is now.
struct LiveGroup {
    file: SharedFile,
    /// The places of its file and of itself.
    place: (usize, usize),
    rows: Vec<Range<usize>>,
}

async fn groups_of(number: usize, carried: &Carried, live: &RowChoice) -> Result<Vec<LiveGroup>> {
    let file = SharedFile::new(number);
    let footer = &file.open(carried).await?.footer;
    let selected = live.narrow(Selected::all(footer), footer).into_iter();
    let groups = selected.map(|selected| LiveGroup {
        file: file.clone(),
        place: (number, selected.group),
        rows: selected.ranges(footer),
    });
    Ok(groups.collect())
}

struct Patcher {
    /// In the order of their addresses.
    edits: Rows,
    /// Those that were taken from `edits`, and are for later row groups.
    later: Option<RecordBatch>,
    rows_before: u64,
}

fn misplaced() -> Failure {
    Failure::new("a row that the merge changes is not where it was read")
}

impl Patcher {
    async fn next_edits(&mut self) -> Result<Option<RecordBatch>> {
        match self.later.take() {
            Some(batch) => Ok(Some(batch)),
            None => self.edits.try_next().await,
        }
    }

    async fn check_none_left(&mut self) -> Result<()> {
        while let Some(batch) = self.next_edits().await? {
            if batch.num_rows() > 0 {
                return Err(misplaced());
            }
        }
        Ok(())
    }

    /// Those of the row group at `place`, whose turn it is.
    async fn edits_of(&mut self, place: (usize, usize)) -> Result<RecordBatch> {
        let mut own = Vec::new();
        while let Some(batch) = self.next_edits().await? {
            let addresses = RowAddresses::of(&batch)?;
            let places = (0..batch.num_rows()).map(|row| addresses.get(row));
            let count = places.take_while(|at| (at.file, at.group) == place).count();
            own.push(batch.slice(0, count));
            if count < batch.num_rows() {
                self.later = Some(batch.slice(count, batch.num_rows() - count));
                break;
            }
        }
        Ok(concat_batches(self.edits.schema(), &own)?)
    }

    async fn run_of(&mut self, group: LiveGroup) -> Result<Run> {
        let edits = self.edits_of(group.place).await?;
        let changed = edits.column(edits.num_columns() - 2);
        let addresses = RowAddresses::of(&edits)?;
        let edited = (0..edits.num_rows()).map(|edit| Edited {
            row: addresses.get(edit).row,
            is_removed: changed.is_null(edit),
        });
        let Remaining { rows, replaced } = remaining(group.rows, edited).ok_or_else(misplaced)?;

        let replacements = filter_record_batch(&edits, &is_not_null(changed)?)?;
        let count: usize = rows.iter().map(Range::len).sum();
        let options = RecordBatchOptions::new().with_row_count(Some(count));
        let no_columns = SchemaRef::new(Schema::empty());
        let rows_before = self.rows_before;
        self.rows_before += count as u64;
        Ok(Run {
            file: group.file,
            group: group.place.1,
            rows,
            batches: vec![RecordBatch::try_new_with_options(
                no_columns,
                Vec::new(),
                &options,
            )?],
            patch: Some(Patch {
                rows: replaced,
                values: changed_columns(&replacements)?,
            }),
            rows_before,
        })
    }
}

/// The columns in which any of `replacements` has a new value.
fn changed_columns(replacements: &RecordBatch) -> Result<RecordBatch> {
    let width = replacements.num_columns() - 2;
    let flags = replacements.column(width).as_binary::<i32>();
    let is_changed = |column: &usize| flags.iter().flatten().any(|flags| flags[*column] == 1);
    Ok(replacements.project(&Vec::from_iter((0..width).filter(is_changed)))?)
}

/// A row of a row group that is replaced or removed.
struct Edited {
    row: usize,
    is_removed: bool,
}

#[derive(Debug, Default, PartialEq)]
struct Remaining {
    rows: Vec<Range<usize>>,
    /// The places among those of the rows that are replaced.
    replaced: Vec<usize>,
}

/// What is left of the `live` rows. None unless the `edited` are among them, each once and in
/// order.
fn remaining(live: Vec<Range<usize>>, edited: impl Iterator<Item = Edited>) -> Option<Remaining> {
    let mut edited = edited.peekable();
    let mut left = Remaining::default();
    let mut count = 0;
    for mut range in live {
        let mut earliest = range.start;
        while let Some(edit) = edited.next_if(|edit| (earliest..range.end).contains(&edit.row)) {
            earliest = edit.row + 1;
            if edit.is_removed {
                count += edit.row - range.start;
                left.rows.push(range.start..edit.row);
                range.start = edit.row + 1;
            } else {
                left.replaced.push(count + edit.row - range.start);
            }
        }
        count += range.len();
        left.rows.push(range);
    }
    left.rows.retain(|range| !range.is_empty());
    edited.next().is_none().then_some(left)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_remains_is_as_a_list_of_rows_has_it() {
        let live = vec![0..3, 4..5, 7..10];
        let rows = Vec::from_iter(live.iter().cloned().flatten());
        // Each row stays as it is, is replaced, or is removed.
        for number in 0..3usize.pow(rows.len() as u32) {
            let fate = |index: usize| number / 3usize.pow(index as u32) % 3;
            let edited = (0..rows.len())
                .filter(|index| fate(*index) > 0)
                .map(|index| Edited {
                    row: rows[index],
                    is_removed: fate(index) == 2,
                });
            let found = remaining(live.clone(), edited).unwrap();
            let kept = Vec::from_iter((0..rows.len()).filter(|index| fate(*index) < 2));
            assert!(
                found
                    .rows
                    .into_iter()
                    .flatten()
                    .eq(kept.iter().map(|index| rows[*index]))
            );
            let replaced = (0..kept.len()).filter(|place| fate(kept[*place]) == 1);
            assert_eq!(found.replaced, Vec::from_iter(replaced));
        }
    }

    #[test]
    fn an_edit_of_a_row_that_is_not_there_is_noticed() {
        for rows in [&[3][..], &[1, 1], &[2, 1], &[9]] {
            let edited = rows.iter().map(|&row| Edited {
                row,
                is_removed: false,
            });
            assert_eq!(remaining(vec![0..3, 4..5], edited), None);
        }
    }
}
