//! A table's commits.

use airlock_dataflow::{Context, Failure, Result};
use chrono::{DateTime, Utc};
use deltalake::kernel::Action;
use futures::TryStreamExt;
use serde_json::{Map, Value as Json};

use super::Table;
use super::commit::STAMP;

/// One version's entry in the log.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Commit {
    /// The version.
    pub version: u64,
    /// When it was made, if its writer said.
    pub time: Option<DateTime<Utc>>,
    /// What its writer called it, such as `MERGE`.
    pub operation: String,
    /// All else that its writer said of it.
    pub details: Map<String, Json>,
    /// Whether it added, changed or removed rows.
    pub changed_rows: bool,
    /// Whether it set the schema or properties, and then whether the change feed is on.
    pub(super) change_feed: Option<bool>,
}

impl Commit {
    /// One of another format, whose writer's `stamp` is known if that was Airlock.
    pub fn new(
        version: u64,
        time: Option<DateTime<Utc>>,
        operation: &str,
        metrics: Json,
        stamp: Option<Json>,
    ) -> Self {
        let details = [("operationMetrics".to_owned(), metrics)]
            .into_iter()
            .chain(stamp.map(|stamp| (STAMP.into(), stamp)));
        Self {
            version,
            time,
            operation: operation.into(),
            details: details.collect(),
            changed_rows: true,
            change_feed: None,
        }
    }

    /// What Airlock recorded under `key`, if Airlock made it.
    pub fn stamped(&self, key: &str) -> Option<&Json> {
        self.details.get(STAMP)?.get(key)
    }
}

impl Table {
    /// The commit of `version`, unless the log no longer has it.
    pub async fn commit(&self, version: u64) -> Result<Option<Commit>> {
        let Some(bytes) = self
            .delta
            .log_store()
            .read_commit_entry(version)
            .await
            .at(&self.location)?
        else {
            return Ok(None);
        };
        let mut commit = Commit {
            version,
            time: None,
            operation: String::new(),
            details: Map::new(),
            changed_rows: false,
            change_feed: None,
        };
        for action in deltalake::logstore::get_actions(version, &bytes).at(&self.location)? {
            match action {
                Action::CommitInfo(info) => {
                    commit.time = info
                        .in_commit_timestamp
                        .or(info.timestamp)
                        .and_then(DateTime::from_timestamp_millis);
                    commit.operation = info.operation.clone().unwrap_or_default();
                    commit.details = serde_json::to_value(info)
                        .and_then(serde_json::from_value)
                        .at(&self.location)?;
                }
                Action::Add(add) => commit.changed_rows |= add.data_change,
                Action::Remove(remove) => commit.changed_rows |= remove.data_change,
                Action::Metadata(metadata) => {
                    let setting = metadata.configuration().get(super::layout::CHANGE_FEED);
                    commit.change_feed =
                        Some(setting.is_some_and(|setting| setting.eq_ignore_ascii_case("true")));
                }
                _ => {}
            }
        }
        Ok(Some(commit))
    }

    /// Commits from this version back, for as long as the log has them and `wanted` holds.
    pub async fn history(&self, mut wanted: impl FnMut(&Commit) -> bool) -> Result<Vec<Commit>> {
        let mut commits = Vec::new();
        for version in (0..=self.version()).rev() {
            let Some(commit) = self.commit(version).await?.filter(&mut wanted) else {
                break;
            };
            commits.push(commit);
        }
        Ok(commits)
    }

    /// The oldest version that the log has, and the first that was made after `time`, which may be yet to come.
    ///
    /// Times are those that the commits state: unlike the times of their files, they survive copying.
    pub(super) async fn first_after(&self, time: DateTime<Utc>) -> Result<(u64, u64)> {
        let log = self.location.join("_delta_log")?;
        let version = |file: object_store::ObjectMeta| {
            Some((
                file.location
                    .filename()?
                    .strip_suffix(".json")?
                    .parse()
                    .ok()?,
                file.last_modified,
            ))
        };
        let files: Vec<_> = log
            .store()
            .list(Some(log.path()))
            .try_collect()
            .await
            .at(&log)?;
        let mut versions: Vec<(u64, _)> = files
            .into_iter()
            .filter_map(version)
            .filter(|(version, _)| *version <= self.version())
            .collect();
        versions.sort();
        let (mut low, mut high) = (0, versions.len());
        while low < high {
            let middle = (low + high) / 2;
            let (version, written) = versions[middle];
            let made = self
                .commit(version)
                .await?
                .and_then(|commit| commit.time)
                .unwrap_or(written);
            if made <= time {
                low = middle + 1
            } else {
                high = middle
            }
        }
        let at = |index: usize| {
            versions
                .get(index)
                .map_or(self.version() + 1, |(version, _)| *version)
        };
        Ok((at(0), at(low)))
    }

    pub(super) async fn version_at(&self, time: DateTime<Utc>) -> Result<u64> {
        match self.first_after(time).await? {
            (oldest, next) if next > oldest => Ok(next - 1),
            (oldest, _) => Err(Failure::new(format!(
                "{} has no version as old as {time}; its oldest is version {oldest}",
                self.location
            ))),
        }
    }
}
