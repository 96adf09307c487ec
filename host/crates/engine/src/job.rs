use std::path::PathBuf;
use std::sync::Arc;

use airlock_pipeline::Overrides;
use chrono::NaiveDate;
use tokio_util::sync::CancellationToken;

use crate::Report;

/// A pipeline file, and how to run it.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Job {
    /// The file.
    pub file: PathBuf,
    /// `--env` and `--set`.
    pub overrides: Overrides,
    /// The run's date; by default, today in the pipeline's zone.
    pub date: Option<NaiveDate>,
    /// The components to run, with what they depend on; by default, all.
    pub select: Vec<String>,
    /// The layers to run, with the inputs that they need; by default, all.
    pub layers: Vec<String>,
    /// Whether to leave out the sinks that the last run committed.
    pub resume: bool,
    /// Whether branches go on after another has failed.
    pub keep_going: bool,
    /// Whether incremental loads start over.
    pub full_refresh: bool,
    /// Whether tags of `oci://` modules are looked up again, and the lock file follows them.
    pub update_lock: bool,
    /// Bytes for queries and Wasm instances; by default, half of the machine's.
    pub memory: Option<u64>,
    /// The operator's policy file.
    pub policy: Option<PathBuf>,
    /// The scheduler of the cluster to run on.
    pub cluster: Option<crate::Address>,
    /// Stops the run when cancelled. A commit that has begun is finished.
    pub stop: CancellationToken,
    /// Is shown the report so far, ten times a second.
    #[expect(
        clippy::type_complexity,
        reason = "a name for it would be longer to read"
    )]
    pub watcher: Option<Arc<dyn Fn(&Report) + Send + Sync>>,
}

impl Job {
    /// A plain run of `file`.
    pub fn new(file: impl Into<PathBuf>) -> Self {
        Self {
            file: file.into(),
            ..Self::default()
        }
    }
}
