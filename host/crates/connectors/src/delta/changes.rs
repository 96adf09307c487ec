//! The change feed.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use airlock_dataflow::{
    BatchSource, Failure, Parallelism, Pushdown, Result, Rows, Split, Splits, Workspace,
    empty_source,
};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use chrono::{DateTime, TimeDelta, Utc};
use datafusion::common::ScalarValue;
use futures::{StreamExt, TryStreamExt, stream};

use super::actions::FileAction;
use super::scan::FileReader;
use super::{Commit, Table};
use crate::files::{RowChoice, splits_of_files};

/// The column that says what happened to a row: `insert`, `delete`, `update_preimage` or
/// `update_postimage`.
pub const CHANGE_TYPE: &str = "_change_type";

const COMMIT_VERSION: &str = "_commit_version";
const COMMIT_TIME: &str = "_commit_timestamp";

/// A range of a table's history, both ends included; an open end is the newest version.
#[derive(Clone, Copy, Debug)]
pub enum Changes {
    /// By version.
    Versions(u64, Option<u64>),
    /// By the time of the commits.
    Times(DateTime<Utc>, Option<DateTime<Utc>>),
}

fn with_change_columns(schema: &Schema) -> SchemaRef {
    let added = [
        (CHANGE_TYPE, DataType::Utf8),
        (COMMIT_VERSION, DataType::Int64),
        (COMMIT_TIME, airlock_contract::timestamp()),
    ];
    // A change file from before a column was required may lack it.
    let columns = schema
        .fields()
        .iter()
        .map(|field| field.as_ref().clone().with_nullable(true));
    Arc::new(Schema::new(
        columns
            .chain(added.map(|(name, data_type)| Field::new(name, data_type, true)))
            .collect::<Vec<_>>(),
    ))
}

impl Table {
    async fn versions(&self, changes: Changes) -> Result<RangeInclusive<u64>> {
        let backwards = || Failure::new("the range of `changes` ends before it starts");
        match changes {
            Changes::Versions(from, Some(to)) if to < from => Err(backwards()),
            Changes::Times(from, Some(to)) if to < from => Err(backwards()),
            Changes::Versions(from, to) => Ok(from..=self
                .at_version(to.unwrap_or(self.version()).max(from))
                .await?
                .version()),
            Changes::Times(from, to) => {
                let (_, first) = self.first_after(from - TimeDelta::nanoseconds(1)).await?;
                let (_, past) = self
                    .first_after(to.unwrap_or(DateTime::<Utc>::MAX_UTC))
                    .await?;
                Ok(past
                    .checked_sub(1)
                    .map_or(RangeInclusive::new(1, 0), |last| first..=last))
            }
        }
    }

    fn commit_is_gone(&self, version: u64) -> Failure {
        Failure::new(format!(
            "the log of {} no longer has version {version}",
            self.location
        ))
    }

    /// Fails unless the feed was on, and the log is still there, throughout `versions`.
    async fn check_recorded(&self, versions: &RangeInclusive<u64>) -> Result<()> {
        let location = &self.location;
        let mut recording = None;
        for version in versions.clone() {
            let commit = self.commit(version).await?;
            let commit = commit.ok_or_else(|| self.commit_is_gone(version))?;
            recording = match commit.change_feed.or(recording) {
                None => Some(self.at_version(version).await?.has_change_feed()),
                known => known,
            };
            if recording != Some(true) {
                let advice = "it needs `change_feed: true`, or the table property delta.enableChangeDataFeed";
                return Err(Failure::new(format!(
                    "{location} has no change feed at version {version}; {advice}"
                )));
            }
        }
        Ok(())
    }

    /// The rows that changed in a range of this version's history, with `_change_type`,
    /// `_commit_version` and `_commit_timestamp`.
    pub async fn changes(
        &self,
        changes: Changes,
        workspace: &Workspace,
    ) -> Result<Arc<dyn BatchSource>> {
        let versions = self.versions(changes).await?;
        if versions.is_empty() {
            return Ok(empty_source(&with_change_columns(&self.schema())));
        }
        self.check_recorded(&versions).await?;
        let table = self.at_version(*versions.end()).await?;
        Ok(Arc::new(ChangeFeed {
            schema: with_change_columns(&table.schema()),
            table,
            versions,
            parallelism: workspace.parallelism(),
        }))
    }

    /// The files that tell what the commit of `version` changed.
    async fn changed_files(self, version: u64) -> Result<Vec<ChangedFile>> {
        let lines = self
            .lines(version)
            .await?
            .ok_or_else(|| self.commit_is_gone(version))?;
        let time = match Commit::of(version, &lines).time {
            Some(time) => Some(time),
            None => self
                .logged_versions()
                .await?
                .into_iter()
                .find(|(own, _)| *own == version)
                .map(|(_, time)| time),
        };
        let changed = |action: &FileAction, change_type, twin: Option<&FileAction>| ChangedFile {
            action: action.clone(),
            change_type,
            twin: twin.cloned(),
            version,
            time,
        };
        // A commit that has change files has all its changes in those.
        let stated = lines.iter().filter_map(|line| line.cdc.as_ref());
        let mut files = Vec::from_iter(stated.map(|action| changed(action, None, None)));
        if !files.is_empty() {
            return Ok(files);
        }

        let adds = Vec::from_iter(
            lines
                .iter()
                .filter_map(|line| line.add.clone())
                .filter(|add| add.data_change),
        );
        let removes = lines
            .iter()
            .filter_map(|line| line.remove.clone())
            .filter(|remove| remove.data_change);
        let removes = self.completed(removes.collect(), version).await?;
        for (actions, others, change_type) in
            [(&removes, &adds, "delete"), (&adds, &removes, "insert")]
        {
            let twins: HashMap<&str, &FileAction> = others
                .iter()
                .map(|other| (other.path.as_str(), other))
                .collect();
            for action in actions {
                files.push(changed(
                    action,
                    Some(change_type),
                    twins.get(action.path.as_str()).copied(),
                ));
            }
        }
        Ok(files)
    }

    /// The `removes` of `version`. Those that lack their size or partition get them from their
    /// adds.
    async fn completed(
        &self,
        mut removes: Vec<FileAction>,
        version: u64,
    ) -> Result<Vec<FileAction>> {
        if removes
            .iter()
            .all(|remove| remove.size.is_some() && remove.partition_values.is_some())
        {
            return Ok(removes);
        }
        let before = self.at_version(version.saturating_sub(1)).await?;
        let adds: HashMap<&str, &FileAction> = before
            .files
            .iter()
            .map(|add| (add.path.as_str(), add))
            .collect();
        // One that the table did not have takes no row away.
        removes.retain(|remove| adds.contains_key(remove.path.as_str()));
        Ok(removes
            .iter()
            .map(|remove| adds[remove.path.as_str()].clone())
            .collect())
    }
}

/// A file whose rows a commit changed.
struct ChangedFile {
    action: FileAction,
    /// None if the file has it for each row.
    change_type: Option<&'static str>,
    /// The same file, where the commit both removes and adds it, with another deletion vector.
    twin: Option<FileAction>,
    version: u64,
    time: Option<DateTime<Utc>>,
}

impl ChangedFile {
    async fn splits(self, reader: Arc<FileReader>) -> Result<Vec<Split>> {
        let table = &reader.table.location;
        let mut file = reader.file(&self.action)?;
        let deleted = self.action.deleted_rows(table).await?;
        file.rows = match &self.twin {
            // Only the rows that are live on this side of the commit, and not on the other.
            Some(twin) => RowChoice::Only(twin.deleted_rows(table).await? - deleted),
            None => RowChoice::AllBut(deleted),
        };
        if let Some(change_type) = self.change_type {
            file.constants
                .insert(CHANGE_TYPE.into(), change_type.into());
        }
        let micros = self.time.map(|time| time.timestamp_micros());
        file.constants
            .insert(COMMIT_VERSION.into(), (self.version as i64).into());
        file.constants.insert(
            COMMIT_TIME.into(),
            ScalarValue::TimestampMicrosecond(micros, Some("UTC".into())),
        );
        reader.splits(file).await
    }
}

/// The changes of some versions, in the columns of the last.
struct ChangeFeed {
    table: Table,
    versions: RangeInclusive<u64>,
    schema: SchemaRef,
    parallelism: Parallelism,
}

impl BatchSource for ChangeFeed {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        self.read(pushdown, self.parallelism)
    }

    fn splits(&self, pushdown: &Pushdown, parallelism: Parallelism) -> Splits {
        let wanted = pushdown.project(&self.schema);
        let reader = FileReader::new(&self.table, &wanted, pushdown, parallelism);
        let table = self.table.clone();
        let commits = stream::iter(self.versions.clone())
            .then(move |version| table.clone().changed_files(version));
        let files = commits
            .map_ok(|files| stream::iter(files).map(Ok::<_, Failure>))
            .try_flatten();
        splits_of_files(
            &wanted,
            files.map_ok(move |file| file.splits(Arc::clone(&reader))),
        )
    }

    fn split_count(&self) -> usize {
        self.versions.clone().count()
    }
}
