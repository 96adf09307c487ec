//! All that a component sees of the run.

use std::sync::Arc;

use airlock_connectors::delta::Stamp;
use airlock_connectors::files::Carried;
use airlock_connectors::load::Vanished;
use airlock_dataflow::{BatchSource, Parallelism, PhysicalPlan, Pushdown, Result, Workspace};
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::execution::SessionState;
use futures::future::BoxFuture;

/// Where the rows go that a component does not pass on.
#[async_trait::async_trait]
pub trait Rejections: Send + Sync {
    /// Keeps `rows` for the quarantine table, each with its reason; or only counts them as dropped.
    async fn set_aside(
        &self,
        rows: RecordBatch,
        reasons: Vec<String>,
        quarantine: bool,
    ) -> Result<()>;
}

/// What a step is planned and run with, in one attempt of one stage.
#[derive(Clone)]
pub struct StepContext {
    /// The attempt's memory, threads and time.
    pub workspace: Workspace,
    /// The session that the stage's plan is made in.
    pub state: Arc<SessionState>,
    /// What an incremental source reads in this stage, if that is not all its rows.
    pub increment: Option<Arc<dyn BatchSource>>,
    /// Whether the plan is only looked at. What earlier sinks write may then not be there yet.
    pub is_outline: bool,
    /// Where the rows go that it sets aside.
    pub rejections: Arc<dyn Rejections>,
}

impl StepContext {
    /// How much of the step's work may go on at once.
    pub fn parallelism(&self) -> Parallelism {
        self.workspace.parallelism()
    }

    /// A plan that reads `source` on the run's threads.
    pub fn scan(&self, source: Arc<dyn BatchSource>, pushdown: &Pushdown) -> Result<PhysicalPlan> {
        airlock_dataflow::scan(source, pushdown, self.parallelism())
    }
}

/// What a sink writes with, in one attempt of one stage.
pub struct SinkContext {
    /// What any component has.
    pub step: StepContext,
    /// Of the rows that it writes.
    pub schema: SchemaRef,
    /// The columns of those that it is to take from a source's files. If there are any, its rows
    /// need not have them, and have their addresses.
    pub carried: Option<Carried>,
    /// What its commit records.
    pub stamp: Stamp,
    /// What becomes of the target's rows whose keys do not come.
    pub vanished: Vanished,
    /// Whether an append replaces the table instead.
    pub starts_over: bool,
    /// Waits until every contract and check of the stage has seen all its rows. The sink must have
    /// read its own to their end.
    pub settle: Box<dyn Fn() -> BoxFuture<'static, Result<()>> + Send + Sync>,
}

impl SinkContext {
    /// The attempt's memory, threads and time.
    pub fn workspace(&self) -> &Workspace {
        &self.step.workspace
    }
}
