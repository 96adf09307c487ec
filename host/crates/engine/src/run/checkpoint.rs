//! Which sinks the last run of each date committed, for `--resume`.
//!
//! A sink is recorded as committing before it does. If the process dies before it can record more, the table's own log
//! tells whether the commit happened. Most other sinks are simply written again, which repeats no row; for one that appends,
//! the user has to find out.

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
const DATES_KEPT: usize = 400;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Entry {
    date: NaiveDate,
    succeeded: bool,
    sinks: BTreeMap<String, SinkEntry>,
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
                "the last run ended while `{name}` was committing, so `--resume` might append its \
                 rows twice"
            );
            let help = "look at its table; then `--select` the sinks that are still to do";
            faults.push(stated.fault(message).help(help));
        }
        if self.committed && self.fingerprint != project.fingerprint(id) {
            let message = format!(
                "`--resume` would skip `{name}`, but it or something that feeds it has changed \
                 since it was committed"
            );
            faults.push(
                stated
                    .fault(message)
                    .help("undo the change, or run without `--resume`"),
            );
        }
    }
}

pub(super) struct Checkpoint<'a> {
    state: &'a State,
    /// The newest last; that is this run's.
    entries: Mutex<Vec<Entry>>,
}

impl<'a> Checkpoint<'a> {
    pub(super) async fn open(
        state: &'a State,
        project: &Project,
        job: &Job,
        chosen: &BTreeSet<ComponentId>,
    ) -> Result<Self, Faults> {
        // A stream always goes on from its targets' marks.
        let resume = job.resume && project.pipeline.trigger.is_none();
        let mut entries: Vec<Entry> = match state.read(FILE) {
            Err(failure) if resume => {
                return Err(
                    Fault::new(format!("the last run cannot be resumed: {failure}")).into(),
                );
            }
            read => read.unwrap_or_default(),
        };
        let unfinished = entries.last().filter(|last| resume && !last.succeeded);
        let date = job
            .date
            .or(unfinished.map(|last| last.date))
            .unwrap_or_else(|| project.today());
        let mut entry = Entry {
            date,
            ..Entry::default()
        };
        if let Some(index) = entries.iter().position(|entry| entry.date == date) {
            let earlier = entries.remove(index);
            if resume {
                entry.sinks = earlier.sinks;
            }
        }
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
        }))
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

    /// Those of the `chosen` that an earlier run has done: committed sinks, and what feeds only them.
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
        };
        self.change(|entry| drop(entry.sinks.insert(plan.name(id).into(), sink)))
    }

    pub(super) fn settled(&self, name: &str, committed: bool) {
        let note = |sink: &mut SinkEntry| (sink.committed, sink.in_doubt) = (committed, false);
        if let Err(failure) =
            self.change(|entry| entry.sinks.get_mut(name).into_iter().for_each(note))
        {
            tracing::warn!("the outcome of {name}'s commit could not be noted: {failure}");
        }
    }

    pub(super) fn end(&self, report: &Report) -> Result<()> {
        self.change(|entry| entry.succeeded = report.status == RunStatus::Success)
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
