//! What knows each table's newest metadata, and swaps it at once.

mod rest;
mod sql;

use std::sync::Arc;

use airlock_connectors::Storage;
use airlock_dataflow::Result;
use airlock_pipeline::{Policy, Secrets};
use iceberg::TableIdent;
use iceberg::spec::{TableMetadata, TableMetadataBuildResult};

use crate::files::Files;
use crate::metadata::Version;

#[async_trait::async_trait]
pub(crate) trait Catalog: Send + Sync {
    /// The name of each table, with its namespace.
    async fn list(&self) -> Result<Vec<String>>;

    async fn load(&self, table: &TableIdent, files: &Files) -> Result<Option<Version>>;

    /// What a new table would be made as. A catalog may choose its ids, and its place unless the
    /// user has.
    async fn draft(
        &self,
        _table: &TableIdent,
        wanted: TableMetadata,
        _is_placed: bool,
    ) -> Result<TableMetadata> {
        Ok(wanted)
    }

    /// Writes the new metadata's file, unless the catalog does that itself.
    async fn prepare(
        &self,
        _old: &Version,
        _new: &TableMetadataBuildResult,
        _files: &Files,
    ) -> Result<Option<String>> {
        Ok(None)
    }

    /// Tells whether the table was still `old`, and so is now `new`.
    async fn commit(
        &self,
        table: &TableIdent,
        old: &Version,
        new: &TableMetadataBuildResult,
        file: Option<String>,
    ) -> Result<bool>;
}

pub(crate) fn of(
    storage: &Arc<Storage>,
    names: &airlock_pipeline::Catalog,
    secrets: &Secrets,
    policy: Option<Arc<Policy>>,
) -> Arc<dyn Catalog> {
    let settings = &names.iceberg;
    let file = match settings
        .uri
        .as_ref()
        .map(|uri| uri.strip_prefix("sqlite:///"))
    {
        Some(None) => return Arc::new(rest::Rest::new(settings.clone(), secrets.clone(), policy)),
        Some(Some(path)) => path.to_owned(),
        None => format!("{}/iceberg.db", names.warehouse.trim_end_matches('/')),
    };
    Arc::new(sql::Sql {
        storage: Arc::clone(storage),
        file,
        name: settings.name.clone().unwrap_or_else(|| "airlock".into()),
    })
}
