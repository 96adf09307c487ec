use std::sync::Arc;

use airlock_contract::{Enforcer, value_text};
use airlock_dataflow::{BatchSource, Failure, Result, Rows, Spool, SpoolWriter, Workspace};
use arrow::array::{Array, BooleanArray, RecordBatch};
use arrow::datatypes::{DataType, Date32Type, Field, Schema};
use chrono::NaiveDate;

use super::{DELETE_FLAG, LoadType, Vanished, history_columns, unstorable};

/// The rows to merge, in the table's types, with [`DELETE_FLAG`] last. Their keys are distinct and
/// not null.
pub struct MergeSource {
    /// The rows.
    pub rows: Spool,
    pub(super) vanished: Vanished,
    pub(super) load_type: LoadType,
    pub(super) keys: Vec<String>,
    /// The run's date, as days since 1970.
    pub(super) day: Option<i32>,
    pub(super) workspace: Workspace,
}

impl MergeSource {
    /// Takes all of `rows`, for a table with these `columns`.
    pub async fn gather(
        rows: Rows,
        load_type: LoadType,
        merge_keys: &[String],
        columns: &Schema,
        vanished: Vanished,
        workspace: &Workspace,
    ) -> Result<Self> {
        let managed = |name: &String| {
            load_type == LoadType::Scd2
                && history_columns().iter().any(|field| field.name() == name)
        };
        let arriving = columns.fields().iter().filter(|field| {
            rows.schema().fields().find(field.name()).is_some() && !managed(field.name())
        });
        let columns =
            arriving.map(|field| Field::new(field.name(), field.data_type().clone(), true));
        let schema = Arc::new(Schema::new(
            columns
                .chain([Field::new(DELETE_FLAG, DataType::Boolean, true)])
                .collect::<Vec<_>>(),
        ));
        let keys = merge_keys
            .iter()
            .map(|key| schema.index_of(key))
            .collect::<Result<Vec<_>, _>>()?;
        let checked = keys.clone();
        let enforcer = Enforcer::new(Arc::clone(&schema), workspace.zone());
        let rows = rows
            .enforce(enforcer, unstorable)
            .map_batches(&schema, move |batch, before| {
                refuse_null_keys(&batch, &checked, before)?;
                let (schema, mut columns, count) = batch.into_parts();
                let flags = columns.pop().map(|flags| {
                    arrow::array::AsArray::as_boolean(&flags)
                        .iter()
                        .map(|flag| flag == Some(true))
                        .collect()
                });
                columns.push(Arc::new(
                    flags.unwrap_or_else(|| BooleanArray::from(vec![false; count])),
                ));
                Ok(RecordBatch::try_new(schema, columns)?)
            });
        let rows = Spool::of(rows, workspace).await?;
        let key_schema = Arc::new(schema.project(&keys)?);
        let repeats = airlock_dataflow::repeats(
            rows.rows()
                .map_batches(&key_schema, move |batch, _| Ok(batch.project(&keys)?)),
            workspace,
        )
        .await?;
        if repeats.keys > 0 {
            let advice = "a merge needs one row a key; `builtin:deduplicate` can choose it";
            return Err(Failure::new(format!(
                "its input has repeated `merge_keys`: {repeats}; {advice}"
            )));
        }
        Ok(Self {
            rows,
            vanished,
            load_type,
            keys: merge_keys.to_vec(),
            day: None,
            workspace: workspace.clone(),
        })
    }

    /// The same, in a run for `date`. A dimension's rows that ended after it are then looked at
    /// too.
    pub fn on(self, date: NaiveDate) -> Self {
        Self {
            day: Some(Date32Type::from_naive_date(date)),
            ..self
        }
    }

    /// One that only deletes the rows which have one of these distinct `keys`.
    pub fn deleting(keys: Spool, workspace: &Workspace) -> Result<Self> {
        let mut fields = keys.schema().fields().to_vec();
        let names = fields.iter().map(|field| field.name().clone()).collect();
        fields.push(Arc::new(Field::new(DELETE_FLAG, DataType::Boolean, true)));
        Ok(Self {
            rows: SpoolWriter::new(&Arc::new(Schema::new(fields)), workspace).finish()?,
            vanished: Vanished::Among(keys),
            load_type: LoadType::Merge,
            keys: names,
            day: None,
            workspace: workspace.clone(),
        })
    }
}

fn refuse_null_keys(batch: &RecordBatch, keys: &[usize], before: u64) -> Result<()> {
    let first_null = |key: &usize| batch.column(*key).nulls()?.iter().position(|valid| !valid);
    let Some(row) = keys.iter().filter_map(first_null).min() else {
        return Ok(());
    };
    let shown = |key: &usize| {
        format!(
            "{} = {}",
            batch.schema_ref().field(*key).name(),
            value_text(batch.column(*key), row)
        )
    };
    let key = keys.iter().map(shown).collect::<Vec<_>>().join(", ");
    Err(Failure::new(format!(
        "row {} of its input has a null in `merge_keys` ({key}), which matches nothing; filter such rows out",
        before + row as u64 + 1
    )))
}
