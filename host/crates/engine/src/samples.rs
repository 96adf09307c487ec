//! Planning by the first records of a CSV source, so that a run reads it only once.
//!
//! Such a plan is a bet. Nothing is committed, and no failure is told, until all records have borne
//! it out. If they do not, the run is planned again from all records, and starts over. So a run may
//! bet only as long as nobody outside could tell that it has started twice.

use std::sync::Arc;

use airlock_connectors::files::Sample;
use airlock_hooks::{Event, Hooks};
use airlock_pipeline::{GrantSettings, Located};
use airlock_project::Project;
use tokio::sync::OnceCell;

/// The events that come only after a bet is won, or from the run that replaces it.
const LATE_EVENTS: [Event; 3] = [Event::PostSave, Event::OnError, Event::PipelineEnd];

/// What a plan's inferred types rest on.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Inference {
    AllRecords,
    Samples,
}

impl Inference {
    /// For the first plan of a run of `project`.
    pub(crate) fn for_run(project: &Project) -> Self {
        let pipeline = &project.pipeline;
        let mut components = pipeline.components.iter();
        let mut functions = pipeline.functions.iter();
        let leaves_traces = components
            .any(|own| own.circuit_breaker.is_some() || reaches_outside(own.grants.as_ref()))
            || functions.any(|own| reaches_outside(own.grants.as_ref()));
        if leaves_traces || project.is_on_cluster || pipeline.trigger.is_some() {
            Self::AllRecords
        } else {
            Self::Samples
        }
    }
}

fn reaches_outside(grants: Option<&Located<GrantSettings>>) -> bool {
    grants.is_some_and(|grants| !grants.value.http.is_empty() || !grants.value.write.is_empty())
}

/// Whether `hooks` would hear of a run that is then taken back.
pub(crate) fn would_be_heard(hooks: &Hooks) -> bool {
    hooks.events().any(|event| !LATE_EVENTS.contains(&event))
}

/// Those that one plan rests on.
#[derive(Default)]
pub(crate) struct Samples {
    all: Vec<Arc<Sample>>,
    verdict: OnceCell<bool>,
}

impl Samples {
    pub(crate) fn add(&mut self, sample: Arc<Sample>) {
        self.all.push(sample);
    }

    /// Whether the plan is the one that all records would have given. It reads what no scan has.
    pub(crate) async fn hold(&self) -> bool {
        *self.verdict.get_or_init(|| self.judge()).await
    }

    async fn judge(&self) -> bool {
        for sample in &self.all {
            if !sample.holds().await {
                return false;
            }
        }
        self.all.iter().for_each(|sample| sample.tell_notices());
        true
    }

    /// Whether it is known by now that they do not hold.
    pub(crate) fn are_contradicted(&self) -> bool {
        self.verdict.get() == Some(&false)
    }
}
