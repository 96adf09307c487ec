use std::path::Path;
use std::sync::Arc;

use airlock_connectors::delta::{At, Commit, Table};
use airlock_connectors::{Location, Storage};
use airlock_contract::Tz;
use airlock_dataflow::{BatchSource, Failure, Rows, Workspace};
use airlock_pipeline::{Access, Catalog, Secrets};
use airlock_project::{Project, Tables};
use airlock_sql::Query;

/// Tables by name, outside any run.
pub struct Warehouse {
    tables: Arc<Tables>,
    workspace: Workspace,
}

impl Warehouse {
    /// The tables in the folder, or under the URL, `place`.
    pub fn at(place: &str, memory: Option<u64>) -> Result<Self, Failure> {
        let here = Path::new(".");
        let storage = Storage::new(here, None, Vec::new());
        let tables = Tables::new(storage, Catalog::at(place), &Secrets::new(here, None), None);
        let memory = memory.unwrap_or_else(Workspace::default_memory);
        let workspace = Workspace::new(memory, &std::env::temp_dir(), Tz::UTC)?;
        Ok(Self { tables, workspace })
    }

    /// The tables of a pipeline's `catalog`.
    pub(crate) fn of(project: &Project) -> Result<Self, Failure> {
        let workspace = Workspace::new(
            project.memory,
            &std::env::temp_dir(),
            project.pipeline.timezone,
        )?;
        Ok(Self {
            tables: Arc::clone(&project.tables),
            workspace: workspace.with_threads(project.threads),
        })
    }

    /// Runs a query on the tables.
    pub async fn query(&self, text: &str) -> Result<Rows, Failure> {
        let query = Query::parse(text)?;
        let mut tables = Vec::new();
        for name in query.tables()? {
            let source = self.newest(&name.to_vec().join(".")).await?;
            tables.push((name, source));
        }
        let planned = query.plan(&tables, &self.workspace).await?;
        planned.execute(&self.workspace).await
    }

    /// The rows of the table of either format that has this name.
    async fn newest(&self, name: &str) -> Result<Arc<dyn BatchSource>, Failure> {
        if let Some(catalog) = self.tables.iceberg_with(name).await?
            && let Some(snapshot) = catalog.open(name, At::Latest).await?
        {
            return Ok(snapshot.feed);
        }
        let location = self.tables.locate(name, Access::Read)?;
        let table = Table::open(&location, At::Latest).await?;
        table.scan(&self.workspace).await
    }

    /// The snapshots of the Iceberg table with this name, the newest first, unless a Delta table has the name.
    pub async fn iceberg_history(&self, name: &str) -> Result<Option<Vec<Commit>>, Failure> {
        let Some(catalog) = self.tables.iceberg_with(name).await? else {
            return Ok(None);
        };
        catalog.history(name).await
    }

    /// Where the table with this name, or at this path or URL, is.
    pub fn locate(&self, table: &str, access: Access) -> Result<Location, Failure> {
        if table.contains('/') {
            self.tables.storage.locate(table, access)
        } else {
            self.tables.locate(table, access)
        }
    }

    /// What its queries and upkeep draw on.
    pub fn workspace(&self) -> &Workspace {
        &self.workspace
    }
}
