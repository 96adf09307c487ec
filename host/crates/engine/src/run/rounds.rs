//! A batch run is one round of its stages. A streaming run is a round for each micro-batch, each
//! planned anew, so that it has its own date and time and sees the tables as they are.

use std::collections::BTreeSet;
use std::sync::Arc;

use airlock_hocon::{Fault, Faults};
use airlock_pipeline::Trigger;
use airlock_project::ComponentId;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::checkpoint::Checkpoint;
use super::scheduler;
use super::state::State;
use crate::cluster::Dispatcher;
use crate::job::Job;
use crate::journal::Journal;
use crate::plan::Purpose;
use crate::samples::Inference;
use crate::stage::Round;
use crate::validation::Validated;

/// Whether the run goes on until it is stopped, which is then no failure.
pub(super) fn is_endless(trigger: Option<Trigger>) -> bool {
    matches!(trigger, Some(Trigger::Interval(_)))
}

/// A round, on its cluster if it has one.
#[derive(Clone)]
pub(super) struct Connected {
    pub(super) round: Arc<Round>,
    cluster: Option<Arc<Dispatcher>>,
}

impl Connected {
    pub(super) async fn open(
        validated: Validated,
        job: &Job,
        journal: &Arc<Journal>,
        halt: &CancellationToken,
    ) -> Result<Self, Faults> {
        let mut cluster = None;
        if let Some(address) = &job.cluster {
            let dispatcher = Dispatcher::open(address, &validated.plan, &journal.run_id()).await;
            cluster = Some(Arc::new(dispatcher.map_err(Fault::new)?));
        }
        let executors = cluster.clone().map(|cluster| cluster as _);
        Ok(Self {
            round: Round::new(validated, journal, halt, executors),
            cluster,
        })
    }

    async fn close(&self) {
        if let Some(cluster) = &self.cluster
            && let Err(failure) = cluster.exchange.close().await
        {
            tracing::warn!(
                "files are left in {}: {failure}",
                cluster.exchange.address()
            );
        }
    }
}

/// What all rounds of a run have in common.
pub(super) struct Rounds<'a> {
    pub(super) job: Job,
    pub(super) chosen: &'a BTreeSet<ComponentId>,
    pub(super) state: &'a State,
    pub(super) checkpoint: &'a Checkpoint<'a>,
}

impl Rounds<'_> {
    pub(super) async fn run(mut self, mut current: Connected) {
        loop {
            let started = Instant::now();
            let round = Arc::clone(&current.round);
            let leaves_more = scheduler::run(&round, &self.job, self.state, self.checkpoint).await;
            self.job.full_refresh = false;
            current.close().await;
            let next = round
                .halt
                .run_until_cancelled(self.next(&round, started, leaves_more));
            match next.await.flatten() {
                Some(next) => current = next,
                None => return,
            }
        }
    }

    /// The round after `last`, once there is work for one; none if there is to be none.
    async fn next(&self, last: &Round, started: Instant, leaves_more: bool) -> Option<Connected> {
        let has_failed = !last.journal.report().errors().is_empty();
        if has_failed || !self.is_due(last, started, leaves_more).await {
            return None;
        }
        let next = self.plan_next(last).await;
        next.inspect_err(|refusal| last.journal.fail_run(refusal))
            .ok()
    }

    async fn is_due(&self, last: &Round, mut looked: Instant, leaves_more: bool) -> bool {
        let trigger = last.plan.project().pipeline.trigger;
        if leaves_more {
            return trigger.is_some() && !self.job.stop.is_cancelled();
        }
        let Some(Trigger::Interval(interval)) = trigger else {
            return false;
        };
        let news = async {
            loop {
                tokio::time::sleep_until(looked + interval).await;
                looked = Instant::now();
                // After a failure, the round's own attempts find out whether it lasts.
                if last.designs.has_news(&last.plan).await.unwrap_or(true) {
                    break;
                }
            }
        };
        self.job.stop.run_until_cancelled(news).await.is_some()
    }

    async fn plan_next(&self, last: &Round) -> Result<Connected, Faults> {
        let purpose = Purpose::Run(self.state.spill_folder(), Inference::AllRecords);
        let validated =
            Validated::make(last.plan.project(), self.chosen, purpose, &self.job, None).await?;
        let planned = validated.plan.planned().map(|(id, _)| id);
        last.journal.next_round(validated.plan.run.date, planned);
        Connected::open(validated, &self.job, &last.journal, &last.halt).await
    }
}
