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

mod builtins;
mod checks;
mod cluster;
mod drawing;
mod engine;
mod hooks;
mod incremental;
mod job;
mod plan;

mod run;
mod step;
mod trial;
mod wasm;

pub use airlock_cluster::{Address, ExecutorSettings, SchedulerSettings, serve_scheduler};
pub use airlock_dataflow::{Failure, Rows};
pub use airlock_hocon::Faults as Refusal;
pub use tokio_util::sync::CancellationToken;

pub use self::drawing::{Drawing, GraphFormat};
pub use self::engine::{Engine, Warehouse};
pub use self::job::Job;
pub use self::trial::TestOutcome;
pub use airlock_report::{
    CheckReport, ComponentReport, ComponentStatus, PastRun, Report, RunStatus,
};
