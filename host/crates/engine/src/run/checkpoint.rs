//! Which sinks the last run of each date committed, for `--resume`.
//!
//! A sink is recorded as committing before it does. If the process dies before it can record more,
//! the table's own log tells whether the commit happened. Most other sinks are simply written
//! again, which repeats no row; for one that appends, the user has to find out.

use std::collections::{BTreeMap, BTreeSet};

use airlock_connectors::delta::Table;
use airlock_dataflow::Result;
use airlock_hocon::{Fault, Faults};
use airlock_pipeline::{Access, ComponentType};
use airlock_project::{ComponentId, Project};
use airlock_report::{Report, RunStatus};
use chrono::NaiveDate;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::state::State;
use crate::job::Job;
use crate::plan::Plan;

const FILE: &str = "checkpoints.json";
const DATES_KEPT: usize = 4_000;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Entry {
    date: NaiveDate,
    /// Whether the user named the date, so that sources kept only its rows. The first release did
    /// not note it.
    #[serde(default)]
    dated: Option<bool>,
    /// Whether nothing is left to resume.
    succeeded: bool,
    /// Whether each of its runs had `--select` or `--layer`.
    #[serde(default)]
    is_partial: bool,
    sinks: BTreeMap<String, SinkEntry>,
}

/// The entry that `--resume` means when it names no date: the newest that is unfinished, or else
/// that of a dated run which has just ended. None stands for today, as a run without a date that
/// succeeded leaves nothing from before it to do.
fn last_run(entries: &[Entry]) -> Option<&Entry> {
    let is_settled = |entry: &Entry| entry.succeeded && entry.dated != Some(true);
    let recent = entries
        .iter()
        .rev()
        .filter(|entry| !(entry.is_partial && entry.succeeded));
    let mut recent = recent.take_while(|entry| !is_settled(entry));
    recent
        .clone()
        .find(|entry| !entry.succeeded)
        .or(recent.next())
}

/// The date of the job's run, and whether that counts as named.
fn date_of(job: &Job, project: &Project, entries: &[Entry]) -> (NaiveDate, bool) {
    match (
        job.date,
        last_run(entries).filter(|_| resumes(job, project)),
    ) {
        (Some(date), _) => (date, true),
        (None, Some(last)) => (last.date, last.dated == Some(true)),
        (None, None) => (project.today(), false),
    }
}

/// A stream always goes on from its targets' marks.
fn resumes(job: &Job, project: &Project) -> bool {
    job.resume && project.pipeline.trigger.is_none()
}

/// Takes the entry of `date` out of `entries`, or makes one with nothing to resume.
fn take_entry(entries: &mut Vec<Entry>, date: NaiveDate) -> Entry {
    match entries.iter().position(|entry| entry.date == date) {
        Some(index) => entries.remove(index),
        None => Entry {
            date,
            succeeded: true,
            is_partial: true,
            ..Entry::default()
        },
    }
}

/// What earlier runs committed for the later days of a new backfill must not count as its work.
fn reopen_later_days(
    entries: &mut [Entry],
    job: &Job,
    project: &Project,
    chosen: &BTreeSet<ComponentId>,
) {
    let is_later = |entry: &&mut Entry| entry.succeeded && job.later_dates.contains(&entry.date);
    for entry in entries.iter_mut().filter(|_| !job.resume).filter(is_later) {
        entry.forget(project, job, chosen);
        entry.reopen(job, true);
    }
}

impl Entry {
    /// Makes it that of a run which has yet to succeed. A run of some components must not change
    /// how the rest of an unfinished one is resumed.
    fn reopen(&mut self, job: &Job, dated: bool) {
        if !job.is_partial() || self.succeeded {
            self.dated = Some(dated);
        }
        self.is_partial &= job.is_partial();
        self.succeeded = false;
    }

    /// Forgets the commits of the `chosen` sinks, which are to run anew. A run of some components
    /// leaves those that it does not know, as it may have been refused before it could read them.
    /// A commit with the job's own key is never forgotten.
    fn forget(&mut self, project: &Project, job: &Job, chosen: &BTreeSet<ComponentId>) {
        let key = key_digest(job, project);
        self.sinks.retain(|name, sink| match project.find(name) {
            _ if key.is_some() && sink.key == key => true,
            Ok(id) => !chosen.contains(&id),
            Err(_) => job.is_partial() && !job.select.contains(name),
        });
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct SinkEntry {
    /// Of the sink and all that feeds it.
    fingerprint: String,
    run_id: String,
    /// Its table's URL, if it writes one.
    table: Option<String>,
    committed: bool,
    /// Whether it appends to something else, and may have.
    #[serde(default)]
    in_doubt: bool,
    /// The digest of its run's idempotency key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    key: Option<String>,
}

/// A digest has a fixed size, and holds no secret.
fn key_digest(job: &Job, project: &Project) -> Option<String> {
    // A stream goes on from its targets' marks, which is all that a key asks for.
    if project.pipeline.trigger.is_some() {
        return None;
    }
    let key = job.idempotency_key.as_ref()?;
    Some(airlock_sandbox::digest_of(key.as_bytes()))
}

impl SinkEntry {
    /// Finds out whether the sink did commit, and whether a resumed run can rely on that.
    async fn check_for_resume(&mut self, project: &Project, id: ComponentId, faults: &Faults) {
        let stated = &project.component(id).name;
        let name = &stated.value;
        if !self.committed {
            let found = was_committed(project, name, self).await;
            self.committed = faults.keep(found.map_err(Fault::new)).unwrap_or(false);
        }
        if self.in_doubt {
            let message = format!(
                "the last run ended while `{name}` was committing, so resuming it might append its \
                 rows twice"
            );
            let help = "look at its table; then `--select` the sinks that are still to do";
            faults.push(stated.fault(message).help(help));
        }
        if self.committed && self.fingerprint != project.fingerprint(id) {
            let message = format!(
                "resuming would skip `{name}`, but it or something that feeds it has changed since \
                 it was committed"
            );
            faults.push(
                stated
                    .fault(message)
                    .help("undo the change, or start over: without `--resume`, and with no or a new `--idempotency-key`"),
            );
        }
    }
}

pub(super) struct Checkpoint<'a> {
    state: &'a State,
    /// The newest last; that is this run's.
    entries: Mutex<Vec<Entry>>,
    /// As they were before this run.
    earlier: Vec<Entry>,
    dated: bool,
    /// The digest of the run's idempotency key.
    key: Option<String>,
    /// Whether it leaves out a sink that an unfinished run of the same date has yet to commit.
    leaves_unfinished: bool,
}

impl<'a> Checkpoint<'a> {
    pub(super) async fn open(
        state: &'a State,
        project: &Project,
        job: &Job,
        chosen: &BTreeSet<ComponentId>,
    ) -> Result<Self, Faults> {
        let key = key_digest(job, project);
        // Commits are known by date, and today's may be another by the time of a retry.
        if key.is_some() && job.date.is_none() {
            let message = "`--idempotency-key` needs `--date`, or `--from` and `--to`";
            return Err(Fault::new(message).into());
        }
        let resume = resumes(job, project);
        let mut entries: Vec<Entry> = match state.read(FILE) {
            Err(failure) if resume || key.is_some() => {
                return Err(
                    Fault::new(format!("the last run cannot be resumed: {failure}")).into(),
                );
            }
            read => read.unwrap_or_default(),
        };
        let earlier = entries.clone();
        let (date, dated) = date_of(job, project, &entries);
        if resume && job.date.is_none() {
            tell_resumed(last_run(&entries));
        }
        let is_known = entries.iter().any(|entry| entry.date == date);
        if resume
            && !is_known
            && entries.len() == DATES_KEPT
            && entries.iter().any(|entry| entry.date > date)
        {
            let message = format!(
                "`--resume` knows only the last {DATES_KEPT} dates that ran, and {date} may be an earlier one"
            );
            return Err(Fault::new(message).help("run it without `--resume`").into());
        }
        let mut entry = take_entry(&mut entries, date);
        let mut left_out = project.ids().filter(|id| {
            project.component(*id).component_type == ComponentType::Sink
                && !chosen.contains(id)
                && !project.is_off(*id)
        });
        let is_open = |id| {
            entry
                .sinks
                .get(project.name(id))
                .is_none_or(|sink| !sink.committed)
        };
        let leaves_unfinished = !entry.succeeded && left_out.any(is_open);
        if !resume {
            entry.forget(project, job, chosen);
        }
        entry.reopen(job, dated);
        reopen_later_days(&mut entries, job, project, chosen);
        let faults = Faults::default();
        for (name, sink) in &mut entry.sinks {
            if let Some(id) = project.find(name).ok().filter(|id| chosen.contains(id)) {
                sink.check_for_resume(project, id, &faults).await;
            }
        }
        entries.push(entry);
        entries.drain(..entries.len().saturating_sub(DATES_KEPT));
        faults.into_result(Some(Self {
            state,
            entries: Mutex::new(entries),
            earlier,
            dated,
            key,
            leaves_unfinished,
        }))
    }

    /// Notes that the run of `report` did not get to start, so that `--resume` takes it up. What an
    /// unfinished run has committed stays known.
    pub(super) fn note_refusal(state: &State, project: &Project, job: &Job, report: &Report) {
        let Ok(mut entries) = state.read::<Vec<Entry>>(FILE) else {
            return;
        };
        if resumes(job, project)
            && entries
                .iter()
                .any(|entry| entry.date == report.date || job.date.is_none())
        {
            return;
        }
        let mut entry = take_entry(&mut entries, report.date);
        let chosen = job.chosen(project);
        if entry.succeeded {
            entry.forget(project, job, &chosen);
        }
        reopen_later_days(&mut entries, job, project, &chosen);
        entry.reopen(job, job.date.is_some());
        entries.push(entry);
        entries.drain(..entries.len().saturating_sub(DATES_KEPT));
        if let Err(failure) = state.write(FILE, &entries) {
            tracing::warn!("the run's state could not be saved: {failure}");
        }
    }

    /// The run's date, if it counts as named.
    pub(super) fn named_date(&self) -> Option<NaiveDate> {
        self.dated.then(|| self.date())
    }

    fn change(&self, change: impl FnOnce(&mut Entry)) -> Result<()> {
        let mut entries = self.entries.lock();
        entries.last_mut().map(change);
        self.state.write(FILE, &*entries)
    }

    pub(super) fn date(&self) -> NaiveDate {
        self.entries
            .lock()
            .last()
            .map(|entry| entry.date)
            .unwrap_or_default()
    }

    /// Those of the `chosen` that an earlier run has done: committed sinks, and what feeds only
    /// them.
    pub(super) fn done(
        &self,
        project: &Project,
        chosen: &BTreeSet<ComponentId>,
    ) -> BTreeSet<ComponentId> {
        let sinks = chosen
            .iter()
            .copied()
            .filter(|id| project.component(*id).component_type == ComponentType::Sink);
        let committed = sinks.filter(|id| self.has_committed(project.name(*id)));
        let behind_commits = project.graph.upstream(committed, false);
        let still_needed = project.graph.upstream(chosen - &behind_commits, false);
        &behind_commits - &still_needed
    }

    fn has_committed(&self, sink: &str) -> bool {
        let entries = self.entries.lock();
        let sink = entries.last().and_then(|entry| entry.sinks.get(sink));
        sink.is_some_and(|sink| sink.committed)
    }

    pub(super) fn begin(&self) -> Result<()> {
        self.change(|_| {})
    }

    /// Undoes [`Self::begin`], for a run that has committed nothing and may yet be refused.
    pub(super) fn take_back(&self) -> Result<()> {
        self.state.write(FILE, &self.earlier)
    }

    pub(super) fn committing(&self, plan: &Plan, id: ComponentId, run_id: &str) -> Result<()> {
        let Some(sink) = plan.node(id).sink() else {
            return Ok(());
        };
        let table = sink.table.as_ref().map(|table| table.location.to_string());
        // A secret is not stored, so the log of a table whose place holds one cannot be asked.
        let table = table.filter(|place| airlock_text::redact(place) == *place);
        let sink = SinkEntry {
            in_doubt: sink.appends && table.is_none(),
            fingerprint: plan.project().fingerprint(id),
            run_id: run_id.into(),
            table,
            committed: false,
            key: self.key.clone(),
        };
        self.change(|entry| drop(entry.sinks.insert(plan.name(id).into(), sink)))
    }

    pub(super) fn settled(&self, name: &str, committed: bool) {
        let note = |sink: &mut SinkEntry| (sink.committed, sink.in_doubt) = (committed, false);
        if let Err(failure) =
            self.change(|entry| entry.sinks.get_mut(name).into_iter().for_each(note))
        {
            tracing::warn!("the outcome of {name}'s commit could not be saved: {failure}");
        }
    }

    pub(super) fn end(&self, report: &Report) -> Result<()> {
        self.change(|entry| {
            entry.succeeded = report.status == RunStatus::Success && !self.leaves_unfinished
        })
    }
}

fn tell_resumed(last: Option<&Entry>) {
    match last {
        Some(Entry {
            dated: None, date, ..
        }) => tracing::warn!(
            "the run for {date} is resumed without a date filter; if it had `--date`, that must be given again"
        ),
        Some(Entry { date, .. }) => tracing::info!("resuming the run for {date}"),
        None => {}
    }
}

async fn was_committed(project: &Project, name: &str, sink: &SinkEntry) -> Result<bool> {
    let Some(place) = &sink.table else {
        return Ok(false);
    };
    let Some(table) = Table::find(&project.tables.storage.locate(place, Access::Write)?).await?
    else {
        return Ok(false);
    };
    let mut found = false;
    table
        .history(|commit| {
            found = commit.stamped("run_id") == Some(&json!(sink.run_id))
                && commit.stamped("component") == Some(&json!(name));
            !found
        })
        .await?;
    Ok(found)
}
