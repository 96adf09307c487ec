//! A batch run is one round of its stages. A streaming run is a round for each micro-batch, each planned anew, so that
//! it has its own date and time and sees the tables as they are.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use airlock_pipeline::Trigger;
use tokio::time::Instant;

use super::checkpoint::Checkpoint;
use super::state::State;
use super::{Run, scheduler};
use crate::plan::{Plan, Purpose};
use crate::{Job, incremental};

/// Whether the run goes on until it is stopped, which is then no failure.
pub(super) fn is_endless(trigger: Option<Trigger>) -> bool {
    matches!(trigger, Some(Trigger::Interval(_)))
}

/// Waits until there is work for another round, and tells whether there is to be one.
async fn next_is_due(run: &Run, job: &Job, mut last: Instant) -> bool {
    let trigger = run.plan.project.pipeline.trigger;
    if run.leaves_more.load(Ordering::Relaxed) {
        return trigger.is_some() && !job.stop.is_cancelled();
    }
    let Some(Trigger::Interval(interval)) = trigger else {
        return false;
    };
    let news = async {
        loop {
            tokio::time::sleep_until(last + interval).await;
            last = Instant::now();
            // After a failure, the round's own attempts find out whether it lasts.
            if incremental::has_news(&run.plan).await.unwrap_or(true) {
                break;
            }
        }
    };
    job.stop.run_until_cancelled(news).await.is_some()
}

pub(super) async fn run(
    first: &Arc<Run>,
    job: &Job,
    chosen: &BTreeSet<usize>,
    state: &State,
    checkpoint: &Checkpoint<'_>,
) {
    let (mut run, mut job) = (Arc::clone(first), job.clone());
    loop {
        let started = Instant::now();
        scheduler::run(&run, &job, state, checkpoint).await;
        job.full_refresh = false;
        if let Some(cluster) = &run.cluster
            && let Err(failure) = cluster.exchange.close().await
        {
            tracing::warn!(
                "files are left in {}: {failure}",
                cluster.exchange.address()
            );
        }
        let next = async {
            let is_due = run.journal.report().errors().is_empty();
            (is_due && next_is_due(&run, &job, started).await).then_some(())?;
            let next = async {
                let plan = Plan::make(
                    &run.plan.project,
                    chosen,
                    Purpose::Run(state.spill_folder()),
                    &job,
                    None,
                )
                .await?;
                run.journal.next_round(&plan);
                Run::connected(plan, &run.journal, &run.halt).await
            };
            next.await
                .inspect_err(|refusal| run.journal.fail_run(refusal))
                .ok()
        };
        let Some(next) = run.halt.run_until_cancelled(next).await.flatten() else {
            return;
        };
        run = next;
    }
}
