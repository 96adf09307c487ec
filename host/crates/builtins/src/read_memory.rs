//! `builtin:read_memory`: Arrow batches from the program that embeds the engine.

use std::sync::Arc;

use airlock_dataflow::{PhysicalPlan, Pushdown, Result};
use airlock_hocon::Keys;
use airlock_project::ArrowTable;
use airlock_step::{Action, DataVersion, Description, Request, Rescan, Step, StepContext, Views};
use arrow::datatypes::SchemaRef;
use futures::future::BoxFuture;

struct ReadMemory(Arc<ArrowTable>);

/// It has no keys, and dropping them reports any that are stated.
pub(crate) async fn plan(request: &Request<'_>, _keys: Keys<'_>) -> Option<Action> {
    let name = &request.component.name.value;
    let Some(table) = request.run.project.in_memory.inputs.get(name) else {
        let module = &request.component.module;
        let fault = module.fault("the job has no rows in memory for it");
        let help = format!("a Rust program gives them with `job.add_input({name:?}, rows)`");
        return request.refuse(fault.help(help));
    };
    let description = Description {
        rescan: Rescan::Always,
        data_version: DataVersion::EverChanging,
        ..Description::default()
    };
    let step = ReadMemory(Arc::new(table.clone()));
    Some(Action::step(Arc::new(step), description))
}

impl Step for ReadMemory {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.0.schema())
    }

    fn plan<'a>(
        self: Arc<Self>,
        _: &'a Views,
        pushdown: &'a Pushdown,
        context: &'a StepContext,
    ) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move { context.scan(Arc::clone(&self.0) as _, pushdown) })
    }
}
