//! Running a plan.
//!
//! In each of the `rounds`, `scheduler` starts the stages side by side, and `attempt` runs one,
//! with retries. `state` is what a pipeline keeps between runs: its `checkpoint`, and each
//! `breaker`.

mod attempt;
mod breaker;
mod checkpoint;
mod ending;
mod layers;
mod rounds;
mod scheduler;
mod state;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use airlock_hocon::{Fault, Faults};
use airlock_hooks::{Event, Subject};
use airlock_pipeline::PipelineFile;
use airlock_project::{ComponentId, Facilities, Project};
use airlock_report::{ComponentStatus, Report};
use futures::FutureExt;
use futures::future::FusedFuture;
use tokio_util::sync::CancellationToken;

use self::checkpoint::Checkpoint;
pub use self::ending::Refused;
pub(crate) use self::ending::tell_killed;
use self::ending::{finish, tell_unstarted};
use self::rounds::{Connected, Rounds};
use self::state::State;
use crate::ceilings::ceiling_reached;
use crate::job::Job;
use crate::journal::Journal;
use crate::plan::Purpose;
use crate::samples::Inference;
use crate::validation::Validated;

const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// How stale the counts may be in the report of a run that its supervisor ends.
const PUBLISH_INTERVAL: Duration = Duration::from_millis(250);

/// The job's run, or why it was refused. Either way, the hooks have been told.
pub(crate) async fn run(project: &Arc<Project>, job: &Job) -> Result<Report, Refused> {
    let chosen = job.chosen(project);
    let journal = Journal::new(project, job.date.unwrap_or_else(|| project.today()));
    let state = State::lock(project);
    let faults = match &state {
        _ if project.faults.count() > 0 => {
            // Planning finds the rest of them.
            let validated = Validated::make(project, &chosen, Purpose::Validate, job, None).await;
            validated.err().unwrap_or_default()
        }
        Err(fault) => fault.clone().into(),
        Ok(state) => match start(project, job, chosen, state, &journal).await {
            Ok(report) => return Ok(report),
            Err(faults) => faults,
        },
    };
    Err(refuse(project, job, &journal, state.ok(), faults).await)
}

/// Tells the hooks of a file that `faults` kept from being resolved, if those alone can be.
pub(crate) async fn refuse_unresolved(
    job: &Job,
    facilities: &Facilities,
    faults: Faults,
) -> Refused {
    let Ok(policy) = job.read_policy(facilities) else {
        return faults.into();
    };
    let Some(pipeline) = PipelineFile::load_hooks(job.source(), &job.overrides, policy.as_ref())
    else {
        return faults.into();
    };
    let options = job.project_options(facilities, policy);
    let project = Arc::new(Project::new(pipeline, options, Faults::default()));
    let journal = Journal::new(&project, job.date.unwrap_or_else(|| project.today()));
    refuse(&project, job, &journal, State::lock(&project).ok(), faults).await
}

async fn refuse(
    project: &Arc<Project>,
    job: &Job,
    journal: &Journal,
    state: Option<State>,
    faults: Faults,
) -> Refused {
    let faults = journal.note_refusal(faults);
    if let Some(state) = &state {
        Checkpoint::note_refusal(state, project, job, &journal.snapshot());
    }
    let chosen = job.chosen(project);
    let report = tell_unstarted(project, journal, &chosen, job, state.as_ref()).await;
    Refused {
        faults,
        report: Some(Box::new(report)),
    }
}

async fn start(
    project: &Arc<Project>,
    job: &Job,
    chosen: BTreeSet<ComponentId>,
    state: &State,
    journal: &Arc<Journal>,
) -> Result<Report, Faults> {
    let checkpoint = Checkpoint::open(state, project, job, &chosen).await?;
    let job = &Job {
        date: checkpoint.named_date(),
        ..job.clone()
    };
    journal.report().date = checkpoint.date();
    let done = checkpoint.done(project, &chosen);
    for &id in &done {
        journal.update(id, |report| report.status = ComponentStatus::Resumed);
    }
    let to_do = &chosen - &done;
    journal.publish();

    let mut interruption = std::pin::pin!(interruption(project, job).fuse());
    let mut inference = Inference::for_run(project);
    let first = loop {
        let purpose = Purpose::Run(state.spill_folder(), inference);
        let validated = tokio::select! {
            validated = Validated::make(project, &to_do, purpose, job, Some(checkpoint.date())) => validated?,
            reason = &mut interruption => {
                journal.fail_run(&reason);
                Checkpoint::note_refusal(state, project, job, &journal.snapshot());
                return Ok(tell_unstarted(project, journal, &chosen, job, Some(state)).await);
            }
        };
        project.modules.save_lock().await?;
        let first = Connected::open(validated, job, journal, &CancellationToken::new()).await?;
        checkpoint.begin().map_err(Fault::new)?;
        let rounds = Rounds {
            job: job.clone(),
            chosen: &to_do,
            state,
            checkpoint: &checkpoint,
        };
        run_rounds(rounds, &first, interruption.as_mut()).await;
        if !first.round.plan.samples.are_contradicted() || interruption.is_terminated() {
            break first;
        }
        tracing::info!(
            "later records change the inferred types; starting again, with types inferred from all records"
        );
        checkpoint.take_back().map_err(Fault::new)?;
        journal.start_over(to_do.iter().copied());
        inference = Inference::AllRecords;
    };
    let report = finish(first.round.hooks(), journal, &chosen, job, Some(state)).await;
    if let Err(failure) = checkpoint.end(&report) {
        tracing::warn!("the run's state could not be saved: {failure}");
    }
    Ok(report)
}

/// Runs `rounds` from the `first`, until they end or the reason for an `interruption` comes.
async fn run_rounds(
    rounds: Rounds<'_>,
    first: &Connected,
    interruption: impl Future<Output = String>,
) {
    let round = &first.round;
    let job = rounds.job.clone();
    let start_and_run = async {
        round.announce(Event::PipelineStart, Subject::Run).await;
        rounds.run(first.clone()).await;
    };
    let halt_when_interrupted = async {
        let reason = interruption.await;
        round.journal.fail_run(&reason);
        round.halt.cancel();
        // The rounds end once their stages have.
        std::future::pending::<()>().await;
    };
    tokio::select! {
        () = start_and_run => {}
        () = halt_when_interrupted => {}
        () = watch(&round.journal, &job) => {}
        () = keep_publishing(&round.journal, round.plan.project()) => {}
    }
}

/// Waits until the run has to end as a failure, and tells why.
async fn interruption(project: &Project, job: &Job) -> String {
    let is_endless = rounds::is_endless(project.pipeline.trigger);
    tokio::select! {
        () = job.stop.cancelled(), if !is_endless => "the run was stopped".to_owned(),
        reason = ceiling_reached(project) => reason,
    }
}

async fn watch(journal: &Journal, job: &Job) {
    let Some(watcher) = &job.watcher else {
        return std::future::pending().await;
    };
    loop {
        watcher(&journal.snapshot());
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}

async fn keep_publishing(journal: &Journal, project: &Project) {
    while project.supervisor.is_some() {
        journal.publish();
        tokio::time::sleep(PUBLISH_INTERVAL).await;
    }
    std::future::pending().await
}
