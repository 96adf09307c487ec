//! Running a plan.
//!
//! In each of the `rounds`, `scheduler` starts the stages side by side, and `attempt` runs one, with
//! retries. `state` is what a pipeline keeps between runs: its `checkpoint`, and each `breaker`.

mod attempt;
mod breaker;
mod checkpoint;
mod layers;
mod rounds;
mod scheduler;
mod state;

use std::sync::Arc;
use std::time::Duration;

use airlock_hocon::{Fault, Faults};
use airlock_hooks::{Event, Subject};
use airlock_project::Project;
use airlock_report::{ComponentStatus, Report};
use tokio_util::sync::CancellationToken;

use self::checkpoint::Checkpoint;
use self::rounds::{Connected, Rounds};
use self::state::State;
use crate::ceilings::ceiling_reached;
use crate::job::Job;
use crate::journal::Journal;
use crate::plan::Purpose;
use crate::validation::Validated;

const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// How stale the counts may be in the report of a run that its supervisor ends.
const PUBLISH_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) async fn run(project: &Arc<Project>, job: &Job) -> Result<Report, Faults> {
    let mut chosen = job.chosen(project);
    if project.faults.count() > 0 {
        // Planning finds the rest of them.
        let validated = Validated::make(project, &chosen, Purpose::Validate, job, None).await;
        return Err(validated.err().unwrap_or_default());
    }
    let state = State::lock(project)?;
    let checkpoint = Checkpoint::open(&state, project, job, &chosen).await?;
    let journal = Journal::new(project, checkpoint.date());
    for id in checkpoint.done(project, &chosen) {
        journal.update(id, |report| report.status = ComponentStatus::Resumed);
        chosen.remove(&id);
    }

    journal.publish();

    let mut interruption = std::pin::pin!(interruption(project, job));
    let purpose = Purpose::Run(state.spill_folder());
    let validated = tokio::select! {
        validated = Validated::make(project, &chosen, purpose, job, Some(checkpoint.date())) => validated?,
        reason = &mut interruption => {
            journal.fail_run(&reason);
            return Ok(journal.close());
        }
    };
    project.modules.save_lock().await?;
    let halt = CancellationToken::new();
    let first = Connected::open(validated, job, &journal, &halt).await?;
    checkpoint.begin().map_err(Fault::new)?;

    let rounds = Rounds {
        job: job.clone(),
        chosen: &chosen,
        state: &state,
        checkpoint: &checkpoint,
    };
    let start_and_run = async {
        first
            .round
            .announce(Event::PipelineStart, Subject::Run)
            .await;
        rounds.run(first.clone()).await;
    };
    let halt_when_interrupted = async {
        journal.fail_run(&interruption.await);
        halt.cancel();
        // The rounds end once their stages have.
        std::future::pending::<()>().await;
    };
    tokio::select! {
        () = start_and_run => {}
        () = halt_when_interrupted => {}
        () = watch(&journal, job) => {}
        () = keep_publishing(&journal, project) => {}
    }
    journal.close();
    journal.publish();
    first.round.announce(Event::PipelineEnd, Subject::Run).await;

    // A required hook may have failed the run since.
    let mut report = journal.close();
    match checkpoint
        .end(&report)
        .and_then(|()| state.remember(&report))
    {
        Ok(history) => report.history = history,
        Err(failure) => tracing::warn!("the run's state could not be saved: {failure}"),
    }
    Ok(report)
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
