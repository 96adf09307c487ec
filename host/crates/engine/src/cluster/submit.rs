//! The client's side: from a job to its receipts, and from those to the report.

use std::collections::BTreeMap;
use std::sync::Arc;

use airlock_cluster::{Cluster, work};
use airlock_connectors::SentSchema;
use airlock_dataflow::{Cause, Context, Failure, PhysicalPlan, Pushdown, Result};
use airlock_project::ComponentId;
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;

use super::Dispatcher;
use super::chains::Job;
use super::order::{Receipt, TaskFailure, receipt_schema, texts_in};
use crate::stage::{Parts, StageExecution};

/// How often a job is submitted that fails for no fault of ours.
const SUBMISSIONS: usize = 3;

/// A task's own failure, once what its components had found is in the report; or else Ballista's.
fn explained(failure: Failure, stage: &StageExecution, members: &[ComponentId]) -> Failure {
    let plan = stage.plan();
    let Some(of_task) = TaskFailure::within(&failure) else {
        return match members.first() {
            Some(first) => failure.blame(plan.name(*first)),
            None => failure,
        };
    };
    let failure = of_task.failure();
    for report in of_task.reports {
        if let Some(id) = members.iter().find(|id| plan.name(**id) == report.name) {
            stage.account(*id).update(|own| own.add(report));
        }
    }
    failure
}

impl Dispatcher {
    /// Runs `job`, whose rows have `schema`, and keeps these `columns` of them.
    pub(super) async fn save(
        &self,
        stage: &Arc<StageExecution>,
        mut job: Job,
        schema: &SchemaRef,
        columns: Option<Vec<String>>,
    ) -> Result<Parts> {
        job.chain.columns = columns.clone();
        let schema = Pushdown {
            columns,
            filters: Vec::new(),
        }
        .project(schema);
        let receipts = self.run(stage, job).await?;
        Ok(self.parts(
            &schema,
            receipts
                .into_iter()
                .flat_map(|receipt| receipt.parts)
                .collect(),
        ))
    }

    /// Runs `job` to its end, with its checks on whole tables. The receipts are in the order of
    /// their rows.
    pub(super) async fn run(&self, stage: &Arc<StageExecution>, job: Job) -> Result<Vec<Receipt>> {
        for &id in &job.members {
            stage.started_elsewhere(id).await;
        }
        let plan = work(self.order(Some(job.chain)), receipt_schema(), job.below);
        let outcome = self.submit(plan, job.partitions).await;
        let batches = outcome.map_err(|failure| explained(failure, stage, &job.members))?;
        let receipts = texts_in(&batches).map(|text| serde_json::from_str(text).at("a receipt"));
        let mut receipts = receipts.collect::<Result<Vec<Receipt>>>()?;
        receipts.sort_by_key(|receipt| receipt.task);
        for id in job.members {
            let settled = self.settle(stage, id, &mut receipts).await;
            settled.map_err(|failure| failure.blame(stage.plan().name(id)))?;
        }
        Ok(receipts)
    }

    async fn submit(&self, plan: PhysicalPlan, partitions: usize) -> Result<Vec<RecordBatch>> {
        let config = Cluster::configure(self.workspace.session()?.copied_config(), partitions);
        for _ in 1..SUBMISSIONS {
            match self.cluster.run(Arc::clone(&plan), config.clone()).await {
                Err(failure)
                    if failure.cause == Cause::Transient && self.cluster.is_there().await =>
                {
                    tracing::warn!("{failure}; the job is submitted again");
                }
                outcome => return outcome,
            }
        }
        self.cluster.run(plan, config).await
    }

    /// Takes a component's accounts out of the receipts: its counts, its quarantined rows, and what
    /// its checks kept.
    async fn settle(
        &self,
        stage: &Arc<StageExecution>,
        id: ComponentId,
        receipts: &mut [Receipt],
    ) -> Result<()> {
        let account = stage.account(id);
        let mut set_aside = Vec::new();
        let mut kept = BTreeMap::new();
        for receipt in receipts {
            let Some(place) = receipt
                .accounts
                .iter()
                .position(|own| own.report.name == account.name)
            else {
                continue;
            };
            let mut of_task = receipt.accounts.remove(place);
            of_task.report.executors = vec![receipt.executor.clone()];
            of_task.report.duration_ms = 0;
            account.update(|own| own.add(of_task.report));
            set_aside.extend(of_task.set_aside);
            for (check, SentSchema(schema), parts) in of_task.kept {
                let all = kept
                    .entry(check)
                    .or_insert_with(|| self.parts(&schema, Vec::new()));
                all.parts.extend(parts);
            }
        }
        if let Some(table) = &stage.plan().node(id).quarantine
            && !set_aside.is_empty()
        {
            account
                .keep_quarantined(self.exchange.read(set_aside, &table.schema))
                .await?;
        }
        self.conclude_checks(stage, id, kept).await?;
        stage.ended_elsewhere(id).await;
        Ok(())
    }
}
