//! A table's data files, some of whose columns are copied from other files.

use std::sync::Arc;

use airlock_dataflow::{Failure, Result, Rows, Workspace};
use arrow::array::RecordBatch;
use futures::{Stream, StreamExt, TryStreamExt};

use super::assembly::{GroupWriter, Part, WholeGroup, assemble};
use super::carried::{Carried, Run};
use super::parquet_encoder::ParquetEncoder;
use super::table_writer::{Summarized, encoder_for, write_files};
use super::{ColumnSummary, FileLayout, TableFile};

/// A table format whose files can take chunks as they are encoded.
pub(crate) trait CopyingLayout: FileLayout {
    /// Where in [`FileLayout::file_schema`] the input's `column` goes. None if its values have to
    /// be seen.
    fn place_of(&self, column: &str) -> Option<usize>;

    /// The input's columns that it is partitioned by.
    fn partition_columns(&self) -> Vec<&String>;

    /// The same for rows that lack the columns at these `places` of its file schema, which ascend.
    fn without(&self, places: &[usize]) -> Self;
}

/// Writes the rows of `runs`, and then those of `more`, which have all their columns.
pub(crate) async fn write_runs<L: CopyingLayout>(
    runs: impl Stream<Item = Result<Run>> + Send + 'static,
    carried: Carried,
    more: Option<Rows>,
    layout: L,
    workspace: &Workspace,
) -> Result<Vec<TableFile<L::Partition>>> {
    let layout = Arc::new(layout);
    let encoder = encoder_for(layout.as_ref())?;
    let writer = TableGroups {
        layout: Arc::clone(&layout),
        encoder: Arc::clone(&encoder),
    };
    let parts = assemble(runs, carried, writer, workspace.parallelism());
    let more = futures::stream::iter(more).flat_map(Rows::numbered);
    let more = more.map_ok(|(batch, before)| Part::Rows(batch, before));
    write_files(parts.chain(more), layout, encoder, workspace).await
}

struct TableGroups<L> {
    layout: Arc<L>,
    encoder: Arc<ParquetEncoder>,
}

impl<L: CopyingLayout> TableGroups<L> {
    /// The partition of `rows`, and those in the file's columns but for the ones at `absent`. None
    /// if they are of several partitions.
    fn stored_rows(
        &self,
        rows: &[RecordBatch],
        mut rows_before: u64,
        absent: &[usize],
    ) -> Result<Option<(L::Partition, Vec<RecordBatch>)>> {
        let layout = self.layout.without(absent);
        let mut common = None;
        let mut batches = Vec::new();
        for batch in rows {
            for (partition, stored) in layout.partition(batch.clone(), rows_before)? {
                if *common.get_or_insert_with(|| partition.clone()) != partition {
                    return Ok(None);
                }
                batches.push(stored);
            }
            rows_before += batch.num_rows() as u64;
        }
        Ok(common.map(|partition| (partition, batches)))
    }
}

impl<L: CopyingLayout> GroupWriter for TableGroups<L> {
    type Group = (L::Partition, Summarized);

    fn encoder(&self) -> &ParquetEncoder {
        &self.encoder
    }

    fn place_of(&self, column: &str) -> Option<usize> {
        self.layout.place_of(column)
    }

    fn summarized_columns(&self) -> usize {
        self.layout.summarized_columns()
    }

    fn partition_columns(&self) -> Vec<&String> {
        self.layout.partition_columns()
    }

    fn stay_together(&self, batches: &[RecordBatch]) -> bool {
        let all_stored = Vec::from_iter(0..self.encoder.schema().fields().len());
        // A value that no partition can have is told where the rows are written one by one.
        matches!(self.stored_rows(batches, 0, &all_stored), Ok(Some(_)))
    }

    fn encode(&self, group: WholeGroup) -> Result<Self::Group> {
        let most = self.summarized_columns();
        let mut absent = Vec::new();
        for (place, column) in &group.copied {
            if *place >= most || column.summary.is_some() {
                absent.push(*place);
            }
        }
        let stored = self.stored_rows(&group.batches, group.rows_before, &absent)?;
        let (partition, batches) =
            stored.ok_or_else(|| Failure::new("a copied row group has several partitions"))?;

        let mut summaries = Vec::new();
        // Places in `batches`, of the columns that are not copied.
        let mut to_encode = Vec::new();
        let mut next_column = 0;
        for place in 0..self.encoder.schema().fields().len() {
            let room = most - summaries.len();
            let copied = group.copied.get(&place);
            if absent.binary_search(&place).is_ok() {
                let summary = copied.and_then(|column| column.summary.clone());
                summaries.extend(summary.filter(|_| room > 0));
                continue;
            }
            let column = projected(&batches, &[next_column])?;
            summaries.extend(ColumnSummary::of_batches(&column, room)?);
            to_encode.extend(copied.is_none().then_some(next_column));
            next_column += 1;
        }

        let copied = group.copied.into_iter();
        let chunks = copied.map(|(place, column)| (place, column.chunks));
        let batches = projected(&batches, &to_encode)?;
        let encoded = self.encoder.encode(&batches, chunks.collect())?;
        let summarized = Summarized {
            encoded: encoded.taking(group.room),
            columns: summaries,
        };
        Ok((partition, summarized))
    }
}

fn projected(batches: &[RecordBatch], columns: &[usize]) -> Result<Vec<RecordBatch>> {
    let batches = batches.iter().map(|batch| Ok(batch.project(columns)?));
    batches.collect()
}
