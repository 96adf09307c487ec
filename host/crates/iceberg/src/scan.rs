//! Reading one snapshot.

use std::sync::Arc;

use airlock_connectors::load::FILE_COLUMN;
use airlock_contract::Enforcer;
use airlock_dataflow::{
    BatchSource, Comparison, Context, Failure, Pushdown, Result, Rows, in_order,
};
use arrow::array::{RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use futures::{StreamExt, TryStreamExt, stream};
use iceberg::expr::{Predicate, Reference};
use iceberg::scan::FileScanTask;
use iceberg::spec::{Datum, PrimitiveType, TableMetadata};
use iceberg::table::Table;
use iceberg::{Runtime, TableIdent};

use crate::bridge::{ours, plain_schema};
use crate::files::Files;
use crate::nested::as_stored;

const BATCH_ROWS: usize = 8_192;
/// Batches that a file may be read ahead of its turn.
const AHEAD: usize = 4;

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

impl BatchSource for Scan {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        let (scan, pushdown, wanted) = (
            self.clone(),
            pushdown.clone(),
            pushdown.project(&self.schema),
        );
        Rows::deferred(&Arc::clone(&wanted), async move {
            let tasks = scan.tasks(&wanted, &pushdown).await.at(&scan.name)?;
            let reader = scan
                .table
                .reader_builder()
                .with_batch_size(BATCH_ROWS)
                .with_data_file_concurrency_limit(1)
                .build();
            let enforcer = Enforcer::new(Arc::clone(&wanted), Default::default());
            let may_have_grown = scan.table.metadata().schemas_iter().len() > 1
                && wanted
                    .fields()
                    .iter()
                    .any(|field| field.data_type().is_nested());
            let file = move |task: FileScanTask| {
                let (path, enforcer, reader, files) = (
                    task.data_file_path().to_owned(),
                    enforcer.clone(),
                    reader.clone(),
                    scan.files.clone(),
                );
                let open = async move {
                    let (path, task) = (
                        task.data_file_path().to_owned(),
                        if may_have_grown {
                            as_stored(task, &files).await?
                        } else {
                            task
                        },
                    );
                    let batches = reader
                        .read(stream::iter([Ok(task)]).boxed())
                        .at(&path)?
                        .stream();
                    Ok::<_, Failure>(batches.map(move |batch| batch.at(&path)))
                };
                stream::once(open).try_flatten().map(move |batch| {
                    let mut batch = ours(&batch?)?;
                    if enforcer.schema().fields().find(FILE_COLUMN).is_some() {
                        let file = (
                            FILE_COLUMN,
                            Arc::new(StringArray::new_repeated(&path, batch.num_rows())) as _,
                        );
                        let own = batch
                            .schema_ref()
                            .fields()
                            .iter()
                            .map(|f| f.name().as_str())
                            .zip(batch.columns().iter().cloned());
                        batch = RecordBatch::try_from_iter(own.chain([file]))?;
                    }
                    enforcer.apply(&batch, 0).map_err(Failure::new).at(&path)
                })
            };
            Ok(Rows::new(
                &wanted,
                in_order(tasks.into_iter().map(file), AHEAD),
            ))
        })
    }

    fn size(&self) -> Option<u64> {
        let summary = self
            .table
            .metadata()
            .snapshot_by_id(self.snapshot?)?
            .summary();
        // Parquet is packed to about a quarter.
        summary
            .additional_properties
            .get("total-files-size")?
            .parse::<u64>()
            .ok()
            .map(|bytes| bytes.saturating_mul(4))
    }
}
