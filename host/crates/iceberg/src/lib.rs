//! Airlock's access to Iceberg tables.
//!
//! [`Iceberg`] is a [`airlock_connectors::TableCatalog`] over a SQL or a REST catalog. The
//! `iceberg` library has the schemas, the metadata and the manifest lists. Manifests and data files
//! are read here, by field id, and every load type is one commit made here: these files go, and
//! those come. All files are reached through Airlock's own storage, and so within the policy.

#![allow(
    unexpected_cfgs,
    reason = "the macros of `typetag` name systems that this compiler does not know"
)]

mod avro;
mod bridge;
mod catalog;
mod columns;
mod commit;
mod data;
mod deletes;
mod files;
mod layout;
mod manifest;
mod metadata;
mod partitioning;
mod partitions;
mod planning;
mod scan;
mod snapshot;
mod values;

use std::sync::Arc;

use airlock_connectors::delta::{At, Commit, Stamp, table_name};
use airlock_connectors::load::{TableTarget, columns_of};
use airlock_connectors::{Location, Snapshot, Staged, Storage, TableCatalog};
use airlock_dataflow::{Context, Failure, Result, Rows, Workspace};
use airlock_pipeline::{Access, Policy, Secrets};
use arrow::datatypes::{Schema, SchemaRef};
use iceberg::TableIdent;
use iceberg::spec::TableMetadata;

use self::catalog::Catalog;
use self::files::Files;
use self::metadata::Version;
use self::scan::Scan;

/// The snapshot's summary holds a [`Stamp`]'s details under this key, as JSON with their `format`.
const STAMP: &str = "airlock";

/// The Iceberg tables of a pipeline's `catalog`. Nothing is opened until it is used.
#[derive(Clone)]
pub struct Iceberg {
    storage: Arc<Storage>,
    names: airlock_pipeline::Catalog,
    catalog: Arc<dyn Catalog>,
}

impl Iceberg {
    /// Those of `names`, whose files are reached through `storage`.
    pub fn new(
        storage: &Arc<Storage>,
        names: &airlock_pipeline::Catalog,
        secrets: &Secrets,
        policy: Option<Arc<Policy>>,
    ) -> Self {
        Self {
            storage: Arc::clone(storage),
            names: names.clone(),
            catalog: catalog::of(storage, names, secrets, policy),
        }
    }

    fn ident(&self, name: &str) -> Result<TableIdent> {
        let parts = Some(table_name(&self.names, name)?).filter(|parts| parts.len() > 1);
        let parts = parts.ok_or_else(|| {
            Failure::new(format!(
                "an Iceberg table has a namespace, as in sales.{name}"
            ))
        })?;
        TableIdent::from_strs(parts).at(name)
    }

    async fn latest(&self, name: &str, files: &Files) -> Result<Option<Version>> {
        if name.contains('/') {
            let place = files::name_of(&self.storage.locate(name, Access::Read)?);
            return Version::read(place, files).await.map(Some).at(name);
        }
        self.catalog.load(&self.ident(name)?, files).await.at(name)
    }
}

/// The snapshot that was current at `at`. None if the table has had none yet.
fn snapshot_at(metadata: &TableMetadata, at: At) -> Result<Option<i64>> {
    let found = match at {
        At::Latest => return Ok(metadata.current_snapshot_id()),
        At::Version(id) => Some(id as i64),
        At::Time(time) => {
            let before = metadata
                .history()
                .iter()
                .rfind(|entry| entry.timestamp_ms <= time.timestamp_millis());
            Some(
                before
                    .ok_or_else(|| Failure::new(format!("it has no snapshot as old as {time}")))?
                    .snapshot_id,
            )
        }
    };
    let unknown = || Failure::new("it has no such snapshot; `host table history` lists their ids");
    found
        .filter(|id| metadata.snapshot_by_id(*id).is_some())
        .map(Some)
        .ok_or_else(unknown)
}

#[async_trait::async_trait]
impl TableCatalog for Iceberg {
    async fn list(&self) -> Result<Vec<String>> {
        self.catalog.list().await
    }

    /// No part of a Delta table's path has a dot, so a vacuum of one never finds these files.
    fn place(&self, name: &str, access: Access) -> Result<Location> {
        let ident = self.ident(name)?;
        let warehouse = self.names.warehouse.trim_end_matches('/');
        self.storage.locate(
            &format!(
                "{warehouse}/{}.iceberg/{}",
                ident.namespace().join("."),
                ident.name()
            ),
            access,
        )
    }

    async fn open(&self, name: &str, at: At) -> Result<Option<Snapshot>> {
        let files = Files::new(&self.storage, Access::Read);
        let Some(Version { metadata, .. }) = self.latest(name, &files).await? else {
            return Ok(None);
        };
        let id = snapshot_at(&metadata, at).at(name)?;
        let then = id
            .filter(|_| at != At::Latest)
            .and_then(|id| metadata.snapshot_by_id(id)?.schema_id());
        let schema = then.unwrap_or(metadata.current_schema_id());
        let version = format!("{}@{id:?}/{schema}", metadata.uuid());
        Ok(Some(Snapshot {
            version,
            feed: Arc::new(Scan::new(name, &metadata, id, schema, &files).at(name)?),
        }))
    }

    async fn history(&self, name: &str) -> Result<Option<Vec<Commit>>> {
        let Some(Version { metadata, .. }) = self
            .latest(name, &Files::new(&self.storage, Access::Read))
            .await?
        else {
            return Ok(None);
        };
        let snapshots = metadata
            .history()
            .iter()
            .rev()
            .filter_map(|entry| metadata.snapshot_by_id(entry.snapshot_id));
        Ok(Some(snapshots.map(commit_of).collect()))
    }

    async fn check(&self, name: &str, target: &TableTarget, input: &Schema) -> Result<SchemaRef> {
        let files = Files::new(&self.storage, Access::Write);
        let metadata = match self.latest(name, &files).await? {
            Some(existing) => existing.metadata,
            None => layout::first(target, &columns_of(input, target.load_type))?,
        };
        files.locate(metadata.location())?;
        let after = layout::after(metadata, None, target, &columns_of(input, target.load_type))?
            .build()
            .at(name)?;
        partitioning::replaced_columns(&after.metadata, target).at(name)?;
        bridge::plain_schema(after.metadata.current_schema())
    }

    async fn stage(
        &self,
        name: &str,
        target: &TableTarget,
        rows: Rows,
        stamp: Stamp,
        workspace: &Workspace,
    ) -> Result<Box<dyn Staged>> {
        let files = Files::new(&self.storage, Access::Write);
        let catalog = Arc::clone(&self.catalog);
        let ident = self.ident(name)?;
        let table = commit::TargetTable {
            catalog,
            ident,
            files,
            target: target.clone(),
            workspace: workspace.clone(),
        };
        table.stage(rows, stamp).await.at(name)
    }
}

fn commit_of(snapshot: &iceberg::spec::SnapshotRef) -> Commit {
    let summary = snapshot.summary();
    let mut metrics = std::collections::BTreeMap::from_iter(summary.additional_properties.clone());
    let stamp = metrics.remove(STAMP);
    let stamp = stamp.and_then(|stamp| serde_json::from_str(&stamp).ok());
    let id = snapshot.snapshot_id() as u64;
    let time = snapshot.timestamp().ok();
    Commit::new(
        id,
        time,
        summary.operation.as_str(),
        serde_json::json!(metrics),
        stamp,
    )
}
