//! The end of a run, however it came: the hooks hear of it, and the history keeps it.

use std::collections::BTreeSet;
use std::sync::Arc;

use airlock_dataflow::Workspace;
use airlock_hocon::Faults;
use airlock_hooks::{Event, Hooks, Subject};
use airlock_project::{ComponentId, Project, RunSettings};
use airlock_report::{ComponentStatus, Report, RunStatus};

use super::state::State;
use crate::job::Job;
use crate::journal::Journal;

/// The components whose last run did not succeed.
const UNRESOLVED: &str = "unresolved.json";

/// A run that was refused before any row moved.
#[non_exhaustive]
pub struct Refused {
    /// Why.
    pub faults: Faults,
    /// What its hooks were told. There is none if the file could not be read that far.
    pub report: Option<Box<Report>>,
}

impl From<Faults> for Refused {
    fn from(faults: Faults) -> Self {
        Self {
            faults,
            report: None,
        }
    }
}

/// What the hooks of a run without a plan are read with.
fn hook_settings(project: &Arc<Project>, journal: &Journal, job: &Job) -> Option<RunSettings> {
    let timezone = project.pipeline.timezone;
    let workspace = Workspace::new(project.memory, &std::env::temp_dir(), timezone).ok()?;
    Some(RunSettings {
        project: Arc::clone(project),
        workspace,
        date: journal.snapshot().date,
        dated: job.date.is_some(),
        reads_secrets: true,
    })
}

/// Like [`finish`], for a run whose process was killed. Its supervisor has closed the policy's
/// audit trail already.
pub(crate) async fn tell_killed(project: &Arc<Project>, job: &Job, report: Report) {
    let journal = Journal::continuing(project, report);
    let Some(run) = hook_settings(project, &journal, job) else {
        return;
    };
    let hooks = Hooks::read_own(&run).await;
    let state = State::lock(project).ok();
    finish(&hooks, &journal, &job.chosen(project), job, state.as_ref()).await;
}

/// Like [`finish`], for a run that failed before it had a plan, and so has no hooks yet.
pub(super) async fn tell_unstarted(
    project: &Arc<Project>,
    journal: &Journal,
    chosen: &BTreeSet<ComponentId>,
    job: &Job,
    state: Option<&State>,
) -> Report {
    let hooks = match hook_settings(project, journal, job) {
        Some(run) => Hooks::read(&run).await,
        None => Hooks::default(),
    };
    // What is wrong with the hooks themselves is part of the refusal already.
    project.faults.take();
    for id in project
        .ids()
        .filter(|id| journal.status(*id) == ComponentStatus::Failed)
    {
        announce(&hooks, journal, Event::OnError, Subject::Component(id)).await;
    }
    finish(&hooks, journal, chosen, job, state).await
}

/// Tells of a failure that was no component's, and of the end. Gives the final report.
pub(super) async fn finish(
    hooks: &Hooks,
    journal: &Journal,
    chosen: &BTreeSet<ComponentId>,
    job: &Job,
    state: Option<&State>,
) -> Report {
    let report = journal.close();
    journal.report().unresolved = unresolved(&report, chosen, job, state);
    journal.publish();
    if report.error.is_some() {
        announce(hooks, journal, Event::OnError, Subject::Run).await;
    }
    announce(hooks, journal, Event::PipelineEnd, Subject::Run).await;

    // A required hook may have failed the run since.
    let mut report = journal.close();
    match state.map(|state| state.remember(&report)) {
        Some(Ok(history)) => report.history = history,
        Some(Err(failure)) => tracing::warn!("the run's state could not be saved: {failure}"),
        None => {}
    }
    report
}

async fn announce(hooks: &Hooks, journal: &Journal, event: Event, subject: Subject) {
    if let Err(failure) = hooks.announce(event, subject, || journal.snapshot()).await {
        journal.fail_run(&failure);
    }
}

/// What is still broken after this run: components that it left out or did not get through, and
/// earlier days of its backfill. Stores the components for the next run.
fn unresolved(
    report: &Report,
    chosen: &BTreeSet<ComponentId>,
    job: &Job,
    state: Option<&State>,
) -> Vec<String> {
    let stored: BTreeSet<String> = state
        .and_then(|state| state.read(UNRESOLVED).ok())
        .unwrap_or_default();
    let mut names = stored.clone();
    // One that was renamed or removed can never succeed again. A refused run may not know them all.
    if report.status == RunStatus::Success {
        let exists = |name: &String| {
            report
                .components
                .iter()
                .any(|component| component.name == *name)
        };
        names.retain(|name| job.is_partial() && exists(name));
    }
    for component in chosen.iter().map(|id| &report.components[id.index()]) {
        let is_done = matches!(
            component.status,
            ComponentStatus::Success | ComponentStatus::Resumed
        );
        if is_done || report.status == RunStatus::Success {
            names.remove(&component.name);
        } else {
            names.insert(component.name.clone());
        }
    }
    if let Some(Err(failure)) = state
        .filter(|_| names != stored)
        .map(|state| state.write(UNRESOLVED, &names))
    {
        tracing::warn!("the run's state could not be saved: {failure}");
    }
    let days = job.failed_dates.iter().map(ToString::to_string);
    names.into_iter().chain(days).collect()
}
