use std::sync::Arc;

use airlock_dataflow::{Context, Failure, Result, blocking};
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::json::WriterBuilder;
use arrow::json::writer::LineDelimited;
use chrono::{DateTime, Utc};
use delta_kernel::engine::arrow_data::EngineDataArrowExt;
use delta_kernel::{Engine, Snapshot, SnapshotRef};
use deltalake::logstore::{LogStoreRef, StorageConfig, default_logstore};
use object_store::prefix::PrefixStore;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::actions::{CHANGE_FEED, FileAction, Metadata};
use super::columns::Columns;
use super::own_store::OwnStore;
use super::protocol::Protocol;
use crate::Location;

/// Which version of a table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum At {
    /// The newest.
    Latest,
    /// This one.
    Version(u64),
    /// The newest at this time.
    Time(DateTime<Utc>),
}

/// One version of a Delta table.
#[derive(Clone)]
pub struct Table {
    pub(super) location: Location,
    pub(super) snapshot: SnapshotRef,
    pub(super) protocol: Protocol,
    pub(super) metadata: Arc<Metadata>,
    pub(super) columns: Arc<Columns>,
    /// Its data files, the oldest first.
    pub(super) files: Arc<Vec<FileAction>>,
}

pub(super) fn log_of(location: &Location) -> LogStoreRef {
    let within = Arc::new(PrefixStore::new(location.store(), location.path().clone()));
    default_logstore(
        within,
        location.store(),
        &location.url(),
        &StorageConfig::default(),
    )
}

fn engine_of(log: &LogStoreRef) -> Arc<dyn Engine> {
    Arc::new(OwnStore {
        engine: log.engine(None),
    })
}

/// A version of the log at `location`; by default, the newest. It blocks.
pub(super) fn snapshot_of(
    location: &Location,
    version: Option<u64>,
) -> Result<(SnapshotRef, Arc<dyn Engine>)> {
    let log = log_of(location);
    let engine = engine_of(&log);
    let mut builder = Snapshot::builder_for(log.root_url());
    if let Some(version) = version {
        builder = builder.at_version(version);
    }
    Ok((
        builder
            .build(engine.as_ref())
            .map_err(|error| Failure::of(&error))?,
        engine,
    ))
}

/// One of the kernel's actions as one of ours.
fn recast<T: DeserializeOwned>(action: &impl serde::Serialize) -> Result<T> {
    serde_json::to_value(action)
        .and_then(serde_json::from_value)
        .at("its log")
}

/// A file as the kernel lists it.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ListedFile {
    #[serde(flatten)]
    file: FileAction,
    file_constant_values: FileAction,
}

fn files_in(listed: &RecordBatch) -> Result<Vec<FileAction>> {
    let mut writer = WriterBuilder::new()
        .with_explicit_nulls(true)
        .build::<_, LineDelimited>(Vec::new());
    writer.write(listed)?;
    let lines = writer.into_inner();
    let mut files = Vec::new();
    for listed in serde_json::Deserializer::from_slice(&lines).into_iter() {
        let ListedFile {
            file,
            file_constant_values,
        } = listed.at("its log")?;
        files.push(FileAction {
            partition_values: Some(file_constant_values.partition_values.unwrap_or_default()),
            tags: file_constant_values.tags,
            data_change: true,
            ..file
        });
    }
    Ok(files)
}

fn live_files(snapshot: &SnapshotRef, engine: &dyn Engine) -> Result<Vec<FileAction>> {
    let scan = Arc::clone(snapshot)
        .scan_builder()
        .without_row_transforms()
        .build()
        .at("its log")?;
    let mut files = Vec::new();
    for listed in scan.scan_metadata(engine).at("its log")? {
        let live = listed.and_then(|listed| listed.scan_files.apply_selection_vector());
        files.extend(files_in(&live.try_into_record_batch().at("its log")?)?);
    }
    files.sort_by(|one, other| {
        (one.modification_time, &one.path).cmp(&(other.modification_time, &other.path))
    });
    Ok(files)
}

impl Table {
    /// Whether there is a log at `location`.
    pub async fn exists(location: &Location) -> Result<bool> {
        log_of(location)
            .is_delta_table_location()
            .await
            .at(location)
    }

    /// The newest version of the table at `location`, if there is one.
    pub async fn find(location: &Location) -> Result<Option<Self>> {
        if !Self::exists(location).await? {
            return Ok(None);
        }
        Self::load(location, None).await.at(location).map(Some)
    }

    /// A version of the table at `location`, which must exist.
    pub async fn open(location: &Location, at: At) -> Result<Self> {
        let latest = Self::find(location)
            .await?
            .ok_or_else(|| Failure::new(format!("there is no Delta table at {location}")))?;
        match at {
            At::Latest => Ok(latest),
            At::Version(version) => latest.at_version(version).await,
            At::Time(time) => latest.at_version(latest.version_at(time).await?).await,
        }
    }

    async fn load(location: &Location, version: Option<u64>) -> Result<Self> {
        let location = location.clone();
        let loaded = blocking(move || {
            let (snapshot, engine) = snapshot_of(&location, version)?;
            let protocol: Protocol = recast(snapshot.table_configuration().protocol())?;
            protocol.check_readable()?;
            let metadata = recast(snapshot.table_configuration().metadata())?;
            Ok(Self {
                columns: Arc::new(Columns::of(&metadata, &protocol)?),
                files: Arc::new(live_files(&snapshot, engine.as_ref())?),
                metadata: Arc::new(metadata),
                protocol,
                snapshot,
                location,
            })
        });
        loaded.await
    }

    /// An earlier version.
    pub(super) async fn at_version(&self, version: u64) -> Result<Self> {
        let location = &self.location;
        if version >= self.version() {
            let missing = || {
                Failure::new(format!(
                    "{location} has no version {version}; its newest is {}",
                    self.version()
                ))
            };
            return (version == self.version())
                .then(|| self.clone())
                .ok_or_else(missing);
        }
        let loaded = Self::load(location, Some(version)).await;
        loaded.at(format_args!("{location}, version {version}"))
    }

    /// Where it is.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// Which version this is.
    pub fn version(&self) -> u64 {
        self.snapshot.version()
    }

    /// What tells it from another table that was once in its place.
    pub fn id(&self) -> &str {
        &self.metadata.id
    }

    /// Its columns, with their descriptions and none of Delta's own metadata.
    pub fn schema(&self) -> SchemaRef {
        self.columns.plain()
    }

    /// The version that the application `id` last recorded in a commit.
    pub async fn mark(&self, id: &str) -> Result<Option<i64>> {
        let snapshot = Arc::clone(&self.snapshot);
        let engine = engine_of(&log_of(&self.location));
        let own_id = id.to_owned();
        let found = blocking(move || {
            snapshot
                .get_app_id_version(&own_id, engine.as_ref())
                .at("its log")
        });
        match found.await.at(&self.location)? {
            // An expired mark is still true, and its commit may still be there.
            None if self.forgets_marks() => self.mark_in_commits(id).await,
            found => Ok(found),
        }
    }

    /// Whether to find no mark is no proof that there never was one: marks expire, and the log no
    /// longer has its first commits.
    pub async fn may_have_lost_marks(&self) -> Result<bool> {
        Ok(self.forgets_marks() && self.logged_versions().await?.len() as u64 <= self.version())
    }

    fn forgets_marks(&self) -> bool {
        self.metadata
            .setting("delta.setTransactionRetentionDuration")
            .is_some()
    }

    /// Whether it has any data file.
    pub fn has_files(&self) -> bool {
        !self.files.is_empty()
    }

    /// Whether it records a change feed.
    pub fn has_change_feed(&self) -> bool {
        self.metadata.is_on(CHANGE_FEED)
    }

    /// Whether each of its columns is still the one that had its name at `version`, or is new. A
    /// rename changes what is read under a name, and leaves no trace in the change feed.
    pub async fn keeps_columns_of(&self, version: u64) -> Result<bool> {
        let earlier = self.at_version(version).await?;
        Ok(self.columns.continues(&earlier.columns))
    }
}
