//! Rows to one Parquet file. Its row groups are encoded side by side.

use std::collections::BTreeMap;
use std::io::{BufWriter, Write};
use std::sync::Arc;

use airlock_contract::Enforcer;
use airlock_dataflow::{Failure, Parallelism, Result, Rows, give_way};
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use super::annotations;
use super::assembly::{GroupWriter, Part, WholeGroup, assemble, most_group_bytes};
use super::carried::{Carried, runs};
use super::parquet_encoder::{EncodedGroup, ParquetEncoder, Queued, RowGroup, WRITE_BYTES};

/// Writes `rows` to `out` as one file of `schema`, and gives that back. The rows need not have the
/// `carried` columns.
pub(super) async fn write<W: Write + Send + 'static>(
    rows: Rows,
    carried: Option<Carried>,
    schema: &SchemaRef,
    codec: Compression,
    out: W,
    parallelism: Parallelism,
) -> Result<W> {
    let properties = WriterProperties::builder()
        .set_key_value_metadata(annotations::geo_metadata(schema).map(|geo| vec![geo]))
        .set_compression(codec);
    let encoder = Arc::new(ParquetEncoder::new(schema, properties.build())?);
    let mut file = encoder.start_file(BufWriter::with_capacity(WRITE_BYTES, out))?;
    let parts = match carried {
        Some(carried) => {
            let runs = runs(rows, most_group_bytes(parallelism));
            assemble(runs, carried, FileGroups(Arc::clone(&encoder)), parallelism).boxed()
        }
        None => {
            let numbered = rows.numbered();
            numbered
                .map_ok(|(batch, before)| Part::Rows(batch, before))
                .boxed()
        }
    };
    let groups = gathered(parts, Enforcer::new(Arc::clone(schema), Default::default()));
    let encoded = ParquetEncoder::within(parallelism).map(groups, move |group| match group {
        Queued::Rows(group) => encoder.encode(&group.batches, BTreeMap::new()),
        Queued::Encoded(group) => Ok(group),
    });
    let mut encoded = encoded.boxed();
    while let Some(group) = encoded.try_next().await? {
        give_way().await;
        group.append_to(&mut file)?;
    }
    let buffered = file.into_inner()?;
    Ok(buffered.into_inner().map_err(|error| error.into_error())?)
}

/// The row groups of `parts`, whose rows are brought to the schema of `enforcer`.
fn gathered(
    parts: impl Stream<Item = Result<Part<EncodedGroup>>> + Send,
    enforcer: Enforcer,
) -> impl Stream<Item = Result<Queued<EncodedGroup>>> + Send {
    let mut waiting = RowGroup::default();
    let with_end = parts.map_ok(Some).chain(stream::iter([Ok(None)]));
    let ready = with_end.map(move |part| {
        let mut encoded = None;
        match part? {
            Some(Part::Rows(batch, _)) if batch.num_rows() == 0 => return Ok(Vec::new()),
            Some(Part::Rows(batch, before)) => {
                waiting.push(enforcer.apply(&batch, before).map_err(Failure::new)?);
                if !waiting.is_full() {
                    return Ok(Vec::new());
                }
            }
            Some(Part::Group(group)) => encoded = Some(Queued::Encoded(group)),
            None => {}
        }
        // The rows that wait come first, though their group may not be full.
        let earlier = std::mem::take(&mut waiting);
        let earlier = (earlier.rows > 0).then_some(Queued::Rows(earlier));
        Ok::<_, Failure>(Vec::from_iter(earlier.into_iter().chain(encoded)))
    });
    ready
        .map_ok(|groups| stream::iter(groups).map(Ok))
        .try_flatten()
}

struct FileGroups(Arc<ParquetEncoder>);

impl GroupWriter for FileGroups {
    type Group = EncodedGroup;

    fn encoder(&self) -> &ParquetEncoder {
        &self.0
    }

    fn place_of(&self, column: &str) -> Option<usize> {
        self.0.schema().index_of(column).ok()
    }

    fn summarized_columns(&self) -> usize {
        0
    }

    fn partition_columns(&self) -> Vec<&String> {
        Vec::new()
    }

    fn stay_together(&self, _: &[RecordBatch]) -> bool {
        true
    }

    fn encode(&self, group: WholeGroup) -> Result<EncodedGroup> {
        let schema = self.0.schema();
        let places = 0..schema.fields().len();
        let encoded = Vec::from_iter(places.filter(|place| !group.copied.contains_key(place)));
        let enforcer = Enforcer::new(Arc::new(schema.project(&encoded)?), Default::default());
        let mut batches = Vec::new();
        let mut rows_before = group.rows_before;
        for batch in &group.batches {
            batches.push(enforcer.apply(batch, rows_before).map_err(Failure::new)?);
            rows_before += batch.num_rows() as u64;
        }
        let copied = group.copied.into_iter();
        let chunks = copied.map(|(place, column)| (place, column.chunks));
        let encoded = self.0.encode(&batches, chunks.collect())?;
        Ok(encoded.taking(group.room))
    }
}
