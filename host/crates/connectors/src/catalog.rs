use std::sync::Arc;

use airlock_dataflow::{BatchSource, Result, Rows, Workspace};
use airlock_pipeline::Access;
use arrow::datatypes::{Schema, SchemaRef};

use crate::delta::{At, Commit, Stamp};
use crate::load::TableTarget;
use crate::{Location, Staged};

/// One version of a table.
#[derive(Clone)]
pub struct Snapshot {
    /// Its rows.
    pub feed: Arc<dyn BatchSource>,
    /// What tells it from all other versions.
    pub version: String,
}

/// Tables that a catalog knows by name, as Iceberg's are.
#[async_trait::async_trait]
pub trait TableCatalog: Send + Sync {
    /// The names of its tables. By default, it does not tell.
    async fn list(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// Where a new table of this name goes by default.
    fn place(&self, name: &str, access: Access) -> Result<Location>;

    /// A version of the table with this name, or whose metadata file this is, if there is such a
    /// table.
    async fn open(&self, name: &str, at: At) -> Result<Option<Snapshot>>;

    /// Its versions, the newest first.
    async fn history(&self, name: &str) -> Result<Option<Vec<Commit>>>;

    /// Checks that rows of `input` can be written. Gives the schema that readers will then find.
    async fn check(&self, name: &str, target: &TableTarget, input: &Schema) -> Result<SchemaRef>;

    /// Takes all of `rows`, where nobody sees them yet.
    async fn stage(
        &self,
        name: &str,
        target: &TableTarget,
        rows: Rows,
        stamp: Stamp,
        workspace: &Workspace,
    ) -> Result<Box<dyn Staged>>;
}
