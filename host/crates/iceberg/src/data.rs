//! Writing data files.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use airlock_connectors::files::{
    ColumnSummary, FileLayout, FileOutput, TableFile, TableWriter, rows_by_key,
};
use airlock_connectors::load::unstorable;
use airlock_contract::Enforcer;
use airlock_dataflow::{Context, Failure, Result, Rows, Workspace};
use apache_avro::types::Value;
use arrow::array::RecordBatch;
use arrow::compute::take_record_batch;
use arrow::datatypes::SchemaRef;
use datafusion::common::ScalarValue;
use iceberg::spec::{Schema, TableMetadata};
use iceberg::writer::file_writer::location_generator::{
    DefaultLocationGenerator, LocationGenerator,
};

use crate::bridge::exact_schema;
use crate::columns::{Columns, member, path_to};
use crate::files::Files;
use crate::manifest::{NewFile, id};
use crate::partitions::{Partition, PartitionColumn, partition_columns};
use crate::values::to_bytes;

/// Iceberg's default for `write.metadata.metrics.max-inferred-column-defaults`.
const COLUMNS_WITH_METRICS: usize = 100;

struct IcebergFiles {
    files: Files,
    folder: DefaultLocationGenerator,
    /// Tells this write's files from all others.
    write_id: uuid::Uuid,
    /// Its fields have their ids.
    enforcer: Enforcer,
    /// Each with the way to its source.
    partition_columns: Vec<(PartitionColumn, Vec<usize>)>,
}

impl FileLayout for IcebergFiles {
    type Partition = Partition;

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
    ) -> Result<Vec<(Partition, RecordBatch)>> {
        let exact = self
            .enforcer
            .apply(&batch, rows_before)
            .map_err(unstorable)?;
        if self.partition_columns.is_empty() {
            return Ok(vec![(Partition::new(), exact)]);
        }
        let mut keys = Vec::new();
        for (column, path) in &self.partition_columns {
            keys.push(column.compute(&member(exact.column(path[0]), &path[1..])?)?);
        }
        let mut parts = Vec::new();
        for rows in rows_by_key(&keys)? {
            let values = keys
                .iter()
                .map(|key| ScalarValue::try_from_array(key, rows.value(0) as usize));
            parts.push((
                values.collect::<Result<_, _>>()?,
                take_record_batch(&exact, &rows)?,
            ));
        }
        Ok(parts)
    }

    /// Manifests know each file's partition, so no value has to be fit for a folder's name.
    fn create(&self, _: &Partition, number: usize) -> Result<(String, FileOutput)> {
        let name = format!("{}-{number:05}.parquet", self.write_id);
        let path = self.folder.generate_location(None, &name);
        let upload = self.files.new_file(&path).at("a data file")?.writer();
        Ok((path, upload.into()))
    }
}

/// Files that are being written.
pub(crate) struct DataFiles {
    writer: TableWriter<Partition>,
    describer: Describer,
}

impl DataFiles {
    pub(crate) fn new(table: &TableMetadata, files: &Files, workspace: &Workspace) -> Result<Self> {
        let schema = table.current_schema();
        let mut columns = Vec::new();
        for column in partition_columns(
            table.default_partition_spec(),
            &Columns::new(table, schema)?,
        ) {
            let path = path_to(schema.as_struct().fields(), column.field.source_id);
            let path = path.ok_or_else(|| {
                Failure::new(format!(
                    "the partition field `{}` comes from no column",
                    column.field.name
                ))
            })?;
            columns.push((column, path));
        }
        let layout = IcebergFiles {
            files: files.clone(),
            folder: DefaultLocationGenerator::new(table).at("its data folder")?,
            write_id: uuid::Uuid::now_v7(),
            enforcer: Enforcer::new(exact_schema(schema)?, workspace.zone()),
            partition_columns: columns,
        };
        Ok(Self {
            writer: TableWriter::new(layout, workspace),
            describer: Describer {
                schema: Arc::clone(schema),
                properties: table.properties().clone(),
            },
        })
    }

    pub(crate) async fn write(&mut self, batch: RecordBatch) -> Result<()> {
        self.writer.write(batch).await
    }

    pub(crate) async fn write_all(self, rows: Rows) -> Result<Vec<NewFile>> {
        Ok(self
            .describer
            .describe_all(self.writer.write_all(rows).await?))
    }

    pub(crate) async fn finish(self) -> Result<Vec<NewFile>> {
        Ok(self.describer.describe_all(self.writer.finish().await?))
    }
}

/// What a table's owner lets its manifests tell of a column.
#[derive(Clone, Copy, PartialEq)]
enum MetricsMode {
    None,
    Counts,
    /// Bounds too; of text, with no more than these characters.
    Bounds(usize),
}

/// Makes the manifest's entry for a file.
struct Describer {
    schema: Arc<Schema>,
    properties: HashMap<String, String>,
}

impl Describer {
    fn describe_all(&self, files: Vec<TableFile<Partition>>) -> Vec<NewFile> {
        files.into_iter().map(|file| self.describe(file)).collect()
    }

    fn mode(&self, column: i32) -> MetricsMode {
        let name = self.schema.name_by_field_id(column).unwrap_or_default();
        let own = self
            .properties
            .get(&format!("write.metadata.metrics.column.{name}"));
        let stated = own.or(self.properties.get("write.metadata.metrics.default"));
        match stated.map(|mode| mode.trim().to_lowercase()).as_deref() {
            Some("none") => MetricsMode::None,
            Some("counts") => MetricsMode::Counts,
            other => {
                let length = other.and_then(|mode| {
                    mode.strip_prefix("truncate(")?
                        .strip_suffix(')')?
                        .parse()
                        .ok()
                });
                MetricsMode::Bounds(length.unwrap_or(usize::MAX))
            }
        }
    }

    fn describe(&self, file: TableFile<Partition>) -> NewFile {
        let mut sums: BTreeMap<(i32, i32), i64> = BTreeMap::new();
        for chunk in file.row_groups.iter().flat_map(|group| group.columns()) {
            let stored = chunk.column_descr().self_type().get_basic_info();
            if stored.has_id() && self.mode(stored.id()) != MetricsMode::None {
                *sums.entry((id::COLUMN_SIZES, stored.id())).or_default() +=
                    chunk.compressed_size();
                *sums.entry((id::VALUE_COUNTS, stored.id())).or_default() += chunk.num_values();
            }
        }
        let mut metrics = Vec::from_iter(
            sums.into_iter()
                .map(|((map, column), sum)| (map, column, Value::Long(sum))),
        );
        for column in file
            .columns
            .iter()
            .filter(|column| !column.field.data_type().is_nested())
        {
            self.add_metrics(column, &mut metrics);
        }
        NewFile {
            split_offsets: file
                .row_groups
                .iter()
                .filter_map(|group| group.file_offset())
                .collect(),
            path: file.name,
            partition: file.partition,
            rows: file.rows,
            bytes: file.bytes,
            metrics,
        }
    }

    fn add_metrics(&self, summary: &ColumnSummary, metrics: &mut Vec<(i32, i32, Value)>) {
        let stated = summary
            .field
            .metadata()
            .get("PARQUET:field_id")
            .and_then(|id| id.parse().ok());
        let Some(column) = stated.filter(|column| self.mode(*column) != MetricsMode::None) else {
            return;
        };
        metrics.push((id::NULL_COUNTS, column, Value::Long(summary.nulls as i64)));
        if summary.field.data_type().is_floating() {
            metrics.push((id::NAN_COUNTS, column, Value::Long(summary.nans as i64)));
        }
        let MetricsMode::Bounds(characters) = self.mode(column) else {
            return;
        };
        for (map, bound) in [
            (id::LOWER_BOUNDS, summary.lower_bound_within(characters)),
            (id::UPPER_BOUNDS, summary.upper_bound_within(characters)),
        ] {
            metrics.extend(
                bound
                    .as_ref()
                    .and_then(to_bytes)
                    .map(|bytes| (map, column, Value::Bytes(bytes))),
            );
        }
    }
}
