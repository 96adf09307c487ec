use std::sync::Arc;

use airlock_connectors::files::StagedFiles;
use airlock_connectors::{Location, Staged};
use airlock_dataflow::{Context, Failure, Result, Rows};
use airlock_sandbox::Emitted;
use arrow::datatypes::SchemaRef;
use futures::TryStreamExt;
use tokio::io::AsyncWriteExt;

use super::Wasm;
use super::crew::Crew;
use super::operator::{deal, ordered};
use crate::plan::Request;
use crate::run::Site;
use crate::step::{Action, Promise, Sink};

struct WasmSink {
    wasm: Arc<Wasm>,
    target: Option<Location>,
}

/// A sink with no file has done its work, over HTTP or in a granted folder, by the time that it has had all rows.
struct Done;

#[async_trait::async_trait]
impl Staged for Done {
    async fn commit(self: Box<Self>) -> Result<String> {
        Ok("done".into())
    }
}

pub(super) fn plan(request: &Request<'_>, wasm: Wasm, target: Option<Location>) -> Option<Action> {
    request.keep(
        target.iter().try_for_each(StagedFiles::check_file),
        &request.config.origin,
    )?;
    Some(Action::Sink(Arc::new(WasmSink {
        wasm: Arc::new(wasm),
        target,
    })))
}

#[async_trait::async_trait]
impl Sink for WasmSink {
    async fn stage(&self, rows: Rows, site: &Site) -> Result<Box<dyn Staged>> {
        let crew = Crew {
            wasm: Arc::clone(&self.wasm),
            side_inputs: Vec::new(),
            site: site.clone(),
        };
        let Some(target) = &self.target else {
            // What it does cannot be taken back, so it sees no row until every check upstream has passed.
            let rows = airlock_dataflow::Spool::of(rows, site.workspace())
                .await?
                .rows();
            site.settle().await?;
            let mut emitted = std::pin::pin!(crew.run(deal(
                ordered(rows, &self.wasm.plan, site)?,
                &self.wasm.plan,
                1
            )?));
            return match emitted.try_next().await? {
                Some(_) => Err(Failure::new(
                    "it writes a file, but its config has no `path`",
                )),
                None => Ok(Box::new(Done)),
            };
        };
        let (staged, file) = StagedFiles::file(target, site.workspace())?;
        let mut file = tokio::fs::File::from_std(file);
        let mut emitted = std::pin::pin!(crew.run(deal(
            ordered(rows, &self.wasm.plan, site)?,
            &self.wasm.plan,
            1
        )?));
        while let Some(Emitted::Bytes(bytes)) = emitted.try_next().await? {
            file.write_all(&bytes).await.at(target)?;
        }
        file.flush().await.at(target)?;
        Ok(Box::new(staged))
    }

    fn promise(&self) -> Option<Promise> {
        Some(Promise {
            location: self.target.clone()?,
            schema: None,
            format: None,
        })
    }

    fn quarantines(&self) -> Option<SchemaRef> {
        self.wasm.set_aside_schema()
    }
}
