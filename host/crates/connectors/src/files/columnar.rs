//! Parquet and Arrow files, which carry their schema.

use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::sync::Arc;

use airlock_contract::{Enforcer, canonical, fits, type_name};
use airlock_dataflow::{Context, Failure, Result, Rows, blocking, in_order, on_thread};
use airlock_formats::{Format, Options};
use arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use arrow::datatypes::{Field, Schema, SchemaRef};
use arrow::ipc::reader::{FileReader, StreamReader};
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
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};

use super::chunk_copy::Original;
use super::records::differing;
use crate::FoundFile;

const BATCH_ROWS: i64 = 8_192;
const BATCH_BYTES: i64 = 2 << 20;
/// Batches that a row group may be read ahead of its turn.
const AHEAD: usize = 16;

type Batches = BoxStream<'static, Result<RecordBatch>>;

struct Remote(FoundFile);

impl AsyncFileReader for Remote {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, Result<Bytes, ParquetError>> {
        self.get_byte_ranges(vec![range])
            .map(|found| Ok(found?.pop().unwrap_or_default()))
            .boxed()
    }

    fn get_byte_ranges(
        &mut self,
        ranges: Vec<Range<u64>>,
    ) -> BoxFuture<'_, Result<Vec<Bytes>, ParquetError>> {
        let location = &self.0.location;
        async move {
            Ok(location
                .store()
                .get_ranges(location.path(), &ranges)
                .await?)
        }
        .boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, Result<Arc<ParquetMetaData>, ParquetError>> {
        let (reader, size) = (
            ParquetMetaDataReader::new().with_prefetch_hint(Some(64 << 10)),
            self.0.size,
        );
        reader
            .load_and_finish(self, size)
            .map(|footer| footer.map(Arc::new))
            .boxed()
    }
}

pub(super) async fn footer(file: &FoundFile) -> Result<ArrowReaderMetadata> {
    match file.location.open().transpose()? {
        Some(opened) => {
            blocking(move || Ok(ArrowReaderMetadata::load(&opened, Default::default())?)).await
        }
        None => Ok(
            ArrowReaderMetadata::load_async(&mut Remote(file.clone()), Default::default()).await?,
        ),
    }
}

fn arrow_reader(file: &FoundFile) -> Result<Box<dyn RecordBatchReader>> {
    let mut bytes = BufReader::new(file.location.reader(file.size)?);
    match bytes.fill_buf()? {
        [0xff, 0xff, 0xff, 0xff, ..] => return Ok(Box::new(StreamReader::try_new(bytes, None)?)),
        [b'A', b'R', b'R', b'O', b'W', b'1', ..] => {}
        _ => return Err(Failure::new("it is not an Arrow file or stream")),
    }
    let seekable = file.location.open().unwrap_or_else(|| {
        let mut copy = tempfile::tempfile()?;
        std::io::copy(&mut bytes, &mut copy)?;
        Ok(copy)
    });
    Ok(Box::new(FileReader::try_new_buffered(seekable?, None)?))
}

/// One schema for all files: columns match by name, and types widen without loss.
pub(super) async fn schema(
    files: &[FoundFile],
    format: Format,
    options: &Options,
) -> Result<SchemaRef> {
    let own = |file: FoundFile| async move {
        let opened = file.clone();
        let found = match format {
            Format::Parquet => footer(&file)
                .await
                .map(|footer| Arc::clone(footer.schema())),
            _ => blocking(move || Ok(arrow_reader(&opened)?.schema())).await,
        };
        found.at(&file.location)
    };
    let mut schemas = stream::iter(files.to_vec())
        .map(own)
        .buffered(16)
        .enumerate();
    let mut fields: Vec<Field> = Vec::new();
    while let Some((number, schema)) = schemas.next().await {
        let (schema, file) = (schema?, &files[number]);
        for field in fields
            .iter_mut()
            .filter(|field| schema.fields().find(field.name()).is_none())
        {
            if !options.merge_schema {
                return Err(differing(field.name(), &files[0], file));
            }
            field.set_nullable(true);
        }
        for (index, field) in schema.fields().iter().enumerate() {
            if schema.index_of(field.name())? != index {
                return Err(Failure::new(format!(
                    "{}: it has the column `{}` twice",
                    file.location,
                    field.name()
                )));
            }
            match fields.iter_mut().find(|known| known.name() == field.name()) {
                Some(known) => widen(known, field).at(&file.location)?,
                None if number > 0 && !options.merge_schema => {
                    return Err(differing(field.name(), &files[0], file));
                }
                None => fields.push(
                    field
                        .as_ref()
                        .clone()
                        .with_nullable(field.is_nullable() || number > 0),
                ),
            }
        }
    }
    Ok(Arc::new(Schema::new(fields)))
}

fn widen(known: &mut Field, other: &Field) -> Result<()> {
    let (first, second) = (known.data_type(), other.data_type());
    let wider = match () {
        () if first == second => first.clone(),
        () if fits(second, first) => canonical(first),
        () if fits(first, second) => canonical(second),
        () => {
            return Err(Failure::new(format!(
                "its column `{}` is {}, but {} in the files before it",
                known.name(),
                type_name(second),
                type_name(first)
            )));
        }
    };
    known.set_data_type(wider);
    known.set_nullable(known.is_nullable() || other.is_nullable());
    Ok(())
}

fn from_reader(
    open: impl FnOnce() -> Result<Box<dyn RecordBatchReader>> + Send + 'static,
) -> Batches {
    let produce = |send: &dyn Fn(RecordBatch) -> bool| {
        for batch in open()? {
            let batch = batch?;
            let pieces = (0..batch.num_rows()).step_by(BATCH_ROWS as usize);
            if !pieces
                .map(|start| {
                    batch.slice(start, (batch.num_rows() - start).min(BATCH_ROWS as usize))
                })
                .all(send)
            {
                break;
            }
        }
        Ok(())
    };
    on_thread(1, produce).boxed()
}

fn narrowed<T>(
    builder: ArrowReaderBuilder<T>,
    group: usize,
    columns: &Schema,
) -> ArrowReaderBuilder<T> {
    let roots = columns
        .fields()
        .iter()
        .filter_map(|field| builder.schema().index_of(field.name()).ok());
    let mask = ProjectionMask::roots(builder.parquet_schema(), roots);
    let metadata = builder.metadata().row_group(group);
    // A dictionary can make the stored size far smaller than that of the values.
    let size = |column: &parquet::file::metadata::ColumnChunkMetaData| {
        column
            .unencoded_byte_array_data_bytes()
            .unwrap_or(column.uncompressed_size())
    };
    let read = metadata
        .columns()
        .iter()
        .enumerate()
        .filter(|(leaf, _)| mask.leaf_included(*leaf));
    let bytes = read.fold(1i64, |sum, (_, column)| {
        sum.saturating_add(size(column).max(0))
    });
    let rows = (metadata.num_rows().saturating_mul(BATCH_BYTES) / bytes).clamp(1, BATCH_ROWS);
    builder
        .with_projection(mask)
        .with_row_groups(vec![group])
        .with_batch_size(rows as usize)
}

fn row_group(
    file: &FoundFile,
    footer: ArrowReaderMetadata,
    group: usize,
    columns: SchemaRef,
) -> Batches {
    match file.location.open() {
        Some(opened) => from_reader(move || {
            let (opened, mut first_row) = (opened?, 0);
            let original = Original::new(&opened, footer.metadata(), group);
            let reader = narrowed(
                ParquetRecordBatchReaderBuilder::new_with_metadata(opened, footer),
                group,
                &columns,
            )
            .build()?;
            let schema = reader.schema();
            let noted = reader.inspect(move |batch| {
                if let (Ok(batch), Some(original)) = (batch, &original) {
                    original.note(batch, first_row);
                    first_row += batch.num_rows();
                }
            });
            Ok(Box::new(RecordBatchIterator::new(noted, schema)))
        }),
        None => {
            let batches = narrowed(
                ParquetRecordBatchStreamBuilder::new_with_metadata(Remote(file.clone()), footer),
                group,
                &columns,
            )
            .build();
            stream::iter([batches]).try_flatten().err_into().boxed()
        }
    }
}

/// The batches of the `chosen` files in order, each with its file's number. Row groups are read side by side.
pub(super) fn read(
    files: &Arc<Vec<FoundFile>>,
    chosen: Vec<usize>,
    format: Format,
    enforcer: Enforcer,
) -> impl Stream<Item = Result<(usize, RecordBatch)>> + Send + 'static {
    let files = Arc::clone(files);
    let whole_file = move |number: usize| {
        let (file, enforcer) = (files[number].clone(), enforcer.clone());
        let (location, columns) = (file.location.clone(), Arc::clone(enforcer.schema()));
        let open = async move {
            if format == Format::Arrow {
                return Ok(from_reader(move || arrow_reader(&file)));
            }
            let footer = footer(&file).await?;
            let groups = (file.part.start..footer.metadata().num_row_groups().min(file.part.end))
                .map(move |group| row_group(&file, footer.clone(), group, Arc::clone(&columns)));
            Ok::<_, Failure>(in_order(groups, AHEAD).boxed())
        };
        let batches = Rows::new(enforcer.schema(), stream::once(open).try_flatten())
            .enforce(enforcer, Failure::new);
        batches.map(move |batch| Ok((number, batch.at(&location)?)))
    };
    in_order(chosen.into_iter().map(whole_file), AHEAD)
}
