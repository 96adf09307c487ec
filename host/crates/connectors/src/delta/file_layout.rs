//! Which rows a Delta table takes, and in which files it keeps them.

use std::sync::Arc;

use airlock_contract::{Enforcer, value_text};
use airlock_dataflow::{Context, Failure, Result, Workspace};
use arrow::array::{AsArray, RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use arrow::datatypes::SchemaRef;
use arrow::row::{RowConverter, SortField};
use datafusion::common::DFSchema;
use datafusion::physical_expr::PhysicalExpr;
use delta_kernel::expressions::Scalar;
use deltalake::kernel::scalars::ScalarExt;
use indexmap::IndexMap;
use object_store::ObjectStore;
use object_store::buffered::BufWriter;
use object_store::path::Path;

use super::layout::Layout;
use crate::files::FileLayout;
use crate::load::unstorable;
use crate::storage::NULL_PARTITION;

/// Delta's default for `delta.dataSkippingNumIndexedCols`.
const INDEXED_COLUMNS: usize = 32;

/// The values of the partition columns.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Partition {
    /// Each column's name, and its value as the log spells it.
    pub(super) values: Vec<(String, Option<String>)>,
    /// Empty, or with a slash at its end.
    folder: String,
}

struct Constraint {
    /// What messages call it.
    label: String,
    condition: Arc<dyn PhysicalExpr>,
}

pub(super) struct DeltaFiles {
    store: Arc<dyn ObjectStore>,
    /// Tells this write's files from all others.
    write_id: uuid::Uuid,
    enforcer: Enforcer,
    constraints: Vec<Constraint>,
    partition_columns: Vec<usize>,
    stored_columns: Vec<usize>,
    file_schema: SchemaRef,
}

impl DeltaFiles {
    /// Files in `store` for rows of `schema`, which has at least the table's columns.
    pub(super) fn new(
        store: Arc<dyn ObjectStore>,
        schema: &SchemaRef,
        layout: &Layout,
        workspace: &Workspace,
    ) -> Result<Self> {
        let mut constraints = Vec::new();
        for (name, sql) in &layout.constraints {
            constraints.push(Constraint::compile(name, sql, schema, workspace)?);
        }
        let places = layout.partitions.iter().map(|name| schema.index_of(name));
        let partition_columns = places.collect::<Result<Vec<_>, _>>()?;
        let mut stored_columns = Vec::from_iter(0..schema.fields().len());
        stored_columns.retain(|index| !partition_columns.contains(index));
        Ok(Self {
            store,
            write_id: uuid::Uuid::now_v7(),
            enforcer: Enforcer::new(Arc::clone(schema), workspace.zone()),
            constraints,
            file_schema: Arc::new(schema.project(&stored_columns)?),
            partition_columns,
            stored_columns,
        })
    }
}

impl Constraint {
    fn compile(name: &str, sql: &str, schema: &SchemaRef, workspace: &Workspace) -> Result<Self> {
        let state = workspace.state(&workspace.lean_session()?);
        let columns = DFSchema::try_from(Arc::clone(schema))?;
        let condition = state
            .create_logical_expr(sql, &columns)
            .and_then(|parsed| state.create_physical_expr(parsed, &columns))
            .at(format_args!(
                "the table's constraint `{name}` cannot be checked"
            ))?;
        Ok(Self {
            label: format!("`{name}` ({sql})"),
            condition,
        })
    }

    fn check(&self, batch: &RecordBatch) -> Result<()> {
        const SHOWN_COLUMNS: usize = 8;
        let verdicts = self
            .condition
            .evaluate(batch)?
            .into_array(batch.num_rows())?;
        let mut verdicts = verdicts.as_boolean_opt().into_iter().flatten();
        let Some(row) = verdicts.position(|verdict| verdict != Some(true)) else {
            return Ok(());
        };
        let shown = batch.columns().iter().take(SHOWN_COLUMNS);
        let values: Vec<String> = shown.map(|column| value_text(column, row)).collect();
        Err(Failure::new(format!(
            "the row ({}) breaks the table's constraint {}",
            values.join(", "),
            self.label
        )))
    }
}

impl Partition {
    /// That of one `row` of the partition columns.
    fn of(keys: &RecordBatch, row: usize) -> Result<Self> {
        let mut partition = Self::default();
        for (field, column) in keys.schema_ref().fields().iter().zip(keys.columns()) {
            let name = field.name();
            let value = Scalar::from_array(column, row).ok_or_else(|| {
                let shown = value_text(column, row);
                Failure::new(format!(
                    "the partition column `{name}` cannot have the value {shown}"
                ))
            })?;
            let text = (!value.is_null()).then(|| value.serialize());
            if let Some(text @ ("" | NULL_PARTITION)) = text.as_deref() {
                return Err(Failure::new(format!(
                    "the partition column `{name}` has the value \"{text}\", which Delta reads \
                     back as null; make that so with SQL's NULLIF({name}, '{text}'), or put \
                     another value in its place"
                )));
            }
            partition.folder += &format!("{name}={}/", value.serialize_encoded());
            partition.values.push((name.clone(), text));
        }
        Ok(partition)
    }
}

/// The rows of each distinct key, in the order in which the keys first occur.
fn rows_by_key(keys: &RecordBatch) -> Result<Vec<Vec<u32>>> {
    let types = keys
        .columns()
        .iter()
        .map(|key| SortField::new(key.data_type().clone()));
    let converted = RowConverter::new(types.collect())?.convert_columns(keys.columns())?;
    let mut groups: IndexMap<_, Vec<u32>> = IndexMap::new();
    for (row, key) in converted.iter().enumerate() {
        groups.entry(key).or_default().push(row as u32);
    }
    Ok(groups.into_values().collect())
}

impl FileLayout for DeltaFiles {
    type Partition = Partition;

    fn file_schema(&self) -> SchemaRef {
        Arc::clone(&self.file_schema)
    }

    fn summarized_columns(&self) -> usize {
        INDEXED_COLUMNS
    }

    fn partition(
        &self,
        batch: RecordBatch,
        rows_before: u64,
    ) -> Result<Vec<(Partition, RecordBatch)>> {
        let batch = self
            .enforcer
            .apply(&batch, rows_before)
            .map_err(unstorable)?;
        for constraint in &self.constraints {
            constraint.check(&batch)?;
        }
        let stored = batch.project(&self.stored_columns)?;
        if self.partition_columns.is_empty() {
            return Ok(vec![(Partition::default(), stored)]);
        }
        let keys = batch.project(&self.partition_columns)?;
        let mut parts = Vec::new();
        for rows in rows_by_key(&keys)? {
            let partition = Partition::of(&keys, rows[0] as usize)?;
            let part = if rows.len() == stored.num_rows() {
                stored.clone()
            } else {
                take_record_batch(&stored, &UInt32Array::from(rows))?
            };
            parts.push((partition, part));
        }
        Ok(parts)
    }

    fn create(&self, partition: &Partition, number: usize) -> Result<(String, BufWriter)> {
        let name = format!(
            "{}part-{number:05}-{}-c000.snappy.parquet",
            partition.folder, self.write_id
        );
        let path = Path::parse(&name).at(&name)?;
        Ok((name, BufWriter::new(Arc::clone(&self.store), path)))
    }
}
