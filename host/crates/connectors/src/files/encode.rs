//! Rows to the bytes of a file, on all threads and in order.

use std::io::Write;
use std::sync::Arc;

use airlock_contract::{Enforcer, canonical, type_name};
use airlock_dataflow::{Failure, Parallelism, Result, Rows, blocking};
use airlock_formats::{Compression, Format, rows_of};
use airlock_hocon::Keys;
use arrow::array::RecordBatch;
use arrow::datatypes::DataType::{Date64, Dictionary, Time32, Timestamp};
use arrow::datatypes::TimeUnit::{Microsecond, Second};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use futures::{Stream, TryStreamExt};
use parquet::basic::Compression as Codec;

use super::annotations;
use super::carried::Carried;
use super::csv_writer::CsvWriter;
use super::parquet_writer;

/// How to write a file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WriteOptions {
    /// Its format.
    pub format: Format,
    /// How text is packed.
    pub compression: Option<Compression>,
    codec: Codec,
    csv: CsvWriter,
}

impl WriteOptions {
    /// The defaults for a file of `format` called `name`.
    pub fn new(format: Format, name: &str) -> Self {
        let (compression, name) = Compression::of(name);
        Self {
            format,
            compression,
            codec: Codec::SNAPPY,
            csv: CsvWriter::new(name),
        }
    }

    /// Reads those keys of `options` that mean something for the format.
    pub fn read(&mut self, keys: &mut Keys<'_>) {
        if self.format == Format::Parquet {
            let gzip = Codec::GZIP(Default::default());
            let zstd = Codec::ZSTD(Default::default());
            let codecs = [
                ("snappy", Codec::SNAPPY),
                ("zstd", zstd),
                ("gzip", gzip),
                ("lz4", Codec::LZ4_RAW),
                ("none", Codec::UNCOMPRESSED),
            ];
            self.codec = keys
                .optional("compression", |value| value.choice(&codecs))
                .unwrap_or(self.codec);
        } else if self.format != Format::Arrow {
            let kinds = [
                ("gzip", Some(Compression::Gzip)),
                ("zstd", Some(Compression::Zstd)),
                ("none", None),
            ];
            self.compression = keys
                .optional("compression", |value| value.choice(&kinds))
                .unwrap_or(self.compression);
        }
        if self.format == Format::Csv {
            self.csv.read(keys);
        }
    }

    /// Checks that the format can hold every column of `schema`.
    pub fn check(&self, schema: &Schema) -> Result<()> {
        let refused = |field: &Field, advice: &str| {
            Err(Failure::new(format!(
                "column `{}` is {}, which {} cannot hold; {advice}",
                field.name(),
                type_name(field.data_type()),
                self.format.name()
            )))
        };
        let unfit = |field: &&Field| {
            matches!(
                field.data_type(),
                DataType::Union(..)
                    | DataType::Interval(arrow::datatypes::IntervalUnit::MonthDayNano)
            )
        };
        let empty = |field: &&Field| matches!(field.data_type(), DataType::Struct(fields) if fields.is_empty());
        match self.format {
            Format::Parquet | Format::Arrow if self.compression.is_some() => Err(Failure::new(
                "only CSV and JSON can be packed as .gz or .zst",
            )),
            Format::Parquet => schema
                .flattened_fields()
                .into_iter()
                .find(|f| unfit(f) || empty(f))
                .map_or(Ok(()), |field| refused(field, "convert it, or write Arrow")),
            Format::Csv => schema
                .fields()
                .iter()
                .find(|f| canonical(f.data_type()).is_nested())
                .map_or(Ok(()), |field| {
                    refused(field, "flatten it, or write JSON or Parquet")
                }),
            Format::Json | Format::Arrow => Ok(()),
            other => Err(Failure::new(format!(
                "{} can be read but not written; write csv, json, parquet or arrow",
                other.name()
            ))),
        }
    }

    /// The end of a file's name.
    pub(super) fn extension(&self) -> String {
        let packed = self.compression.map_or("", |compression| {
            if compression == Compression::Gzip {
                ".gz"
            } else {
                ".zst"
            }
        });
        format!("{}{packed}", self.format.name())
    }

    /// Both kinds of compression allow a file of several members, so each batch is packed on its
    /// own.
    fn text(&self, batch: &RecordBatch, first: bool) -> Result<Vec<u8>> {
        let text = match self.format {
            Format::Csv => self.csv.text(batch, first)?,
            _ => rows_of(batch)
                .map_err(Failure::new)?
                .into_iter()
                .flat_map(|row| (row + "\n").into_bytes())
                .collect(),
        };
        Ok(match self.compression {
            None => text,
            Some(Compression::Zstd) => zstd::encode_all(text.as_slice(), 0)?,
            Some(_) => {
                let mut packer =
                    flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
                packer.write_all(&text).and_then(|()| packer.finish())?
            }
        })
    }
}

/// Hands each of `items` to `write` on a thread that may block, and gives `out` back.
async fn drain<T: Send + 'static, W: Send + 'static>(
    items: impl Stream<Item = Result<T>>,
    out: W,
    write: fn(&mut W, T) -> Result<()>,
) -> Result<W> {
    items
        .try_fold(out, |mut out, item| {
            blocking(move || write(&mut out, item).map(|()| out))
        })
        .await
}

/// Like [`encode_with`], on all the machine's cores.
pub async fn encode<W: Write + Send + 'static>(
    rows: Rows,
    options: &WriteOptions,
    out: W,
) -> Result<W> {
    encode_with(rows, options, out, Parallelism::default()).await
}

/// Writes `rows` to `out`, and gives it back.
pub async fn encode_with<W: Write + Send + 'static>(
    rows: Rows,
    options: &WriteOptions,
    out: W,
    parallelism: Parallelism,
) -> Result<W> {
    match options.format {
        Format::Parquet => {
            let schema = parquet_columns(rows.schema());
            parquet_writer::write(rows, None, &schema, options.codec, out, parallelism).await
        }
        Format::Arrow => {
            // The file format has one dictionary a column, and batches each bring their own.
            let plain = without(rows.schema(), |own| matches!(own, Dictionary(..)));
            let rows = rows.enforce(Enforcer::new(plain, Default::default()), Failure::new);
            let writer = arrow::ipc::writer::FileWriter::try_new(out, rows.schema())?;
            Ok(
                drain(rows, writer, |writer, batch| Ok(writer.write(&batch)?))
                    .await?
                    .into_inner()?,
            )
        }
        _ => {
            let rows = annotations::uuids_as_text(rows);
            let mut out = out;
            let options = options.clone();
            out.write_all(
                &options.text(&RecordBatch::new_empty(Arc::clone(rows.schema())), true)?,
            )?;
            drain(
                parallelism.map(rows, move |batch| options.text(&batch, false)),
                out,
                |out, bytes| Ok(out.write_all(&bytes)?),
            )
            .await
        }
    }
}

/// Writes a Parquet file of `schema` to `out`, and gives that back. `rows` have their addresses,
/// and all columns that are not `carried`.
pub async fn encode_carrying<W: Write + Send + 'static>(
    rows: Rows,
    carried: Carried,
    schema: &Schema,
    options: &WriteOptions,
    out: W,
    parallelism: Parallelism,
) -> Result<W> {
    if options.format != Format::Parquet {
        return Err(Failure::new(
            "only Parquet takes columns as they are stored",
        ));
    }
    let schema = parquet_columns(schema);
    parquet_writer::write(
        rows,
        Some(carried),
        &schema,
        options.codec,
        out,
        parallelism,
    )
    .await
}

fn parquet_columns(schema: &Schema) -> SchemaRef {
    // Parquet has no type for these, so other readers would see bare numbers.
    without(schema, |data_type| {
        matches!(data_type, Timestamp(Second, _) | Time32(Second) | Date64)
    })
}

/// `schema`, in which each column that holds an `unfit` type at any depth has its plain type. SQL's
/// mark on a decimal is not stored.
fn without(schema: &Schema, unfit: fn(&DataType) -> bool) -> SchemaRef {
    let holds = |field: &&Field| {
        unfit(field.data_type())
            || matches!(field.data_type(), Dictionary(_, values) if unfit(values))
    };
    let plain = |field: &Arc<Field>| match field.data_type() {
        _ if !Schema::new([Arc::clone(field)])
            .flattened_fields()
            .iter()
            .any(holds) =>
        {
            field.as_ref().clone()
        }
        Timestamp(_, zone) => field
            .as_ref()
            .clone()
            .with_data_type(Timestamp(Microsecond, zone.clone())),
        other => field.as_ref().clone().with_data_type(canonical(other)),
    };
    let fields = schema
        .fields()
        .iter()
        .map(plain)
        .map(annotations::without_stale)
        .map(|field| airlock_contract::mark_for_double(field, false));
    let plain = Schema::new(Vec::from_iter(fields));
    if plain.fields() == schema.fields() {
        return Arc::new(schema.clone());
    }
    Arc::new(plain)
}
