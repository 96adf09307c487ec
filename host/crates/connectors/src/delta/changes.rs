//! The change feed.

use std::ops::RangeInclusive;
use std::sync::Arc;

use airlock_dataflow::{BatchSource, Context, Failure, Result, Workspace, empty_source};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use chrono::{DateTime, TimeDelta, Utc};
use deltalake::delta_datafusion::DeltaCdfTableProvider;

use super::Table;
use super::scan::Scan;

/// The column that says what happened to a row: `insert`, `delete`, `update_preimage` or `update_postimage`.
pub const CHANGE_TYPE: &str = "_change_type";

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
        ("_commit_version", DataType::Int64),
        ("_commit_timestamp", airlock_contract::timestamp()),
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

    /// Fails unless the feed was on, and the log is still there, throughout `versions`.
    async fn check_recorded(&self, versions: &RangeInclusive<u64>) -> Result<()> {
        let location = &self.location;
        let mut recording = None;
        for version in versions.clone() {
            let gone = || {
                Failure::new(format!(
                    "the log of {location} no longer has version {version}"
                ))
            };
            let commit = self.commit(version).await?.ok_or_else(gone)?;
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

    /// The rows that changed in a range of this version's history, with `_change_type`, `_commit_version` and
    /// `_commit_timestamp`.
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
        let range = table
            .delta
            .clone()
            .scan_cdf()
            .with_starting_version(*versions.start())
            .with_ending_version(*versions.end());
        let provider = Arc::new(DeltaCdfTableProvider::try_new(range).at(&self.location)?);
        Ok(Arc::new(Scan {
            schema: with_change_columns(&table.schema()),
            table,
            provider,
            extent: None,
            workspace: workspace.clone(),
        }))
    }
}
