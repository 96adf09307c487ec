use std::sync::Arc;

use airlock_contract::DESCRIPTION_KEY;
use airlock_dataflow::{Context, Failure, Result};
use arrow::datatypes::{Field, Schema, SchemaRef};
use chrono::{DateTime, Utc};
use deltalake::kernel::EagerSnapshot;
use deltalake::logstore::{LogStoreRef, StorageConfig, default_logstore};
use deltalake::{DeltaTable, DeltaTableError};
use object_store::prefix::PrefixStore;

use crate::Location;
use crate::load::stored;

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
    pub(super) delta: DeltaTable,
    pub(super) snapshot: EagerSnapshot,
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

impl Table {
    /// Whether there is a log at `location`.
    pub async fn exists(location: &Location) -> Result<bool> {
        DeltaTable::new(log_of(location))
            .verify_deltatable_existence()
            .await
            .at(location)
    }

    /// The newest version of the table at `location`, if there is one.
    pub async fn find(location: &Location) -> Result<Option<Self>> {
        let mut delta = DeltaTable::new(log_of(location));
        if !Self::exists(location).await? {
            return Ok(None);
        }
        match delta.load().await {
            Err(DeltaTableError::NotATable(_)) => Ok(None),
            loaded => loaded
                .at(location)
                .and_then(|()| Self::loaded(location, delta))
                .map(Some),
        }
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

    fn loaded(location: &Location, delta: DeltaTable) -> Result<Self> {
        let snapshot = delta.snapshot().at(location)?.snapshot().clone();
        Ok(Self {
            location: location.clone(),
            delta,
            snapshot,
        })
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
        let mut delta = DeltaTable::new(self.delta.log_store());
        delta
            .load_version(version)
            .await
            .at(format_args!("{location}, version {version}"))?;
        Self::loaded(location, delta)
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
        self.snapshot.metadata().id()
    }

    /// Its columns, with their descriptions and none of Delta's own metadata.
    pub fn schema(&self) -> SchemaRef {
        let plain = |field: &Arc<Field>| {
            let description = field
                .metadata()
                .clone()
                .into_iter()
                .filter(|(key, _)| key == DESCRIPTION_KEY)
                .collect();
            let data_type = stored(field.data_type()).unwrap_or_else(|| field.data_type().clone());
            Field::new(field.name(), data_type, field.is_nullable()).with_metadata(description)
        };
        Arc::new(Schema::new(
            self.snapshot
                .arrow_schema()
                .fields()
                .iter()
                .map(plain)
                .collect::<Vec<_>>(),
        ))
    }

    /// The version that the application `id` last recorded in a commit.
    pub async fn mark(&self, id: &str) -> Result<Option<i64>> {
        self.snapshot
            .transaction_version(self.delta.log_store().as_ref(), id)
            .await
            .at(&self.location)
    }

    /// Whether it has any data file.
    pub fn has_files(&self) -> bool {
        self.snapshot.log_data().num_files() > 0
    }

    /// Whether it records a change feed.
    pub fn has_change_feed(&self) -> bool {
        self.snapshot.table_properties().enable_change_data_feed == Some(true)
    }
}
