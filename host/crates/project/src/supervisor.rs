//! What confined work cannot do for itself.

use std::sync::Arc;

use airlock_dataflow::Result;
use airlock_distribution::{Bundle, Trust};
use airlock_hocon::Faults;
use airlock_pipeline::{ModuleName, Policy, SecretFiles};
use airlock_report::Report;
use airlock_sandbox::Runtime;
use serde_json::Value as Json;

/// The process outside the kernel's wall, as the work inside sees it. It has the operator's files,
/// and keeps the ceilings. Each call blocks until it has answered.
pub trait Supervisor: SecretFiles {
    /// The policy as it is now.
    fn policy(&self) -> Result<Policy, Faults>;
    /// Its keys and revocations.
    fn trust(&self) -> Result<Trust>;
    /// A module's file, or what the lock file pins in a registry. It may take long.
    fn fetch(&self, module: &ModuleName) -> Result<Bundle>;
    /// Writes the lock file, if a pin is new.
    fn save_lock(&self) -> Result<()>;
    /// Appends to the policy's audit trail.
    fn audit(&self, entry: Json) -> Result<()>;
    /// Fails once the run has written more than the policy allows.
    fn check_disk(&self) -> Result<()>;
    /// Leaves the report so far, in case the work is ended.
    fn progress(&self, report: &Report);
    /// Tells how far the commit of `sink` has come.
    fn commit(&self, sink: &str, state: CommitState);
    /// Starts the ceilings of an executor's task. They hold until the result is dropped.
    fn start_task(self: Arc<Self>) -> Box<dyn Send + Sync>;
}

/// How far a commit has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum CommitState {
    /// It may take effect at any moment.
    Begun,
    /// It has.
    Done,
    /// It has ended with an error.
    Failed,
}

/// What the process offers to all its projects.
#[derive(Clone)]
pub struct Facilities {
    /// Where components are compiled.
    pub runtime: Runtime,
    /// If the process is confined.
    pub supervisor: Option<Arc<dyn Supervisor>>,
}
