use std::path::Path;
use std::sync::Arc;

use airlock_connectors::{SharedWrite, Staged};
use airlock_dataflow::{Failure, PhysicalPlan, Pushdown, Result, Rows, View};
use arrow::datatypes::SchemaRef;
use futures::future::BoxFuture;

use crate::{Description, SinkContext, SinkDescription, StepContext};

/// A step's inputs, the main one first.
pub type Views = [Arc<dyn View>];

/// A source or a transformation.
pub trait Step: Send + Sync {
    /// All the columns of its output.
    fn schema(&self) -> SchemaRef;

    /// Its part of the stage's plan, which gives at least the rows and columns of `pushdown`. It
    /// asks each of its `inputs` for no more than that takes. No row moves until the plan is run.
    fn plan<'a>(
        self: Arc<Self>,
        inputs: &'a Views,
        pushdown: &'a Pushdown,
        context: &'a StepContext,
    ) -> BoxFuture<'a, Result<PhysicalPlan>>;
}

/// Where rows end.
pub trait Sink: Send + Sync {
    /// Takes all of `rows`, where nobody sees them yet.
    fn stage<'a>(
        &'a self,
        rows: Rows,
        context: &'a SinkContext,
    ) -> BoxFuture<'a, Result<Box<dyn Staged>>>;

    /// Starts a write whose files executors make.
    fn share<'a>(
        &'a self,
        _context: &'a SinkContext,
    ) -> BoxFuture<'a, Result<Box<dyn SharedWrite>>> {
        Box::pin(async move { Err(Failure::new("it has one writer")) })
    }

    /// Writes `rows` for the shared write whose folder is `within`, and gives the receipt.
    fn write_share<'a>(
        &'a self,
        _within: Option<&'a Path>,
        _rows: Rows,
        _context: &'a SinkContext,
    ) -> BoxFuture<'a, Result<serde_json::Value>> {
        Box::pin(async move { Err(Failure::new("it has one writer")) })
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
