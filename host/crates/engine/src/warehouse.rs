use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use airlock_connectors::delta::{At, Changes, Commit, Table, table_names};
use airlock_connectors::{Location, Storage};
use airlock_contract::{DESCRIPTION_KEY, Tz, type_name};
use airlock_dataflow::{BatchSource, Failure, Rows, Workspace};
use airlock_pipeline::{Access, Catalog, Policy, Secrets, SqlDialect};
use airlock_project::{Project, RunSettings, Tables};
use airlock_sql::{Environment, History, Past, Planned, Query, Statement};
use airlock_step::moment_of;
use airlock_wasm::Functions;
use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{FieldRef, Fields};

use crate::ceilings::Deadline;
use crate::threads::{offload, offload_rows};

/// Tables by name, outside any run.
#[derive(Clone)]
pub struct Warehouse {
    tables: Arc<Tables>,
    workspace: Workspace,
    dialect: SqlDialect,
    /// The pipeline whose functions its queries can call.
    project: Option<Arc<Project>>,
    deadline: Deadline,
}

impl Warehouse {
    /// The tables in the folder, or under the URL, `place`.
    pub fn at(place: &str, memory: Option<u64>) -> Result<Self, Failure> {
        Self::within(
            place,
            memory.unwrap_or_else(Workspace::default_memory),
            None,
        )
    }

    pub(crate) fn within(
        place: &str,
        memory: u64,
        policy: Option<Arc<Policy>>,
    ) -> Result<Self, Failure> {
        let here = Path::new(".");
        let deadline = Deadline::of(policy.as_deref());
        let storage = Storage::new(here, policy.clone(), Vec::new());
        let secrets = Secrets::new(here, policy.clone());
        let tables = Tables::new(storage, Catalog::at(place), &secrets, policy);
        let workspace = Workspace::new(memory, &std::env::temp_dir(), Tz::UTC)?;
        Ok(Self {
            tables,
            workspace,
            dialect: SqlDialect::default(),
            project: None,
            deadline,
        })
    }

    /// The tables of a pipeline's `catalog`, with its zone, dialect and functions.
    pub(crate) fn of(project: &Arc<Project>) -> Result<Self, Failure> {
        let workspace = Workspace::new(
            project.memory,
            &std::env::temp_dir(),
            project.pipeline.timezone,
        )?;
        Ok(Self {
            tables: Arc::clone(&project.tables),
            workspace: workspace.with_threads(project.threads),
            dialect: project.pipeline.sql_dialect,
            project: Some(Arc::clone(project)),
            deadline: Deadline::of(project.policy.as_deref()),
        })
    }

    /// The same, whose queries are in `dialect`.
    pub fn in_dialect(self, dialect: SqlDialect) -> Self {
        Self { dialect, ..self }
    }

    /// Runs a query on the tables, or answers `SHOW TABLES`, `DESCRIBE` or `EXPLAIN`.
    pub async fn query(&self, text: &str) -> Result<Rows, Failure> {
        let warehouse = self.clone();
        let text = text.to_owned();
        offload(async move || warehouse.answer(&text).await.map(offload_rows)).await?
    }

    async fn answer(&self, text: &str) -> Result<Rows, Failure> {
        match Statement::parse(text, &self.environment().await?)? {
            Statement::Query(query) => {
                let rows = self.plan(&query).await?.execute(&self.workspace).await?;
                Ok(self.deadline.bound_rows(rows))
            }
            Statement::Explain(query) => {
                let operators = self.plan(&query).await?.operators(&self.workspace).await?;
                texts([("plan", operators.lines().map(str::to_owned).collect())])
            }
            Statement::Describe(query) => {
                describe(self.plan(&query).await?.optimized.schema().fields())
            }
            Statement::ShowTables(schema) => self.show_tables(schema.as_deref()).await,
        }
    }

    async fn environment(&self) -> Result<Environment, Failure> {
        let mut environment = Environment::default().in_dialect(self.dialect);
        if let Some(project) = &self.project {
            let run = RunSettings {
                project: Arc::clone(project),
                workspace: self.workspace.clone(),
                date: project.today(),
                dated: false,
                reads_secrets: true,
            };
            environment.functions = Functions::load(&run).await.callable().for_sql();
            project
                .refusal()
                .into_result(Some(()))
                .map_err(Failure::new)?;
        }
        Ok(environment)
    }

    async fn plan(&self, query: &Query) -> Result<Planned, Failure> {
        let zone = self.workspace.zone();
        let mut tables = Vec::new();
        for name in query.tables()? {
            let source = match query.history(&name) {
                None => self.rows_at(&name.to_vec().join("."), At::Latest).await?,
                Some(History {
                    table,
                    past: Past::At(point),
                    ..
                }) => self.rows_at(table, moment_of(point, zone)?).await?,
                Some(History {
                    table,
                    past: Past::Changes { from, to },
                    ..
                }) => {
                    let to = to.as_ref().map(|to| moment_of(to, zone)).transpose()?;
                    self.changes(table, moment_of(from, zone)?, to).await?
                }
            };
            tables.push((name, source));
        }
        query.plan(&tables, &self.workspace).await
    }

    /// The rows of the table of either format that has this name.
    async fn rows_at(&self, name: &str, at: At) -> Result<Arc<dyn BatchSource>, Failure> {
        if let Some(catalog) = self.tables.iceberg_with(name).await?
            && let Some(snapshot) = catalog.open(name, at).await?
        {
            return Ok(snapshot.feed);
        }
        let location = self.tables.locate(name, Access::Read)?;
        let table = Table::open(&location, at).await?;
        table.scan(&self.workspace).await
    }

    async fn changes(
        &self,
        name: &str,
        from: At,
        to: Option<At>,
    ) -> Result<Arc<dyn BatchSource>, Failure> {
        let range = match (from, to) {
            (At::Version(from), None) => Changes::Versions(from, None),
            (At::Version(from), Some(At::Version(to))) => Changes::Versions(from, Some(to)),
            (At::Time(from), None) => Changes::Times(from, None),
            (At::Time(from), Some(At::Time(to))) => Changes::Times(from, Some(to)),
            _ => {
                return Err(Failure::new(
                    "`table_changes` takes two versions or two times",
                ));
            }
        };
        if self.tables.iceberg_with(name).await?.is_some() {
            return Err(Failure::new(format!(
                "{name} is an Iceberg table, which has no change feed"
            )));
        }
        let table = Table::open(&self.tables.locate(name, Access::Read)?, At::Latest).await?;
        table.changes(range, &self.workspace).await
    }

    async fn show_tables(&self, schema: Option<&str>) -> Result<Rows, Failure> {
        let warehouse = self
            .tables
            .storage
            .locate(&self.tables.catalog.warehouse, Access::Read)?;
        let mut formats = BTreeMap::new();
        if let Ok(iceberg) = self.tables.iceberg() {
            formats.extend(
                iceberg
                    .list()
                    .await?
                    .into_iter()
                    .map(|name| (name, "iceberg".to_owned())),
            );
        }
        // Where both have a name, it means the Delta table.
        formats.extend(
            table_names(&warehouse)
                .await?
                .into_iter()
                .map(|name| (name, "delta".to_owned())),
        );
        if let Some(schema) = schema {
            let routed = self
                .tables
                .catalog
                .routes
                .get(schema)
                .map_or(schema, String::as_str);
            formats.retain(|name, _| name.starts_with(&format!("{routed}.")));
        }
        let (names, formats) = formats.into_iter().unzip();
        texts([("table", names), ("format", formats)])
    }

    /// The snapshots of the Iceberg table with this name, the newest first, unless a Delta table
    /// has the name.
    pub async fn iceberg_history(&self, name: &str) -> Result<Option<Vec<Commit>>, Failure> {
        let tables = Arc::clone(&self.tables);
        let name = name.to_owned();
        let work = async move || match tables.iceberg_with(&name).await? {
            Some(catalog) => catalog.history(&name).await,
            None => Ok(None),
        };
        offload(work).await?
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

/// Rows with these columns of text.
fn texts<const N: usize>(columns: [(&str, Vec<String>); N]) -> Result<Rows, Failure> {
    let columns =
        columns.map(|(name, cells)| (name, Arc::new(StringArray::from(cells)) as ArrayRef));
    let batch = RecordBatch::try_from_iter(columns)?;
    Ok(Rows::of(&batch.schema(), vec![batch]))
}

fn describe(fields: &Fields) -> Result<Rows, Failure> {
    let each = |cell: fn(&FieldRef) -> String| fields.iter().map(cell).collect();
    texts([
        ("column", each(|field| field.name().clone())),
        ("type", each(|field| type_name(field.data_type()))),
        ("nullable", each(|field| field.is_nullable().to_string())),
        (
            "description",
            each(|field| {
                field
                    .metadata()
                    .get(DESCRIPTION_KEY)
                    .cloned()
                    .unwrap_or_default()
            }),
        ),
    ])
}
