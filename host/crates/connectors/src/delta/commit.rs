//! Writing the log.
//!
//! Each attempt works from the newest version and writes the very next one. If another writer gets there first, the
//! attempt is thrown away and made again, so no rule is needed for which commits may pass one another.

use std::collections::{HashMap, HashSet};

use airlock_dataflow::{Cause, Context, Failure, Result, Workspace};
use arrow::datatypes::Schema;
use chrono::NaiveDate;
use deltalake::kernel::transaction::{CommitData, PROTOCOL, TransactionError};
use deltalake::kernel::{Action, Transaction};
use deltalake::logstore::CommitOrBytes;
use deltalake::protocol::{DeltaOperation, SaveMode};
use serde_json::{Map, Value as Json, json};

use super::Table;
use super::data::Written;
use super::layout::Layout;
use super::merge::merge;
use super::table::log_of;
use crate::Staged;
use crate::load::{LoadType, MergeSource, TableTarget};

/// The member of `commitInfo` that holds a [`Stamp`]'s details, and the version of their format.
pub(super) const STAMP: &str = "airlock";
const STAMP_FORMAT: u32 = 1;
const CHECKPOINT_INTERVAL: u64 = 10;

/// A number kept in the table's own commits, as a `txn` action.
#[derive(Clone, Debug)]
pub struct Mark {
    /// Whose it is.
    pub id: String,
    /// What it was when the rows were read. If it has changed since, somebody else has written them.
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
}

pub(super) struct Pending {
    pub(super) target: TableTarget,
    pub(super) input: Schema,
    pub(super) staged: Layout,
    pub(super) content: Content,
    pub(super) stamp: Stamp,
    pub(super) workspace: Workspace,
}

impl Pending {
    fn overtaken(&self, what: &str) -> Failure {
        let message = format!(
            "another writer {what} {} meanwhile, so nothing was committed; run again",
            self.target.location
        );
        Failure::new(message).caused_by(Cause::Transient)
    }

    async fn check(&self, table: Option<&Table>) -> Result<Layout> {
        self.target.check_absent(table.is_some())?;
        for mark in &self.stamp.marks {
            let found = if let Some(table) = table {
                table.mark(&mark.id).await?
            } else {
                None
            };
            if found != mark.expected {
                return Err(self.overtaken("loaded the same changes into"));
            }
        }
        let layout = self.target.layout(table, &self.input)?;
        let columns = |layout: &Layout| {
            layout
                .schema
                .fields()
                .iter()
                .map(|f| (f.name().clone(), f.data_type().clone(), f.is_nullable()))
                .collect::<Vec<_>>()
        };
        let rules = |layout: &Layout| {
            (
                layout.partitions.clone(),
                layout.constraints.iter().cloned().collect::<HashSet<_>>(),
            )
        };
        if columns(&layout) != columns(&self.staged) || rules(&layout) != rules(&self.staged) {
            return Err(self.overtaken("changed the schema of"));
        }
        Ok(layout)
    }

    async fn effect(&self, table: Option<&Table>, layout: &Layout) -> Result<Effect> {
        let files = match &self.content {
            Content::Keyed(source) => {
                let place = (&self.target.location, table);
                return source
                    .within_memory(|workspace| {
                        merge(source, place, layout, self.stamp.date, workspace)
                    })
                    .await;
            }
            Content::Files(files) => files,
        };
        files.publish().await?;
        let key =
            |values: &HashMap<String, Option<String>>| super::merge::partition_key(values, layout);
        let arrived = files
            .adds
            .iter()
            .map(|add| key(&add.partition_values))
            .collect::<Result<HashSet<_>>>()?;
        let mut actions = Vec::new();
        for file in table
            .filter(|_| self.target.load_type != LoadType::Append)
            .into_iter()
            .flat_map(|table| table.snapshot.log_data())
        {
            if self.target.load_type != LoadType::PartitionOverwrite
                || arrived.contains(&key(&file.partition_values_map())?)
            {
                actions.push(Action::Remove(file.remove_action(true)));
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
            summary: self.target.load_type.name().into(),
        })
    }

    fn operation(&self, layout: &Layout) -> DeltaOperation {
        let mode = match self.target.load_type {
            LoadType::Append => SaveMode::Append,
            LoadType::ErrorIfExists => SaveMode::ErrorIfExists,
            LoadType::Overwrite | LoadType::PartitionOverwrite => SaveMode::Overwrite,
            LoadType::Merge | LoadType::Scd2 => {
                let keys: Vec<String> = self
                    .target
                    .merge_keys
                    .iter()
                    .map(|key| format!("target.`{key}` = source.`{key}`"))
                    .collect();
                let (matched_predicates, not_matched_predicates, not_matched_by_source_predicates) =
                    Default::default();
                let merge_predicate = Some(keys.join(" AND "));
                return DeltaOperation::Merge {
                    predicate: None,
                    merge_predicate,
                    matched_predicates,
                    not_matched_predicates,
                    not_matched_by_source_predicates,
                };
            }
        };
        DeltaOperation::Write {
            mode,
            partition_by: Some(layout.partitions.clone()).filter(|names| !names.is_empty()),
            predicate: None,
        }
    }

    /// The summary, or none if another writer took the version.
    async fn attempt(&self) -> Result<Option<String>> {
        let location = &self.target.location;
        let table = Table::find(location).await?;
        let layout = self.check(table.as_ref()).await?;
        let Effect {
            actions,
            metrics,
            summary,
        } = self.effect(table.as_ref(), &layout).await?;
        let (actions, operation) = (
            [layout.actions.clone(), actions].concat(),
            self.operation(&layout),
        );
        if let Some(table) = &table {
            if actions.is_empty() && self.stamp.marks.is_empty() {
                return Ok(Some(format!("{location} is unchanged")));
            }
            PROTOCOL
                .can_commit(&table.snapshot, &actions, &operation)
                .at(location)?;
        }
        let version = table.as_ref().map_or(0, |table| table.version() + 1);
        let metrics: Map<_, _> = metrics
            .into_iter()
            .map(|(name, count)| (name.into(), count.into()))
            .collect();
        let info = [
            (STAMP, self.stamp.recorded(self.target.load_type)),
            ("operationMetrics", metrics.into()),
            (
                "clientVersion",
                json!(concat!("airlock.", env!("CARGO_PKG_VERSION"))),
            ),
        ];
        let marks = self
            .stamp
            .marks
            .iter()
            .map(|mark| Transaction::new(&mark.id, mark.value.unwrap_or(version as i64)))
            .collect();
        let entry = CommitData::new(
            actions,
            operation,
            info.map(|(key, value)| (key.to_owned(), value)).into(),
            marks,
        )
        .get_bytes()
        .at(location)?;
        let log = log_of(location);
        if let Err(error) = log
            .write_commit_entry(
                version,
                CommitOrBytes::LogBytes(entry.clone()),
                uuid::Uuid::new_v4(),
            )
            .await
        {
            // A store may have taken the entry and then lost its answer. Trying again then would repeat the rows.
            let doubt = format!(
                "it is not known whether version {version} of {location} was committed ({error}); `--resume` finds out"
            );
            match log
                .read_commit_entry(version)
                .await
                .map_err(|_| Failure::new(doubt).caused_by(Cause::CommitUnknown))?
            {
                Some(found) if found == entry => {}
                Some(_) => return Ok(None),
                None if matches!(error, TransactionError::VersionAlreadyExists(_)) => {
                    return Ok(None);
                }
                None => return Err(error).at(location),
            }
        }
        if layout.replaces_schema {
            tracing::warn!(
                "the overwrite has given {location} another schema; version {} still has the old one",
                version - 1
            );
        }
        if let Err(failure) = self.tidy(version).await {
            tracing::warn!("{location} is committed, but its upkeep failed: {failure}");
        }
        Ok(Some(format!("{location}, version {version}: {summary}")))
    }

    async fn tidy(&self, version: u64) -> Result<()> {
        let TableTarget {
            location,
            optimize,
            zorder_by,
            ..
        } = &self.target;
        let (optimize, checkpoint) = (
            *optimize || !zorder_by.is_empty(),
            version > 0 && version.is_multiple_of(CHECKPOINT_INTERVAL),
        );
        let Some(table) = (if optimize || checkpoint {
            Table::find(location).await?
        } else {
            None
        }) else {
            return Ok(());
        };
        if checkpoint {
            deltalake::checkpoints::create_checkpoint(&table.delta, None)
                .await
                .at(location)?;
        }
        if optimize {
            table.optimize(zorder_by, &self.workspace).await.map(drop)
        } else {
            Ok(())
        }
    }
}

#[async_trait::async_trait]
impl Staged for Pending {
    async fn commit(self: Box<Self>) -> Result<String> {
        crate::until_committed(&self.target.location, || self.attempt()).await
    }
}
