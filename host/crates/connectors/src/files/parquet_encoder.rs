//! Rows to Parquet, for files and tables alike. Row groups are encoded side by side, and columns
//! that came unchanged from Parquet are copied.

use std::io::Write;
use std::sync::Arc;

use airlock_dataflow::{Parallelism, Result, Rows, bytes_of};
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::{Stream, TryStreamExt, stream};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{
    ArrowColumnChunk, ArrowRowGroupWriterFactory, ArrowWriterOptions, compute_leaves,
};
use parquet::basic::Compression;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::SchemaDescriptor;

use super::annotations;
use super::chunk_copy::{ChunkRegistry, Copied, Place};
use super::encode::drain;

const GROUP_ROWS: usize = 128 * 1_024;
const GROUP_BYTES: usize = 16 << 20;
/// A group may grow to this while it follows one that it can be copied from.
const COPIED_BYTES: usize = 48 << 20;
/// What an array takes beside its values. It counts where batches are tiny.
const ARRAY_BYTES: usize = 128;

/// The rows of a row group, not yet encoded.
#[derive(Default)]
pub(super) struct RowGroup {
    pub(super) batches: Vec<RecordBatch>,
    /// For each column, where all its rows so far came from. Empty if nothing is to be copied.
    places: Vec<Option<Place>>,
    /// Whether the last batch was the last of a row group that was read.
    ends_an_original: bool,
    pub(super) rows: usize,
    pub(super) bytes: usize,
}

impl RowGroup {
    pub(super) fn push(&mut self, batch: RecordBatch) {
        self.rows += batch.num_rows();
        self.bytes += bytes_of(&batch) + ARRAY_BYTES * batch.num_columns();
        self.batches.push(batch);
    }

    /// Like [`Self::push`], and notes which columns are still as they were read.
    fn push_traced(&mut self, batch: RecordBatch, registry: &ChunkRegistry) {
        let found: Vec<Option<Place>> = batch.columns().iter().map(|c| registry.find(c)).collect();
        self.ends_an_original = found.iter().flatten().any(Place::ends_its_group);
        self.places = if self.batches.is_empty() {
            found
        } else {
            let pairs = self.places.drain(..).zip(found);
            pairs.map(|(so_far, next)| so_far?.joined(next?)).collect()
        };
        self.push(batch);
    }

    pub(super) fn is_full(&self) -> bool {
        if self.ends_an_original {
            true
        } else if self.places.iter().any(Option::is_some) {
            self.bytes >= COPIED_BYTES
        } else {
            self.rows >= GROUP_ROWS || self.bytes >= GROUP_BYTES
        }
    }
}

enum Chunk {
    Encoded(Box<ArrowColumnChunk>),
    Copied(Box<Copied>),
}

/// A row group that is ready for any file of its [`ParquetEncoder`].
pub(super) struct EncodedGroup(Vec<Chunk>);

impl EncodedGroup {
    pub(super) fn append_to<W: Write + Send>(
        self,
        file: &mut SerializedFileWriter<W>,
    ) -> Result<()> {
        let mut group = file.next_row_group()?;
        for chunk in self.0 {
            match chunk {
                Chunk::Encoded(chunk) => chunk.append_to_row_group(&mut group)?,
                Chunk::Copied(chunk) => chunk.append_to(&mut group)?,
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
}

impl ParquetEncoder {
    pub(super) fn new(schema: &SchemaRef, properties: WriterProperties) -> Result<Self> {
        let writer = arrow_writer(std::io::sink(), schema, &properties)?;
        let (file, columns) = writer.into_serialized_writer()?;
        Ok(Self {
            schema: Arc::clone(schema),
            properties,
            columns,
            stored: file.schema_descr().clone(),
        })
    }

    /// The threads to encode on. Each holds a row group, and what it makes of that.
    pub(super) fn within(parallelism: Parallelism) -> Parallelism {
        parallelism.holding(COPIED_BYTES)
    }

    pub(super) fn start_file<W: Write + Send>(&self, out: W) -> Result<SerializedFileWriter<W>> {
        let writer = arrow_writer(out, &self.schema, &self.properties)?;
        Ok(writer.into_serialized_writer()?.0)
    }

    pub(super) fn encode(&self, mut group: RowGroup) -> Result<EncodedGroup> {
        // The row group's number matters only to encryption.
        let mut writers = self.columns.create_column_writers(0)?;
        let leaves = 0..writers.len();
        let roots: Vec<usize> = leaves
            .map(|leaf| self.stored.get_column_root_idx(leaf))
            .collect();
        let mut copies: Vec<Option<Copied>> = Vec::new();
        for (leaf, root) in roots.iter().enumerate() {
            let place = group.places.get_mut(*root).and_then(Option::take);
            let wanted = self.stored.column(leaf);
            let codec = self.properties.compression(wanted.path());
            copies.push(place.and_then(|place| place.chunk(&wanted, codec)));
        }

        for batch in group.batches {
            for (root, field) in self.schema.fields().iter().enumerate() {
                let first_leaf = roots.partition_point(|other| *other < root);
                // Only flat columns are copied, and they have one leaf.
                if copies[first_leaf].is_some() {
                    continue;
                }
                let leaves = compute_leaves(field, batch.column(root))?;
                for (leaf, writer) in leaves.iter().zip(&mut writers[first_leaf..]) {
                    writer.write(leaf)?;
                }
            }
        }

        let mut chunks = Vec::new();
        for (writer, copy) in writers.into_iter().zip(copies) {
            chunks.push(match copy {
                Some(copy) => Chunk::Copied(copy.into()),
                None => Chunk::Encoded(writer.close()?.into()),
            });
        }
        Ok(EncodedGroup(chunks))
    }
}

fn row_groups(rows: Rows, registry: Arc<ChunkRegistry>) -> impl Stream<Item = Result<RowGroup>> {
    stream::try_unfold((rows, registry), async |(mut rows, registry)| {
        let mut group = RowGroup::default();
        while !group.is_full() {
            match rows.try_next().await? {
                Some(batch) if batch.num_rows() == 0 => {}
                Some(batch) => group.push_traced(batch, &registry),
                None => break,
            }
        }
        Ok((group.rows > 0).then_some((group, (rows, registry))))
    })
}

/// Writes `rows` to `out` as one file, and gives that back.
pub(super) async fn write<W: Write + Send + 'static>(
    rows: Rows,
    codec: Compression,
    out: W,
    parallelism: Parallelism,
) -> Result<W> {
    // A copied chunk brings no page index, so no chunk has one.
    let properties = WriterProperties::builder()
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true)
        .set_key_value_metadata(annotations::geo_metadata(rows.schema()).map(|geo| vec![geo]))
        .set_compression(codec);
    let encoder = ParquetEncoder::new(rows.schema(), properties.build())?;
    let file = encoder.start_file(out)?;
    let parallelism = ParquetEncoder::within(parallelism);
    let groups = row_groups(rows, ChunkRegistry::open(parallelism));
    let encoded = parallelism.map(groups, move |group| encoder.encode(group));
    let file = drain(encoded, file, |file, group| group.append_to(file)).await?;
    Ok(file.into_inner()?)
}
