//! The tables and files that components name, as far as the pipeline's text tells.

use std::sync::Arc;

use airlock_connectors::delta::{At, Table};
use airlock_dataflow::{BatchSource, Result, Workspace};
use airlock_pipeline::{Access, Component};

use crate::Tables;

/// Gives what a component's config says that it reads or writes.
pub type MentionedDatasets = fn(&Component, &Tables) -> Vec<Dataset>;

/// Where a dataset is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DatasetKind {
    /// A Delta or Iceberg table, by its name.
    NamedTable,
    /// A Delta table, by its place.
    LocatedTable,
    /// A file, or a folder of them.
    Files,
    /// A table in a database.
    Database,
}

/// Something outside the pipeline that a component reads or writes.
#[derive(Clone, Debug)]
pub struct Dataset {
    /// Where it is kept.
    pub kind: DatasetKind,
    /// As the user wrote it. It is empty for what a database query only may read.
    pub name: String,
    /// The same for all who mean it, however they write it.
    pub address: String,
    /// Whether it is read or written.
    pub access: Access,
}

impl Dataset {
    /// The table `name`, unless the policy keeps the pipeline from it.
    pub fn table(name: &str, access: Access, tables: &Tables) -> Option<Self> {
        Some(Self {
            kind: DatasetKind::NamedTable,
            name: name.into(),
            address: tables.locate(name, access).ok()?.url().into(),
            access,
        })
    }

    /// Whether it is a Delta or Iceberg table.
    pub fn is_table(&self) -> bool {
        matches!(
            self.kind,
            DatasetKind::NamedTable | DatasetKind::LocatedTable
        )
    }

    /// Whether it is read, and all of it comes from `written`.
    pub fn is_read_from(&self, written: &Self) -> bool {
        let rest = self.address.strip_prefix(&written.address);
        let is_within = rest.is_some_and(|rest| {
            rest.is_empty() || (written.kind == DatasetKind::Files && rest.starts_with('/'))
        });
        self.access == Access::Read && written.access == Access::Write && is_within
    }

    /// The rows that its table has now. None if there is no such table yet.
    pub async fn stored_rows(
        &self,
        tables: &Tables,
        workspace: &Workspace,
    ) -> Result<Option<Arc<dyn BatchSource>>> {
        let location = match self.kind {
            DatasetKind::NamedTable
                if let Some(catalog) = tables.iceberg_with(&self.name).await? =>
            {
                return Ok(catalog
                    .open(&self.name, At::Latest)
                    .await?
                    .map(|snapshot| snapshot.feed));
            }
            DatasetKind::NamedTable => tables.locate(&self.name, self.access)?,
            _ => tables.storage.locate(&self.name, self.access)?,
        };
        match Table::find(&location).await? {
            Some(table) => table.scan(workspace).await.map(Some),
            None => Ok(None),
        }
    }
}
