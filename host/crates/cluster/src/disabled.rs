//! What stands in for Ballista in a build without it.
#![expect(missing_docs)]

use std::sync::Arc;

use airlock_dataflow::{Failure, Result, Task};
use arrow::array::RecordBatch;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionConfig;

use crate::{Address, ExecutorSettings, SchedulerSettings, Worker};

fn disabled<T>() -> Result<T> {
    Err(Failure::new(
        "this `host` was built without the feature `cluster`",
    ))
}

#[derive(Clone, Debug)]
pub struct Cluster(());

impl Cluster {
    pub async fn connect(_: &Address) -> Result<Self> {
        disabled()
    }

    pub async fn is_there(&self) -> bool {
        false
    }

    pub fn watch(&self) -> Task<()> {
        Task::spawn(async { disabled() })
    }

    pub fn configure(config: SessionConfig, _: usize) -> SessionConfig {
        config
    }

    pub fn obstacle(_: &Arc<dyn ExecutionPlan>) -> Option<String> {
        None
    }

    pub async fn run(
        &self,
        _: Arc<dyn ExecutionPlan>,
        _: SessionConfig,
    ) -> Result<Vec<RecordBatch>> {
        disabled()
    }
}

pub async fn serve_scheduler(_: SchedulerSettings) -> Result<()> {
    disabled()
}

pub async fn serve_executor(_: ExecutorSettings, _: Arc<dyn Worker>) -> Result<()> {
    disabled()
}
