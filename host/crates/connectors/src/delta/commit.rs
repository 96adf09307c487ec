//! Committing a load.

use std::collections::HashSet;

use airlock_dataflow::{Result, Workspace};
use arrow::datatypes::Schema;
use chrono::NaiveDate;
use serde_json::{Map, Value as Json, json};

use super::Table;
use super::actions::{Action, Txn};
use super::data::Written;
use super::layout::Layout;
use super::merge::Merge;
use super::transaction::{Transaction, listed, overtaken};
use crate::Staged;
use crate::load::{LoadType, MergeSource, TableTarget};

/// The member of `commitInfo` that holds a [`Stamp`]'s details, and the version of their format.
pub(super) const STAMP: &str = "airlock";
const STAMP_FORMAT: u32 = 1;

/// A number kept in the table's own commits, as a `txn` action.
#[derive(Clone, Debug)]
pub struct Mark {
    /// Whose it is.
    pub id: String,
    /// What it was when the rows were read. If it has changed since, somebody else has written
    /// them.
    pub expected: Option<i64>,
    /// What it becomes; none stands for the version of this very commit.
    pub value: Option<i64>,
}

/// What a commit records beside its rows.
#[derive(Clone, Debug)]
pub struct Stamp {
    /// Pipeline, run and digests.
    pub details: Map<String, Json>,
    /// Watermarks.
    pub marks: Vec<Mark>,
    /// The run's date.
    pub date: NaiveDate,
}

impl Stamp {
    /// The details as a commit holds them.
    pub fn recorded(&self, load_type: LoadType) -> Json {
        let own = [
            ("format".to_owned(), STAMP_FORMAT.into()),
            ("load_type".to_owned(), load_type.name().into()),
        ];
        Json::Object(self.details.clone().into_iter().chain(own).collect())
    }
}

pub(super) enum Content {
    Files(Written),
    Keyed(Box<MergeSource>),
}

/// What one attempt would do to the rows.
#[derive(Default)]
pub(super) struct Effect {
    pub(super) actions: Vec<Action>,
    pub(super) metrics: Vec<(&'static str, u64)>,
    pub(super) summary: String,
    /// The files that the attempt itself has made.
    pub(super) files: Vec<Written>,
}

pub(super) struct Pending {
    pub(super) target: TableTarget,
    pub(super) input: Schema,
    pub(super) write_id: uuid::Uuid,
    pub(super) staged: Layout,
    pub(super) content: Content,
    pub(super) stamp: Stamp,
    pub(super) workspace: Workspace,
}

impl Pending {
    /// The layout after the commit, if what was staged still fits `table`.
    async fn check(&self, table: Option<&Table>) -> Result<Layout> {
        let location = &self.target.location;
        self.target.check_absent(table.is_some())?;
        for mark in &self.stamp.marks {
            let found = match table {
                Some(table) => table.mark(&mark.id).await?,
                None => None,
            };
            if found != mark.expected {
                return Err(overtaken("loaded the same changes into", location));
            }
        }
        let layout = self.target.layout(table, &self.input, self.write_id)?;
        if !layout.takes_files_of(&self.staged) {
            return Err(overtaken("changed the schema of", location));
        }
        Ok(layout)
    }

    /// What adding `files` does.
    fn effect_of(&self, files: &Written, table: Option<&Table>, layout: &Layout) -> Result<Effect> {
        let load_type = self.target.load_type;
        let arrived = files.adds.iter().map(|add| layout.partition_of(add));
        let arrived = arrived.collect::<Result<HashSet<_>>>()?;
        let mut actions = Vec::new();
        for file in table.iter().flat_map(|table| table.files.iter()) {
            let goes = match load_type {
                LoadType::Append => false,
                LoadType::PartitionOverwrite => arrived.contains(&layout.partition_of(file)?),
                _ => true,
            };
            if goes {
                actions.push(file.removal(true));
            }
        }
        let metrics = vec![
            ("num_added_rows", files.rows),
            ("num_added_files", files.adds.len() as u64),
            ("num_removed_files", actions.len() as u64),
        ];
        actions.extend(files.adds.iter().cloned().map(Action::Add));
        Ok(Effect {
            actions,
            metrics,
            summary: load_type.name().into(),
            files: Vec::new(),
        })
    }

    /// Its name and its parameters.
    fn operation(&self, layout: &Layout) -> (&'static str, Json) {
        let mode = match self.target.load_type {
            LoadType::Append => "Append",
            LoadType::ErrorIfExists => "ErrorIfExists",
            LoadType::Overwrite | LoadType::PartitionOverwrite => "Overwrite",
            LoadType::Merge | LoadType::Scd2 => {
                let keys = self
                    .target
                    .merge_keys
                    .iter()
                    .map(|key| format!("target.`{key}` = source.`{key}`"));
                return (
                    "MERGE",
                    json!({"mergePredicate": Vec::from_iter(keys).join(" AND ")}),
                );
            }
        };
        (
            "WRITE",
            json!({"mode": mode, "partitionBy": listed(&layout.metadata.partition_columns)}),
        )
    }

    fn marks(&self, version: u64) -> impl Iterator<Item = Action> {
        // Spark drops a mark without a time as soon as marks expire at all.
        let now = chrono::Utc::now().timestamp_millis();
        self.stamp.marks.iter().map(move |mark| {
            Action::Txn(Txn {
                app_id: mark.id.clone(),
                version: mark.value.unwrap_or(version as i64),
                last_updated: Some(now),
            })
        })
    }

    /// The summary, or none if another writer took the version.
    async fn attempt(&self) -> Result<Option<String>> {
        let location = &self.target.location;
        let table = Table::find(location).await?;
        let table = table.as_ref();
        let layout = self.check(table).await?;
        let (effect, staged) = match &self.content {
            Content::Files(files) => (self.effect_of(files, table, &layout)?, Some(files)),
            Content::Keyed(source) => {
                let merge = Merge {
                    source,
                    location,
                    table,
                    layout: &layout,
                    date: self.stamp.date,
                };
                (
                    source
                        .within_memory(|workspace| merge.run(workspace))
                        .await?,
                    None,
                )
            }
        };

        let (operation, parameters) = self.operation(&layout);
        let mut transaction = Transaction::new(location, table, operation, parameters);
        transaction
            .info
            .insert(STAMP.into(), self.stamp.recorded(self.target.load_type));
        transaction.set_metrics(&effect.metrics);
        transaction.actions = layout.actions.clone();
        transaction
            .actions
            .extend(self.marks(transaction.version()));
        transaction.actions.extend(effect.actions);
        if transaction.actions.is_empty() {
            return Ok(Some(format!("{location} is unchanged")));
        }
        let files = Vec::from_iter(effect.files.iter().chain(staged));
        let Some(version) = transaction.commit(&files).await? else {
            return Ok(None);
        };

        if layout.replaces_schema {
            tracing::warn!(
                "the overwrite has given {location} another schema; version {} still has the old one",
                version - 1
            );
        }
        if let Err(failure) = self.optimize().await {
            tracing::warn!("{location} is committed, but its maintenance failed: {failure}");
        }
        Ok(Some(format!(
            "{location}, version {version}: {}",
            effect.summary
        )))
    }

    async fn optimize(&self) -> Result<()> {
        let target = &self.target;
        if (target.optimize || !target.zorder_by.is_empty())
            && let Some(table) = Table::find(&target.location).await?
        {
            table.optimize(&target.zorder_by, &self.workspace).await?;
        }
        Ok(())
    }
}

#[async_trait::async_trait]
impl Staged for Pending {
    async fn commit(self: Box<Self>) -> Result<String> {
        crate::until_committed(&self.target.location, || self.attempt()).await
    }
}
