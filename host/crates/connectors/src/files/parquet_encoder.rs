//! Rows to Parquet's row groups, for files and tables alike, on any thread.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::Range;
use std::sync::Arc;

use airlock_dataflow::{Parallelism, Result, bytes_of};
use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{
    ArrowColumnChunk, ArrowRowGroupWriterFactory, ArrowWriterOptions, compute_leaves,
};
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::{ColumnPath, SchemaDescriptor};
use tokio::sync::OwnedSemaphorePermit;

use super::serialized_chunk::SerializedChunk;
use super::{annotations, text_chunk};

/// Bytes that are written to a local file at a time. The library alone would write 8 KiB.
pub(super) const WRITE_BYTES: usize = 256 << 10;
const GROUP_ROWS: usize = 128 * 1_024;
const GROUP_BYTES: usize = 16 << 20;
/// About what a thread holds: a row group, and what it makes of that.
const THREAD_BYTES: usize = 3 * GROUP_BYTES;
/// What an array takes beside its values. It counts where batches are tiny.
const ARRAY_BYTES: usize = 128;

/// The rows of a row group, not yet encoded.
#[derive(Default)]
pub(super) struct RowGroup {
    pub(super) batches: Vec<RecordBatch>,
    pub(super) rows: usize,
    pub(super) bytes: usize,
}

impl RowGroup {
    pub(super) fn push(&mut self, batch: RecordBatch) {
        self.rows += batch.num_rows();
        self.bytes += bytes_of(&batch) + ARRAY_BYTES * batch.num_columns();
        self.batches.push(batch);
    }

    pub(super) fn is_full(&self) -> bool {
        self.rows >= GROUP_ROWS || self.bytes >= GROUP_BYTES
    }
}

/// A row group in its turn: one that is yet to be encoded, or a `G` that is already.
pub(super) enum Queued<G> {
    Rows(RowGroup),
    Encoded(G),
}

enum Chunk {
    Encoded(Box<ArrowColumnChunk>),
    Serialized(Box<SerializedChunk>),
}

/// A row group that is ready for any file of its [`ParquetEncoder`].
pub(super) struct EncodedGroup {
    chunks: Vec<Chunk>,
    _room: Option<OwnedSemaphorePermit>,
}

impl EncodedGroup {
    /// The same, which keeps `room` until it is in its file.
    pub(super) fn taking(self, room: OwnedSemaphorePermit) -> Self {
        Self {
            _room: Some(room),
            ..self
        }
    }

    /// How many bytes it adds to a file.
    pub(super) fn bytes(&self) -> usize {
        let sizes = self.chunks.iter().map(|chunk| match chunk {
            Chunk::Encoded(chunk) => chunk.close().metadata.compressed_size() as usize,
            Chunk::Serialized(chunk) => chunk.bytes(),
        });
        sizes.sum()
    }

    pub(super) fn append_to<W: Write + Send>(
        self,
        file: &mut SerializedFileWriter<W>,
    ) -> Result<()> {
        let mut group = file.next_row_group()?;
        for chunk in self.chunks {
            match chunk {
                Chunk::Encoded(chunk) => chunk.append_to_row_group(&mut group)?,
                Chunk::Serialized(chunk) => chunk.append_to(&mut group)?,
            }
        }
        group.close()?;
        Ok(())
    }
}

fn arrow_writer<W: Write + Send>(
    out: W,
    schema: &SchemaRef,
    properties: &WriterProperties,
) -> Result<ArrowWriter<W>> {
    let options = ArrowWriterOptions::new()
        .with_properties(properties.clone())
        .with_parquet_schema(annotations::parquet_schema(schema)?);
    Ok(ArrowWriter::try_new_with_options(
        out,
        Arc::clone(schema),
        options,
    )?)
}

/// Encodes row groups of one schema, on any thread.
pub(super) struct ParquetEncoder {
    schema: SchemaRef,
    properties: WriterProperties,
    columns: ArrowRowGroupWriterFactory,
    stored: SchemaDescriptor,
    /// For each leaf, its column's place.
    roots: Vec<usize>,
}

impl ParquetEncoder {
    pub(super) fn new(schema: &SchemaRef, properties: WriterProperties) -> Result<Self> {
        let writer = arrow_writer(std::io::sink(), schema, &properties)?;
        let (file, columns) = writer.into_serialized_writer()?;
        let stored = file.schema_descr().clone();
        let leaves = 0..stored.num_columns();
        Ok(Self {
            schema: Arc::clone(schema),
            properties,
            columns,
            roots: Vec::from_iter(leaves.map(|leaf| stored.get_column_root_idx(leaf))),
            stored,
        })
    }

    pub(super) fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    pub(super) fn stored(&self) -> &SchemaDescriptor {
        &self.stored
    }

    pub(super) fn codec(&self) -> Compression {
        self.properties.compression(&ColumnPath::new(Vec::new()))
    }

    /// The places among all leaves of those of the column at `place`.
    pub(super) fn leaves_of(&self, place: usize) -> Range<usize> {
        let first = self.roots.partition_point(|root| *root < place);
        first..self.roots.partition_point(|root| *root <= place)
    }

    /// The threads to encode on.
    pub(super) fn within(parallelism: Parallelism) -> Parallelism {
        parallelism.holding(THREAD_BYTES)
    }

    pub(super) fn start_file<W: Write + Send>(&self, out: W) -> Result<SerializedFileWriter<W>> {
        let writer = arrow_writer(out, &self.schema, &self.properties)?;
        Ok(writer.into_serialized_writer()?.0)
    }

    /// One row group. `copied` has the chunks of some columns by their places, and `batches` have
    /// all other columns, in order.
    pub(super) fn encode(
        &self,
        batches: &[RecordBatch],
        mut copied: BTreeMap<usize, Vec<SerializedChunk>>,
    ) -> Result<EncodedGroup> {
        // The row group's number matters only to encryption.
        let mut writers = self.columns.create_column_writers(0)?.into_iter();
        let mut chunks = Vec::new();
        let mut next_column = 0;
        for (place, field) in self.schema.fields().iter().enumerate() {
            let mut own_writers =
                Vec::from_iter(writers.by_ref().take(self.leaves_of(place).len()));
            if let Some(copies) = copied.remove(&place) {
                chunks.extend(
                    copies
                        .into_iter()
                        .map(|copy| Chunk::Serialized(copy.into())),
                );
                continue;
            }
            let arrays = Vec::from_iter(batches.iter().map(|batch| batch.column(next_column)));
            next_column += 1;
            if let Some(chunk) = self.text_chunk(place, &arrays) {
                chunks.push(Chunk::Serialized(chunk.into()));
                continue;
            }
            for array in arrays {
                let leaves = compute_leaves(field, array)?;
                for (leaf, writer) in leaves.iter().zip(&mut own_writers) {
                    writer.write(leaf)?;
                }
            }
            for writer in own_writers {
                chunks.push(Chunk::Encoded(writer.close()?.into()));
            }
        }
        Ok(EncodedGroup {
            chunks,
            _room: None,
        })
    }

    fn text_chunk(&self, place: usize, arrays: &[&ArrayRef]) -> Option<SerializedChunk> {
        if self.codec() != Compression::SNAPPY {
            return None;
        }
        let leaf = self.leaves_of(place).next()?;
        text_chunk::encode(arrays, &self.stored.column(leaf))
    }
}
