//! Writing data files.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_connectors::files::{ColumnSummary, FileLayout, TableFile, TableWriter};
use airlock_connectors::load::unstorable;
use airlock_contract::Enforcer;
use airlock_dataflow::{Context, Result, Rows, Workspace};
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::ScalarValue;
use iceberg::arrow::RecordBatchPartitionSplitter;
use iceberg::spec::{
    DataContentType, DataFile, DataFileBuilder, DataFileFormat, Datum, PrimitiveType, Schema,
    Struct, TableMetadata,
};
use iceberg::writer::file_writer::location_generator::{
    DefaultLocationGenerator, LocationGenerator,
};
use object_store::buffered::BufWriter;

use crate::bridge::{exact_schema, ours, theirs};
use crate::files::Files;

/// Iceberg's default for `write.metadata.metrics.max-inferred-column-defaults`.
const COLUMNS_WITH_METRICS: usize = 100;

enum Partitioning {
    /// All rows have this value.
    None(Struct),
    By(Box<RecordBatchPartitionSplitter>),
}

struct IcebergFiles {
    files: Files,
    folder: DefaultLocationGenerator,
    /// Tells this write's files from all others.
    write_id: uuid::Uuid,
    /// Its fields have their ids.
    enforcer: Enforcer,
    partitioning: Partitioning,
}

impl FileLayout for IcebergFiles {
    type Partition = Struct;

    fn file_schema(&self) -> SchemaRef {
        Arc::clone(self.enforcer.schema())
    }

    fn summarized_columns(&self) -> usize {
        COLUMNS_WITH_METRICS
    }

    fn partition(
        &self,
        batch: RecordBatch,
        rows_before: u64,
    ) -> Result<Vec<(Struct, RecordBatch)>> {
        let exact = self
            .enforcer
            .apply(&batch, rows_before)
            .map_err(unstorable)?;
        let splitter = match &self.partitioning {
            Partitioning::None(only) => return Ok(vec![(only.clone(), exact)]),
            Partitioning::By(splitter) => splitter,
        };
        let mut parts = Vec::new();
        for (key, part) in splitter.split(&theirs(&exact)?).at("its partitioning")? {
            parts.push((key.data().clone(), ours(&part)?));
        }
        // The library gives them in no order, and the files are numbered as their partitions come.
        parts.sort_by_cached_key(|(key, _)| format!("{key:?}"));
        Ok(parts)
    }

    /// Manifests know each file's partition, so no value has to be fit for a folder's name.
    fn create(&self, _: &Struct, number: usize) -> Result<(String, BufWriter)> {
        let name = format!("{}-{number:05}.parquet", self.write_id);
        let path = self.folder.generate_location(None, &name);
        let upload = self.files.new_file(&path).at("a data file")?.writer();
        Ok((path, upload))
    }
}

/// Files that are being written.
pub(crate) struct DataFiles {
    writer: TableWriter<Struct>,
    describer: Describer,
}

impl DataFiles {
    pub(crate) fn new(table: &TableMetadata, files: &Files, workspace: &Workspace) -> Result<Self> {
        let schema = table.current_schema();
        let spec = table.default_partition_spec();
        let partitioning = if spec.is_unpartitioned() {
            Partitioning::None(spec.fields().iter().map(|_| None).collect())
        } else {
            let splitter = RecordBatchPartitionSplitter::try_new_with_computed_values(
                Arc::clone(schema),
                Arc::clone(spec),
            );
            Partitioning::By(Box::new(splitter.at("its partitioning")?))
        };
        let layout = IcebergFiles {
            files: files.clone(),
            folder: DefaultLocationGenerator::new(table).at("its data folder")?,
            write_id: uuid::Uuid::now_v7(),
            enforcer: Enforcer::new(exact_schema(schema)?, workspace.zone()),
            partitioning,
        };
        Ok(Self {
            writer: TableWriter::new(layout, workspace),
            describer: Describer {
                schema: Arc::clone(schema),
                spec_id: spec.spec_id(),
            },
        })
    }

    pub(crate) async fn write(&mut self, batch: RecordBatch) -> Result<()> {
        self.writer.write(batch).await
    }

    pub(crate) async fn write_all(self, rows: Rows) -> Result<Vec<DataFile>> {
        self.describer
            .describe_all(self.writer.write_all(rows).await?)
    }

    pub(crate) async fn finish(self) -> Result<Vec<DataFile>> {
        self.describer.describe_all(self.writer.finish().await?)
    }
}

/// Makes the manifest's entry for a file.
struct Describer {
    schema: Arc<Schema>,
    spec_id: i32,
}

/// A file's metrics, each by field id.
#[derive(Default)]
struct Metrics {
    sizes: HashMap<i32, u64>,
    values: HashMap<i32, u64>,
    nulls: HashMap<i32, u64>,
    nans: HashMap<i32, u64>,
    lower_bounds: HashMap<i32, Datum>,
    upper_bounds: HashMap<i32, Datum>,
}

impl Describer {
    fn describe_all(&self, files: Vec<TableFile<Struct>>) -> Result<Vec<DataFile>> {
        files.into_iter().map(|file| self.describe(file)).collect()
    }

    fn describe(&self, file: TableFile<Struct>) -> Result<DataFile> {
        let mut metrics = Metrics::default();
        for chunk in file.row_groups.iter().flat_map(|group| group.columns()) {
            let stored = chunk.column_descr().self_type().get_basic_info();
            if stored.has_id() {
                *metrics.sizes.entry(stored.id()).or_default() += chunk.compressed_size() as u64;
                *metrics.values.entry(stored.id()).or_default() += chunk.num_values() as u64;
            }
        }
        for column in &file.columns {
            self.add_column(column, &mut metrics);
        }
        let offsets = file
            .row_groups
            .iter()
            .filter_map(|group| group.file_offset());
        DataFileBuilder::default()
            .content(DataContentType::Data)
            .file_path(file.name)
            .file_format(DataFileFormat::Parquet)
            .partition(file.partition)
            .partition_spec_id(self.spec_id)
            .record_count(file.rows)
            .file_size_in_bytes(file.bytes)
            .column_sizes(metrics.sizes)
            .value_counts(metrics.values)
            .null_value_counts(metrics.nulls)
            .nan_value_counts(metrics.nans)
            .lower_bounds(metrics.lower_bounds)
            .upper_bounds(metrics.upper_bounds)
            .split_offsets(Some(offsets.collect()))
            .build()
            .at("a data file")
    }

    /// Only fields of a primitive type have metrics.
    fn add_column(&self, column: &ColumnSummary, metrics: &mut Metrics) -> Option<()> {
        let id: i32 = column
            .field
            .metadata()
            .get("PARQUET:field_id")?
            .parse()
            .ok()?;
        let own_type = self
            .schema
            .field_by_id(id)?
            .field_type
            .as_primitive_type()?;
        metrics.nulls.insert(id, column.nulls);
        if column.field.data_type().is_floating() {
            metrics.nans.insert(id, column.nans);
        }
        metrics
            .lower_bounds
            .insert(id, datum(column.lower_bound()?, own_type)?);
        metrics
            .upper_bounds
            .insert(id, datum(column.upper_bound()?, own_type)?);
        Some(())
    }
}

/// `value`, by way of the spec's single-value serialization.
fn datum(value: ScalarValue, own_type: &PrimitiveType) -> Option<Datum> {
    let bytes: Vec<u8> = match value {
        ScalarValue::Boolean(flag) => vec![flag?.into()],
        ScalarValue::Int32(number) | ScalarValue::Date32(number) => number?.to_le_bytes().into(),
        ScalarValue::Int64(number)
        | ScalarValue::Time64Microsecond(number)
        | ScalarValue::TimestampMicrosecond(number, _)
        | ScalarValue::TimestampNanosecond(number, _) => number?.to_le_bytes().into(),
        ScalarValue::Float32(number) => number?.to_le_bytes().into(),
        ScalarValue::Float64(number) => number?.to_le_bytes().into(),
        ScalarValue::Decimal128(digits, ..) => digits?.to_be_bytes().into(),
        ScalarValue::Utf8(text) => text?.into_bytes(),
        _ => return None,
    };
    Datum::try_from_bytes(&bytes, own_type.clone()).ok()
}
