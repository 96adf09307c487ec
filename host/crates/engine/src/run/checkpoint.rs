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
use chrono::NaiveDate;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::state::State;
use crate::plan::{Plan, Project};
use crate::step::Action;
use crate::{Job, Refusal, Report, RunStatus};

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

pub(super) struct Checkpoint<'a> {
    state: &'a State,
    /// The newest last; that is this run's.
    entries: Mutex<Vec<Entry>>,
}

/// What changes when what the component would do does. How it is retried, limited or described does not count.
pub(crate) fn fingerprint(project: &Project, number: usize) -> String {
    let describe = |number: usize| {
        let component = &project.pipeline.components[number];
        let mut definition = component.definition.clone();
        if let Some(keys) = definition.as_object_mut() {
            keys.retain(|key, _| {
                ![
                    "retry",
                    "circuit_breaker",
                    "limits",
                    "description",
                    "tags",
                    "layer",
                ]
                .contains(&key.as_str())
            });
        }
        definition.sort_all_objects();
        let query = component
            .config
            .get("sql_file")
            .and_then(|file| project.tables.read_text(&file.string().ok()?).ok());
        (
            component.name.value.clone(),
            json!([
                definition,
                query,
                project.modules.fingerprint(&component.module.value)
            ]),
        )
    };
    let components: BTreeMap<_, _> = project
        .graph
        .upstream([number], false)
        .into_iter()
        .map(describe)
        .collect();
    let pipeline = &project.pipeline;
    airlock_sandbox::digest_of(
        json!([
            components,
            pipeline.catalog.warehouse,
            pipeline.catalog.routes,
            pipeline.timezone.name()
        ])
        .to_string()
        .as_bytes(),
    )
}

impl<'a> Checkpoint<'a> {
    pub(super) async fn open(
        state: &'a State,
        project: &Project,
        job: &Job,
        chosen: &BTreeSet<usize>,
    ) -> Result<Self, Refusal> {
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
        let unfinished = entries
            .last()
            .filter(|last| resume && !last.succeeded)
            .map(|last| last.date);
        let date = job.date.or(unfinished).unwrap_or_else(|| project.today());
        let earlier = entries
            .iter()
            .position(|entry| entry.date == date)
            .map(|index| entries.remove(index));
        let mut entry = Entry {
            date,
            succeeded: false,
            sinks: earlier
                .filter(|_| resume)
                .map(|earlier| earlier.sinks)
                .unwrap_or_default(),
        };
        let faults = Faults::default();
        for (name, sink) in &mut entry.sinks {
            let Some(number) = project
                .number_of(name)
                .ok()
                .filter(|number| chosen.contains(number))
            else {
                continue;
            };
            sink.committed = sink.committed
                || faults
                    .keep(was_committed(project, name, sink).await.map_err(Fault::new))
                    .unwrap_or(false);
            if sink.in_doubt {
                let message = format!(
                    "the last run ended while `{name}` was committing, so `--resume` might append its rows twice"
                );
                let help = "look at its table; then `--select` the sinks that are still to do";
                faults.push(
                    project.pipeline.components[number]
                        .name
                        .fault(message)
                        .help(help),
                );
            }
            if sink.committed && sink.fingerprint != fingerprint(project, number) {
                let message = format!(
                    "`--resume` would skip `{name}`, but it or something that feeds it has changed since it was committed"
                );
                faults.push(
                    project.pipeline.components[number]
                        .name
                        .fault(message)
                        .help("undo the change, or run without `--resume`"),
                );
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
    pub(super) fn done(&self, project: &Project, chosen: &BTreeSet<usize>) -> BTreeSet<usize> {
        let entries = self.entries.lock();
        let committed = |number: &usize| {
            let component = &project.pipeline.components[*number];
            let sink = entries
                .last()
                .and_then(|entry| entry.sinks.get(&component.name.value));
            component.component_type == ComponentType::Sink
                && sink.is_some_and(|sink| sink.committed)
        };
        let behind_commits = project
            .graph
            .upstream(chosen.iter().copied().filter(committed), false);
        &behind_commits - &project.graph.upstream(chosen - &behind_commits, false)
    }

    pub(super) fn begin(&self) -> Result<()> {
        self.change(|_| {})
    }

    pub(super) fn committing(&self, plan: &Plan, number: usize, run_id: &str) -> Result<()> {
        let Some(Action::Sink(sink)) = &plan.node_at(number).action else {
            return Ok(());
        };
        let table = sink.table().map(|table| table.location.to_string());
        let sink = SinkEntry {
            in_doubt: sink.appends() && table.is_none(),
            fingerprint: fingerprint(&plan.project, number),
            run_id: run_id.into(),
            table,
            committed: false,
        };
        self.change(|entry| {
            _ = entry
                .sinks
                .insert(plan.component(number).name.value.clone(), sink)
        })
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
