//! `host table restore`.

use std::collections::HashSet;

use airlock_dataflow::{Context, Failure, Result};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use super::Table;
use super::actions::{Action, FileAction, Metadata, locate};
use super::layout::LAST_COLUMN_ID;
use super::transaction::{Transaction, overtaken};

/// Files that are looked for at once.
const CHECKS_AT_ONCE: usize = 16;
/// Settings that tell of the log itself, and so are not taken back.
const LASTING_SETTINGS: [&str; 4] = [
    LAST_COLUMN_ID,
    "delta.enableInCommitTimestamps",
    "delta.inCommitTimestampEnablementVersion",
    "delta.inCommitTimestampEnablementTimestamp",
];

/// Those files of `one` that `other` lacks.
fn only_in<'a>(one: &'a Table, other: &Table) -> Vec<&'a FileAction> {
    let others: HashSet<_> = other.files.iter().map(FileAction::key).collect();
    one.files
        .iter()
        .filter(|file| !others.contains(&file.key()))
        .collect()
}

impl Table {
    /// Commits the rows, schema and settings of `version` as a new version, and gives its number.
    pub async fn restore(&self, version: u64) -> Result<u64> {
        let location = &self.location;
        self.protocol.check_writable().at(location)?;
        let earlier = self.at_version(version).await?;
        if version == self.version() {
            return Err(Failure::new(format!(
                "version {version} is the newest of {location} already"
            )));
        }
        let restored = only_in(&earlier, self);
        let removed = only_in(self, &earlier);
        let checks = Vec::from_iter(
            restored
                .iter()
                .map(|file| self.check_present(file, version)),
        );
        stream::iter(checks)
            .buffered(CHECKS_AT_ONCE)
            .try_collect::<()>()
            .await?;

        let mut transaction = Transaction::new(
            location,
            Some(self),
            "RESTORE",
            json!({"version": version.to_string()}),
        );
        transaction.set_metrics(&[
            ("numRestoredFile", restored.len() as u64),
            ("numRemovedFile", removed.len() as u64),
        ]);
        let metadata = self.restored_metadata(&earlier)?;
        if metadata != *self.metadata {
            transaction.actions.push(Action::MetaData(metadata));
        }
        transaction
            .actions
            .extend(removed.into_iter().map(|file| file.removal(true)));
        transaction
            .actions
            .extend(restored.into_iter().cloned().map(Action::Add));
        // It is not tried again, as that would take back a commit that the user has not seen.
        transaction
            .commit(&[])
            .await?
            .ok_or_else(|| overtaken("changed", location))
    }

    fn restored_metadata(&self, earlier: &Self) -> Result<Metadata> {
        if earlier.columns.mapping != self.columns.mapping {
            return Err(Failure::new(format!(
                "the column mapping of {} has changed since version {}, which therefore cannot be restored",
                self.location,
                earlier.version()
            )));
        }
        let mut metadata = Metadata::clone(&earlier.metadata);
        for key in LASTING_SETTINGS {
            metadata.configuration.remove(key);
            if let Some(value) = self.metadata.setting(key) {
                metadata.set(key, value);
            }
        }
        Ok(metadata)
    }

    async fn check_present(&self, file: &FileAction, version: u64) -> Result<()> {
        let location = locate(&self.location, &file.path)?;
        if location.size().await?.is_none() {
            return Err(Failure::new(format!(
                "version {version} cannot be restored: its file {location} is gone, perhaps by a vacuum"
            )));
        }
        file.deleted_rows(&self.location).await.map(drop)
    }
}
