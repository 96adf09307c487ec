use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use airlock_contract::Tz;
use chrono::{DateTime, SubsecRound, Utc};
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::error::DataFusionError;
use datafusion::execution::disk_manager::DiskManagerMode;
use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryPool};
use datafusion::execution::object_store::ObjectStoreRegistry;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{DiskManager, SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::{SessionConfig, SessionContext};
use object_store::ObjectStore;
use parking_lot::Mutex;
use url::Url;

use crate::growth::RunMemory;
use crate::pool::Share;
use crate::{Parallelism, Result, Rows};

/// Bytes that one partition of a query or a sort needs to be worth its while.
const PARTITION_BYTES: usize = 48 << 20;

/// `name` as a quoted SQL identifier.
pub fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// What a run's queries share. Clones share it too.
#[derive(Clone, Debug)]
pub struct Workspace {
    runtime: Arc<RuntimeEnv>,
    /// What all sorts outside queries share, so that together they leave room for the rest.
    sort_pool: Arc<dyn MemoryPool>,
    memory: usize,
    threads: usize,
    spill: PathBuf,
    zone: Tz,
    now: DateTime<Utc>,
    spilling_joins: bool,
}

impl Workspace {
    /// A workspace of `memory` bytes that spills into the folder `spill`. `zone` is for timestamps
    /// that name none.
    pub fn new(memory: u64, spill: &Path, zone: Tz) -> Result<Self> {
        let memory = usize::try_from(memory).unwrap_or(usize::MAX);
        let mode = if spill == std::env::temp_dir() {
            DiskManagerMode::OsTmpDirectory
        } else {
            DiskManagerMode::Directories(vec![spill.into()])
        };
        let disk = DiskManager::builder()
            .with_mode(mode)
            .with_max_temp_directory_size(u64::MAX);
        let runtime = RuntimeEnvBuilder::new()
            .with_memory_pool(Arc::new(GreedyMemoryPool::new(memory)))
            .with_disk_manager_builder(disk);
        let runtime = runtime.build_arc()?;
        // Tables hold microseconds, so a finer `now()` could not be stored.
        Ok(Self {
            sort_pool: Arc::new(Share::new(&runtime.memory_pool, memory / 2)),
            runtime,
            memory,
            threads: Parallelism::default().threads(),
            spill: spill.into(),
            zone,
            now: Utc::now().trunc_subsecs(6),
            spilling_joins: false,
        })
    }

    /// Half of the memory that this process may use.
    pub fn default_memory() -> u64 {
        let number = |path: &str| {
            std::fs::read_to_string(path)
                .ok()?
                .split_whitespace()
                .find_map(|word| word.parse::<u64>().ok())
        };
        let limits = [
            "/sys/fs/cgroup/memory.max",
            "/sys/fs/cgroup/memory/memory.limit_in_bytes",
        ]
        .map(number);
        limits
            .into_iter()
            .chain([number("/proc/meminfo").map(|kib| kib << 10)])
            .flatten()
            .min()
            .map_or(4 << 30, |bytes| bytes / 2)
    }

    /// The same workspace, whose joins sort and spill instead of hashing in memory.
    pub fn with_spilling_joins(&self) -> Self {
        Self {
            spilling_joins: true,
            ..self.clone()
        }
    }

    /// The same workspace, in which `now()` is `now`.
    pub fn at(self, now: DateTime<Utc>) -> Self {
        Self { now, ..self }
    }

    /// The same workspace, whose work goes on `threads` at once. By default, one a core.
    pub fn with_threads(self, threads: usize) -> Self {
        Self { threads, ..self }
    }

    /// How much of the run's work may go on at once.
    pub fn parallelism(&self) -> Parallelism {
        Parallelism::new(self.threads, self.memory)
    }

    /// The run's whole pool.
    pub fn pool(&self) -> &Arc<dyn MemoryPool> {
        &self.runtime.memory_pool
    }

    /// The size of the pool.
    pub fn memory(&self) -> usize {
        self.memory
    }

    /// Where temporary files go.
    pub fn spill_folder(&self) -> &Path {
        &self.spill
    }

    /// The zone of timestamps that name none.
    pub fn zone(&self) -> Tz {
        self.zone
    }

    /// What `now()` is throughout the run.
    pub fn now(&self) -> DateTime<Utc> {
        self.now
    }

    /// A session for users' queries. It reaches no file or store until one is registered.
    pub fn session(&self) -> Result<SessionContext> {
        let bytes = self.memory / 4 * 3;
        let partitions = if self.spilling_joins {
            1
        } else {
            self.partitions()
        };
        self.session_within(Arc::new(Share::new(self.pool(), bytes)), bytes, partitions)
    }

    /// A session for work that can always spill, which need not hold much whatever the size of the
    /// pool.
    pub fn lean_session(&self) -> Result<SessionContext> {
        let bytes = (self.memory / 2).min(256 << 20);
        self.session_within(Arc::new(Share::new(self.pool(), bytes)), bytes, 1)
    }

    /// A session for [`crate::sorted`].
    pub(crate) fn sort_session(&self) -> Result<SessionContext> {
        let bytes = self.memory / 2;
        let partitions = self.threads.min(bytes / PARTITION_BYTES).max(1);
        let sorting = Self {
            spilling_joins: false,
            ..self.clone()
        };
        sorting.session_within(Arc::clone(&self.sort_pool), bytes, partitions)
    }

    fn partitions(&self) -> usize {
        self.parallelism().holding(PARTITION_BYTES).threads()
    }

    /// A session whose `pool` has `bytes`.
    fn session_within(
        &self,
        pool: Arc<dyn MemoryPool>,
        bytes: usize,
        partitions: usize,
    ) -> Result<SessionContext> {
        let mut config = SessionConfig::new()
            .with_target_partitions(partitions)
            .with_extension(Arc::new(self.parallelism()));
        let options = config.options_mut();
        options.extensions.insert(RunMemory(self.memory));
        options.sql_parser.enable_ident_normalization = false;
        options.sql_parser.map_string_types_to_utf8view = false;
        options.execution.parquet.schema_force_view_types = false;
        // Turning a subquery into a join makes a column nullable, which a union above does not
        // learn.
        options.execution.skip_physical_aggregate_schema_check = true;
        options.execution.time_zone = Some(self.zone.name().into());
        options.execution.sort_spill_reservation_bytes = (bytes / 16 / partitions).min(10 << 20);
        if self.spilling_joins {
            // DataFusion considers a sort-merge join only where it would repartition.
            options.optimizer.prefer_hash_join = false;
            options.execution.target_partitions = 2;
            options.optimizer.enable_round_robin_repartition = false;
            config = config.with_batch_size(1_024);
        }
        let runtime = RuntimeEnvBuilder::from_runtime_env(&self.runtime)
            .with_memory_pool(pool)
            .with_object_store_registry(Arc::new(Stores::default()));
        let mut state = SessionStateBuilder::new()
            .with_config(config)
            .with_runtime_env(runtime.build_arc()?)
            .with_default_features()
            .with_physical_optimizer_rules(crate::rules::physical_rules());
        *state.scalar_functions() = Some(crate::scalar_functions());
        Ok(SessionContext::new_with_state(state.build()))
    }

    /// The state of `session`, at the run's time.
    pub fn state(&self, session: &SessionContext) -> SessionState {
        let mut state = session.state();
        state.execution_props_mut().query_execution_start_time = Some(self.now);
        state
    }

    /// The state in which views are planned. It leaves their plans unoptimized, so that
    /// [`crate::optimize`] does that once, for the whole.
    pub fn view_state(&self) -> Result<SessionState> {
        let state = SessionStateBuilder::new_from_existing(self.session()?.state());
        let mut state = state.with_physical_optimizer_rules(Vec::new()).build();
        state.execution_props_mut().query_execution_start_time = Some(self.now);
        Ok(state)
    }

    /// Runs `plan`, whose rows have no order unless it sorts them.
    pub async fn execute(state: &SessionState, plan: &LogicalPlan) -> Result<Rows> {
        Ok(execute_stream(state.create_physical_plan(plan).await?, state.task_ctx())?.into())
    }

    /// Runs one of the host's own queries on `tables`, in `session`.
    pub async fn query(
        &self,
        session: SessionContext,
        tables: &[(&str, Arc<dyn TableProvider>)],
        sql: &str,
    ) -> Result<Rows> {
        for (name, table) in tables {
            session.register_table(TableReference::bare(*name), Arc::clone(table))?;
        }
        let state = self.state(&session);
        Self::execute(&state, &state.create_logical_plan(sql).await?).await
    }
}

/// Unlike DataFusion's own registry, it does not start with the whole file system.
#[derive(Debug, Default)]
struct Stores(Mutex<HashMap<String, Arc<dyn ObjectStore>>>);

fn key(url: &Url) -> String {
    format!(
        "{}://{}",
        url.scheme(),
        &url[url::Position::BeforeHost..url::Position::AfterPort]
    )
}

impl ObjectStoreRegistry for Stores {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.0.lock().insert(key(url), store)
    }

    fn get_store(&self, url: &Url) -> datafusion::error::Result<Arc<dyn ObjectStore>> {
        let found = self.0.lock().get(&key(url)).cloned();
        found.ok_or_else(|| {
            DataFusionError::Execution(format!(
                "{url} is outside the table's own store, and is not read"
            ))
        })
    }
}
