//! `builtin:write_memory`: Arrow batches for the program that embeds the engine.

use std::sync::Arc;

use airlock_connectors::Staged;
use airlock_dataflow::{Failure, FailureKind, Result, Rows, bytes_of};
use airlock_hocon::{Keys, format_size};
use airlock_project::{ArrowTable, MemoryOutput};
use airlock_step::{Action, Request, Sink, SinkContext, SinkDescription};
use airlock_text::counted;
use arrow::array::RecordBatch;
use futures::TryStreamExt;
use futures::future::BoxFuture;

struct WriteMemory {
    output: MemoryOutput,
    /// The run's memory. The rows cannot spill, and a pipeline must not exhaust its caller's.
    most_bytes: u64,
}

struct StagedTable {
    output: MemoryOutput,
    table: ArrowTable,
}

/// It has no keys, and dropping them reports any that are stated.
pub(crate) async fn plan(request: &Request<'_>, _keys: Keys<'_>) -> Option<Action> {
    let name = &request.component.name.value;
    let project = &request.run.project;
    let Some(output) = project.in_memory.outputs.get(name) else {
        let fault = request.component.module.fault("nothing takes its rows");
        let help = format!("a Rust program asks for them with `job.add_output({name:?})`");
        return request.refuse(fault.help(help));
    };
    request.only_input()?;
    let sink = WriteMemory {
        output: output.clone(),
        most_bytes: project.memory,
    };
    Some(Action::sink(sink, SinkDescription::default()))
}

impl WriteMemory {
    async fn collect(&self, mut rows: Rows) -> Result<ArrowTable> {
        let schema = Arc::clone(rows.schema());
        let mut batches = Vec::new();
        let mut bytes = 0;
        while let Some(batch) = rows.try_next().await? {
            bytes += bytes_of(&batch) as u64;
            if bytes > self.most_bytes {
                let limit = format_size(self.most_bytes);
                let failure = Failure::new(format!(
                    "its rows take more than the run's memory of {limit}; raise `job.memory`, or \
                     stream them with `Engine::preview`"
                ));
                return Err(failure.of_kind(FailureKind::Memory));
            }
            // A plan may know more than the schema of which columns have no nulls.
            let columns = batch.columns().to_vec();
            batches.push(RecordBatch::try_new(Arc::clone(&schema), columns)?);
        }
        ArrowTable::new(schema, batches)
    }
}

impl Sink for WriteMemory {
    fn stage<'a>(
        &'a self,
        rows: Rows,
        _: &'a SinkContext,
    ) -> BoxFuture<'a, Result<Box<dyn Staged>>> {
        Box::pin(async move {
            let staged = StagedTable {
                output: self.output.clone(),
                table: self.collect(rows).await?,
            };
            Ok(Box::new(staged) as _)
        })
    }
}

#[async_trait::async_trait]
impl Staged for StagedTable {
    async fn commit(self: Box<Self>) -> Result<String> {
        let rows: usize = self.table.batches().iter().map(RecordBatch::num_rows).sum();
        self.output.replace(self.table);
        Ok(format!("kept {} in memory", counted(rows, "row")))
    }
}
