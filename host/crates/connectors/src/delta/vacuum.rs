//! `host table vacuum`. It deletes only what is surely dead: a file that has the name and the place
//! of a data file, is older than the retention, and belongs to no version within that.

use std::collections::HashSet;
use std::time::Duration;

use airlock_dataflow::{Context, Failure, Result};
use chrono::{DateTime, TimeDelta, Utc};
use futures::{StreamExt, TryStreamExt, stream};

use super::actions::{DeletionVector, FileAction, decoded, is_absolute};
use super::columns::Mapping;
use super::merge::CHANGE_FILES;
use super::{Commit, Table};

const DEFAULT_RETENTION: Duration = Duration::from_secs(7 * 86_400);
const DELETES_AT_ONCE: usize = 16;
/// Folders that show that the one above them is a table of its own, Delta's or Iceberg's.
const TABLE_FOLDERS: [&str; 2] = ["_delta_log", "metadata"];

/// What a vacuum deleted, or would.
#[derive(Debug)]
#[non_exhaustive]
pub struct Vacuumed {
    /// Paths within the table.
    pub files: Vec<String>,
}

/// The files that some version needs.
#[derive(Default)]
struct Needed {
    paths: HashSet<String>,
    /// Of those that are logged by a URL, which may reach the table's folder by any way.
    names: HashSet<String>,
}

fn name_of(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

impl Needed {
    fn add(&mut self, file: &FileAction) -> Result<()> {
        let vector = file
            .deletion_vector
            .as_ref()
            .map(DeletionVector::uri)
            .transpose()?
            .flatten();
        for uri in [&file.path].into_iter().chain(&vector) {
            // Some writers do not escape their paths.
            for path in [decoded(uri), uri.clone()] {
                let is_plain = path.split('/').all(|part| !["", ".", ".."].contains(&part));
                if is_absolute(uri) || !is_plain {
                    self.names.insert(name_of(&path).into());
                } else {
                    self.paths.insert(path);
                }
            }
        }
        Ok(())
    }

    fn has(&self, path: &str) -> bool {
        self.paths.contains(path) || self.names.contains(name_of(path))
    }
}

fn is_data_file(name: &str) -> bool {
    let is_vector = name.starts_with("deletion_vector_") && name.ends_with(".bin");
    is_vector || (name.ends_with(".parquet") && !name.starts_with(['.', '_']))
}

impl Table {
    /// Deletes the files that no version within `retention` needs, and those that failed writes
    /// left.
    ///
    /// A retention shorter than the table's own takes `force`, as a reader or a writer may still
    /// need those files.
    pub async fn vacuum(
        &self,
        retention: Option<Duration>,
        force: bool,
        dry_run: bool,
    ) -> Result<Vacuumed> {
        // A feature that is not known may name files in ways that are not known.
        self.protocol.check_writable().at(&self.location)?;
        let own = self.own_retention()?;
        let retention = retention.unwrap_or(own);
        if retention < own && !force && !dry_run {
            return Err(Failure::new(format!(
                "{} keeps old files for {}; with less, a running job may lose its files. Add \
                 --force to do it",
                self.location,
                airlock_hocon::format_duration(own)
            )));
        }
        let retention = TimeDelta::from_std(retention).unwrap_or(TimeDelta::MAX);
        let cutoff = Utc::now()
            .checked_sub_signed(retention)
            .unwrap_or(DateTime::<Utc>::MIN_UTC);

        let mut files = self.data_files_before(cutoff).await?;
        // The log is read after the folder, so that a restore meanwhile is heeded.
        let needed = Self::open(&self.location, super::At::Latest)
            .await?
            .needed_since(cutoff)
            .await?;
        files.retain(|path| !needed.has(path));
        files.sort();
        if !dry_run {
            let deletes = Vec::from_iter(files.iter().map(|path| self.delete(path)));
            stream::iter(deletes)
                .buffer_unordered(DELETES_AT_ONCE)
                .try_collect::<()>()
                .await?;
        }
        Ok(Vacuumed { files })
    }

    async fn delete(&self, path: &str) -> Result<()> {
        self.location.join(path)?.delete().await
    }

    fn own_retention(&self) -> Result<Duration> {
        const KEY: &str = "delta.deletedFileRetentionDuration";
        let parsed = self
            .snapshot
            .table_properties()
            .deleted_file_retention_duration;
        match (parsed, self.metadata.setting(KEY)) {
            (Some(own), _) => Ok(own),
            (None, None) => Ok(DEFAULT_RETENTION),
            (None, Some(text)) => {
                let plain = airlock_hocon::parse_duration(text.trim())
                    .filter(|_| text.ends_with(char::is_alphabetic));
                plain.ok_or_else(|| {
                    let text = airlock_text::quoted(text);
                    Failure::new(format!(
                        "the {KEY} of {} is {text}; set one such as \"interval 7 days\"",
                        self.location
                    ))
                })
            }
        }
    }

    /// What this version has, and all that any commit after `cutoff` names. A file that was live at
    /// some time since is either still live, or was removed by one of those commits.
    async fn needed_since(&self, cutoff: DateTime<Utc>) -> Result<Needed> {
        let mut needed = Needed::default();
        for file in self.files.iter() {
            needed.add(file)?;
        }
        let versions = self.logged_versions().await?;
        let first_new_file = versions
            .iter()
            .find(|(_, written)| *written >= cutoff)
            .map(|(version, _)| *version);
        for &(version, _) in versions.iter().rev() {
            let lines = self.lines(version).await?.unwrap_or_default();
            // A commit counts as new if either its file or its own word says so.
            let is_new = first_new_file.is_some_and(|first| version >= first)
                || Commit::of(version, &lines).time >= Some(cutoff);
            if !is_new {
                break;
            }
            for file in lines
                .iter()
                .flat_map(|line| [&line.add, &line.remove, &line.cdc])
                .flatten()
            {
                needed.add(file)?;
            }
        }
        Ok(needed)
    }

    /// Whether writers put this table's files into a folder of this name.
    fn is_data_folder(&self, name: &str) -> bool {
        let has_prefixes = self.columns.mapping != Mapping::None
            || self.metadata.is_on("delta.randomizeFilePrefixes")
            || self.protocol.has_writer_feature("deletionVectors");
        let length = self
            .metadata
            .setting("delta.randomPrefixLength")
            .and_then(|text| text.parse().ok());
        let is_prefix =
            name.len() == length.unwrap_or(2) && name.chars().all(|c| c.is_ascii_alphanumeric());
        name == CHANGE_FILES
            || (name.contains('=') && !name.starts_with('.'))
            || (has_prefixes && is_prefix)
    }

    /// Paths within the table.
    async fn data_files_before(&self, cutoff: DateTime<Utc>) -> Result<Vec<String>> {
        let mut found = Vec::new();
        let mut folders = vec![String::new()];
        while let Some(folder) = folders.pop() {
            let location = self.location.join(&folder)?;
            // What a link leads to may be anybody's.
            if location.on_disk().is_some_and(|path| path.is_symlink()) {
                continue;
            }
            let listing = location
                .store()
                .list_with_delimiter(Some(location.path()))
                .await
                .at(&location)?;
            let below = Vec::from_iter(
                listing
                    .common_prefixes
                    .iter()
                    .filter_map(|path| path.filename()),
            );
            if !folder.is_empty() && below.iter().any(|name| TABLE_FOLDERS.contains(name)) {
                continue;
            }
            let data_folders = below.into_iter().filter(|name| self.is_data_folder(name));
            folders.extend(data_folders.map(|name| format!("{folder}{name}/")));
            let old = listing
                .objects
                .iter()
                .filter(|file| file.last_modified < cutoff);
            let names = old
                .filter_map(|file| file.location.filename())
                .filter(|name| is_data_file(name));
            found.extend(names.map(|name| format!("{folder}{name}")));
        }
        Ok(found)
    }
}
