//! The client's side: from a job to its receipts, and from those to the report.

use std::collections::BTreeMap;
use std::sync::Arc;

use airlock_cluster::{Cluster, work};
use airlock_connectors::SentSchema;
use airlock_dataflow::{Cause, Context, Failure, Result};

use super::dispatch::Job;
use super::order::{Mishap, Receipt, receipt_schema, texts_in};
use super::{Dispatcher, Parts};

use crate::run::Flow;

/// How often a job is submitted that fails for no fault of ours.
const SUBMISSIONS: usize = 3;

/// A task's own failure, once what its components had found is in the report; or else Ballista's.
fn explained(failure: Failure, flow: &Flow, members: &[usize]) -> Failure {
    let name = |number: usize| &flow.run.plan.component(number).name.value;
    let Some(mishap) = Mishap::within(&failure) else {
        return members
            .iter()
            .take(1)
            .fold(failure, |failure, first| failure.blame(name(*first)));
    };
    let failure = mishap.failure();
    for report in mishap.reports {
        if let Some(number) = members.iter().find(|number| *name(**number) == report.name) {
            flow.run.journal.update(*number, |own| own.add(report));
        }
    }
    failure
}

impl Dispatcher {
    /// Runs `job` to its end, with its checks on whole tables. The receipts are in the order of their rows.
    pub(super) async fn run(&self, flow: &Arc<Flow>, job: Job) -> Result<Vec<Receipt>> {
        let Job {
            chain,
            members,
            below,
            partitions,
        } = job;
        for number in &members {
            flow.started_elsewhere(*number).await;
        }
        let plan = work(self.order(Some(chain)), receipt_schema(), below);
        let config = Cluster::configure(self.workspace.session()?.copied_config(), partitions);
        let mut submission = 1;
        let batches = loop {
            match self.cluster.run(Arc::clone(&plan), config.clone()).await {
                Err(failure)
                    if failure.cause == Cause::Transient
                        && submission < SUBMISSIONS
                        && self.cluster.is_there().await =>
                {
                    tracing::warn!("{failure}; the job is submitted again");
                    submission += 1;
                }
                outcome => break outcome.map_err(|failure| explained(failure, flow, &members))?,
            }
        };
        let receipts = texts_in(&batches).map(|text| serde_json::from_str(text).at("a receipt"));
        let mut receipts = receipts.collect::<Result<Vec<Receipt>>>()?;
        receipts.sort_by_key(|receipt| receipt.task);
        for number in members {
            self.settle(flow, number, &mut receipts).await?;
        }
        Ok(receipts)
    }

    /// Takes a component's accounts out of the receipts: its counts, its quarantined rows, and what its checks kept.
    async fn settle(
        &self,
        flow: &Arc<Flow>,
        number: usize,
        receipts: &mut [Receipt],
    ) -> Result<()> {
        let (site, name) = (
            flow.site(number),
            &flow.run.plan.component(number).name.value,
        );
        let (mut set_aside, mut kept) = (Vec::new(), BTreeMap::<usize, Parts>::new());
        for Receipt {
            accounts, executor, ..
        } in receipts
        {
            for account in accounts
                .extract_if(.., |account| account.report.name == *name)
                .take(1)
            {
                let mut report = account.report;
                report.executors = vec![executor.clone()];
                report.duration_ms = 0;
                site.update(|own| own.add(report));
                set_aside.extend(account.set_aside);
                for (check, SentSchema(schema), parts) in account.kept {
                    kept.entry(check)
                        .or_insert_with(|| self.parts(&schema, Vec::new()))
                        .parts
                        .extend(parts);
                }
            }
        }
        let node = flow.run.plan.node_at(number);
        if let Some(table) = node.quarantine.as_ref().filter(|_| !set_aside.is_empty()) {
            table
                .take(self.exchange.read(set_aside, &table.schema), &site)
                .await?;
        }
        node.checks
            .conclude_elsewhere(kept, &site, self)
            .await
            .map_err(|failure| failure.blame(name))?;
        flow.ended_elsewhere(number).await;
        Ok(())
    }
}
