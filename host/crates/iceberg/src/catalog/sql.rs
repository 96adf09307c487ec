//! The SQL catalog in a SQLite file, with the tables that Iceberg's JDBC catalog and pyiceberg use.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use airlock_connectors::Storage;
use airlock_dataflow::{Context, Failure, Result, blocking};
use airlock_pipeline::Access;
use iceberg::spec::TableMetadataBuildResult;
use iceberg::{MetadataLocation, TableIdent};
use rusqlite::{Connection, OpenFlags, OptionalExtension, TransactionBehavior};

use super::Catalog;
use crate::files::Files;
use crate::metadata::Version;

const DEFINITIONS: &str = "
    CREATE TABLE IF NOT EXISTS iceberg_tables (
        catalog_name VARCHAR(255) NOT NULL, table_namespace VARCHAR(255) NOT NULL, table_name VARCHAR(255) NOT NULL,
        metadata_location VARCHAR(1000), previous_metadata_location VARCHAR(1000), iceberg_type VARCHAR(5) DEFAULT 'TABLE',
        PRIMARY KEY (catalog_name, table_namespace, table_name));
    CREATE TABLE IF NOT EXISTS iceberg_namespace_properties (
        catalog_name VARCHAR(255) NOT NULL, namespace VARCHAR(255) NOT NULL, property_key VARCHAR(255) NOT NULL,
        property_value VARCHAR(1000) NOT NULL, PRIMARY KEY (catalog_name, namespace, property_key))";
const THE_TABLE: &str = "catalog_name = ?1 AND table_namespace = ?2 AND table_name = ?3";

pub(super) struct Sql {
    pub(super) storage: Arc<Storage>,
    pub(super) file: String,
    pub(super) name: String,
}

fn open(path: PathBuf, access: Access) -> rusqlite::Result<Connection> {
    let flags = if access == Access::Read {
        OpenFlags::SQLITE_OPEN_READ_ONLY
    } else {
        OpenFlags::default()
    };
    let connection = Connection::open_with_flags(path, flags)?;
    connection
        .busy_timeout(Duration::from_secs(30))
        .map(|()| connection)
}

impl Sql {
    fn path(&self, access: Access) -> Result<PathBuf> {
        let advice = "the SQL catalog is a file on this machine; set `catalog.iceberg.uri` to sqlite:///PATH, or to a REST catalog";
        self.storage
            .locate(&self.file, access)?
            .on_disk()
            .ok_or_else(|| Failure::new(advice))
    }

    fn key(&self, table: &TableIdent) -> [String; 3] {
        [
            self.name.clone(),
            table.namespace().join("."),
            table.name().into(),
        ]
    }
}

#[async_trait::async_trait]
impl Catalog for Sql {
    async fn list(&self) -> Result<Vec<String>> {
        let path = self.storage.locate(&self.file, Access::Read)?.on_disk();
        let Some(path) = path.filter(|path| path.exists()) else {
            return Ok(Vec::new());
        };
        let catalog = self.name.clone();
        let shown = self.file.clone();
        blocking(move || table_names(path, &catalog).at(shown)).await
    }

    async fn load(&self, table: &TableIdent, files: &Files) -> Result<Option<Version>> {
        let path = self.path(files.access())?;
        let key = self.key(table);
        let access = files.access();
        let shown = self.file.clone();
        if !path.exists() {
            return Ok(None);
        }
        match blocking(move || metadata_file(path, access, key).at(shown)).await? {
            Some(file) => Version::read(file, files).await.map(Some),
            None => Ok(None),
        }
    }

    async fn prepare(
        &self,
        old: &Version,
        new: &TableMetadataBuildResult,
        files: &Files,
    ) -> Result<Option<String>> {
        let file = match old
            .file
            .as_ref()
            .and_then(|file| file.parse::<MetadataLocation>().ok())
        {
            Some(file) => file
                .with_next_version()
                .try_with_new_metadata(&new.metadata),
            None => MetadataLocation::try_new_with_metadata(&new.metadata),
        };
        let file = file.at("its metadata")?.to_string();
        old.write_next(&new.metadata, &file, files).await?;
        Ok(Some(file))
    }

    async fn commit(
        &self,
        table: &TableIdent,
        old: &Version,
        _: &TableMetadataBuildResult,
        file: Option<String>,
    ) -> Result<bool> {
        let path = self.path(Access::Write)?;
        let key = self.key(table);
        let old = old.file.clone();
        if let Some(folder) = path.parent() {
            std::fs::create_dir_all(folder).at(&self.file)?;
        }
        let shown = self.file.clone();
        blocking(move || swap_metadata_file(path, key, old, file).at(shown)).await
    }
}

/// A table's catalog, namespace and name.
type TableKey = [String; 3];

fn table_names(path: PathBuf, catalog: &str) -> rusqlite::Result<Vec<String>> {
    let connection = open(path, Access::Read)?;
    if !connection.table_exists(None, "iceberg_tables")? {
        return Ok(Vec::new());
    }
    let query =
        "SELECT table_namespace || '.' || table_name FROM iceberg_tables WHERE catalog_name = ?1";
    let mut statement = connection.prepare(query)?;
    statement.query_map([catalog], |row| row.get(0))?.collect()
}

fn metadata_file(path: PathBuf, access: Access, key: TableKey) -> rusqlite::Result<Option<String>> {
    let connection = open(path, access)?;
    if !connection.table_exists(None, "iceberg_tables")? {
        return Ok(None);
    }
    let query = format!("SELECT metadata_location FROM iceberg_tables WHERE {THE_TABLE}");
    connection
        .query_row(&query, key, |row| row.get(0))
        .optional()
}

/// Tells whether the table still had the `old` file, or was still missing. If not, another writer
/// came first, and it is left as it is.
fn swap_metadata_file(
    path: PathBuf,
    [catalog, namespace, name]: TableKey,
    old: Option<String>,
    new: Option<String>,
) -> rusqlite::Result<bool> {
    let mut connection = open(path, Access::Write)?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    transaction.execute_batch(DEFINITIONS)?;
    let statement = match old {
        Some(_) => format!(
            "UPDATE iceberg_tables SET metadata_location = ?4, previous_metadata_location = ?5
             WHERE {THE_TABLE} AND metadata_location = ?5"
        ),
        None => "INSERT OR IGNORE INTO iceberg_tables
            (catalog_name, table_namespace, table_name, metadata_location, previous_metadata_location)
            VALUES (?1, ?2, ?3, ?4, ?5)"
            .into(),
    };
    let changed = transaction.execute(&statement, (&catalog, &namespace, &name, &new, &old))?;
    let exists =
        "INSERT OR IGNORE INTO iceberg_namespace_properties VALUES (?1, ?2, 'exists', 'true')";
    transaction.execute(exists, (&catalog, &namespace))?;
    transaction.commit()?;
    Ok(changed == 1)
}
