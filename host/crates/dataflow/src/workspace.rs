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

use crate::pool::Share;
use crate::{Result, Rows, cores};

/// `name` as a quoted SQL identifier.
pub fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// What a run's queries share. Clones share it too.
#[derive(Clone, Debug)]
pub struct Workspace {
    runtime: Arc<RuntimeEnv>,
    memory: usize,
    spill: PathBuf,
    zone: Tz,
    now: DateTime<Utc>,
    spilling_joins: bool,
}

impl Workspace {
    /// A workspace of `memory` bytes that spills into the folder `spill`. `zone` is for timestamps that name none.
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
        // Tables hold microseconds, so a finer `now()` could not be stored.
        Ok(Self {
            runtime: runtime.build_arc()?,
            memory,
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
        self.session_within(
            self.memory / 4 * 3,
            if self.spilling_joins { 1 } else { cores() },
        )
    }

    /// A session for work that can always spill, which need not hold much whatever the size of the pool.
    pub fn lean_session(&self) -> Result<SessionContext> {
        self.session_within((self.memory / 2).min(256 << 20), 1)
    }

    fn session_within(&self, bytes: usize, partitions: usize) -> Result<SessionContext> {
        let mut config = SessionConfig::new().with_target_partitions(partitions);
        let options = config.options_mut();
        options.sql_parser.enable_ident_normalization = false;
        options.sql_parser.map_string_types_to_utf8view = false;
        options.execution.parquet.schema_force_view_types = false;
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
            .with_memory_pool(Arc::new(Share::new(self.pool(), bytes)))
            .with_object_store_registry(Arc::new(Stores::default()));
        let mut state = SessionStateBuilder::new()
            .with_config(config)
            .with_runtime_env(runtime.build_arc()?)
            .with_default_features();
        *state.scalar_functions() = Some(crate::scalar_functions());
        Ok(SessionContext::new_with_state(state.build()))
    }

    /// The state of `session`, at the run's time.
    pub fn state(&self, session: &SessionContext) -> SessionState {
        let mut state = session.state();
        state.execution_props_mut().query_execution_start_time = Some(self.now);
        state
    }

    /// Runs `plan`.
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
