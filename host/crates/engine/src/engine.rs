use std::path::{Path, PathBuf};
use std::sync::Arc;

use airlock_connectors::Location;
use airlock_connectors::delta::{At, Commit, Table};
use airlock_contract::Tz;
use airlock_dataflow::{Failure, Rows, Workspace};
use airlock_hocon::Fault;
use airlock_pipeline::{Access, Catalog, Policy, Secrets};
use airlock_sandbox::Runtime;
use futures::future::OptionFuture;

use crate::ExecutorSettings;
use crate::cluster::Executor;
use crate::plan::{Plan, Project, Purpose, Tables};
use crate::{Drawing, Job, Refusal, Report, TestOutcome, run, trial};

/// Runs pipelines. One can serve many, side by side; clones share their compiled components.
#[derive(Clone)]
pub struct Engine {
    pub(crate) runtime: Runtime,
}

impl Engine {
    /// An engine that caches compiled components in `AIRLOCK_CACHE_DIR`, or else in the user's cache folder.
    pub fn new() -> Result<Self, Failure> {
        Ok(Self {
            runtime: Runtime::new(airlock_sandbox::cache_folder().as_deref())
                .map_err(Failure::new)?,
        })
    }

    /// Runs the job. A run that started and failed is a report too.
    pub async fn run(&self, job: &Job) -> Result<Report, Refusal> {
        run::run(self, job).await
    }

    /// Loads every component and checks every contract, and writes nothing. Gives how many components would run.
    pub async fn validate(&self, job: &Job) -> Result<usize, Refusal> {
        let project = Project::read(self, job)?;
        let chosen = project.chosen(job);
        Ok(Plan::make(&project, &chosen, Purpose::Validate, job, None)
            .await?
            .nodes
            .iter()
            .flatten()
            .count())
    }

    /// The output of `component`, or what a sink would write. It runs only what that needs, and commits nothing.
    pub async fn preview(&self, job: &Job, component: &str) -> Result<Rows, Refusal> {
        trial::preview(self, job, component).await
    }

    /// Runs the pipeline's `tests`.
    pub async fn test(&self, job: &Job) -> Result<Vec<TestOutcome>, Refusal> {
        trial::test(self, job).await
    }

    /// The pipeline's graph, for which no data and no component is opened.
    pub fn draw(&self, job: &Job) -> Result<Drawing, Refusal> {
        let project = Project::read(self, job)?;
        let drawing = Drawing::of(&project);
        project.refusal().into_result(Some(drawing))
    }

    /// Serves as an executor, under `policy`, until the process is told to stop. Each step in this process then keeps to
    /// one core, as each core has a task.
    pub async fn serve_executor(
        &self,
        settings: ExecutorSettings,
        policy: Option<PathBuf>,
    ) -> Result<(), Failure> {
        policy
            .as_deref()
            .map(Policy::read)
            .transpose()
            .map_err(Failure::new)?;
        airlock_dataflow::use_one_core();
        let mut threads = tokio::runtime::Builder::new_multi_thread();
        // Planning recurses as deep as a query nests. The threads last as long as the process.
        let threads = Box::leak(Box::new(
            threads
                .worker_threads(settings.cores)
                .thread_stack_size(64 << 20)
                .enable_all()
                .build()?,
        ));
        let worker = Executor::new(self.clone(), policy, &settings, threads.handle().clone());
        airlock_cluster::serve_executor(settings, Arc::new(worker)).await
    }

    /// The tables of the job's `catalog`.
    pub fn warehouse_of(&self, job: &Job) -> Result<Warehouse, Refusal> {
        let project = Project::read(self, job)?;
        let workspace = Workspace::new(
            project.memory,
            &std::env::temp_dir(),
            project.pipeline.timezone,
        )
        .map_err(Fault::new)?;
        project.refusal().into_result(Some(Warehouse {
            tables: Arc::clone(&project.tables),
            workspace,
        }))
    }
}

/// Tables by name, outside any run.
pub struct Warehouse {
    tables: Arc<Tables>,
    workspace: Workspace,
}

impl Warehouse {
    /// The tables in the folder, or under the URL, `place`.
    pub fn at(place: &str, memory: Option<u64>) -> Result<Self, Failure> {
        let storage = airlock_connectors::Storage::new(Path::new("."), None, Vec::new());
        let workspace = Workspace::new(
            memory.unwrap_or_else(Workspace::default_memory),
            &std::env::temp_dir(),
            Tz::UTC,
        )?;
        Ok(Self {
            tables: Tables::new(
                storage,
                Catalog::at(place),
                &Secrets::new(Path::new("."), None),
                None,
            ),
            workspace,
        })
    }

    /// Runs a query on the tables.
    pub async fn query(&self, text: &str) -> Result<Rows, Failure> {
        let query = airlock_sql::Query::parse(text)?;
        let mut tables = Vec::new();
        for name in query.tables()? {
            let text = name.to_vec().join(".");
            let iceberg = OptionFuture::from(
                self.tables
                    .iceberg_with(&text)
                    .await?
                    .map(|catalog| catalog.open(&text, At::Latest)),
            );
            let feed = match iceberg.await.transpose()?.flatten() {
                Some(snapshot) => snapshot.feed,
                None => {
                    Table::open(&self.tables.locate(&text, Access::Read)?, At::Latest)
                        .await?
                        .scan(&self.workspace)
                        .await?
                }
            };
            tables.push((name, feed));
        }
        query.plan(&tables, &self.workspace).await?.execute().await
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
