//! Reading one snapshot.

use std::sync::Arc;

use airlock_connectors::load::FILE_COLUMN;
use airlock_contract::Enforcer;
use airlock_dataflow::{
    BatchSource, Comparison, Context, Parallelism, Pushdown, Result, Rows, Split, Splits,
    statistics_by_size,
};
use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::common::stats::{Precision, Statistics};
use datafusion::logical_expr::Operator;
use futures::{StreamExt, TryStreamExt, stream};
use iceberg::arrow::ArrowReader;
use iceberg::expr::{Predicate, Reference};
use iceberg::scan::FileScanTask;
use iceberg::spec::{Datum, PrimitiveType, TableMetadata};
use iceberg::table::Table;
use iceberg::{Runtime, TableIdent};

use crate::bridge::{ours, plain_schema};
use crate::files::Files;
use crate::nested::{as_stored, narrowed};

const BATCH_ROWS: usize = 8_192;
/// Stored bytes of a split. Each row group is in the split that holds its middle.
const SPLIT_BYTES: u64 = 8 << 20;

#[derive(Clone)]
pub(crate) struct Scan {
    name: String,
    table: Table,
    files: Files,
    snapshot: Option<i64>,
    own_schema: iceberg::spec::SchemaRef,
    schema: SchemaRef,
    /// If it is known, only these data files are read.
    pub(crate) only: Option<Arc<std::collections::HashSet<String>>>,
}

/// The library's readers hang on a table, whose name they do not use.
pub(crate) fn table_for(metadata: TableMetadata, files: &Files) -> Result<Table> {
    let table = Table::builder()
        .metadata(metadata)
        .file_io(files.io())
        .runtime(Runtime::current());
    TableIdent::from_strs(["any", "name"])
        .and_then(|name| table.identifier(name).build())
        .at("its metadata")
}

impl Scan {
    /// The rows of `snapshot`, in the columns of the schema with the id `schema`.
    pub(crate) fn new(
        name: &str,
        metadata: &TableMetadata,
        snapshot: Option<i64>,
        schema: i32,
        files: &Files,
    ) -> Result<Self> {
        let mut metadata = metadata.clone();
        // The library reads a snapshot in the schema that it was written in, though columns may have changed since.
        if snapshot
            .and_then(|id| metadata.snapshot_by_id(id))
            .is_some_and(|found| found.schema_id() != Some(schema))
        {
            let mut json = serde_json::to_value(&metadata).at("its metadata")?;
            json["snapshots"]
                .as_array_mut()
                .into_iter()
                .flatten()
                .for_each(|entry| entry["schema-id"] = schema.into());
            metadata = serde_json::from_value(json).at("its metadata")?;
        }
        let own_schema = Arc::clone(
            metadata
                .schema_by_id(schema)
                .unwrap_or(metadata.current_schema()),
        );
        let table = table_for(metadata, files)?;
        Ok(Self {
            name: name.into(),
            table,
            files: files.clone(),
            snapshot,
            schema: plain_schema(&own_schema)?,
            own_schema,
            only: None,
        })
    }

    /// The same with [`FILE_COLUMN`].
    pub(crate) fn with_file_column(mut self) -> Self {
        let file = Arc::new(Field::new(FILE_COLUMN, DataType::Utf8, true));
        self.schema = Arc::new(Schema::new([&self.schema.fields()[..], &[file]].concat()));
        self
    }

    fn predicate(
        &self,
        Comparison {
            column,
            operator,
            value,
        }: Comparison,
    ) -> Option<Predicate> {
        let own = self
            .own_schema
            .as_struct()
            .field_by_name(&column)?
            .field_type
            .as_primitive_type()?;
        let datum = match (value, own) {
            (ScalarValue::Int32(number), PrimitiveType::Int) => Datum::int(number?),
            (ScalarValue::Int64(number), PrimitiveType::Long) => Datum::long(number?),
            (ScalarValue::Date32(days), PrimitiveType::Date) => Datum::date(days?),
            (ScalarValue::Utf8(text), PrimitiveType::String) => Datum::string(text?),
            (ScalarValue::TimestampMicrosecond(count, Some(_)), PrimitiveType::Timestamptz) => {
                Datum::timestamptz_micros(count?)
            }
            _ => return None,
        };
        let column = Reference::new(column);
        Some(match operator {
            Operator::Lt => column.less_than(datum),
            Operator::LtEq => column.less_than_or_equal_to(datum),
            Operator::Gt => column.greater_than(datum),
            Operator::GtEq => column.greater_than_or_equal_to(datum),
            _ => column.equal_to(datum),
        })
    }

    /// In the order in which their rows were added.
    async fn tasks(
        &self,
        wanted: &Schema,
        pushdown: &Pushdown,
    ) -> iceberg::Result<Vec<FileScanTask>> {
        let Some(snapshot) = self.snapshot else {
            return Ok(Vec::new());
        };
        let mut names: Vec<&String> = wanted
            .fields()
            .iter()
            .map(|field| field.name())
            .filter(|name| *name != FILE_COLUMN)
            .collect();
        // Rows are counted by some column.
        names.extend(
            self.schema
                .fields()
                .first()
                .map(|field| field.name())
                .filter(|_| names.is_empty()),
        );
        let mut scan = self.table.scan().snapshot_id(snapshot).select(names);
        if let Some(filter) = pushdown
            .comparisons()
            .into_iter()
            .filter_map(|term| self.predicate(term))
            .reduce(Predicate::and)
        {
            scan = scan.with_filter(filter);
        }
        let mut tasks: Vec<FileScanTask> = scan.build()?.plan_files().await?.try_collect().await?;
        tasks.retain(|task| {
            self.only
                .as_ref()
                .is_none_or(|only| only.contains(task.data_file_path()))
        });
        tasks.sort_by_cached_key(|task| {
            (
                task.data_sequence_number(),
                task.data_file_path().to_owned(),
                task.start(),
            )
        });
        Ok(tasks)
    }
}

impl Scan {
    /// A figure of the snapshot's summary.
    fn total(&self, name: &str) -> Option<u64> {
        let snapshot = self.table.metadata().snapshot_by_id(self.snapshot?)?;
        snapshot
            .summary()
            .additional_properties
            .get(name)?
            .parse()
            .ok()
    }

    async fn list_splits(self, wanted: SchemaRef, pushdown: Pushdown) -> Result<Vec<Split>> {
        let tasks = self.tasks(&wanted, &pushdown).await.at(&self.name)?;
        let has_nested = wanted
            .fields()
            .iter()
            .any(|field| field.data_type().is_nested());
        let reader = self
            .table
            .reader_builder()
            .with_batch_size(BATCH_ROWS)
            .with_data_file_concurrency_limit(1);
        let reader = Arc::new(TaskReader {
            reader: reader.build(),
            enforcer: Enforcer::new(wanted, Default::default()),
            may_have_grown: has_nested && self.table.metadata().schemas_iter().len() > 1,
            files: self.files,
        });
        let mut splits = Vec::new();
        for task in &tasks {
            for part in byte_ranges(task)? {
                let reader = Arc::clone(&reader);
                splits.push(Split::new(move || {
                    stream::once(Arc::clone(&reader).read(part.clone())).try_flatten()
                }));
            }
        }
        Ok(splits)
    }
}

/// A file that has deletes stays whole, so that they are applied once.
fn byte_ranges(task: &FileScanTask) -> Result<Vec<FileScanTask>> {
    if task.length() <= SPLIT_BYTES || !task.deletes().is_empty() {
        return Ok(vec![task.clone()]);
    }
    let end = task.start() + task.length();
    let starts = (task.start()..end).step_by(SPLIT_BYTES as usize);
    let parts =
        starts.map(|start| narrowed(task, task.schema_ref(), start..end.min(start + SPLIT_BYTES)));
    parts.collect()
}

struct TaskReader {
    reader: ArrowReader,
    enforcer: Enforcer,
    /// Whether a struct may have gained a field since a file was written.
    may_have_grown: bool,
    files: Files,
}

impl TaskReader {
    async fn read(self: Arc<Self>, mut task: FileScanTask) -> Result<Rows> {
        let path = task.data_file_path().to_owned();
        if self.may_have_grown {
            task = as_stored(task, &self.files).await?;
        }
        let batches = self
            .reader
            .clone()
            .read(stream::iter([Ok(task)]).boxed())
            .at(&path)?
            .stream();
        let schema = Arc::clone(self.enforcer.schema());
        let converted = batches.map(move |batch| self.convert(ours(&batch.at(&path)?)?, &path));
        Ok(Rows::new(&schema, converted))
    }

    fn convert(&self, mut batch: RecordBatch, path: &str) -> Result<RecordBatch> {
        if self.enforcer.schema().fields().find(FILE_COLUMN).is_some() {
            let file: ArrayRef = Arc::new(StringArray::new_repeated(path, batch.num_rows()));
            let names = batch
                .schema_ref()
                .fields()
                .iter()
                .map(|field| field.name().as_str());
            let own = names.zip(batch.columns().iter().cloned());
            batch = RecordBatch::try_from_iter(own.chain([(FILE_COLUMN, file)]))?;
        }
        self.enforcer.apply(&batch, 0).at(path)
    }
}

impl BatchSource for Scan {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        self.read(pushdown, Parallelism::default())
    }

    fn splits(&self, pushdown: &Pushdown, _: Parallelism) -> Splits {
        let wanted = pushdown.project(&self.schema);
        let listed = self
            .clone()
            .list_splits(Arc::clone(&wanted), pushdown.clone());
        let splits = stream::once(listed).map_ok(|splits| stream::iter(splits).map(Ok));
        Splits::new(&wanted, splits.try_flatten())
    }

    fn split_count(&self) -> usize {
        let files = self.total("total-data-files").unwrap_or(1);
        let bytes = self.total("total-files-size").unwrap_or(0);
        files.max(bytes / SPLIT_BYTES) as usize
    }

    fn size(&self) -> Option<u64> {
        // Parquet is packed to about a quarter.
        Some(self.total("total-files-size")?.saturating_mul(4))
    }

    fn statistics(&self) -> Statistics {
        let guessed = statistics_by_size(&self.schema, self.size());
        match self.total("total-records") {
            Some(rows) => guessed.with_num_rows(Precision::Inexact(rows as usize)),
            None => guessed,
        }
    }
}
