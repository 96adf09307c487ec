//! Plans and runs Airlock pipelines.
//!
//! An [`Engine`] takes a [`Job`], a pipeline file with what the command line adds, one way through
//! these steps: the typed pipeline, a plan in which every component has told its schema and every
//! contract is checked, a run in stages that each end in a commit, and a [`Report`]. What stops it
//! before any row moves is a [`Refusal`].
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use airlock_engine::{Engine, Job};
//!
//! let report = Engine::new()?.run(&Job::new("pipeline.conf")).await?;
//! println!("{:?} in {} ms", report.status, report.total_duration_ms);
//! # Ok(())
//! # }
//! ```
//!
//! A job can also come [from text](Job::from_text), [take](Job::add_input) Arrow batches and
//! [give](Job::add_output) some back, as `examples/in_memory.rs` shows. Any executor can await the
//! engine, and [`block_on`] is for a program that has none. It logs with `tracing`.
//!
//! Every type that a signature here names is exported here, or is in one of the exported crates.

// Each module uses only those above it, which `tests/layers.rs` checks.
mod threads;

mod job;

mod ceilings;

mod journal;

mod quarantine;

mod account;

mod checks;

mod expectations;

mod samples;

mod plan;

mod incremental;

mod test_cases;

mod validation;

mod stage;

mod cluster;

mod run;

mod drawing;
mod dry_run;
mod explain;
mod warehouse;

mod control_tables;
mod testing;

mod engine;

pub use airlock_cluster::{Address, ExecutorSettings, SchedulerSettings, serve_scheduler};
pub use airlock_connectors::Location;
pub use airlock_connectors::delta::Commit;
pub use airlock_contract::{Enforcer, Violation};
pub use airlock_dataflow::{Cause, Failure, FailureKind, Parallelism, Rows, Workspace};
pub use airlock_hocon::{Fault, Faults as Refusal, Origin};
pub use airlock_pipeline::{Access, Overrides, Policy, SqlDialect};
pub use airlock_project::{ArrowTable, Facilities, MemoryOutput, Supervisor};
pub use airlock_report::{
    CheckReport, ComponentReport, ComponentStatus, DatasetName, FunctionReport, PastRun, Report,
    RunStatus,
};
pub use airlock_sandbox::Runtime;
pub use tokio_util::sync::CancellationToken;
pub use {arrow, chrono, futures, serde_json};

pub use self::drawing::{Drawing, GraphFormat};
pub use self::engine::Engine;
pub use self::explain::Explanation;
pub use self::job::Job;
pub use self::run::Refused;
pub use self::testing::TestOutcome;
pub use self::threads::block_on;
pub use self::warehouse::Warehouse;
