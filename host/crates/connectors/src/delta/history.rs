//! A table's commits.

use airlock_dataflow::{Context, Failure, Result};
use chrono::{DateTime, Utc};

use futures::TryStreamExt;
use serde_json::{Map, Value as Json};

use super::Table;
use super::actions::{CHANGE_FEED, Line};
use super::commit::STAMP;
use super::table::log_of;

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

    /// Whether it set the schema or the properties.
    pub fn changed_metadata(&self) -> bool {
        self.change_feed.is_some()
    }

    pub(super) fn of(version: u64, lines: &[Line]) -> Self {
        let info = lines.iter().find_map(|line| line.commit_info.as_ref());
        let info = info.unwrap_or(&Json::Null);
        let millis = info["inCommitTimestamp"]
            .as_i64()
            .or(info["timestamp"].as_i64());
        let mut files = lines
            .iter()
            .flat_map(|line| [&line.add, &line.remove])
            .flatten();
        let metadata = lines.iter().find_map(|line| line.meta_data.as_ref());
        Self {
            version,
            time: millis.and_then(DateTime::from_timestamp_millis),
            operation: info["operation"].as_str().unwrap_or_default().into(),
            details: info.as_object().cloned().unwrap_or_default(),
            changed_rows: files.any(|file| file.data_change),
            change_feed: metadata.map(|metadata| metadata.is_on(CHANGE_FEED)),
        }
    }
}

impl Table {
    /// The lines of the commit of `version`, unless the log no longer has it.
    pub(super) async fn lines(&self, version: u64) -> Result<Option<Vec<Line>>> {
        let entry = log_of(&self.location).read_commit_entry(version).await;
        let Some(bytes) = entry.at(&self.location)? else {
            return Ok(None);
        };
        let lines = serde_json::Deserializer::from_slice(&bytes).into_iter();
        let lines = lines
            .collect::<Result<_, _>>()
            .at(format_args!("{}, version {version}", self.location))?;
        Ok(Some(lines))
    }

    /// The commit of `version`, unless the log no longer has it.
    pub async fn commit(&self, version: u64) -> Result<Option<Commit>> {
        Ok(self
            .lines(version)
            .await?
            .map(|lines| Commit::of(version, &lines)))
    }

    /// The newest value of the mark `id` in the commits that the log still has.
    pub(super) async fn mark_in_commits(&self, id: &str) -> Result<Option<i64>> {
        for version in (0..=self.version()).rev() {
            let Some(lines) = self.lines(version).await? else {
                break;
            };
            let mut marks = lines.into_iter().filter_map(|line| line.txn);
            if let Some(mark) = marks.find(|mark| mark.app_id == id) {
                return Ok(Some(mark.version));
            }
        }
        Ok(None)
    }

    /// The versions up to this one whose commits the log has, in order, each with its file's time.
    pub(super) async fn logged_versions(&self) -> Result<Vec<(u64, DateTime<Utc>)>> {
        let log = self.location.join("_delta_log")?;
        let mut files = log.store().list(Some(log.path()));
        let mut versions = Vec::new();
        while let Some(file) = files.try_next().await.at(&log)? {
            let name = file
                .location
                .filename()
                .and_then(|name| name.strip_suffix(".json"));
            let version = name
                .and_then(|name| name.parse().ok())
                .filter(|version| *version <= self.version());
            versions.extend(version.map(|version| (version, file.last_modified)));
        }
        versions.sort();
        Ok(versions)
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

    /// The oldest version that the log has, and the first that was made after `time`, which may be
    /// yet to come.
    ///
    /// Times are those that the commits state: unlike the times of their files, they survive
    /// copying.
    pub(super) async fn first_after(&self, time: DateTime<Utc>) -> Result<(u64, u64)> {
        let versions = self.logged_versions().await?;
        let mut low = 0;
        let mut high = versions.len();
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
