//! Writing data files.

use std::sync::Arc;

use airlock_connectors::load::{unstorable, writer_budget};
use airlock_contract::Enforcer;
use airlock_dataflow::{Context, Result, Workspace, bytes_of};
use arrow::array::RecordBatch;
use iceberg::arrow::RecordBatchPartitionSplitter;
use iceberg::spec::{DataFile, DataFileFormat, PartitionKey, Struct, TableMetadata};
use iceberg::writer::base_writer::data_file_writer::DataFileWriterBuilder;
use iceberg::writer::file_writer::ParquetWriterBuilder;
use iceberg::writer::file_writer::location_generator::{
    DefaultFileNameGenerator, DefaultLocationGenerator, LocationGenerator,
};
use iceberg::writer::file_writer::rolling_writer::RollingFileWriterBuilder;
use iceberg::writer::partitioning::PartitioningWriter;
use iceberg::writer::partitioning::fanout_writer::FanoutWriter;
use parquet_58::basic::Compression;
use parquet_58::file::properties::WriterProperties;

use crate::bridge::{exact_schema, theirs};
use crate::files::Files;

const FILE_BYTES: usize = 128 << 20;
const GROUP_ROWS: usize = 128 * 1_024;

/// Manifests know each file's partition, so no value has to be fit for a folder's name.
#[derive(Clone)]
struct Flat(DefaultLocationGenerator);

impl LocationGenerator for Flat {
    fn generate_location(&self, _: Option<&PartitionKey>, name: &str) -> String {
        self.0.generate_location(None, name)
    }
}

pub(crate) struct DataFiles {
    rolling: RollingFileWriterBuilder<ParquetWriterBuilder, Flat, DefaultFileNameGenerator>,
    open: Option<
        FanoutWriter<DataFileWriterBuilder<ParquetWriterBuilder, Flat, DefaultFileNameGenerator>>,
    >,
    enforcer: Enforcer,
    /// How rows are told apart, or the key that they all have.
    partitions: Result<RecordBatchPartitionSplitter, PartitionKey>,
    closed: Vec<DataFile>,
    rows: u64,
    /// Bytes given to the open files, and how many may be before they are closed.
    buffered: usize,
    budget: usize,
}

impl DataFiles {
    pub(crate) fn new(table: &TableMetadata, files: &Files, workspace: &Workspace) -> Result<Self> {
        let (schema, spec) = (table.current_schema(), table.default_partition_spec());
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_max_row_group_row_count(Some(GROUP_ROWS));
        let parquet = ParquetWriterBuilder::new(properties.build(), Arc::clone(schema));
        let folder = Flat(DefaultLocationGenerator::new(table).at("its data folder")?);
        let names = DefaultFileNameGenerator::new(
            uuid::Uuid::now_v7().to_string(),
            None,
            DataFileFormat::Parquet,
        );
        let partitions = if spec.is_unpartitioned() {
            let nulls: Struct = spec.fields().iter().map(|_| None).collect();
            Err(PartitionKey::new(
                spec.as_ref().clone(),
                Arc::clone(schema),
                nulls,
            ))
        } else {
            Ok(RecordBatchPartitionSplitter::try_new_with_computed_values(
                Arc::clone(schema),
                Arc::clone(spec),
            )
            .at("its partitioning")?)
        };
        Ok(Self {
            rolling: RollingFileWriterBuilder::new(parquet, FILE_BYTES, files.io(), folder, names),
            open: None,
            enforcer: Enforcer::new(exact_schema(schema)?, workspace.zone()),
            budget: writer_budget(partitions.is_ok(), workspace),
            partitions,
            closed: Vec::new(),
            rows: 0,
            buffered: 0,
        })
    }

    pub(crate) async fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let exact = theirs(&self.enforcer.apply(batch, self.rows).map_err(unstorable)?)?;
        let parts = match &self.partitions {
            Ok(splitter) => splitter.split(&exact).at("its partitioning")?,
            Err(only) => vec![(only.clone(), exact)],
        };
        let open = self.open.get_or_insert_with(|| {
            FanoutWriter::new(DataFileWriterBuilder::new(self.rolling.clone()))
        });
        for (key, part) in parts {
            open.write(key, part).await.at("a data file")?;
        }
        (self.rows, self.buffered) = (
            self.rows + batch.num_rows() as u64,
            self.buffered + bytes_of(batch),
        );
        if self.buffered > self.budget {
            self.close().await
        } else {
            Ok(())
        }
    }

    async fn close(&mut self) -> Result<()> {
        self.buffered = 0;
        if let Some(open) = self.open.take() {
            self.closed.extend(open.close().await.at("a data file")?);
        }
        Ok(())
    }

    pub(crate) async fn finish(mut self) -> Result<Vec<DataFile>> {
        self.close().await.map(|()| self.closed)
    }
}
