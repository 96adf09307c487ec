//! Plans and runs Airlock pipelines.
//!
//! An [`Engine`] takes a [`Job`], a pipeline file with what the command line adds, one way through these steps: the
//! typed pipeline, a plan in which every component has told its schema and every contract is checked, a run in stages
//! that each end in a commit, and a [`Report`]. What stops it before any row moves is a [`Refusal`].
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
//! It needs Tokio's multi-threaded runtime, and logs with `tracing`.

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
pub use airlock_dataflow::{Cause, Failure, FailureKind, Rows};
pub use airlock_hocon::Faults as Refusal;
pub use airlock_pipeline::SqlDialect;
pub use airlock_project::{Facilities, Supervisor};
pub use airlock_report::{
    CheckReport, ComponentReport, ComponentStatus, FunctionReport, PastRun, Report, RunStatus,
};
pub use tokio_util::sync::CancellationToken;

pub use self::drawing::{Drawing, GraphFormat};
pub use self::engine::Engine;
pub use self::explain::Explanation;
pub use self::job::Job;
pub use self::run::Refused;
pub use self::testing::TestOutcome;
pub use self::threads::block_on;
pub use self::warehouse::Warehouse;
