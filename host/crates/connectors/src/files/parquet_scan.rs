//! Parquet files as splits: one for each row group that the filters leave.

use std::collections::VecDeque;
use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use airlock_contract::Enforcer;
use airlock_dataflow::{
    Context, Failure, FailureKind, Result, RowAddresses, Split, Task, blocking,
};
use airlock_hocon::format_size;
use arrow::array::{Array, RecordBatch};
use arrow::datatypes::Schema;
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use parquet::arrow::arrow_reader::{
    ArrowReaderBuilder, ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::arrow::async_reader::AsyncFileReader;
use parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};
use parquet::errors::ParquetError;
use parquet::file::metadata::{
    FileMetaData, PageIndexPolicy, ParquetMetaData, ParquetMetaDataReader,
};

use super::decoded_size::decoded_bytes;
use super::int96::{self, Unit, with_int96_as_microseconds};
use super::pruning::{Pruner, Selected};
use crate::FoundFile;
use crate::storage::changed_meanwhile;

pub(super) const BATCH_ROWS: usize = 8_192;
const BATCH_BYTES: i64 = 2 << 20;
/// Footers that are fetched at once, ahead of their files' turn.
pub(super) const FOOTERS_AHEAD: usize = 16;

struct RemoteFile(FoundFile);

impl AsyncFileReader for RemoteFile {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, Result<Bytes, ParquetError>> {
        self.get_byte_ranges(vec![range])
            .map(|found| Ok(found?.pop().unwrap_or_default()))
            .boxed()
    }

    fn get_byte_ranges(
        &mut self,
        ranges: Vec<Range<u64>>,
    ) -> BoxFuture<'_, Result<Vec<Bytes>, ParquetError>> {
        async move {
            let fetched = self.0.location.fetch_all(&ranges).await;
            fetched.map_err(|failure| ParquetError::External(Box::new(failure)))
        }
        .boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        options: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, Result<Arc<ParquetMetaData>, ParquetError>> {
        let pages = options.map_or(PageIndexPolicy::Skip, |own| own.column_index_policy());
        let reader = ParquetMetaDataReader::new()
            .with_prefetch_hint(Some(64 << 10))
            .with_page_index_policy(pages);
        let size = self.0.size;
        let footer = reader.load_and_finish(self, size);
        footer.map(|footer| footer.map(Arc::new)).boxed()
    }
}

/// Opens a file of this machine, if it is one.
///
/// It is opened for its footer, for each row group, and by each scan. So it must still be the file
/// that was listed, or their rows would be of different versions.
pub(super) fn open_unchanged(file: &FoundFile) -> Result<Option<File>> {
    let Some(opened) = file.location.open().transpose()? else {
        return Ok(None);
    };
    let now = opened.metadata()?;
    // An executor is told only the size.
    let is_as_old = file.modified == UNIX_EPOCH || now.modified()? == file.modified;
    if now.len() != file.size || !is_as_old {
        return Err(changed_meanwhile());
    }
    Ok(Some(opened))
}

pub(super) async fn footer(file: &FoundFile) -> Result<ArrowReaderMetadata> {
    let footer = load_footer(file, ArrowReaderOptions::new()).await?;
    let Some(coarser) = coarser_int96(file, &footer).await? else {
        return Ok(footer);
    };
    if int96::unit_of(&footer) == Unit::Unknown {
        tracing::warn!(
            "{}: it has timestamps outside the years 1677 to 2262, so its INT96 columns are read to the microsecond",
            file.location
        );
    }
    Ok(coarser)
}

/// The footer with its INT96 columns in microseconds, unless they fit nanoseconds. In those, a
/// later year would wrap around.
async fn coarser_int96(
    file: &FoundFile,
    footer: &ArrowReaderMetadata,
) -> Result<Option<ArrowReaderMetadata>> {
    let unit = int96::unit_of(footer);
    if unit == Unit::Settled {
        return Ok(None);
    }
    let coarser = with_int96_as_microseconds(footer.clone())?;
    if unit == Unit::Microseconds {
        return Ok(Some(coarser));
    }
    let columns = Arc::new(Schema::new(int96::columns(&coarser)));
    let reader = ParquetFile {
        file: file.clone(),
        number: 0,
        footer: coarser.clone(),
        enforcer: Enforcer::new(columns, Default::default()),
        memory: usize::MAX,
    };
    for selected in Selected::all(&coarser) {
        let mut batches = reader.open(selected)?;
        while let Some(batch) = batches.try_next().await? {
            let mut columns = batch.columns().iter();
            if !columns.all(|column| int96::fits_nanoseconds(&column.to_data())) {
                return Ok(Some(coarser));
            }
        }
    }
    Ok(None)
}

/// With the page index if that `is_pruned` by. It only saves work, so a damaged one is left out.
pub(super) async fn footer_with(
    file: &FoundFile,
    options: ArrowReaderOptions,
    is_pruned: bool,
) -> Result<ArrowReaderMetadata> {
    let with_pages = options
        .clone()
        .with_page_index_policy(PageIndexPolicy::Optional);
    if is_pruned && let Ok(footer) = load_footer(file, with_pages).await {
        return Ok(footer);
    }
    load_footer(file, options).await
}

async fn load_footer(file: &FoundFile, options: ArrowReaderOptions) -> Result<ArrowReaderMetadata> {
    let own = options.clone();
    let footer = match open_unchanged(file)? {
        Some(opened) => blocking(move || Ok(ArrowReaderMetadata::load(&opened, own)?)).await?,
        None => ArrowReaderMetadata::load_async(&mut RemoteFile(file.clone()), own).await?,
    };
    match recounted(footer.metadata()) {
        Some(metadata) => Ok(ArrowReaderMetadata::try_new(Arc::new(metadata), options)?),
        None => Ok(footer),
    }
}

/// A footer whose count of rows is that of its row groups, if it was another. Some writers leave
/// it at zero, and the reader makes no batch larger than it.
fn recounted(metadata: &ParquetMetaData) -> Option<ParquetMetaData> {
    let stated = metadata.file_metadata();
    let groups = metadata.row_groups();
    let rows = groups
        .iter()
        .fold(0i64, |sum, group| sum.saturating_add(group.num_rows()));
    if rows == stated.num_rows() {
        return None;
    }
    let corrected = FileMetaData::new(
        stated.version(),
        rows,
        stated.created_by().map(str::to_owned),
        stated.key_value_metadata().cloned(),
        stated.schema_descr_ptr(),
        stated.column_orders().cloned(),
    );
    Some(ParquetMetaData::new(corrected, groups.to_vec()))
}

/// The splits of `files`, each with the number that its file came with. Their batches have the
/// columns of `enforcer`.
pub(super) fn splits(
    files: Vec<(usize, FoundFile)>,
    enforcer: Enforcer,
    pruner: Option<Pruner>,
    memory: usize,
) -> impl Stream<Item = Result<(usize, Split)>> + Send + 'static {
    let pruner = pruner.map(Arc::new);
    let opened = stream::iter(files).map(move |(number, file)| {
        let enforcer = enforcer.clone();
        let pruner = pruner.clone();
        Task::spawn(async move {
            let location = file.location.clone();
            let splits = file_splits(number, file, enforcer, pruner, memory)
                .await
                .at(location)?;
            Ok(stream::iter(splits).map(move |split| Ok((number, split))))
        })
    });
    opened.buffered(FOOTERS_AHEAD).try_flatten()
}

/// The footer by which a plain file's rows are read.
pub(super) async fn footer_for_rows(
    file: &FoundFile,
    with_page_index: bool,
) -> Result<ArrowReaderMetadata> {
    let footer = footer_with(file, ArrowReaderOptions::new(), with_page_index).await?;
    Ok(coarser_int96(file, &footer).await?.unwrap_or(footer))
}

async fn file_splits(
    number: usize,
    file: FoundFile,
    enforcer: Enforcer,
    pruner: Option<Arc<Pruner>>,
    memory: usize,
) -> Result<Vec<Split>> {
    let footer = footer_for_rows(&file, pruner.is_some()).await?;
    let mut selected = match pruner {
        Some(pruner) => pruner.select(&footer),
        None => Selected::all(&footer),
    };
    selected.retain(|selected| file.part.contains(&selected.group));
    let file = Arc::new(ParquetFile {
        file,
        number,
        footer,
        enforcer,
        memory,
    });
    Ok(selected.into_iter().map(|own| file.split(own)).collect())
}

/// One reading of a file.
pub(super) struct ParquetFile {
    pub(super) file: FoundFile,
    /// Its place among the source's files, for the rows' addresses.
    pub(super) number: usize,
    pub(super) footer: ArrowReaderMetadata,
    /// It has the columns that are read.
    pub(super) enforcer: Enforcer,
    /// The run's, in bytes.
    pub(super) memory: usize,
}

impl ParquetFile {
    pub(super) fn split(self: &Arc<Self>, selected: Selected) -> Split {
        let file = Arc::clone(self);
        Split::new(move || Arc::clone(&file).read(selected.clone()))
    }

    fn read(self: Arc<Self>, selected: Selected) -> impl Stream<Item = Result<RecordBatch>> + Send {
        let earlier = &self.footer.metadata().row_groups()[..selected.group];
        let mut rows_before: u64 = earlier.iter().map(|group| group.num_rows() as u64).sum();
        let mut addresser = self.addresser(&selected);
        let file = Arc::clone(&self);
        let batches = stream::once(async move { file.open(selected) }).try_flatten();
        batches.map(move |batch| {
            let location = &self.file.location;
            let mut batch = batch.at(location)?;
            if let Some(addresser) = &mut addresser {
                batch = addresser.add_addresses(batch)?;
            }
            let converted = self.enforcer.apply(&batch, rows_before).at(location);
            rows_before += batch.num_rows() as u64;
            converted
        })
    }

    /// None unless addresses are wanted.
    fn addresser(&self, selected: &Selected) -> Option<Addresser> {
        let mut fields = self.enforcer.schema().fields().iter();
        let is_wanted = fields.any(|field| *field == RowAddresses::field());
        is_wanted.then(|| Addresser {
            file: self.number,
            group: selected.group,
            left: selected.ranges(&self.footer).into(),
        })
    }

    fn open(&self, selected: Selected) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let footer = self.footer.clone();
        let Some(opened) = open_unchanged(&self.file)? else {
            let remote = RemoteFile(self.file.clone());
            let builder = ParquetRecordBatchStreamBuilder::new_with_metadata(remote, footer);
            let batch_rows = self.batch_rows(selected.group, None)?;
            let builder = self.narrowed(builder, selected).with_batch_size(batch_rows);
            return Ok(builder.build()?.err_into().boxed());
        };
        let batch_rows = self.batch_rows(selected.group, Some(&opened))?;
        // A local file is read page by page, so a row group of any size takes little memory.
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(opened, footer);
        let builder = self.narrowed(builder, selected).with_batch_size(batch_rows);
        Ok(stream::iter(builder.build()?).err_into().boxed())
    }

    /// The wanted columns.
    fn mask(&self) -> ProjectionMask {
        let wanted = self.enforcer.schema().fields().iter();
        let roots = wanted.filter_map(|field| self.footer.schema().index_of(field.name()).ok());
        ProjectionMask::roots(self.footer.parquet_schema(), roots)
    }

    /// How many rows of a row group make a batch of a bounded size. It fails if one is too many.
    fn batch_rows(&self, group: usize, local: Option<&File>) -> Result<usize> {
        let group = self.footer.metadata().row_group(group);
        let mask = self.mask();
        let rows = group.num_rows().max(1);
        let mut bytes: i64 = 1;
        for (leaf, column) in group.columns().iter().enumerate() {
            if !mask.leaf_included(leaf) {
                continue;
            }
            bytes = bytes.saturating_add(decoded_bytes(column, local));
            let row_bytes = (bytes / rows) as u64;
            if row_bytes > self.memory as u64 {
                let name = column.column_path().parts().first();
                return Err(Failure::new(format!(
                    "with column `{}`, a row takes about {}, and the run has {}; see `--memory`",
                    name.map_or("", String::as_str),
                    format_size(row_bytes),
                    format_size(self.memory as u64)
                ))
                .of_kind(FailureKind::Memory));
            }
        }
        let fitting = rows.saturating_mul(BATCH_BYTES) / bytes;
        Ok(fitting.clamp(1, BATCH_ROWS as i64) as usize)
    }

    /// `builder`, for the selected rows of the wanted columns.
    fn narrowed<T>(
        &self,
        builder: ArrowReaderBuilder<T>,
        selected: Selected,
    ) -> ArrowReaderBuilder<T> {
        let builder = builder
            .with_projection(self.mask())
            .with_row_groups(vec![selected.group]);
        match selected.rows {
            Some(rows) => builder.with_row_selection(rows),
            None => builder,
        }
    }
}

/// Gives the batches of one split their rows' addresses.
struct Addresser {
    file: usize,
    group: usize,
    /// The rows that are yet to come.
    left: VecDeque<Range<usize>>,
}

impl Addresser {
    fn add_addresses(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        let (schema, mut columns, count) = batch.into_parts();
        let mut rows = Vec::with_capacity(count);
        while rows.len() < count {
            let Some(range) = self.left.pop_front() else {
                return Err(Failure::new("a row group has more rows than it states"));
            };
            let end = range.end.min(range.start + count - rows.len());
            rows.extend(range.start as u64..end as u64);
            if end < range.end {
                self.left.push_front(end..range.end);
            }
        }
        columns.push(RowAddresses::column(self.file, self.group, rows));
        let schema = RowAddresses::added_to(&schema);
        Ok(RecordBatch::try_new(schema, columns)?)
    }
}
