//! A merge into a Delta table: the files that hold one of the source's keys are written again, and
//! the others are not touched.

use std::sync::Arc;

use airlock_dataflow::{BatchSource, Context, Pushdown, Result, Rows, Workspace, table_of};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use chrono::NaiveDate;
use futures::TryStreamExt;

use super::actions::{Action, CHANGE_FEED, FileAction};
use super::commit::Effect;
use super::data::DataFiles;
use super::layout::Layout;
use super::{CHANGE_TYPE, Table};
use crate::Location;
use crate::load::{MergeSource, Outcome};

pub(super) const CHANGE_FILES: &str = "_change_data";

pub(super) struct Merge<'a> {
    pub(super) source: &'a MergeSource,
    pub(super) location: &'a Location,
    pub(super) table: Option<&'a Table>,
    pub(super) layout: &'a Layout,
    pub(super) date: NaiveDate,
}

impl Merge<'_> {
    /// The files that hold a row which the merge may change.
    async fn touched_files(&self, workspace: &Workspace) -> Result<Vec<FileAction>> {
        let Some(table) = self.table else {
            return Ok(Vec::new());
        };
        let all = table
            .scan_files(Arc::clone(&table.files), workspace)
            .with_file_column();
        let paths = self
            .source
            .touched(table_of(Arc::new(all)), || workspace.session(), workspace);
        let paths = paths.await.at(self.location)?;
        let touched = table.files.iter().filter(|file| {
            paths
                .as_ref()
                .is_none_or(|paths| paths.contains(&file.path))
        });
        Ok(touched.cloned().collect())
    }

    fn change_schema(&self) -> SchemaRef {
        let mut fields = self.layout.schema().fields().to_vec();
        fields.push(Arc::new(Field::new(CHANGE_TYPE, DataType::Utf8, true)));
        Arc::new(Schema::new(fields))
    }

    pub(super) async fn run(&self, workspace: Workspace) -> Result<Effect> {
        let schema = self.layout.schema();
        let touched = self.touched_files(&workspace).await?;
        let mut data = DataFiles::new(self.location, schema, self.layout, &workspace)?;
        // With no row changed or removed, readers take the changes from the new files.
        let has_feed = self.layout.metadata.is_on(CHANGE_FEED) && !touched.is_empty();
        let change_schema = has_feed.then(|| self.change_schema());
        let mut feed = match &change_schema {
            Some(schema) => Some(DataFiles::new(
                &self.location.join(CHANGE_FILES)?,
                schema,
                self.layout,
                &workspace,
            )?),
            None => None,
        };

        let old = match self.table {
            Some(table) => table
                .scan_files(touched.clone(), &workspace)
                .open(&Pushdown::default()),
            None => Rows::of(schema, Vec::new()),
        };
        let mut outcome = Outcome::new(self.source, schema, change_schema, self.date);
        let mut joined = self.source.join(old, schema, &workspace).await?;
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
        let mut effect = Effect {
            metrics: vec![
                ("num_target_rows_inserted", inserted),
                ("num_target_rows_updated", updated),
                ("num_target_rows_deleted", deleted),
            ],
            summary: outcome.summary(),
            ..Effect::default()
        };
        if outcome.counts == [0; 3] {
            return Ok(effect);
        }
        let data = data.finish().await?;
        effect
            .actions
            .extend(touched.iter().map(|file| file.removal(true)));
        effect
            .actions
            .extend(data.adds.iter().cloned().map(Action::Add));
        effect.files.push(data);
        if let Some(feed) = feed {
            let feed = feed.finish().await?;
            effect.actions.extend(feed.adds.iter().map(change_action));
            effect.files.push(feed);
        }
        Ok(effect)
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
