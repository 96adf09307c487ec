//! Which rows a Delta table takes, and in which files it keeps them.

use std::path::PathBuf;
use std::sync::Arc;

use airlock_contract::{Enforcer, Tz, value_text};
use airlock_dataflow::{Context, Failure, Result, Workspace};
use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use arrow::compute::take_record_batch;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::physical_expr::PhysicalExpr;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::actions::PartitionValues;
use super::layout::Layout;
use super::partitions::spell_value;
use crate::Location;
use crate::files::{CopyingLayout, FileLayout, FileOutput, StoredField, rows_by_key};
use crate::load::unstorable;
use crate::storage::NULL_PARTITION;

/// What is escaped in a folder's name.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
/// Bytes of each half of a folder's name. Only the log tells readers a file's values, and most file
/// systems take no more than 255.
const NAME_BYTES: usize = 120;

/// The values of the partition columns.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Partition {
    pub(super) values: PartitionValues,
    /// Empty, or with a slash at its end.
    folder: String,
}

#[derive(Clone)]
struct Constraint {
    /// What messages call it.
    label: String,
    condition: Arc<dyn PhysicalExpr>,
}

/// Where new files go.
#[derive(Clone)]
pub(super) enum DataFolder {
    /// One of this machine, from which the commit moves them.
    Staging(PathBuf),
    /// The table's own, in an object store.
    Table(Location),
}

#[derive(Clone)]
pub(super) struct DeltaFiles {
    folder: DataFolder,
    /// Tells this write's files from all others.
    write_id: uuid::Uuid,
    enforcer: Enforcer,
    zone: Tz,
    constraints: Vec<Constraint>,
    /// Each with its place among the table's columns.
    partition_columns: Vec<(usize, StoredField)>,
    stored_columns: Vec<(usize, StoredField)>,
    file_schema: SchemaRef,
    summarized_columns: usize,
}

impl DeltaFiles {
    /// Files in `folder` for rows of `schema`, which has at least the table's columns.
    pub(super) fn new(
        folder: DataFolder,
        schema: &SchemaRef,
        layout: &Layout,
        summarized_columns: usize,
        workspace: &Workspace,
    ) -> Result<Self> {
        let mut constraints = Vec::new();
        for (name, sql) in layout.constraints() {
            constraints.push(Constraint::compile(name, sql, schema, workspace)?);
        }
        let partitions = &layout.metadata.partition_columns;
        let mut partition_columns = Vec::new();
        for name in partitions {
            let index = schema.index_of(name)?;
            partition_columns.push((index, layout.columns.writer(&schema.fields()[index])?));
        }
        let mut stored_columns = Vec::new();
        for (index, field) in schema.fields().iter().enumerate() {
            if !partitions.contains(field.name()) {
                stored_columns.push((index, layout.columns.writer(field)?));
            }
        }
        let file_fields = stored_columns
            .iter()
            .map(|(_, column)| Arc::clone(&column.field));
        Ok(Self {
            folder,
            write_id: uuid::Uuid::now_v7(),
            enforcer: Enforcer::new(Arc::clone(schema), workspace.zone()),
            zone: workspace.zone(),
            constraints,
            file_schema: Arc::new(Schema::new(Vec::from_iter(file_fields))),
            partition_columns,
            stored_columns,
            summarized_columns,
        })
    }

    fn partition_of(&self, batch: &RecordBatch, row: usize) -> Result<Partition> {
        let mut partition = Partition::default();
        for (index, column) in &self.partition_columns {
            let text = spell_value(
                batch.column(*index),
                row,
                batch.schema_ref().field(*index).name(),
            )?;
            let name = column.field.name();
            let value = text.as_deref().unwrap_or(NULL_PARTITION);
            partition.folder += &format!("{}={}/", folder_part(name), folder_part(value));
            partition.values.insert(name.clone(), text);
        }
        Ok(partition)
    }
}

fn folder_part(text: &str) -> String {
    let mut part = String::new();
    for character in text.chars() {
        let escaped = utf8_percent_encode(&character.to_string(), ESCAPED).to_string();
        if part.len() + escaped.len() > NAME_BYTES {
            break;
        }
        part += &escaped;
    }
    part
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

impl FileLayout for DeltaFiles {
    type Partition = Partition;

    fn file_schema(&self) -> SchemaRef {
        Arc::clone(&self.file_schema)
    }

    fn summarized_columns(&self) -> usize {
        self.summarized_columns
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
        let columns = self
            .stored_columns
            .iter()
            .map(|(index, column)| column.read(batch.column(*index)));
        let columns = columns.collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let stored = RecordBatch::try_new_with_options(self.file_schema(), columns, &options)?;
        if self.partition_columns.is_empty() {
            return Ok(vec![(Partition::default(), stored)]);
        }
        let keys: Vec<ArrayRef> = self
            .partition_columns
            .iter()
            .map(|(index, _)| Arc::clone(batch.column(*index)))
            .collect();
        let mut parts = Vec::new();
        for rows in rows_by_key(&keys)? {
            let partition = self.partition_of(&batch, rows.value(0) as usize)?;
            let part = if rows.len() == stored.num_rows() {
                stored.clone()
            } else {
                take_record_batch(&stored, &rows)?
            };
            parts.push((partition, part));
        }
        Ok(parts)
    }

    fn create(&self, partition: &Partition, number: usize) -> Result<(String, FileOutput)> {
        let name = format!(
            "{}part-{number:05}-{}-c000.snappy.parquet",
            partition.folder, self.write_id
        );
        let output = match &self.folder {
            DataFolder::Staging(folder) => FileOutput::staged(&folder.join(&name))?,
            DataFolder::Table(folder) => folder.join(&name)?.writer().into(),
        };
        Ok((name, output))
    }
}

impl CopyingLayout for DeltaFiles {
    fn place_of(&self, column: &str) -> Option<usize> {
        if !self.constraints.is_empty() {
            return None;
        }
        let index = self.enforcer.schema().index_of(column).ok()?;
        let mut stored = self.stored_columns.iter();
        stored.position(|(own, _)| *own == index)
    }

    fn partition_columns(&self) -> Vec<&String> {
        let places = self.partition_columns.iter().map(|(index, _)| *index);
        Vec::from_iter(places.map(|index| self.enforcer.schema().field(index).name()))
    }

    fn without(&self, places: &[usize]) -> Self {
        let mut narrowed = self.clone();
        let mut fields = self.enforcer.schema().fields().to_vec();
        let mut file_fields = self.file_schema.fields().to_vec();
        // From the last, so that the places of the others stay.
        for &place in places.iter().rev() {
            file_fields.remove(place);
            let (gone, _) = narrowed.stored_columns.remove(place);
            fields.remove(gone);
            let columns = narrowed.stored_columns.iter_mut();
            for (index, _) in columns.chain(&mut narrowed.partition_columns) {
                *index -= usize::from(*index > gone);
            }
        }
        narrowed.enforcer = Enforcer::new(Arc::new(Schema::new(fields)), self.zone);
        narrowed.file_schema = Arc::new(Schema::new(file_fields));
        narrowed
    }
}
