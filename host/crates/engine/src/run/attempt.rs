//! One stage, from its first row to its commit, as often as it takes.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use airlock_connectors::Staged;
use airlock_dataflow::{Cause, Failure, Pushdown, Result, Task, Workspace};
use airlock_hocon::format_duration;
use airlock_pipeline::Component;
use futures::TryStreamExt;

use super::breaker::Breakers;
use super::checkpoint::Checkpoint;
use super::stages::Stage;
use super::{Flow, Kept, Run};
use crate::ComponentStatus::{Running, Skipped, Success};
use crate::hooks::Event;
use crate::incremental;
use crate::step::Action;

pub(super) struct Attempts<'a> {
    pub(super) run: &'a Arc<Run>,
    pub(super) stage: Stage,
    pub(super) inputs: HashMap<usize, Kept>,
    /// Whether a later stage reads its output.
    pub(super) keep: bool,
    pub(super) full_refresh: bool,
    pub(super) breakers: &'a Breakers<'a>,
    pub(super) checkpoint: &'a Checkpoint<'a>,
}

/// What a stage has ready once every contract and check has passed.
enum Ready {
    Output(Option<Kept>),
    Commit(Box<dyn Staged>),
}

/// How long to wait after attempt number `attempt` has failed, if there is to be another.
pub(crate) fn next_attempt(
    component: &Component,
    failure: &Failure,
    attempt: usize,
) -> Option<Duration> {
    let retry = component
        .retry
        .filter(|retry| failure.cause == Cause::Transient && attempt < retry.max_attempts)?;
    let delay = retry.delay(attempt, rand::random());
    tracing::warn!(
        "{failure}; attempt {} starts in {}",
        attempt + 1,
        format_duration(delay)
    );
    Some(delay)
}

impl Attempts<'_> {
    fn name(&self, number: usize) -> &str {
        &self.run.plan.component(number).name.value
    }

    /// The kept output. A failure is in the journal.
    pub(super) async fn run(self) -> Result<Option<Kept>, ()> {
        let Run {
            plan,
            journal,
            halt,
            ..
        } = self.run.as_ref();
        let guarded = || {
            self.stage
                .members
                .iter()
                .map(|number| plan.component(*number))
        };
        if let Some((name, failure)) = guarded().find_map(|component| {
            Some((&component.name.value, self.breakers.admit(component).err()?))
        }) {
            self.fail(&failure.blame(name)).await;
            return Err(());
        }
        let (mut workspace, mut frugal, mut attempt) = (plan.workspace.clone(), false, 1);
        let outcome = loop {
            for number in &self.stage.members {
                journal.reset(*number, plan);
                journal.update(*number, |report| report.attempts = attempt);
            }
            let failure = match self.attempt(&workspace).await {
                Ok(output) => break Ok(output),
                Err(failure) => failure.blame(self.name(self.stage.root)),
            };
            if failure.cause == Cause::Memory && !std::mem::replace(&mut frugal, true) {
                tracing::warn!(
                    "{}: out of memory; starting again with joins that spill",
                    failure.component.unwrap_or_default()
                );
                workspace = workspace.with_spilling_joins();
                continue;
            }
            let Some(delay) =
                next_attempt(plan.component(self.culprit(&failure)), &failure, attempt)
            else {
                break Err(failure);
            };
            if halt
                .run_until_cancelled(tokio::time::sleep(delay))
                .await
                .is_none()
            {
                break Err(failure);
            }
            attempt += 1;
        };
        match &outcome {
            Ok(_) => self
                .stage
                .members
                .iter()
                .for_each(|number| journal.end(*number, Success)),
            Err(failure) => self.fail(failure).await,
        }
        for number in &self.stage.members {
            self.breakers.record(
                plan.component(*number),
                journal.update(*number, |report| report.status),
            );
        }
        outcome.map_err(drop)
    }

    fn culprit(&self, failure: &Failure) -> usize {
        self.stage
            .members
            .iter()
            .copied()
            .find(|number| failure.component.as_deref() == Some(self.name(*number)))
            .unwrap_or(self.stage.root)
    }

    async fn fail(&self, failure: &Failure) {
        let (journal, culprit) = (&self.run.journal, self.culprit(failure));
        let stopped = failure.cause == Cause::Stopped && self.run.halt.is_cancelled();
        for number in self
            .stage
            .members
            .iter()
            .copied()
            .filter(|number| stopped || *number != culprit)
        {
            let is_behind = self
                .run
                .plan
                .project
                .graph
                .upstream([number], false)
                .contains(&culprit);
            if journal.update(number, |report| report.status == Running) || is_behind {
                journal.end(number, Skipped);
                journal.note(
                    number,
                    &if stopped {
                        "the run was stopped".into()
                    } else {
                        format!("`{}` failed", self.name(culprit))
                    },
                );
            }
        }
        if !stopped {
            journal.fail(culprit, &failure.message);
            self.run.announce(Event::OnError, Some(culprit)).await;
        }
    }

    async fn attempt(&self, workspace: &Workspace) -> Result<Option<Kept>> {
        let (run, root) = (self.run, self.stage.root);
        let stopped = || Failure::new("it was stopped").caused_by(Cause::Stopped);
        let load = run
            .halt
            .run_until_cancelled(incremental::prepare(
                run,
                root,
                self.full_refresh,
                workspace,
            ))
            .await
            .ok_or_else(stopped)??;
        let Some(load) = load else {
            run.journal.note(root, "no input has changed");
            return Ok(None);
        };
        run.leaves_more
            .fetch_or(load.leaves_more, Ordering::Relaxed);
        let flow = Flow::new(
            run,
            &self.stage.members,
            self.inputs.clone(),
            load,
            workspace,
        );
        let _stop_on_drop = flow.guard();
        flow.note_places();
        let ready = run
            .halt
            .run_until_cancelled(Task::spawn(fill(Arc::clone(&flow), root, self.keep)))
            .await
            .ok_or_else(stopped)??;
        if run.halt.is_cancelled() {
            return Err(stopped());
        }
        // Before the sink, so that no row is in neither place.
        flow.commit_quarantines().await?;
        let staged = match ready {
            Ready::Output(output) => return Ok(output),
            Ready::Commit(staged) => staged,
        };
        let run_id = run.journal.report().run_id.clone();
        self.checkpoint.committing(&run.plan, root, &run_id)?;
        let summary = Task::spawn(staged.commit()).await;
        if !summary
            .as_ref()
            .is_err_and(|failure| failure.cause == Cause::CommitUnknown)
        {
            self.checkpoint.settled(self.name(root), summary.is_ok());
        }
        let summary = summary?;
        tracing::info!("{}: {summary}", self.name(root));
        run.journal.note(root, &summary);
        run.journal.end(root, Success);
        run.announce(Event::PostSave, Some(root)).await;
        Ok(None)
    }
}

async fn fill(flow: Arc<Flow>, root: usize, keep: bool) -> Result<Ready> {
    let ready = match &flow.run.plan.node_at(root).action {
        Some(Action::Sink(sink)) if let Some(cluster) = flow.cluster_for(root) => {
            Ready::Commit(cluster.stage(&flow, root, sink.as_ref()).await?)
        }
        Some(Action::Sink(sink)) => {
            Ready::Commit(sink.stage(flow.sink_input(root), &flow.site(root)).await?)
        }
        _ if keep => Ready::Output(Some(flow.keep(root).await?)),
        _ => flow
            .open(root, Pushdown::default())
            .try_for_each(async |_| Ok(()))
            .await
            .map(|()| Ready::Output(None))?,
    };
    flow.settle().await.map(|()| ready)
}
