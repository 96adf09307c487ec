//! What all stages of a run, or of one micro-batch, share.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use airlock_connectors::{Location, Staged};
use airlock_contract::describe_fields;
use airlock_dataflow::{Failure, Result};
use airlock_hooks::{Event, Hooks, Subject};
use airlock_project::ComponentId;
use airlock_step::{Rescan, Sink};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::cut::{Vertex, cut};
use super::{Parts, Stage, StageExecution};
use crate::incremental::Designs;
use crate::journal::Journal;
use crate::plan::Plan;
use crate::validation::Validated;

/// A cluster, as a stage sees it.
pub(crate) trait Executors: Send + Sync {
    /// Why a component has to run on the client, if it does.
    fn why_local(&self, id: ComponentId) -> Option<&str>;

    /// Has the executors make these `columns` of a component's output; none stands for all.
    fn output<'a>(
        &'a self,
        stage: &'a Arc<StageExecution>,
        id: ComponentId,
        columns: Option<Vec<String>>,
    ) -> BoxFuture<'a, Result<Parts>>;

    /// Has the executors write a sink's files.
    fn write<'a>(
        &'a self,
        stage: &'a Arc<StageExecution>,
        id: ComponentId,
        sink: &'a dyn Sink,
    ) -> BoxFuture<'a, Result<Box<dyn Staged>>>;
}

/// A plan in motion.
pub(crate) struct Round {
    pub(crate) plan: Plan,
    pub(crate) designs: Designs,
    hooks: Hooks,
    pub(crate) journal: Arc<Journal>,
    /// Stops every stage that has not begun to commit.
    pub(crate) halt: CancellationToken,
    pub(crate) executors: Option<Arc<dyn Executors>>,
    /// The sources that each reader scans anew.
    rescanned: BTreeSet<ComponentId>,
    /// What has been told of those, as several stages may have the same to tell.
    told: Mutex<HashSet<(Event, ComponentId)>>,
}

fn function_report(called: &airlock_step::CalledFunction) -> airlock_report::FunctionReport {
    let mut report = airlock_report::FunctionReport::default();
    report.name = called.function.name.value.clone();
    report.module = called.function.module.value.to_string();
    report.digest = called.provenance.digest.clone();
    report.signer = called.provenance.signer.clone();
    report
}

impl Round {
    pub(crate) fn new(
        validated: Validated,
        journal: &Arc<Journal>,
        halt: &CancellationToken,
        executors: Option<Arc<dyn Executors>>,
    ) -> Arc<Self> {
        let Validated {
            plan,
            designs,
            hooks,
        } = validated;
        for (id, node) in plan.planned() {
            journal.note_datasets(id, &node.findings);
            journal.update(id, |report| {
                report.digest = node.findings.provenance.digest.clone();
                report.signer = node.findings.provenance.signer.clone();
                report.functions = node
                    .findings
                    .functions
                    .iter()
                    .map(function_report)
                    .collect();
                report.schema = describe_fields(node.schema.fields());
                report.checks = node.checks.blank_reports();
            });
        }
        let ids = plan.planned().map(|(id, _)| id);
        // Executors hand their rows over in files anyway, and an increment is for one reader.
        let local = ids.filter(|id| executors.is_none() && !designs.is_tracked(*id));
        let rescanned = local.filter(|id| can_be_rescanned(&plan, *id)).collect();
        Arc::new(Self {
            plan,
            designs,
            hooks,
            journal: Arc::clone(journal),
            halt: halt.clone(),
            executors,
            rescanned,
            told: Mutex::default(),
        })
    }

    pub(crate) fn hooks(&self) -> &Hooks {
        &self.hooks
    }

    pub(crate) fn is_rescanned(&self, id: ComponentId) -> bool {
        self.rescanned.contains(&id)
    }

    /// In an order in which they can run.
    pub(crate) fn stages(&self) -> Vec<Stage> {
        let project = self.plan.project();
        let mut vertices = Vec::new();
        for (id, node) in self.plan.planned() {
            let mut links = project.graph.links[id].clone();
            links.after.extend(&node.findings.reads_after);
            links.after.append(&mut links.writers);
            vertices.push(Vertex {
                id,
                links,
                layer: project.layer(id),
                is_incremental: self.designs.is_tracked(id),
                is_rescanned: self.is_rescanned(id),
            });
        }
        cut(&vertices)
    }

    /// Waits until it is known that the plan's samples hold. If they do not, it halts the round.
    pub(crate) async fn confirm_samples(&self) -> Result<()> {
        let verdict = self.halt.run_until_cancelled(self.plan.samples.hold());
        if verdict.await == Some(true) {
            return Ok(());
        }
        self.halt.cancel();
        Err(Failure::stopped())
    }

    /// Whether `event` is news. It always is, unless an earlier scan of the same source has told
    /// it.
    pub(super) fn is_news(&self, event: Event, id: ComponentId) -> bool {
        !self.is_rescanned(id) || self.told.lock().insert((event, id))
    }

    /// Tells the hooks. If a required one fails, so does the run.
    pub(crate) async fn announce(&self, event: Event, subject: Subject) {
        let told = self
            .hooks
            .announce(event, subject, || self.journal.snapshot());
        if let Err(failure) = told.await {
            self.journal.fail_run(&failure);
            self.halt.cancel();
        }
    }
}

fn can_be_rescanned(plan: &Plan, id: ComponentId) -> bool {
    // A check must see each row once, and a breaker must count each run once.
    if plan.is_judged(id) || plan.component(id).circuit_breaker.is_some() {
        return false;
    }
    match plan.node(id).step().map(|step| &step.rescan) {
        None | Some(Rescan::Never) => false,
        Some(Rescan::Always) => true,
        Some(Rescan::UnlessReplaced(files)) => {
            let mut written = plan
                .planned()
                .filter_map(|(_, node)| node.sink()?.promise.as_ref());
            !written.any(|promise| holds_any(&promise.location, files))
        }
    }
}

fn holds_any(place: &Location, files: &[Location]) -> bool {
    let prefix = format!("{}/", place.address());
    files
        .iter()
        .any(|file| format!("{}/", file.address()).starts_with(&prefix))
}
