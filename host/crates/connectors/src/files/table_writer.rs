//! Rows to the Parquet files of a table, for Delta and Iceberg alike.
//!
//! Batches are checked and cut by partition on all threads, gathered into row groups, encoded on
//! all threads, and appended to their partition's open file. Each step keeps its order, so a
//! partition's rows are in their input's order, and the files are the same on any number of
//! threads.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::sync::Arc;

use airlock_dataflow::{Failure, Result, Rows, Task, Workspace, give_way};
use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::datatypes::SchemaRef;
use arrow::row::{RowConverter, SortField};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use indexmap::IndexMap;
use parquet::basic::Compression;
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use tokio::sync::mpsc;

use super::assembly::Part;
use super::parquet_encoder::{EncodedGroup, ParquetEncoder, Queued, RowGroup};
use super::{ColumnSummary, FileOutput};

/// A file is closed once it has this many bytes.
const FILE_BYTES: usize = 128 << 20;
/// What an open file buffers before it sends a part to its store.
const UPLOAD_BYTES: usize = 10 << 20;
/// What a file starts with.
const MAGIC_BYTES: usize = 4;

/// What a table format decides about its data files.
pub trait FileLayout: Send + Sync + 'static {
    /// What the rows of one file have in common.
    type Partition: Clone + Eq + Hash + Send + Sync + 'static;

    /// The columns that are stored in a file.
    fn file_schema(&self) -> SchemaRef;

    /// How many columns, counting each field of a struct, get a [`ColumnSummary`].
    fn summarized_columns(&self) -> usize;

    /// Checks a batch that `rows_before` rows came before, and cuts it by partition into batches of
    /// [`Self::file_schema`].
    fn partition(
        &self,
        batch: RecordBatch,
        rows_before: u64,
    ) -> Result<Vec<(Self::Partition, RecordBatch)>>;

    /// The name of the write's file with this `number`, and where its bytes go.
    fn create(&self, partition: &Self::Partition, number: usize) -> Result<(String, FileOutput)>;
}

/// The rows of each distinct row of `keys`, in the order in which those first occur.
pub fn rows_by_key(keys: &[ArrayRef]) -> Result<Vec<UInt32Array>> {
    let types = keys
        .iter()
        .map(|key| SortField::new(key.data_type().clone()));
    let converted = RowConverter::new(types.collect())?.convert_columns(keys)?;
    let mut groups: IndexMap<_, Vec<u32>> = IndexMap::new();
    for (row, key) in converted.iter().enumerate() {
        groups.entry(key).or_default().push(row as u32);
    }
    Ok(groups.into_values().map(UInt32Array::from).collect())
}

/// A closed file.
#[non_exhaustive]
pub struct TableFile<P> {
    /// What its rows have in common.
    pub partition: P,
    /// As [`FileLayout::create`] gave it.
    pub name: String,
    /// Its size.
    pub bytes: u64,
    /// How many rows it has.
    pub rows: u64,
    /// What its columns hold.
    pub columns: Vec<ColumnSummary>,
    /// Its row groups.
    pub row_groups: Vec<RowGroupMetaData>,
}

/// Writes a table's data files. Dropping it stops that.
pub struct TableWriter<P> {
    batches: mpsc::Sender<Result<RecordBatch>>,
    /// None once it has failed.
    task: Option<Task<Vec<TableFile<P>>>>,
}

impl<P: Clone + Eq + Hash + Send + Sync + 'static> TableWriter<P> {
    /// A writer that has no file yet.
    pub fn new(layout: impl FileLayout<Partition = P>, workspace: &Workspace) -> Self {
        let (batches, mut received) = mpsc::channel(1);
        let received = stream::poll_fn(move |context| received.poll_recv(context));
        // Only the batches' own schemas are looked at.
        let rows = Rows::new(&layout.file_schema(), received);
        let workspace = workspace.clone();
        let work = async move {
            let layout = Arc::new(layout);
            let encoder = encoder_for(layout.as_ref())?;
            let numbered = rows.numbered();
            let parts = numbered.map_ok(|(batch, before)| Part::Rows(batch, before));
            write_files(parts, layout, encoder, &workspace).await
        };
        Self {
            batches,
            task: Some(Task::spawn(work)),
        }
    }

    /// Adds a batch. A failure may be that of an earlier one.
    pub async fn write(&mut self, batch: RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        self.send(Ok(batch)).await
    }

    async fn send(&mut self, item: Result<RecordBatch>) -> Result<()> {
        if self.batches.send(item).await.is_ok() {
            return Ok(());
        }
        // The task stops listening only when it has failed.
        self.task.take().ok_or_else(Failure::stopped)?.await?;
        Err(Failure::stopped())
    }

    /// Writes all of `rows`, and closes the files.
    pub async fn write_all(mut self, mut rows: Rows) -> Result<Vec<TableFile<P>>> {
        while let Some(batch) = rows.next().await {
            match batch {
                Ok(batch) => self.write(batch).await?,
                Err(failure) => {
                    // It queues up behind the batches so far, so that one of theirs is told first.
                    self.send(Err(failure)).await?;
                    break;
                }
            }
        }
        self.finish().await
    }

    /// Closes the files.
    pub async fn finish(self) -> Result<Vec<TableFile<P>>> {
        drop(self.batches);
        self.task.ok_or_else(Failure::stopped)?.await
    }
}

/// A row group on its way to a file.
struct Addressed<P, G> {
    partition: P,
    group: G,
    /// Whether no more rows of the partition will come.
    is_last: bool,
}

/// An encoded row group, with what the log is to say of it.
pub(super) struct Summarized {
    pub(super) encoded: EncodedGroup,
    pub(super) columns: Vec<ColumnSummary>,
}

/// What one [`Part`] has for each partition.
enum Pieces<P> {
    Rows(Vec<(P, RecordBatch)>),
    Group(P, Summarized),
}

pub(super) fn encoder_for(layout: &impl FileLayout) -> Result<Arc<ParquetEncoder>> {
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY);
    ParquetEncoder::new(&layout.file_schema(), properties.build()).map(Arc::new)
}

pub(super) async fn write_files<L: FileLayout>(
    parts: impl Stream<Item = Result<Part<(L::Partition, Summarized)>>> + Send + 'static,
    layout: Arc<L>,
    encoder: Arc<ParquetEncoder>,
    workspace: &Workspace,
) -> Result<Vec<TableFile<L::Partition>>> {
    let budget = writer_budget(true, workspace);
    let parallelism = workspace.parallelism();
    let mut files = OpenFiles {
        layout: Arc::clone(&layout),
        encoder: Arc::clone(&encoder),
        most_open: (budget / UPLOAD_BYTES).max(1),
        open: IndexMap::new(),
        closed: Vec::new(),
    };

    let summarized_columns = layout.summarized_columns();
    let pieces = parallelism.map(parts, move |part| match part {
        Part::Rows(batch, before) => layout.partition(batch, before).map(Pieces::Rows),
        Part::Group((partition, group)) => Ok(Pieces::Group(partition, group)),
    });
    let groups = gathered(pieces, budget);
    let encoded = ParquetEncoder::within(parallelism).map(groups, move |addressed| {
        let group = match addressed.group {
            Queued::Encoded(group) => group,
            Queued::Rows(group) => Summarized {
                columns: ColumnSummary::of_batches(&group.batches, summarized_columns)?,
                encoded: encoder.encode(&group.batches, BTreeMap::new())?,
            },
        };
        Ok(Addressed {
            partition: addressed.partition,
            group,
            is_last: addressed.is_last,
        })
    });

    let mut encoded = encoded.boxed();
    while let Some(addressed) = encoded.try_next().await? {
        give_way().await;
        files.append(addressed).await?;
    }
    files.close_all().await
}

/// Each partition's rows, in row groups. No more than `budget` bytes wait for their group to fill.
fn gathered<P: Clone + Eq + Hash + Send>(
    parts: impl Stream<Item = Result<Pieces<P>>> + Send,
    budget: usize,
) -> impl Stream<Item = Result<Addressed<P, Queued<Summarized>>>> + Send {
    let mut waiting = WaitingGroups {
        groups: IndexMap::new(),
        bytes: 0,
        budget,
    };
    let with_end = parts.map_ok(Some).chain(stream::iter([Ok(None)]));
    let ready = with_end.map_ok(move |parts| {
        let ready = match parts {
            Some(Pieces::Rows(parts)) => waiting.add(parts),
            Some(Pieces::Group(partition, group)) => waiting.pass(partition, group),
            None => waiting.take_all(true),
        };
        stream::iter(ready).map(Ok)
    });
    ready.try_flatten()
}

struct WaitingGroups<P> {
    groups: IndexMap<P, RowGroup>,
    bytes: usize,
    budget: usize,
}

impl<P: Clone + Eq + Hash> WaitingGroups<P> {
    /// Gives the groups that are now to be encoded.
    fn add(&mut self, parts: Vec<(P, RecordBatch)>) -> Vec<Addressed<P, Queued<Summarized>>> {
        let mut ready = Vec::new();
        for (partition, batch) in parts {
            let group = self.groups.entry(partition.clone()).or_default();
            self.bytes -= group.bytes;
            group.push(batch);
            if group.is_full() {
                ready.push(Addressed {
                    partition,
                    group: Queued::Rows(std::mem::take(group)),
                    is_last: false,
                });
            }
            self.bytes += group.bytes;
        }
        if self.bytes > self.budget {
            ready.extend(self.take_all(false));
        }
        ready
    }

    /// Gives `group`, after the rows of its partition that have been waiting.
    fn pass(&mut self, partition: P, group: Summarized) -> Vec<Addressed<P, Queued<Summarized>>> {
        let earlier = self.groups.shift_remove(&partition).unwrap_or_default();
        self.bytes -= earlier.bytes;
        let earlier = (earlier.rows > 0).then_some(Queued::Rows(earlier));
        let groups = earlier.into_iter().chain([Queued::Encoded(group)]);
        let addressed = groups.map(|group| Addressed {
            partition: partition.clone(),
            group,
            is_last: false,
        });
        addressed.collect()
    }

    fn take_all(&mut self, is_last: bool) -> Vec<Addressed<P, Queued<Summarized>>> {
        self.bytes = 0;
        let groups = self.groups.drain(..).filter(|(_, group)| group.rows > 0);
        let addressed = groups.map(|(partition, group)| Addressed {
            partition,
            group: Queued::Rows(group),
            is_last,
        });
        addressed.collect()
    }
}

struct OpenFile {
    name: String,
    parquet: SerializedFileWriter<FileOutput>,
    columns: Vec<ColumnSummary>,
}

struct OpenFiles<L: FileLayout> {
    layout: Arc<L>,
    encoder: Arc<ParquetEncoder>,
    /// Beyond this many, a partition gets a file for each row group.
    most_open: usize,
    open: IndexMap<L::Partition, OpenFile>,
    closed: Vec<TableFile<L::Partition>>,
}

impl<L: FileLayout> OpenFiles<L> {
    async fn append(&mut self, addressed: Addressed<L::Partition, Summarized>) -> Result<()> {
        let mut file = match self.open.shift_remove(&addressed.partition) {
            Some(file) => file,
            None => self.create(&addressed.partition)?,
        };
        let group_bytes = addressed.group.encoded.bytes();
        file.parquet.inner_mut().reserve(group_bytes + MAGIC_BYTES);
        addressed.group.encoded.append_to(&mut file.parquet)?;
        file.parquet.flush()?;
        ColumnSummary::merge(&mut file.columns, addressed.group.columns);
        file.parquet.inner_mut().send().await?;

        let is_full = file.parquet.inner().bytes() >= FILE_BYTES;
        if addressed.is_last || is_full || self.open.len() >= self.most_open {
            self.close(addressed.partition, file).await
        } else {
            self.open.insert(addressed.partition, file);
            Ok(())
        }
    }

    fn create(&self, partition: &L::Partition) -> Result<OpenFile> {
        let number = self.open.len() + self.closed.len();
        let (name, output) = self.layout.create(partition, number)?;
        Ok(OpenFile {
            name,
            parquet: self.encoder.start_file(output)?,
            columns: Vec::new(),
        })
    }

    async fn close(&mut self, partition: L::Partition, file: OpenFile) -> Result<()> {
        let row_groups = file.parquet.flushed_row_groups().to_vec();
        let output = file.parquet.into_inner()?;
        let bytes = output.bytes();
        output.close().await?;
        self.closed.push(TableFile {
            partition,
            name: file.name,
            bytes: bytes as u64,
            rows: row_groups.iter().map(|group| group.num_rows() as u64).sum(),
            columns: file.columns,
            row_groups,
        });
        Ok(())
    }

    async fn close_all(mut self) -> Result<Vec<TableFile<L::Partition>>> {
        for (partition, file) in std::mem::take(&mut self.open) {
            self.close(partition, file).await?;
        }
        Ok(self.closed)
    }
}

/// Bytes that a writer may be given before it closes its files: each open partition buffers a row
/// group, and no writer tells how much that is.
pub fn writer_budget(is_partitioned: bool, workspace: &airlock_dataflow::Workspace) -> usize {
    if is_partitioned {
        (workspace.memory() / 4).min(256 << 20)
    } else {
        usize::MAX
    }
}
