//! A merge into a Delta table: the files that hold one of the source's keys are written again, and
//! the others are not touched. Where it changes few rows, a row group keeps its unchanged columns
//! as they are encoded.

use std::sync::Arc;

use airlock_dataflow::{
    BatchSource, Context, Pushdown, Result, RowAddresses, Rows, SpoolWriter, Workspace, table_of,
};
use arrow::array::RecordBatch;
use arrow::compute::filter;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use chrono::NaiveDate;
use futures::TryStreamExt;

use super::actions::{Action, CHANGE_FEED, FileAction};
use super::commit::Effect;
use super::data::{DataFiles, Written};
use super::layout::Layout;
use super::scan::Scan;
use super::{CHANGE_TYPE, Table};
use crate::Location;
use crate::files::{Carried, FileRows, RowEdits};
use crate::load::{Edits, MergeSource, Outcome};

pub(super) const CHANGE_FILES: &str = "_change_data";
/// Files are patched if no more than one in so many of their rows may change.
const PATCHED_PART: u64 = 4;

pub(super) struct Merge<'a> {
    pub(super) source: &'a MergeSource,
    pub(super) location: &'a Location,
    pub(super) table: Option<&'a Table>,
    pub(super) layout: &'a Layout,
    pub(super) date: NaiveDate,
}

/// What a merge may change.
#[derive(Default)]
struct Touched {
    files: Vec<FileAction>,
    /// Of each file. None if they may be any.
    rows: Option<Vec<FileRows>>,
}

impl Merge<'_> {
    async fn touched(&self, workspace: &Workspace) -> Result<Touched> {
        let Some(table) = self.table else {
            return Ok(Touched::default());
        };
        let all = table.scan_files(Arc::clone(&table.files), workspace);
        let all = table_of(Arc::new(all.with_addresses()));
        let found = self.source.touched_rows(all, workspace).await;
        Ok(match found.at(self.location)? {
            Some(rows) => Touched {
                files: Vec::from_iter(rows.files().map(|number| table.files[number].clone())),
                rows: rows.into_rows(),
            },
            None => Touched {
                files: table.files.to_vec(),
                rows: None,
            },
        })
    }

    fn change_schema(&self) -> SchemaRef {
        let mut fields = self.layout.schema().fields().to_vec();
        fields.push(Arc::new(Field::new(CHANGE_TYPE, DataType::Utf8, true)));
        Arc::new(Schema::new(fields))
    }

    pub(super) async fn run(&self, workspace: Workspace) -> Result<Effect> {
        let Touched {
            files: touched,
            rows,
        } = self.touched(&workspace).await?;
        // With no row changed or removed, readers take the changes from the new files.
        let has_feed = self.layout.metadata.is_on(CHANGE_FEED) && !touched.is_empty();
        let change_schema = has_feed.then(|| self.change_schema());
        let mut feed = Feed(None);
        if let Some(schema) = &change_schema {
            let folder = self.location.join(CHANGE_FILES)?;
            feed.0 = Some(DataFiles::new(&folder, schema, self.layout, &workspace)?);
        }

        let schema = self.layout.schema();
        let mut outcome = Outcome::new(self.source, schema, change_schema, self.date);
        let old = self
            .table
            .map(|table| table.scan_files(touched.clone(), &workspace));
        let data = match old {
            Some(old) if self.is_worth_patching(&old) => {
                self.patch(old, rows, &mut outcome, &mut feed, &workspace)
                    .await?
            }
            _ => {
                self.rewrite(old, &mut outcome, &mut feed, &workspace)
                    .await?
            }
        };

        let [inserted, updated, deleted] = outcome.counts;
        let mut effect = Effect {
            metrics: vec![
                ("num_target_rows_inserted", inserted),
                ("num_target_rows_updated", updated),
                ("num_target_rows_deleted", deleted),
            ],
            summary: outcome.summary(),
            ..Effect::default()
        };
        let Some(data) = data else {
            return Ok(effect);
        };
        effect
            .actions
            .extend(touched.iter().map(|file| file.removal(true)));
        effect
            .actions
            .extend(data.adds.iter().cloned().map(Action::Add));
        effect.files.push(data);
        if let Some(feed) = feed.0 {
            let feed = feed.finish().await?;
            effect.actions.extend(feed.adds.iter().map(change_action));
            effect.files.push(feed);
        }
        Ok(effect)
    }

    /// The files that take the place of the `old`, with all rows encoded anew. None if no row
    /// changes.
    async fn rewrite(
        &self,
        old: Option<Scan>,
        outcome: &mut Outcome,
        feed: &mut Feed,
        workspace: &Workspace,
    ) -> Result<Option<Written>> {
        let schema = self.layout.schema();
        let mut data = DataFiles::new(self.location, schema, self.layout, workspace)?;
        let old = match old {
            Some(old) => old.open(&Pushdown::default()),
            None => Rows::of(schema, Vec::new()),
        };
        let mut joined = self.source.join(old, schema, workspace).await?;
        while let Some(batch) = joined.try_next().await? {
            let (rows, changes) = outcome.of(&batch)?;
            for batch in &rows {
                data.write(batch).await?;
            }
            feed.write(&changes).await?;
        }
        if outcome.counts == [0; 3] {
            return Ok(None);
        }
        data.finish().await.map(Some)
    }

    fn is_worth_patching(&self, old: &Scan) -> bool {
        let counts = self.source.reach().zip(old.estimated_rows());
        let changes_few = counts.is_some_and(|(changed, all)| changed <= all as u64 / PATCHED_PART);
        let stored = old.schema();
        let written = self.layout.schema().fields();
        let keeps_columns = stored.fields().len() == written.len()
            && stored.fields().iter().zip(written).all(|(before, after)| {
                before.name() == after.name() && before.data_type() == after.data_type()
            });
        changes_few && keeps_columns && old.is_worth_copying()
    }

    /// Like [`Self::rewrite`]. It first finds all changes, and then makes each where its row is.
    async fn patch(
        &self,
        old: Scan,
        touched_rows: Option<Vec<FileRows>>,
        outcome: &mut Outcome,
        feed: &mut Feed,
        workspace: &Workspace,
    ) -> Result<Option<Written>> {
        let schema = self.layout.schema();
        let addressed = RowAddresses::added_to(schema);
        let rows = old
            .of_rows(touched_rows)
            .open(&Pushdown::of_schema(&addressed));
        let mut joined = self
            .source
            .join_affected(rows, &addressed, workspace)
            .await?;
        let mut row_edits = RowEdits::new(schema, workspace);
        let mut added = SpoolWriter::new(schema, workspace);
        while let Some(mut batch) = joined.try_next().await? {
            let addresses = batch.remove_column(schema.fields().len());
            let edits: Edits = outcome.edits(&batch)?;
            let replaced = filter(&addresses, &edits.is_replaced)?;
            row_edits
                .replace(replaced, &edits.before, &edits.after)
                .await?;
            row_edits
                .remove(filter(&addresses, &edits.is_removed)?)
                .await?;
            added.push(edits.added).await?;
            feed.write(&edits.changes).await?;
        }
        // The join's memory is free for the sort of the edits.
        drop(joined);
        if outcome.counts == [0; 3] {
            return Ok(None);
        }

        let live_rows = old.live_rows();
        let names = schema.fields().iter().map(|field| field.name());
        let columns = names.map(|name| (name.clone(), name.clone()));
        let carried = Carried::new(Arc::new(old), columns.collect());
        let runs = row_edits.into_runs(carried.clone(), live_rows)?;
        let added = Some(added.finish()?.rows());
        let written = Written::of_runs(runs, carried, added, self.location, self.layout, workspace);
        written.await.map(Some)
    }
}

/// The files of the change feed, if a merge writes any.
struct Feed(Option<DataFiles>);

impl Feed {
    async fn write(&mut self, changes: &[RecordBatch]) -> Result<()> {
        if let Some(files) = &mut self.0 {
            for batch in changes {
                files.write(batch).await?;
            }
        }
        Ok(())
    }
}

fn change_action(file: &FileAction) -> Action {
    Action::Cdc(FileAction {
        path: format!("{CHANGE_FILES}/{}", file.path),
        size: file.size,
        partition_values: file.partition_values.clone(),
        ..FileAction::default()
    })
}
