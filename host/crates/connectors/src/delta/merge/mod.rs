//! Merge and slowly changing dimensions.
//!
//! The source is spooled. The files that hold one of its keys are joined with it and written again; the others are not
//! touched. Both joins hash the source if that fits in memory, and otherwise sort and spill.

mod outcome;
mod source;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use airlock_dataflow::{Cause, Context, Feed, Result, Rows, Spool, Workspace, feed_of, quote_name, table_of};
use arrow::array::{AsArray, StringArray};
use arrow::datatypes::{DataType, Field, Schema};
use chrono::NaiveDate;
use datafusion::catalog::TableProvider;
use datafusion::common::ScalarValue;
use deltalake::kernel::{Action, AddCDCFile, LogicalFileView};
use futures::TryStreamExt;
use futures::future::OptionFuture;

use self::outcome::{IS_CURRENT, Outcome, history_columns};
pub(super) use self::source::Source;
use super::commit::Effect;
use super::data::DataFiles;
use super::layout::Layout;
use super::{CHANGE_TYPE, LoadType, Table};

/// The name of a last, boolean column of a merge's source that says to delete the row's key. It is not stored.
pub const DELETE_FLAG: &str = "_airlock_delete";
const FILE: &str = "_airlock_file";
const CHANGE_FILES: &str = "_change_data";

/// What becomes of the target's rows whose keys a merge's source does not have.
#[derive(Clone)]
pub enum Vanished {
    /// They stay.
    Kept,
    /// They are deleted, if their values in the spool's columns are one of its distinct rows.
    Among(Spool),
    /// They are deleted.
    Deleted,
}

/// The columns that a write of `input` gives the table.
pub(super) fn columns_of(input: &Schema, load_type: LoadType) -> Schema {
    let added = if load_type == LoadType::Scd2 { history_columns().to_vec() } else { Vec::new() };
    let own = input
        .fields()
        .iter()
        .filter(|field| field.name() != DELETE_FLAG && added.iter().all(|added| added.name() != field.name()));
    Schema::new(own.map(|field| field.as_ref().clone()).chain(added.clone()).collect::<Vec<_>>())
}

/// A file's partition values, typed: writers differ in how they spell a timestamp or a decimal.
pub(super) fn partition_key(values: &HashMap<String, Option<String>>, layout: &Layout) -> Result<Vec<ScalarValue>> {
    let value = |name: &String| {
        let text = values.get(name).cloned().flatten().filter(|text| !text.is_empty());
        let typed =
            arrow::compute::cast(&StringArray::from(vec![text]), layout.schema.field_with_name(name)?.data_type())?;
        Ok(ScalarValue::try_from_array(&typed, 0)?)
    };
    layout.partitions.iter().map(value).collect()
}

/// `t.a = other.a AND …`, by `operator`.
fn matching<'a>(other: &str, operator: &str, names: impl IntoIterator<Item = &'a String>) -> String {
    let pairs: Vec<String> =
        names.into_iter().map(|name| format!("(t.{0} {operator} {other}.{0})", quote_name(name))).collect();
    pairs.join(" AND ")
}

fn affected_condition(affected: &Spool) -> String {
    matching("a", "IS NOT DISTINCT FROM", affected.schema().fields().iter().map(|field| field.name()))
}

/// Two files with one name are both taken, which does no harm.
fn file_name(path: &str) -> String {
    let mut name = path.rsplit('/').next().unwrap_or_default().to_owned();
    name.retain(|c| c.is_ascii_alphanumeric() || c == '%');
    name.split('%').next().unwrap_or_default().to_owned()
}

impl Source {
    /// What merging into `table` does. The new files are in place, ready for the commit.
    pub(in crate::delta) async fn merge(
        &self,
        table: Option<&Table>,
        layout: &Layout,
        date: NaiveDate,
    ) -> Result<Effect> {
        let held = self.rows.size().unwrap_or(0)
            + if let Vanished::Among(keys) = &self.vanished { keys.size().unwrap_or(0) } else { 0 };
        if held < self.workspace.memory() as u64 / 8 {
            match self.merge_within(table, layout, date, &self.workspace).await {
                Err(failure) if failure.cause == Cause::Memory => {
                    tracing::debug!("merging again by sorting: {failure}")
                }
                done => return done,
            }
        }
        self.merge_within(table, layout, date, &self.workspace.frugal()).await
    }

    async fn merge_within(
        &self,
        table: Option<&Table>,
        layout: &Layout,
        date: NaiveDate,
        workspace: &Workspace,
    ) -> Result<Effect> {
        let location = &self.target.location;
        let touched = if let Some(table) = table { self.touched_files(table, workspace).await? } else { Vec::new() };
        let mut data = DataFiles::new(location, &layout.schema, layout, workspace)?;
        let change_schema = Arc::new(Schema::new(
            [&layout.schema.fields()[..], &[Arc::new(Field::new(CHANGE_TYPE, DataType::Utf8, true))]].concat(),
        ));
        // With no row changed or removed, readers take the changes from the new files.
        let feed = (layout.change_feed && !touched.is_empty())
            .then(|| DataFiles::new(&location.join(CHANGE_FILES)?, &change_schema, layout, workspace));
        let mut feed = feed.transpose()?;
        let mut outcome = Outcome::new(self, &layout.schema, feed.as_ref().map(|_| change_schema), date);
        let mut joined = self.join(table.filter(|_| !touched.is_empty()), &touched, layout, workspace).await?;
        while let Some(batch) = joined.try_next().await? {
            let (rows, changes) = outcome.of(&batch)?;
            for batch in &rows {
                data.write(batch).await?;
            }
            if let Some(feed) = &mut feed {
                for batch in &changes {
                    feed.write(batch).await?;
                }
            }
        }
        let [inserted, updated, deleted] = outcome.counts;
        let metrics = vec![
            ("num_target_rows_inserted", inserted),
            ("num_target_rows_updated", updated),
            ("num_target_rows_deleted", deleted),
        ];
        let mut effect = Effect {
            actions: Vec::new(),
            metrics,
            summary: format!("{inserted} inserted, {updated} updated, {deleted} deleted"),
        };
        if inserted + updated + deleted == 0 {
            return Ok(effect);
        }
        let (data, feed) = (data.finish().await?, OptionFuture::from(feed.map(DataFiles::finish)).await.transpose()?);
        for files in std::iter::once(&data).chain(&feed) {
            files.publish().await?;
        }
        let changes = feed.into_iter().flat_map(|feed| feed.adds).map(|add| {
            let path = format!("{CHANGE_FILES}/{}", add.path);
            Action::Cdc(AddCDCFile {
                path,
                size: add.size,
                partition_values: add.partition_values,
                data_change: false,
                tags: None,
            })
        });
        effect.actions = touched
            .iter()
            .map(|file| Action::Remove(file.remove_action(true)))
            .chain(data.adds.into_iter().map(Action::Add))
            .chain(changes)
            .collect();
        Ok(effect)
    }

    /// The files that hold a row which the merge may change.
    async fn touched_files(&self, table: &Table, workspace: &Workspace) -> Result<Vec<LogicalFileView>> {
        let files: Vec<LogicalFileView> = table.snapshot.log_data().into_iter().collect();
        let mut joins = vec![(&self.rows, "s", matching("s", "=", &self.target.merge_keys))];
        if let Vanished::Among(affected) = &self.vanished {
            joins.push((affected, "a", affected_condition(affected)));
        }
        // Under `merge_schema`, a column to match on may be new.
        let schema = table.schema();
        let is_known =
            |spool: &Spool| spool.schema().fields().iter().all(|field| schema.fields().find(field.name()).is_some());
        let keys_known = self.target.merge_keys.iter().all(|key| schema.fields().find(key).is_some());
        if matches!(self.vanished, Vanished::Deleted)
            || !keys_known
            || !joins[1..].iter().all(|(spool, ..)| is_known(spool))
        {
            return Ok(files);
        }
        let target: Arc<dyn TableProvider> =
            Arc::new(table.provider().with_file_column(FILE).build().await.at(table.location())?);
        let mut names = HashSet::new();
        for (spool, alias, condition) in joins.into_iter().filter(|(spool, ..)| spool.count() > 0) {
            let tables = [("t", Arc::clone(&target)), (alias, table_of(Arc::new(spool.clone())))];
            let query =
                format!("SELECT DISTINCT CAST(t.{FILE} AS VARCHAR) FROM {alias} RIGHT SEMI JOIN t ON {condition}");
            for batch in workspace
                .query(table.session(workspace.session()?), &tables, &query)
                .await?
                .collect()
                .await
                .at(table.location())?
            {
                names.extend(batch.column(0).as_string::<i32>().iter().flatten().map(file_name));
            }
        }
        Ok(files.into_iter().filter(|file| names.contains(&file_name(&file.path()))).collect())
    }

    /// The layout's columns of the target, the source's columns, and whether the row is among the target's and has vanished.
    async fn join(
        &self,
        table: Option<&Table>,
        touched: &[LogicalFileView],
        layout: &Layout,
        workspace: &Workspace,
    ) -> Result<Rows> {
        let nullable =
            layout.schema.fields().iter().map(|field| Field::new(field.name(), field.data_type().clone(), true));
        let schema = Arc::new(Schema::new(nullable.collect::<Vec<_>>()));
        let old = match table {
            Some(table) => {
                let scan = table
                    .scan_with(table.provider().with_file_paths(touched.iter().map(|file| file.path())), workspace)
                    .await?;
                scan.open(&Default::default()).enforce(
                    airlock_contract::Enforcer::new(Arc::clone(&schema), workspace.zone()),
                    airlock_dataflow::Failure::new,
                )
            }
            None => Rows::of(&schema, Vec::new()),
        };
        let mut tables = vec![("old", table_of(feed_of(old))), ("s", table_of(Arc::new(self.rows.clone())))];
        let listed = |alias: &str, schema: &Schema| {
            let column = |(index, field): (usize, &Arc<Field>)| {
                format!("{alias}.{} AS {alias}{index}", quote_name(field.name()))
            };
            schema.fields().iter().enumerate().map(column).collect::<Vec<_>>().join(", ")
        };
        let (vanished, from) = match &self.vanished {
            Vanished::Among(affected) => {
                tables.push(("keys", table_of(Arc::new(affected.clone()))));
                let keys = "(SELECT *, true AS _airlock_affected FROM keys) a";
                (
                    "a._airlock_affected IS NOT NULL".to_owned(),
                    format!("{keys} RIGHT JOIN old t ON {}", affected_condition(affected)),
                )
            }
            other => (matches!(other, Vanished::Deleted).to_string(), "old t".to_owned()),
        };
        let mut condition = matching("s", "=", &self.target.merge_keys);
        if self.target.load_type == LoadType::Scd2 {
            // Compared with a column, it is one more key of the join and no filter on it.
            condition += &format!(" AND t.{IS_CURRENT} = (s.{DELETE_FLAG} OR s.{DELETE_FLAG} IS NOT NULL)");
        }
        let columns = format!("{}, {}, t._airlock_vanished", listed("t", &schema), listed("s", &self.rows.schema()));
        let query = format!(
            "SELECT {columns} FROM s FULL JOIN (SELECT t.*, {vanished} AS _airlock_vanished FROM {from}) t ON {condition}"
        );
        workspace.query(workspace.session()?, &tables, &query).await
    }
}
