use std::path::Path;
use std::sync::Arc;

use airlock_connectors::{SharedWrite, Staged};
use airlock_dataflow::{Failure, PhysicalPlan, Pushdown, Result, Rows, View};
use arrow::datatypes::SchemaRef;

use crate::{Description, SinkContext, SinkDescription, StepContext};

/// A step's inputs, the main one first.
pub type Views = [Arc<dyn View>];

/// A source or a transformation.
#[async_trait::async_trait]
pub trait Step: Send + Sync {
    /// All the columns of its output.
    fn schema(&self) -> SchemaRef;

    /// Its part of the stage's plan, which gives at least the rows and columns of `pushdown`. It
    /// asks each of its `inputs` for no more than that takes. No row moves until the plan is run.
    async fn plan(
        self: Arc<Self>,
        inputs: &Views,
        pushdown: &Pushdown,
        context: &StepContext,
    ) -> Result<PhysicalPlan>;
}

/// Where rows end.
#[async_trait::async_trait]
pub trait Sink: Send + Sync {
    /// Takes all of `rows`, where nobody sees them yet.
    async fn stage(&self, rows: Rows, context: &SinkContext) -> Result<Box<dyn Staged>>;

    /// Starts a write whose files executors make.
    async fn share(&self, _context: &SinkContext) -> Result<Box<dyn SharedWrite>> {
        Err(Failure::new("it has one writer"))
    }

    /// Writes `rows` for the shared write whose folder is `within`, and gives the receipt.
    async fn write_share(
        &self,
        _within: Option<&Path>,
        _rows: Rows,
        _context: &SinkContext,
    ) -> Result<serde_json::Value> {
        Err(Failure::new("it has one writer"))
    }
}

/// What a planned component does.
#[derive(Clone)]
pub enum Action {
    /// It gives rows.
    Step(Arc<dyn Step>, Box<Description>),
    /// It takes them.
    Sink(Arc<dyn Sink>, Box<SinkDescription>),
}

impl Action {
    /// That of a source or a transformation.
    pub fn step(step: Arc<dyn Step>, description: Description) -> Self {
        Self::Step(step, Box::new(description))
    }

    /// That of a sink.
    pub fn sink(sink: impl Sink + 'static, description: SinkDescription) -> Self {
        Self::Sink(Arc::new(sink), Box::new(description))
    }
}
