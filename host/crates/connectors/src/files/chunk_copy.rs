//! Tells which arrays are still the very ones that were read from a Parquet file, so that a writer can copy their
//! encoded chunks. The test is identity of memory: the registry holds each array, so that it can be neither changed nor
//! freed and reused.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use airlock_dataflow::{Parallelism, Result};
use arrow::array::{Array, ArrayData, ArrayRef, RecordBatch};
use arrow::datatypes::DataType;
use parking_lot::Mutex;
use parquet::basic::Compression;
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};
use parquet::file::writer::SerializedRowGroupWriter;
use parquet::schema::types::ColumnDescriptor;

/// Smaller row groups are better joined than kept.
const LEAST_ROWS: i64 = 16_384;
/// Batches that may be on their way at once, a thread.
const ON_THEIR_WAY: usize = 64;

/// It lasts while any writer holds it.
static REGISTRY: Mutex<Weak<ChunkRegistry>> = Mutex::new(Weak::new());

/// A row group of an open file.
pub(super) struct Original {
    file: Mutex<File>,
    footer: Arc<ParquetMetaData>,
    group: usize,
}

/// A batch's flat columns, by the address of their first buffer.
struct Entry {
    original: Arc<Original>,
    first_row: usize,
    columns: HashMap<usize, (String, ArrayData)>,
}

/// Where an array's rows lie in a column of an original.
pub(super) struct Place {
    original: Arc<Original>,
    column: String,
    rows: std::ops::Range<usize>,
}

#[derive(Default)]
pub(super) struct ChunkRegistry {
    entries: Mutex<VecDeque<Entry>>,
    /// Beyond this many entries the oldest is forgotten, and its chunks are encoded anew.
    capacity: AtomicUsize,
}

/// Bytes a row in the first buffer.
fn width(data_type: &DataType) -> Option<usize> {
    match data_type {
        DataType::Utf8 | DataType::Binary => Some(4),
        DataType::LargeUtf8 | DataType::LargeBinary => Some(8),
        DataType::Utf8View | DataType::BinaryView => Some(16),
        other => other.primitive_width(),
    }
}

fn address(data: &ArrayData) -> usize {
    data.buffers()[0].data_ptr().addr().get()
}

impl Original {
    /// None if it is not worth copying, or from a writer so old that its statistics cannot be passed on.
    pub(super) fn new(
        file: &File,
        footer: &Arc<ParquetMetaData>,
        group: usize,
    ) -> Option<Arc<Self>> {
        footer
            .file_metadata()
            .column_orders()
            .filter(|_| footer.row_group(group).num_rows() >= LEAST_ROWS)?;
        Some(Arc::new(Self {
            file: Mutex::new(file.try_clone().ok()?),
            footer: Arc::clone(footer),
            group,
        }))
    }

    fn rows(&self) -> usize {
        self.footer.row_group(self.group).num_rows() as usize
    }

    pub(super) fn note(self: &Arc<Self>, batch: &RecordBatch, first_row: usize) {
        let Some(registry) = REGISTRY.lock().upgrade() else {
            return;
        };
        let named = batch.schema_ref().fields().iter().zip(batch.columns());
        let flat = named.filter(|(field, _)| width(field.data_type()).is_some());
        let flat = flat.map(|(field, column)| (field.name().clone(), column.to_data()));
        let columns = flat
            .map(|(name, data)| (address(&data), (name, data)))
            .collect();
        let mut entries = registry.entries.lock();
        entries.retain(|entry| {
            entry
                .columns
                .values()
                .any(|(_, data)| data.buffers()[0].strong_count() > 1)
        });
        if entries.len() >= registry.capacity.load(Ordering::Relaxed) {
            entries.pop_front();
        }
        entries.push_back(Entry {
            original: Arc::clone(self),
            first_row,
            columns,
        });
    }
}

impl ChunkRegistry {
    pub(super) fn open(parallelism: Parallelism) -> Arc<Self> {
        let mut shared = REGISTRY.lock();
        let registry = shared.upgrade().unwrap_or_default();
        *shared = Arc::downgrade(&registry);
        let capacity = ON_THEIR_WAY * parallelism.threads();
        registry.capacity.fetch_max(capacity, Ordering::Relaxed);
        registry
    }

    pub(super) fn find(&self, array: &ArrayRef) -> Option<Place> {
        let (width, data, entries) = (
            width(array.data_type())?,
            array.to_data(),
            self.entries.lock(),
        );
        let (entry, (name, read)) = entries
            .iter()
            .find_map(|entry| Some((entry, entry.columns.get(&address(&data))?)))?;
        let start = data.buffers()[0]
            .ptr_offset()
            .checked_sub(read.buffers()[0].ptr_offset())?
            / width;
        let part = (start + data.len() <= read.len())
            .then(|| arrow::array::make_array(read.clone()).slice(start, data.len()))?;
        let rows = entry.first_row + start..entry.first_row + start + data.len();
        part.to_data().ptr_eq(&data).then(|| Place {
            original: Arc::clone(&entry.original),
            column: name.clone(),
            rows,
        })
    }
}

impl Place {
    pub(super) fn ends_its_group(&self) -> bool {
        self.rows.end == self.original.rows()
    }

    /// Both, if `next` goes on where this ends.
    pub(super) fn joined(self, next: Self) -> Option<Self> {
        let follows = Arc::ptr_eq(&self.original, &next.original)
            && self.column == next.column
            && self.rows.end == next.rows.start;
        follows.then_some(Self {
            rows: self.rows.start..next.rows.end,
            ..next
        })
    }

    /// The encoded chunk, if this is all of it and it is stored as `wanted`.
    pub(super) fn chunk(self, wanted: &ColumnDescriptor, codec: Compression) -> Option<Copied> {
        let whole =
            self.rows.start == 0 && self.ends_its_group() && wanted.path().parts() == [self.column];
        let columns = self
            .original
            .footer
            .row_group(self.original.group)
            .columns();
        let chunk = columns.iter().find(|chunk| {
            whole && chunk.column_descr() == wanted && chunk.compression() == codec
        })?;
        let is_sound = chunk
            .statistics()
            .is_none_or(|found| !found.is_min_max_deprecated() || found.min_bytes_opt().is_none());
        let is_laid_out = chunk
            .dictionary_page_offset()
            .is_none_or(|at| (4..chunk.data_page_offset()).contains(&at));
        (is_sound && is_laid_out).then(|| Copied(Arc::clone(&self.original), chunk.clone()))
    }
}

/// An encoded chunk that is still in its original.
pub(super) struct Copied(Arc<Original>, ColumnChunkMetaData);

impl Copied {
    pub(super) fn append_to<W: Write + Send>(
        self,
        group: &mut SerializedRowGroupWriter<'_, W>,
    ) -> Result<()> {
        let Self(original, metadata) = self;
        let (bytes_written, rows_written) =
            (metadata.compressed_size() as u64, original.rows() as u64);
        let close = ColumnCloseResult {
            bytes_written,
            rows_written,
            metadata,
            bloom_filter: None,
            column_index: None,
            offset_index: None,
        };
        Ok(group.append_column(&*original.file.lock(), close)?)
    }
}
