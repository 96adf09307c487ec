//! The client's side: a run's connection to its cluster.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_cluster::{Address, Cluster};
use airlock_connectors::{Exchange, Part, Staged};
use airlock_dataflow::{Context, Pushdown, Result, Rows, Task, Workspace};
use airlock_pipeline::ModuleName;
use airlock_project::{ComponentId, Project};
use airlock_step::Sink;
use arrow::datatypes::SchemaRef;
use futures::future::BoxFuture;
use serde_json::json;

use super::order::{Chain, Order, Setting};
use super::{definitions, placement};
use crate::plan::Plan;
use crate::stage::{Executors, Materialized, Parts, StageExecution};

/// Of a part that the client writes.
const PART_BYTES: usize = 16 << 20;

pub(crate) struct Dispatcher {
    pub(super) cluster: Cluster,
    pub(crate) exchange: Exchange,
    pub(super) workspace: Workspace,
    setting: Setting,
    /// The components that run on the client, each with the reason.
    local: HashMap<ComponentId, String>,
    /// The modules that are in the exchange, with their digests.
    shipped: tokio::sync::Mutex<HashMap<String, String>>,
    _watch: Task<()>,
}

impl Dispatcher {
    pub(crate) async fn open(address: &Address, plan: &Plan, run_id: &str) -> Result<Self> {
        let project = plan.project();
        let cluster = Cluster::connect(address).await?;
        let local = placement::local_components(plan).await;
        let exchange =
            Exchange::create(&project.tables.storage, &project.pipeline.catalog.warehouse).await;
        let exchange = exchange.at("a run on a cluster exchanges rows through the warehouse")?;
        let setting = Setting {
            file: std::path::absolute(&project.pipeline.file)?,
            pipeline: definitions::root(project),
            exchange: exchange.address(),
            run_id: run_id.into(),
            date: plan.run.date,
            dated: plan.run.dated,
            now: plan.run.workspace.now(),
            memory: project.memory,
        };
        Ok(Self {
            _watch: cluster.watch(),
            cluster,
            exchange,
            workspace: plan.run.workspace.clone(),
            setting,
            local,
            shipped: Default::default(),
        })
    }

    pub(super) fn order(&self, chain: Option<Chain>) -> String {
        json!(Order {
            setting: self.setting.clone(),
            chain
        })
        .to_string()
    }

    pub(super) fn parts(&self, schema: &SchemaRef, parts: Vec<Part>) -> Parts {
        Parts {
            exchange: self.exchange.clone(),
            schema: Arc::clone(schema),
            parts,
        }
    }

    pub(super) async fn upload(&self, rows: Rows) -> Result<Parts> {
        let schema = Arc::clone(rows.schema());
        let parts = self
            .exchange
            .save(rows, PART_BYTES, self.workspace.spill_folder());
        Ok(self.parts(&schema, parts.await?))
    }

    /// Puts a module into the exchange, unless it is there. Gives the digest that it has there.
    pub(super) async fn ship(
        &self,
        project: &Project,
        module: &ModuleName,
        digest: &str,
    ) -> Result<String> {
        let mut shipped = self.shipped.lock().await;
        if let Some(known) = shipped.get(&module.to_string()) {
            return Ok(known.clone());
        }
        project.modules.ship(module, digest, &self.exchange).await?;
        shipped.insert(module.to_string(), digest.into());
        Ok(digest.into())
    }

    /// At least these `columns` of a component's output, wherever it runs; none stands for all.
    pub(super) async fn parts_of(
        &self,
        stage: &Arc<StageExecution>,
        id: ComponentId,
        columns: Option<Vec<String>>,
    ) -> Result<Parts> {
        if stage.is_materialized(id) {
            return match stage.materialized(id).await? {
                Materialized::Parts(parts) => Ok(parts),
                Materialized::Spool(spool) => self.upload(spool.rows()).await,
            };
        }
        if stage.executors_for(id).is_some() {
            return self.output(stage, id, columns).await;
        }
        let pushdown = Pushdown {
            columns,
            filters: Vec::new(),
        };
        self.upload(stage.open(id, &pushdown).await?).await
    }
}

impl Executors for Dispatcher {
    fn why_local(&self, id: ComponentId) -> Option<&str> {
        self.local.get(&id).map(String::as_str)
    }

    fn output<'a>(
        &'a self,
        stage: &'a Arc<StageExecution>,
        id: ComponentId,
        columns: Option<Vec<String>>,
    ) -> BoxFuture<'a, Result<Parts>> {
        Box::pin(async move {
            let job = self.job(stage, id).await?;
            self.save(stage, job, &stage.plan().node(id).schema, columns)
                .await
        })
    }

    fn write<'a>(
        &'a self,
        stage: &'a Arc<StageExecution>,
        id: ComponentId,
        sink: &'a dyn Sink,
    ) -> BoxFuture<'a, Result<Box<dyn Staged>>> {
        Box::pin(async move {
            let shared = sink.share(&stage.sink_context(id)).await?;
            let mut job = self.job(stage, id).await?;
            job.chain.folder = shared.folder();
            if stage.load.starts_over
                && let Some(sink) = job.chain.components.last_mut()
            {
                sink["config"]["load_type"] = "overwrite".into();
            }
            let receipts = self.run(stage, job).await?;
            shared.gather(
                receipts
                    .into_iter()
                    .map(|receipt| receipt.written)
                    .collect(),
            )
        })
    }
}
