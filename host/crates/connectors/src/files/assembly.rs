//! Brings rows together with their carried columns, on all threads and in order.
//!
//! A run that is a whole row group stays one, and takes the chunks of its carried columns as they
//! are encoded. Any other run has them decoded for just its rows, and is written like any rows.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use airlock_dataflow::{Context, Failure, Parallelism, Pushdown, Result, bytes_of};
use arrow::array::RecordBatch;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::ColumnSummary;
use super::carried::{Carried, Patch, Run};
use super::chunk_copy::{StoredChunk, can_serve};
use super::decoded_size::decoded_bytes;
use super::joiner::Joiner;
use super::original::{Original, is_stored_alike, is_worth_copying};
use super::parquet_encoder::ParquetEncoder;
use super::pruning::{Selected, rows_in};
use super::serialized_chunk::SerializedChunk;
use crate::storage::changed_meanwhile;

/// What a row group that stays whole may hold, in each of its decoded and its copied columns.
const GROUP_BYTES: Range<usize> = 48 << 20..256 << 20;
/// How far a run that is decoded gets ahead of its turn.
const AHEAD_BYTES: usize = 16 << 20;

/// The most bytes of a row group that stays whole. It must not depend on the number of threads, as
/// files are the same on any.
pub(crate) fn most_group_bytes(parallelism: Parallelism) -> usize {
    (parallelism.memory() / 64).clamp(GROUP_BYTES.start, GROUP_BYTES.end)
}

/// What becomes of a run.
pub(super) enum Part<G> {
    /// Rows with all their columns, and how many came before them.
    Rows(RecordBatch, u64),
    /// An encoded row group.
    Group(G),
}

/// A column of a [`WholeGroup`] that need not be encoded.
pub(super) struct CopiedColumn {
    /// The input's name for it.
    pub(super) name: String,
    /// One for each of its leaves.
    pub(super) chunks: Vec<SerializedChunk>,
    /// None unless it is wanted, and the source's footer has it.
    pub(super) summary: Option<ColumnSummary>,
}

/// A row group of the source, on its way into one of the output.
pub(super) struct WholeGroup {
    /// Its rows, in at least the columns that are not copied or lack a wanted summary.
    pub(super) batches: Vec<RecordBatch>,
    /// By their places in the encoder's schema.
    pub(super) copied: BTreeMap<usize, CopiedColumn>,
    pub(super) rows_before: u64,
    /// Its place among the groups that are held at once. It is to be kept until it is written.
    pub(super) room: OwnedSemaphorePermit,
}

/// A sink's side of the work.
pub(super) trait GroupWriter: Send + Sync + 'static {
    type Group: Send + 'static;

    fn encoder(&self) -> &ParquetEncoder;

    /// Where in the encoder's schema the input's `column` goes. None if it must not be copied.
    fn place_of(&self, column: &str) -> Option<usize>;

    /// How many columns, from the first, get a summary.
    fn summarized_columns(&self) -> usize;

    /// The input's columns that decide which file a row goes to.
    fn partition_columns(&self) -> Vec<&String>;

    /// Whether all rows of `batches`, which have the partition columns, go to one file.
    fn stay_together(&self, batches: &[RecordBatch]) -> bool;

    /// Its rows must [stay together](Self::stay_together).
    fn encode(&self, group: WholeGroup) -> Result<Self::Group>;
}

/// What `writer` is to write of `runs`, in order.
pub(super) fn assemble<W: GroupWriter>(
    runs: impl Stream<Item = Result<Run>> + Send + 'static,
    carried: Carried,
    writer: W,
    parallelism: Parallelism,
) -> impl Stream<Item = Result<Part<W::Group>>> + Send + 'static {
    let most_bytes = most_group_bytes(parallelism);
    let assembler = Arc::new(Assembler {
        carried,
        writer,
        most_bytes,
    });
    let parallelism = parallelism.holding(most_bytes);
    // Each later step would queue a group a thread. Runs get their room in order, and one is
    // written without any later one, so the first never waits for room that those have.
    let all_room = Arc::new(Semaphore::new(parallelism.threads() + 2));
    let streams = runs.and_then(move |run| {
        let assembler = Arc::clone(&assembler);
        let room = Arc::clone(&all_room).acquire_owned();
        async move {
            let room = room.await.map_err(|_| Failure::stopped())?;
            Ok(stream::once(assembler.parts_of(run, room)).try_flatten())
        }
    });
    let bytes_of_part = |part: &Part<W::Group>| match part {
        Part::Rows(batch, _) => bytes_of(batch),
        Part::Group(_) => AHEAD_BYTES,
    };
    parallelism.concat(streams, AHEAD_BYTES, bytes_of_part)
}

struct Assembler<W> {
    carried: Carried,
    writer: W,
    most_bytes: usize,
}

/// A column whose chunks may be copied, as far as the footer tells.
struct Candidate<'a> {
    name: &'a String,
    stored_as: &'a String,
    /// In the encoder's schema.
    place: usize,
    chunks: Vec<StoredChunk<'a>>,
    ranges: Vec<Range<u64>>,
}

impl<W: GroupWriter> Assembler<W> {
    async fn parts_of(
        self: Arc<Self>,
        run: Run,
        room: OwnedSemaphorePermit,
    ) -> Result<BoxStream<'static, Result<Part<W::Group>>>> {
        let original = run.file.open(&self.carried).await?;
        let selected = selection_of(&run, original)?;
        if selected.rows.is_none()
            && is_worth_copying(rows_in(run.group, &original.footer), 1)
            && let Some(group) = self.whole_group(&run, original, &selected, room).await?
        {
            return Ok(stream::iter([Ok(Part::Group(group))]).boxed());
        }

        let mut rows_before = run.rows_before;
        let lacking = self.lacking(&run).collect();
        let batches = self.completed(&run, original, selected, lacking);
        let parts = batches.map_ok(move |batch| {
            let before = rows_before;
            rows_before += batch.num_rows() as u64;
            Part::Rows(batch, before)
        });
        Ok(parts.boxed())
    }

    /// The carried columns that are not at hand.
    fn lacking<'a>(&'a self, run: &'a Run) -> impl Iterator<Item = &'a String> {
        self.carried.names().filter(|name| {
            let first = run.batches.first();
            first.is_none_or(|batch| batch.column_by_name(name).is_none())
        })
    }

    /// None if nothing can be copied, or the group is of several partitions or too large to hold.
    async fn whole_group(
        &self,
        run: &Run,
        original: &Original,
        selected: &Selected,
        room: OwnedSemaphorePermit,
    ) -> Result<Option<W::Group>> {
        let names = self.carried.names();
        let candidates =
            Vec::from_iter(names.filter_map(|name| self.candidate(name, run, original)));
        if candidates.is_empty() || !self.is_of_one_partition(run, original, selected).await? {
            return Ok(None);
        }
        let copied = self.copy_columns(candidates, run, original).await?;
        let summarized = self.writer.summarized_columns();
        let mut decoded = Vec::from_iter(self.lacking(run));
        for (place, column) in &copied {
            if *place >= summarized || column.summary.is_some() {
                decoded.retain(|name| **name != column.name);
            }
        }
        if copied.is_empty() || self.decoded_size(&decoded, run, original) > self.most_bytes {
            return Ok(None);
        }
        let batches = self.completed(run, original, selected.clone(), decoded);
        let group = WholeGroup {
            batches: batches.try_collect().await?,
            copied,
            rows_before: run.rows_before,
            room,
        };
        self.writer.encode(group).map(Some)
    }

    /// It is asked before any chunk is fetched. No too, if finding out would hold too much.
    async fn is_of_one_partition(
        &self,
        run: &Run,
        original: &Original,
        selected: &Selected,
    ) -> Result<bool> {
        let partition_columns = self.writer.partition_columns();
        if partition_columns.is_empty() {
            return Ok(true);
        }
        let mut decoded = Vec::from_iter(self.lacking(run));
        decoded.retain(|name| partition_columns.contains(name));
        if self.decoded_size(&decoded, run, original) > self.most_bytes {
            return Ok(false);
        }
        let batches = self.completed(run, original, selected.clone(), decoded);
        let batches: Vec<RecordBatch> = batches.try_collect().await?;
        Ok(self.writer.stay_together(&batches))
    }

    /// About the bytes of these carried `columns` in the whole row group of `run`.
    fn decoded_size(&self, columns: &[&String], run: &Run, original: &Original) -> usize {
        let stored = columns.iter().map(|name| &self.carried.columns[*name]);
        let stored = Vec::from_iter(stored.filter_map(|name| original.stored_as.get(name)));
        let group = original.footer.metadata().row_group(run.group);
        let local = original.file.location.open().and_then(Result::ok);
        let chunks = group.columns().iter();
        let chunks = chunks.filter(|chunk| stored.contains(&&chunk.column_path().parts()[0]));
        let sizes = chunks.map(|chunk| decoded_bytes(chunk, local.as_ref()) as usize);
        sizes.fold(0, usize::saturating_add)
    }

    async fn copy_columns(
        &self,
        candidates: Vec<Candidate<'_>>,
        run: &Run,
        original: &Original,
    ) -> Result<BTreeMap<usize, CopiedColumn>> {
        let ranges = Vec::from_iter(candidates.iter().flat_map(|own| own.ranges.clone()));
        let bytes: u64 = ranges.iter().map(|range| range.end - range.start).sum();
        let mut copied = BTreeMap::new();
        if bytes > self.most_bytes as u64 {
            return Ok(copied);
        }
        let mut fetched = original.fetch(&ranges).await?.into_iter();
        for candidate in candidates {
            // All its bytes are taken, even if an early leaf cannot be copied.
            let own_bytes = Vec::from_iter(fetched.by_ref().take(candidate.chunks.len()));
            let chunks = candidate.chunks.iter().zip(own_bytes);
            let Some(chunks) = chunks.map(|(chunk, bytes)| chunk.copy(bytes)).collect() else {
                continue;
            };
            let column = CopiedColumn {
                name: candidate.name.clone(),
                chunks,
                summary: self.summary(&candidate, run, original),
            };
            copied.insert(candidate.place, column);
        }
        Ok(copied)
    }

    fn summary(&self, of: &Candidate<'_>, run: &Run, original: &Original) -> Option<ColumnSummary> {
        if of.place >= self.writer.summarized_columns() {
            return None;
        }
        let field = &self.writer.encoder().schema().fields()[of.place];
        ColumnSummary::of_chunk(field, &original.footer, of.stored_as, run.group)
    }

    fn candidate<'a>(
        &self,
        name: &'a String,
        run: &Run,
        original: &'a Original,
    ) -> Option<Candidate<'a>> {
        let is_patched = |patch: &Patch| patch.values.column_by_name(name).is_some();
        if run.patch.as_ref().is_some_and(is_patched) {
            return None;
        }
        let encoder = self.writer.encoder();
        let place = self.writer.place_of(name)?;
        let in_source = &self.carried.columns[name];
        let stored_as = original.stored_as.get(in_source)?;
        let (root, stored) = original.footer.schema().column_with_name(stored_as)?;

        // No value may change from the file to the source, or from there to the output.
        let read = self.carried.originals.columns();
        let read = read.field_with_name(in_source).ok()?.data_type();
        let written = encoder.schema().field(place).data_type();
        let from = original.footer.parquet_schema();
        let to = encoder.stored();
        if !is_stored_alike(stored.data_type(), read)
            || !is_stored_alike(read, written)
            || !can_serve(
                from.root_schema().get_fields().get(root)?,
                &to.root_schema().get_fields()[place],
            )
        {
            return None;
        }

        let leaves = (0..from.num_columns()).filter(|leaf| from.get_column_root_idx(*leaf) == root);
        let chunks = leaves
            .zip(encoder.leaves_of(place))
            .map(|(leaf, target)| StoredChunk {
                footer: original.footer.metadata(),
                group: run.group,
                leaf,
                target: to.column(target),
                codec: encoder.codec(),
            });
        let chunks = Vec::from_iter(chunks);
        let ranges = chunks.iter().map(|chunk| chunk.range(original.file.size));
        Some(Candidate {
            name,
            stored_as,
            place,
            ranges: ranges.collect::<Option<_>>()?,
            chunks,
        })
    }

    /// The rows of `run`, with these carried `columns` decoded and added.
    fn completed(
        &self,
        run: &Run,
        original: &Original,
        selected: Selected,
        columns: Vec<&String>,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        if columns.is_empty() {
            return stream::iter(run.batches.clone()).map(Ok).boxed();
        }
        let names = columns.into_iter();
        let names =
            Vec::from_iter(names.map(|name| (name.clone(), self.carried.columns[name].clone())));
        let wanted = Pushdown::of_columns(names.iter().map(|(_, in_source)| in_source));
        let mut joiner = Joiner::new(run, names);
        let location = original.file.location.clone();
        let decoded = (original.decode)(&wanted, selected).read();
        let with_end = decoded.map_ok(Some).chain(stream::iter([Ok(None)]));
        let joined = with_end.map(move |decoded| joiner.join(decoded?).at(&location));
        joined
            .map_ok(|batches| stream::iter(batches).map(Ok))
            .try_flatten()
            .boxed()
    }
}

/// The rows of `run`. They lie within its row group unless the file has been replaced.
fn selection_of(run: &Run, original: &Original) -> Result<Selected> {
    let footer = &original.footer;
    let end = run.rows.last().map_or(0, |last| last.end);
    if run.group >= footer.metadata().num_row_groups() || end > rows_in(run.group, footer) {
        return Err(changed_meanwhile()).at(&original.file.location);
    }
    Ok(Selected::of_ranges(run.group, &run.rows, footer))
}
