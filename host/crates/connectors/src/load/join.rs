//! A merge's source joined with the target. Both joins hash the source if that fits in memory, and
//! otherwise sort and spill.

use std::collections::HashSet;
use std::sync::Arc;

use airlock_contract::Enforcer;
use airlock_dataflow::{
    BatchSource, Cause, Failure, ROW_ADDRESS, Result, Rows, Spool, Workspace, quote_name,
    source_of, table_of,
};
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::TableProvider;
use datafusion::prelude::{Expr, SessionContext, ident, lit};
use futures::TryStreamExt;

use super::{DELETE_FLAG, END, IS_CURRENT, LoadType, MergeSource, Vanished};
use crate::files::{Bounds, RowSet};

/// The name of a column that tells which file a row of the target is in.
pub const FILE_COLUMN: &str = "_airlock_file";
/// The list of the rows that a merge touches takes no more than this part of the run's memory.
const TOUCHED_ROWS_PART: usize = 16;

/// `t.a = other.a AND …`, by `operator`.
fn matching<'a>(
    other: &str,
    operator: &str,
    names: impl IntoIterator<Item = &'a String>,
) -> String {
    let pairs: Vec<String> = names
        .into_iter()
        .map(|name| format!("(t.{0} {operator} {other}.{0})", quote_name(name)))
        .collect();
    pairs.join(" AND ")
}

fn affected_condition(affected: &Spool) -> String {
    matching(
        "a",
        "IS NOT DISTINCT FROM",
        affected.schema().fields().iter().map(|field| field.name()),
    )
}

/// A condition that all values of `column` in `rows` meet, by which a target's files are ruled out.
async fn range_of(rows: &Spool, column: &str) -> Result<Option<Expr>> {
    let schema = rows.schema();
    let index = schema.index_of(column)?;
    let data_type = schema.field(index).data_type();
    if data_type.is_floating() || !(data_type.is_primitive() || *data_type == DataType::Utf8) {
        return Ok(None);
    }
    let mut range: Option<Bounds> = None;
    let mut batches = rows.rows();
    while let Some(batch) = batches.try_next().await? {
        let values = batch.column(index);
        let Some(own) = Bounds::between(values, values)?.filter(|_| values.null_count() == 0)
        else {
            return Ok(None);
        };
        range.get_or_insert(own.clone()).widen(own);
    }
    Ok(range.map(|range| ident(column).between(lit(range.min), lit(range.max))))
}

impl MergeSource {
    /// How many of the target's rows it may change, about. None if that may be all.
    pub(crate) fn reach(&self) -> Option<u64> {
        match &self.vanished {
            Vanished::Kept => Some(self.rows.count()),
            Vanished::Among(keys) => Some(self.rows.count().max(keys.count())),
            Vanished::Deleted => None,
        }
    }

    /// Runs `merge` in a workspace that hashes; and if the source is too large for that, in one
    /// that sorts.
    pub async fn within_memory<T, F: Future<Output = Result<T>>>(
        &self,
        merge: impl Fn(Workspace) -> F,
    ) -> Result<T> {
        let held = self.rows.size().unwrap_or(0)
            + if let Vanished::Among(keys) = &self.vanished {
                keys.size().unwrap_or(0)
            } else {
                0
            };
        if held < self.workspace.memory() as u64 / 8 {
            match merge(self.workspace.clone()).await {
                Err(failure) if failure.cause == Cause::Memory => {
                    tracing::debug!("merging again by sorting: {failure}")
                }
                done => return done,
            }
        }
        merge(self.workspace.with_spilling_joins()).await
    }

    /// The values of [`FILE_COLUMN`] in the rows of `target` that the merge may change; none stands
    /// for all.
    pub async fn touched(
        &self,
        target: Arc<dyn TableProvider>,
        session: impl Fn() -> Result<SessionContext>,
        workspace: &Workspace,
    ) -> Result<Option<HashSet<String>>> {
        let mut files = HashSet::new();
        let paths = format!("DISTINCT CAST(t.{FILE_COLUMN} AS VARCHAR)");
        let note = |batch: RecordBatch| {
            let paths = batch.column(0).as_string::<i32>().iter().flatten();
            files.extend(paths.map(str::to_owned));
            Ok(())
        };
        let is_known = self.find_touched(target, &paths, note, session, workspace);
        Ok(is_known.await?.then_some(files))
    }

    /// The rows of `target`, which lists their addresses, that the merge may change; none stands
    /// for all.
    pub(crate) async fn touched_rows(
        &self,
        target: Arc<dyn TableProvider>,
        workspace: &Workspace,
    ) -> Result<Option<RowSet>> {
        let mut rows = RowSet::new(workspace.memory() / TOUCHED_ROWS_PART);
        let address = format!("t.{}", quote_name(ROW_ADDRESS));
        let note = |batch: RecordBatch| rows.add(&batch);
        let is_known = self.find_touched(target, &address, note, || workspace.session(), workspace);
        Ok(is_known.await?.then_some(rows))
    }

    /// Hands `note` the `selection` from those rows `t` of `target` that the merge may change.
    /// Tells whether they are known; if not, it may change any.
    async fn find_touched(
        &self,
        target: Arc<dyn TableProvider>,
        selection: &str,
        mut note: impl FnMut(RecordBatch) -> Result<()>,
        session: impl Fn() -> Result<SessionContext>,
        workspace: &Workspace,
    ) -> Result<bool> {
        let mut joins = vec![(&self.rows, "s", matching("s", "=", &self.keys))];
        let mut matched = self.keys.clone();
        if let Vanished::Among(affected) = &self.vanished {
            joins.push((affected, "a", affected_condition(affected)));
            matched.extend(
                affected
                    .schema()
                    .fields()
                    .iter()
                    .map(|field| field.name().clone()),
            );
        }
        // Under `merge_schema`, a column to match on may be new.
        let schema = target.schema();
        if matches!(self.vanished, Vanished::Deleted)
            || matched
                .iter()
                .any(|name| schema.fields().find(name).is_none())
        {
            return Ok(false);
        }
        for (spool, alias, condition) in joins.into_iter().filter(|(spool, ..)| spool.count() > 0) {
            let session = session()?;
            let mut candidates = session.read_table(Arc::clone(&target))?;
            let columns = if alias == "s" {
                &matched[..self.keys.len()]
            } else {
                &matched[self.keys.len()..]
            };
            for column in columns {
                if let Some(range) = range_of(spool, column).await? {
                    candidates = candidates.filter(range)?;
                }
            }
            let tables = [
                ("t", candidates.into_view()),
                (alias, table_of(Arc::new(spool.clone()))),
            ];
            let query = format!("SELECT {selection} FROM {alias} RIGHT SEMI JOIN t ON {condition}");
            let mut found = workspace.query(session, &tables, &query).await?;
            while let Some(batch) = found.try_next().await? {
                note(batch)?;
            }
        }
        Ok(true)
    }

    /// The `old` rows in the table's `schema`, the source's columns, and whether the row is among
    /// the old and has vanished.
    pub async fn join(&self, old: Rows, schema: &Schema, workspace: &Workspace) -> Result<Rows> {
        self.join_where(old, schema, "true", workspace).await
    }

    /// Like [`Self::join`], without the old rows that are sure to stay as they are.
    pub(crate) async fn join_affected(
        &self,
        old: Rows,
        schema: &Schema,
        workspace: &Workspace,
    ) -> Result<Rows> {
        let is_affected = format!("s.{DELETE_FLAG} IS NOT NULL OR t._airlock_vanished");
        self.join_where(old, schema, &is_affected, workspace).await
    }

    async fn join_where(
        &self,
        old: Rows,
        schema: &Schema,
        is_wanted: &str,
        workspace: &Workspace,
    ) -> Result<Rows> {
        let nullable = schema
            .fields()
            .iter()
            .map(|field| Field::new(field.name(), field.data_type().clone(), true));
        let schema = Arc::new(Schema::new(nullable.collect::<Vec<_>>()));
        let old = old.enforce(
            Enforcer::new(Arc::clone(&schema), workspace.zone()),
            Failure::new,
        );
        let mut tables = vec![
            ("old", table_of(source_of(old))),
            ("s", table_of(Arc::new(self.rows.clone()))),
        ];
        let listed = |alias: &str, schema: &Schema| {
            let column = |(index, field): (usize, &Arc<Field>)| {
                format!("{alias}.{} AS {alias}{index}", quote_name(field.name()))
            };
            schema
                .fields()
                .iter()
                .enumerate()
                .map(column)
                .collect::<Vec<_>>()
                .join(", ")
        };
        let (vanished, from) = match &self.vanished {
            Vanished::Among(affected) => {
                tables.push(("keys", table_of(Arc::new(affected.clone()))));
                let keys = "(SELECT *, true AS _airlock_affected FROM keys) a";
                (
                    "a._airlock_affected IS NOT NULL".to_owned(),
                    format!(
                        "{keys} RIGHT JOIN old t ON {}",
                        affected_condition(affected)
                    ),
                )
            }
            other => (
                matches!(other, Vanished::Deleted).to_string(),
                "old t".to_owned(),
            ),
        };
        let mut condition = matching("s", "=", &self.keys);
        let mut marks = format!("{vanished} AS _airlock_vanished");
        if self.load_type == LoadType::Scd2 {
            // A row that ended after the run's date is met too, so that a backdated run is noticed.
            let ends_later = self.day.map_or("false".into(), |day| {
                format!("CAST(t.{END} AS INT) > {day}")
            });
            marks += &format!(", t.{IS_CURRENT} OR {ends_later} AS _airlock_holds");
            // Compared with a column, it is one more key of the join and no filter on it.
            condition += &format!(
                " AND t._airlock_holds = (s.{DELETE_FLAG} OR s.{DELETE_FLAG} IS NOT NULL)"
            );
        }
        let columns = format!(
            "{}, {}, t._airlock_vanished",
            listed("t", &schema),
            listed("s", &self.rows.schema())
        );
        let query = format!(
            "SELECT {columns} FROM s FULL JOIN (SELECT t.*, {marks} FROM {from}) t ON {condition} WHERE {is_wanted}"
        );
        workspace.query(workspace.session()?, &tables, &query).await
    }
}
