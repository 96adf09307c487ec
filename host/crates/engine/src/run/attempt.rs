//! One stage, from its first row to its commit, as often as it takes.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use airlock_connectors::Staged;
use airlock_dataflow::{Cause, Failure, Pushdown, Result, Task, Workspace};
use airlock_hooks::{Event, Subject};
use airlock_project::{CommitState, ComponentId, next_attempt};
use airlock_report::ComponentStatus;
use airlock_step::Action;
use futures::TryStreamExt;

use super::breaker::Breakers;
use super::checkpoint::Checkpoint;
use crate::stage::{KeptColumns, Materialized, Round, Stage, StageExecution, StageInputs};

/// What all stages of a round are run with.
pub(super) struct Runner<'a> {
    pub(super) round: &'a Arc<Round>,
    pub(super) kept_columns: Arc<KeptColumns>,
    pub(super) full_refresh: bool,
    pub(super) breakers: Breakers<'a>,
    pub(super) checkpoint: &'a Checkpoint<'a>,
    /// Whether a source has kept rows back for the next micro-batch.
    pub(super) leaves_more: AtomicBool,
}

pub(super) struct Attempts<'a> {
    pub(super) runner: &'a Runner<'a>,
    pub(super) stage: Stage,
    /// The outputs of the earlier stages that it reads.
    pub(super) earlier: HashMap<ComponentId, Materialized>,
    /// Whether a later stage reads its output.
    pub(super) is_read_later: bool,
}

/// How a stage ended. Why it failed is in the journal.
pub(super) enum Outcome {
    /// With its output, if a later stage reads that.
    Succeeded(Option<Materialized>),
    Failed,
}

/// What a stage has ready once every contract and check has passed.
enum Ready {
    Output(Option<Materialized>),
    Commit(Box<dyn Staged>),
}

impl Attempts<'_> {
    fn round(&self) -> &Arc<Round> {
        self.runner.round
    }

    fn name(&self, id: ComponentId) -> &str {
        self.round().plan.name(id)
    }

    pub(super) async fn run(self) -> Outcome {
        let Round { plan, journal, .. } = self.round().as_ref();
        let breakers = &self.runner.breakers;
        for &id in &self.stage.members {
            if let Err(failure) = breakers.admit(plan.component(id)) {
                self.fail(&failure.blame(self.name(id))).await;
                return Outcome::Failed;
            }
        }
        let outcome = match self.with_retries().await {
            Ok(output) => {
                for &id in &self.stage.members {
                    journal.end(id, ComponentStatus::Success);
                }
                Outcome::Succeeded(output)
            }
            Err(failure) => {
                self.fail(&failure).await;
                Outcome::Failed
            }
        };
        for &id in &self.stage.members {
            breakers.record(plan.component(id), journal.status(id));
        }
        outcome
    }

    async fn with_retries(&self) -> Result<Option<Materialized>> {
        let Round { plan, halt, .. } = self.round().as_ref();
        let mut workspace = plan.run.workspace.clone();
        let mut spills_joins = false;
        let mut attempt = 1;
        loop {
            self.reset_reports(attempt);
            let failure = match self.attempt(&workspace).await {
                Ok(output) => return Ok(output),
                Err(failure) => failure.blame(self.name(self.stage.root)),
            };
            let culprit = self.culprit(&failure);
            if failure.cause == Cause::Memory && !spills_joins {
                tracing::warn!(
                    "{}: out of memory; starting again with joins that spill",
                    self.name(culprit)
                );
                workspace = workspace.with_spilling_joins();
                spills_joins = true;
                continue;
            }
            let Some(delay) = next_attempt(plan.component(culprit), &failure, attempt) else {
                return Err(failure);
            };
            if halt
                .run_until_cancelled(tokio::time::sleep(delay))
                .await
                .is_none()
            {
                return Err(failure);
            }
            attempt += 1;
        }
    }

    fn reset_reports(&self, attempt: usize) {
        let round = self.round();
        for &id in &self.stage.members {
            // Other stages may be scanning it too. It counts as its largest scan, so nothing adds
            // up.
            if round.is_rescanned(id) {
                round
                    .journal
                    .update(id, |report| report.attempts = report.attempts.max(attempt));
            } else {
                round.journal.reset(id);
                round.journal.update(id, |report| report.attempts = attempt);
            }
        }
    }

    fn culprit(&self, failure: &Failure) -> ComponentId {
        let mut members = self.stage.members.iter().copied();
        let blamed = members.find(|id| failure.component.as_deref() == Some(self.name(*id)));
        blamed.unwrap_or(self.stage.root)
    }

    async fn fail(&self, failure: &Failure) {
        let round = self.round();
        let journal = &round.journal;
        let is_stopped = failure.cause == Cause::Stopped && round.halt.is_cancelled();
        let culprit = self.culprit(failure);
        let reason = if is_stopped {
            "the run was stopped".into()
        } else {
            format!("`{}` failed", self.name(culprit))
        };
        for &id in self
            .stage
            .members
            .iter()
            .filter(|id| is_stopped || **id != culprit)
        {
            let is_behind = round
                .plan
                .project()
                .graph
                .upstream([id], false)
                .contains(&culprit);
            if journal.status(id) == ComponentStatus::Running || is_behind {
                journal.end(id, ComponentStatus::Skipped);
                journal.note(id, &reason);
            }
        }
        // A source that fails in the scans of several stages is told of once.
        if !is_stopped && journal.status(culprit) != ComponentStatus::Failed {
            journal.fail(culprit, failure);
            round
                .announce(Event::OnError, Subject::Component(culprit))
                .await;
        }
    }

    async fn until_halted<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = self.round().halt.run_until_cancelled(work).await;
        outcome.unwrap_or_else(|| Err(Failure::stopped()))
    }

    async fn attempt(&self, workspace: &Workspace) -> Result<Option<Materialized>> {
        let round = self.round();
        let root = self.stage.root;
        let load = round
            .designs
            .prepare(&round.plan, root, self.runner.full_refresh, workspace);
        let Some(load) = self.until_halted(load).await? else {
            round.journal.note(root, "no input has changed");
            return Ok(None);
        };
        self.runner
            .leaves_more
            .fetch_or(load.leaves_more, Ordering::Relaxed);
        let inputs = StageInputs {
            earlier: self.earlier.clone(),
            kept_columns: Arc::clone(&self.runner.kept_columns),
            load,
        };
        let execution = StageExecution::new(round, &self.stage, inputs, workspace)?;
        let _stop_on_drop = execution.guard();
        self.note_places(&execution);

        let filled = Task::spawn(fill(Arc::clone(&execution), root, self.is_read_later));
        let ready = self.until_halted(filled).await;
        // Only an output that stays within the run can be taken back.
        let has_quarantine = |id: &ComponentId| round.plan.node(*id).quarantine.is_some();
        if !matches!(ready, Ok(Ready::Output(_))) || self.stage.members.iter().any(has_quarantine) {
            if ready.is_err() {
                // What is left of the stage would only get in the way.
                drop(execution.guard());
            }
            round.confirm_samples().await?;
        }
        let ready = ready?;
        if round.halt.is_cancelled() {
            return Err(Failure::stopped());
        }
        // A quick run could otherwise commit between two looks at what it has written.
        if let Some(supervisor) = &round.plan.project().supervisor {
            supervisor.check_disk()?;
        }
        // Before the sink, so that no row is in neither place.
        execution.commit_quarantines().await?;
        match ready {
            Ready::Output(output) => Ok(output),
            Ready::Commit(staged) => self.commit(staged).await.map(|()| None),
        }
    }

    fn note_places(&self, execution: &StageExecution) {
        if self.round().executors.is_none() {
            return;
        }
        for &id in &self.stage.members {
            let why_local = execution.why_local(id);
            self.round().journal.update(id, |report| {
                report.ran_on = if why_local.is_some() {
                    "local"
                } else {
                    "cluster"
                }
                .into();
                report.why_local = why_local.map(str::to_owned);
            });
        }
    }

    fn tell_supervisor(&self, state: CommitState) {
        if let Some(supervisor) = &self.round().plan.project().supervisor {
            supervisor.commit(self.name(self.stage.root), state);
        }
    }

    async fn commit(&self, staged: Box<dyn Staged>) -> Result<()> {
        let round = self.round();
        let root = self.stage.root;
        let checkpoint = self.runner.checkpoint;
        checkpoint.committing(&round.plan, root, &round.journal.run_id())?;
        self.tell_supervisor(CommitState::Begun);
        let summary = Task::spawn(staged.commit()).await;
        self.tell_supervisor(match summary {
            Ok(_) => CommitState::Done,
            Err(_) => CommitState::Failed,
        });
        if !summary
            .as_ref()
            .is_err_and(|failure| failure.cause == Cause::CommitUnknown)
        {
            checkpoint.settled(self.name(root), summary.is_ok());
        }
        let summary = summary?;
        tracing::info!("{}: {summary}", self.name(root));
        round.journal.note(root, &summary);
        round.journal.end(root, ComponentStatus::Success);
        round
            .announce(Event::PostSave, Subject::Component(root))
            .await;
        Ok(())
    }
}

/// Moves all the stage's rows, and commits nothing.
async fn fill(
    execution: Arc<StageExecution>,
    root: ComponentId,
    is_read_later: bool,
) -> Result<Ready> {
    let ready = match &execution.plan().node(root).action {
        Some(Action::Sink(sink, _)) => Ready::Commit(execution.write(root, sink.as_ref()).await?),
        _ if is_read_later => Ready::Output(Some(execution.materialize(root).await?)),
        _ => {
            let rows = execution.open(root, &Pushdown::default()).await?;
            rows.try_for_each(async |_| Ok(())).await?;
            Ready::Output(None)
        }
    };
    execution.settle().await?;
    Ok(ready)
}
