use airlock_connectors::files::StagedFiles;
use airlock_connectors::{Location, Staged};
use airlock_contract::Enforcer;
use airlock_dataflow::{Context, Failure, Pushdown, Result, Rows, Spool};
use airlock_sandbox::Emitted;
use airlock_step::{Action, Promise, Request, Sink, SinkContext, SinkDescription, StepContext};
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio::io::AsyncWriteExt;

use crate::deal::deal;
use crate::pool::InstancePool;
use crate::{Wasm, names};

struct WasmSink {
    wasm: Wasm,
    target: Option<Location>,
}

/// A sink with no file has done its work, over HTTP or in a granted folder, by the time that it has
/// had all rows.
struct Done;

#[async_trait::async_trait]
impl Staged for Done {
    async fn commit(self: Box<Self>) -> Result<String> {
        Ok("done".into())
    }
}

pub(crate) fn plan(request: &Request<'_>, wasm: Wasm, target: Option<Location>) -> Option<Action> {
    request.keep(
        target.iter().try_for_each(StagedFiles::check_file),
        &request.config.origin,
    )?;
    let wasm = wasm.narrowed(&Pushdown::of_columns(Vec::<String>::new()));
    let description = SinkDescription {
        columns: Some(names(wasm.plan.batch_schema(0).fields())),
        promise: target.clone().map(|location| Promise {
            location,
            schema: None,
            format: None,
        }),
        quarantine_schema: wasm.quarantine_schema(),
        crossings: vec![wasm.crossing()],
        ..SinkDescription::default()
    };
    Some(Action::sink(WasmSink { wasm, target }, description))
}

impl WasmSink {
    /// What its one instance makes of `rows`.
    fn run(
        &self,
        rows: Rows,
        context: &StepContext,
    ) -> Result<BoxStream<'static, Result<Emitted>>> {
        // Its checks may have needed more columns.
        let columns = Enforcer::new(
            self.wasm.plan.batch_schema(0).clone(),
            context.workspace.zone(),
        );
        let rows = self
            .wasm
            .ordered(rows.enforce(columns, Failure::new), context)?;
        let units = deal(rows, self.wasm.plan.keys(), 1)?;
        Ok(InstancePool::new(&self.wasm, context).run(units).boxed())
    }
}

impl Sink for WasmSink {
    fn stage<'a>(
        &'a self,
        rows: Rows,
        context: &'a SinkContext,
    ) -> BoxFuture<'a, Result<Box<dyn Staged>>> {
        Box::pin(async move {
            let Some(target) = &self.target else {
                // What it does cannot be taken back, so it sees no row until every check upstream
                // has passed.
                let spool = Spool::of(rows, context.workspace()).await?;
                (context.settle)().await?;
                return match self.run(spool.rows(), &context.step)?.try_next().await? {
                    Some(_) => Err(Failure::new(
                        "it writes a file, but its config has no `path`",
                    )),
                    None => Ok(Box::new(Done) as Box<dyn Staged>),
                };
            };
            let (staged, file) = StagedFiles::file(target, context.workspace())?;
            let mut file = tokio::fs::File::from_std(file);
            let mut emitted = self.run(rows, &context.step)?;
            while let Some(Emitted::Bytes(bytes)) = emitted.try_next().await? {
                file.write_all(&bytes).await.at(target)?;
            }
            file.flush().await.at(target)?;
            Ok(Box::new(staged))
        })
    }
}
