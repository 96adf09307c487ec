//! Rows to Parquet: row groups are encoded side by side, and columns that came unchanged from Parquet are copied.

use std::io::Write;
use std::sync::Arc;

use airlock_dataflow::{Result, Rows, bytes_of, in_parallel};
use arrow::array::RecordBatch;
use futures::{TryStreamExt, stream};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowColumnWriter, compute_leaves};
use parquet::basic::Compression;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::SchemaDescriptor;

use super::chunk_copy::{ChunkRegistry, Copied, Place};
use super::encode::drain;

const GROUP_ROWS: usize = 128 * 1_024;
const GROUP_BYTES: usize = 16 << 20;
/// A group may grow to this while it follows one that it can be copied from.
const COPIED_BYTES: usize = 48 << 20;

enum Chunk {
    Encoded(Box<ArrowColumnChunk>),
    Copied(Box<Copied>),
}

#[derive(Default)]
struct Group {
    batches: Vec<RecordBatch>,
    /// For each column, where all its rows so far came from.
    places: Vec<Option<Place>>,
    rows: usize,
    bytes: usize,
}

impl Group {
    /// Tells whether it is full.
    fn add(&mut self, batch: RecordBatch, registry: &ChunkRegistry) -> bool {
        let found: Vec<Option<Place>> = batch
            .columns()
            .iter()
            .map(|column| registry.find(column))
            .collect();
        let ends_an_original = found.iter().flatten().any(Place::ends_its_group);
        self.places = match self.batches.is_empty() {
            true => found,
            false => self
                .places
                .drain(..)
                .zip(found)
                .map(|(so_far, next)| so_far?.joined(next?))
                .collect(),
        };
        self.rows += batch.num_rows();
        self.bytes += bytes_of(&batch);
        self.batches.push(batch);
        match self.places.iter().any(Option::is_some) {
            true => ends_an_original || self.bytes >= COPIED_BYTES,
            false => ends_an_original || self.rows >= GROUP_ROWS || self.bytes >= GROUP_BYTES,
        }
    }

    fn encode(
        mut self,
        mut writers: Vec<ArrowColumnWriter>,
        schema: &SchemaDescriptor,
        codec: Compression,
    ) -> Result<Vec<Chunk>> {
        let roots: Vec<usize> = (0..writers.len())
            .map(|leaf| schema.get_column_root_idx(leaf))
            .collect();
        let copy = |(leaf, root): (usize, &usize)| {
            self.places[*root]
                .take()?
                .chunk(&schema.column(leaf), codec)
        };
        let copies: Vec<Option<Copied>> = roots.iter().enumerate().map(copy).collect();
        for batch in self.batches {
            for (root, (field, column)) in batch
                .schema_ref()
                .fields()
                .iter()
                .zip(batch.columns())
                .enumerate()
            {
                let first = roots.partition_point(|other| *other < root);
                if copies[first].is_none() {
                    compute_leaves(field, column)?
                        .iter()
                        .zip(&mut writers[first..])
                        .try_for_each(|(leaf, writer)| writer.write(leaf))?;
                }
            }
        }
        let close = |(writer, copy): (ArrowColumnWriter, Option<Copied>)| match copy {
            Some(copy) => Ok(Chunk::Copied(copy.into())),
            None => Ok(Chunk::Encoded(writer.close()?.into())),
        };
        writers.into_iter().zip(copies).map(close).collect()
    }
}

pub(super) async fn write<W: Write + Send + 'static>(
    rows: Rows,
    codec: Compression,
    out: W,
) -> Result<W> {
    // A copied chunk brings no page index, so no chunk has one.
    let properties = WriterProperties::builder()
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true);
    let writer = ArrowWriter::try_new(
        out,
        Arc::clone(rows.schema()),
        Some(properties.set_compression(codec).build()),
    )?;
    let (writer, columns) = writer.into_serialized_writer()?;
    let (columns, schema) = (Arc::new(columns), Arc::new(writer.schema_descr().clone()));
    let groups = stream::try_unfold(
        (rows, ChunkRegistry::open()),
        |(mut rows, registry)| async move {
            let mut group = Group::default();
            while rows
                .try_next()
                .await?
                .is_some_and(|batch| batch.num_rows() == 0 || !group.add(batch, &registry))
            {
            }
            Ok((group.rows > 0).then_some((group, (rows, registry))))
        },
    );
    // The row group's number matters only to encryption.
    let encode =
        move |group: Group| group.encode(columns.create_column_writers(0)?, &schema, codec);
    let writer = drain(in_parallel(groups, encode), writer, |writer, chunks| {
        let mut group = writer.next_row_group()?;
        for chunk in chunks {
            match chunk {
                Chunk::Encoded(chunk) => chunk.append_to_row_group(&mut group)?,
                Chunk::Copied(chunk) => chunk.append_to(&mut group)?,
            }
        }
        Ok(group.close().map(drop)?)
    });
    Ok(writer.await?.into_inner()?)
}
