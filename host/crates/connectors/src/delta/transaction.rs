//! Writing one entry of the log.
//!
//! A transaction is made from the newest version, and writes the very next one. If another writer
//! gets there first, it is thrown away and made again, so no rule is needed for which commits may
//! pass one another.

use airlock_dataflow::{Cause, Context, Failure, Result, blocking};
use bytes::Bytes;
use deltalake::kernel::transaction::TransactionError;
use deltalake::logstore::CommitOrBytes;
use serde_json::{Map, Value as Json, json};

use super::Table;
use super::actions::Action;
use super::data::Written;
use super::table::{log_of, snapshot_of};
use crate::Location;

/// The default of `delta.checkpointInterval`.
const CHECKPOINT_INTERVAL: u64 = 10;

pub(super) struct Transaction<'a> {
    location: &'a Location,
    /// The version that it follows, if there is one.
    table: Option<&'a Table>,
    pub(super) info: Map<String, Json>,
    pub(super) actions: Vec<Action>,
}

impl<'a> Transaction<'a> {
    /// `parameters` has only texts, as Spark expects.
    pub(super) fn new(
        location: &'a Location,
        table: Option<&'a Table>,
        operation: &str,
        mut parameters: Json,
    ) -> Self {
        // A condition may have a secret written into it.
        for parameter in parameters
            .as_object_mut()
            .into_iter()
            .flat_map(Map::values_mut)
        {
            if let Json::String(text) = parameter {
                *text = airlock_text::redact(text);
            }
        }
        let mut info = Map::new();
        info.insert("operation".into(), operation.into());
        info.insert("operationParameters".into(), parameters);
        info.insert(
            "clientVersion".into(),
            concat!("airlock.", env!("CARGO_PKG_VERSION")).into(),
        );
        // No other entry can then be taken for this one.
        info.insert("txnId".into(), uuid::Uuid::new_v4().to_string().into());
        Self {
            location,
            table,
            info,
            actions: Vec::new(),
        }
    }

    pub(super) fn version(&self) -> u64 {
        self.table.map_or(0, |table| table.version() + 1)
    }

    pub(super) fn set_metrics(&mut self, metrics: &[(&str, u64)]) {
        let metrics = metrics.iter().map(|(name, count)| (*name, *count));
        self.info
            .insert("operationMetrics".into(), metrics.collect());
    }

    /// Puts `files` into the table, and commits. Gives the version, or none if another writer took
    /// it.
    pub(super) async fn commit(mut self, files: &[&Written]) -> Result<Option<u64>> {
        self.check_append_only()?;
        for written in files {
            written.publish().await?;
        }
        self.note_time().await?;
        let version = self.version();
        if !self.write(version, self.entry().at(self.location)?).await? {
            return Ok(None);
        }
        if let Err(failure) = self.checkpoint_if_due(version).await {
            tracing::warn!(
                "{} is committed, but its checkpoint failed: {failure}",
                self.location
            );
        }
        Ok(Some(version))
    }

    fn check_append_only(&self) -> Result<()> {
        let is_append_only = self
            .table
            .is_some_and(|table| table.metadata.is_on("delta.appendOnly"));
        let takes_rows = self
            .actions
            .iter()
            .any(|action| matches!(action, Action::Remove(file) if file.data_change));
        if is_append_only && takes_rows {
            return Err(Failure::new(format!(
                "{} has delta.appendOnly, so its rows cannot be changed or removed",
                self.location
            )));
        }
        Ok(())
    }

    async fn note_time(&mut self) -> Result<()> {
        let now = chrono::Utc::now().timestamp_millis();
        self.info.insert("timestamp".into(), now.into());
        let Some(table) = self.table else {
            return Ok(());
        };
        if table.metadata.is_on("delta.enableInCommitTimestamps")
            && table.protocol.has_writer_feature("inCommitTimestamp")
        {
            // These must rise from each commit to the next, whatever the clocks say.
            let last = table
                .commit(table.version())
                .await?
                .and_then(|commit| commit.time);
            let earliest = last.map_or(now, |time| time.timestamp_millis() + 1);
            self.info
                .insert("inCommitTimestamp".into(), now.max(earliest).into());
        }
        Ok(())
    }

    fn entry(&self) -> serde_json::Result<Bytes> {
        let info = Action::CommitInfo(self.info.clone());
        let mut entry = Vec::new();
        for action in [&info].into_iter().chain(&self.actions) {
            serde_json::to_writer(&mut entry, action)?;
            entry.push(b'\n');
        }
        Ok(entry.into())
    }

    /// Tells whether `entry` is now that of `version`.
    async fn write(&self, version: u64, entry: Bytes) -> Result<bool> {
        let location = self.location;
        let log = log_of(location);
        let written = log.write_commit_entry(
            version,
            CommitOrBytes::LogBytes(entry.clone()),
            uuid::Uuid::new_v4(),
        );
        let Err(error) = written.await else {
            return Ok(true);
        };
        // A store may have taken the entry and then lost its answer. Trying again then would repeat
        // the rows.
        let Ok(found) = log.read_commit_entry(version).await else {
            let doubt = format!(
                "it is not known whether version {version} of {location} was committed ({error}); \
                 `--resume` finds out"
            );
            return Err(Failure::new(doubt).caused_by(Cause::CommitUnknown));
        };
        match found {
            Some(found) => Ok(found == entry),
            None if matches!(error, TransactionError::VersionAlreadyExists(_)) => Ok(false),
            None => Err(error).at(location),
        }
    }

    /// It is due by the distance from the last one, as the round versions may all be other
    /// writers'.
    async fn checkpoint_if_due(&self, version: u64) -> Result<()> {
        let Some(table) = self.table else {
            return Ok(());
        };
        let stated = table
            .metadata
            .setting("delta.checkpointInterval")
            .and_then(|text| text.parse().ok());
        let last = table.snapshot.log_segment().checkpoint_version.unwrap_or(0);
        if version - last < stated.unwrap_or(CHECKPOINT_INTERVAL) {
            return Ok(());
        }
        let location = self.location.clone();
        let written = blocking(move || {
            let (snapshot, engine) = snapshot_of(&location, Some(version))?;
            snapshot.checkpoint(engine.as_ref(), None).at(&location)?;
            Ok(())
        });
        written.await
    }
}

/// Why nothing was committed, where trying again from the start may do.
pub(super) fn overtaken(what: &str, location: &Location) -> Failure {
    let message =
        format!("another writer {what} {location} meanwhile, so nothing was committed; run again");
    Failure::new(message).caused_by(Cause::Transient)
}

/// A list of names as a parameter of an operation.
pub(super) fn listed(names: &[String]) -> String {
    json!(names).to_string()
}
