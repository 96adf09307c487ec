//! One attempt of one stage.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use airlock_connectors::Staged;
use airlock_connectors::delta::{Mark, Stamp};
use airlock_dataflow::{PhysicalPlan, Pushdown, Result, Rows, Spool, Task, Workspace, execute};
use airlock_pipeline::ComponentType;
use airlock_project::ComponentId;
use airlock_step::{Reads, Sink, SinkContext, StepContext};
use datafusion::execution::SessionState;
use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt};
use parking_lot::Mutex;
use serde_json::{Map, Value as Json, json};
use tokio::sync::OnceCell;
use tracing::Instrument;

use super::carrying::Shortcut;
use super::drain::{Drains, Port};
use super::meter::Meter;
use super::{Executors, KeptColumns, Materialized, Round, Stage};
use crate::account::Account;
use crate::incremental::Load;
use crate::plan::Plan;

/// What an attempt starts from.
#[derive(Default)]
pub(crate) struct StageInputs {
    /// The outputs of earlier stages.
    pub(crate) earlier: HashMap<ComponentId, Materialized>,
    pub(crate) kept_columns: Arc<KeptColumns>,
    pub(crate) load: Load,
}

pub(crate) struct StageExecution {
    pub(crate) round: Arc<Round>,
    pub(crate) workspace: Workspace,
    pub(crate) load: Load,
    pub(super) state: Arc<SessionState>,
    pub(super) meters: BTreeMap<ComponentId, Arc<Meter>>,
    pub(super) drains: Arc<Drains>,
    /// The outputs of earlier stages, and of the members that are read more than once.
    materialized: HashMap<ComponentId, OnceCell<Result<Materialized>>>,
    kept_columns: Arc<KeptColumns>,
    /// If the stage is only outlined, the columns that its plans have asked of those outputs.
    pub(super) asked: Option<Mutex<KeptColumns>>,
}

/// Stops a stage's tasks when dropped. They hold the stage, so it would never be dropped itself.
pub(crate) struct StageGuard(Arc<Drains>);

impl Drop for StageGuard {
    fn drop(&mut self) {
        self.0.stop();
    }
}

/// The components that `members` read more than once, and that are not simply scanned again.
pub(super) fn read_twice(round: &Round, members: &BTreeSet<ComponentId>) -> BTreeSet<ComponentId> {
    let mut twice = BTreeSet::new();
    let mut counts: HashMap<ComponentId, usize> = HashMap::new();
    for node in members.iter().map(|id| round.plan.node(*id)) {
        for (place, input) in node.inputs.iter().enumerate() {
            let reads = node.step().and_then(|step| step.input_reads.get(place));
            match reads.copied().unwrap_or(Reads::Times(1)) {
                // One that is not read at all is still drained, if it is judged.
                Reads::Times(times) => *counts.entry(*input).or_default() += times.max(1),
                Reads::Repeatedly => drop(twice.insert(*input)),
            }
        }
        for lookup in node.checks.lookups() {
            *counts.entry(lookup.component).or_default() += 1;
        }
    }
    counts.retain(|id, count| *count > 1 && !round.is_rescanned(*id));
    twice.extend(counts.into_keys());
    twice
}

impl StageExecution {
    pub(crate) fn new(
        round: &Arc<Round>,
        stage: &Stage,
        inputs: StageInputs,
        workspace: &Workspace,
    ) -> Result<Arc<Self>> {
        Self::of(round, stage, inputs, workspace).map(Arc::new)
    }

    pub(super) fn of(
        round: &Arc<Round>,
        stage: &Stage,
        inputs: StageInputs,
        workspace: &Workspace,
    ) -> Result<Self> {
        let mut materialized = HashMap::new();
        for id in read_twice(round, &stage.members).union(&stage.reads) {
            let earlier = inputs.earlier.get(id).cloned();
            materialized.insert(*id, OnceCell::new_with(earlier.map(Ok)));
        }
        let mut meters = BTreeMap::new();
        for &id in &stage.members {
            let quarantine = round.plan.node(id).quarantine.clone();
            let account = Account::new(
                round.plan.project(),
                id,
                quarantine,
                &round.journal,
                workspace,
            );
            meters.insert(id, Arc::new(Meter::new(round, account)));
        }
        Ok(Self {
            round: Arc::clone(round),
            workspace: workspace.clone(),
            load: inputs.load,
            state: Arc::new(workspace.view_state()?),
            meters,
            drains: Arc::default(),
            materialized,
            kept_columns: inputs.kept_columns,
            asked: None,
        })
    }

    pub(crate) fn guard(&self) -> StageGuard {
        StageGuard(Arc::clone(&self.drains))
    }

    pub(crate) fn plan(&self) -> &Plan {
        &self.round.plan
    }

    /// A member's.
    pub(crate) fn account(&self, id: ComponentId) -> &Arc<Account> {
        &self.meters[&id].account
    }

    /// Each after those that it reads.
    pub(super) fn members(&self) -> Vec<ComponentId> {
        let ids = self.plan().planned().map(|(id, _)| id);
        ids.filter(|id| self.meters.contains_key(id)).collect()
    }

    pub(crate) fn step_context(&self, id: ComponentId) -> StepContext {
        StepContext {
            workspace: self.workspace.clone(),
            state: Arc::clone(&self.state),
            increment: self.load.increments.get(&id).cloned(),
            is_outline: self.asked.is_some(),
            rejections: Arc::clone(self.account(id)) as _,
        }
    }

    pub(crate) fn sink_context(self: &Arc<Self>, id: ComponentId) -> SinkContext {
        let stage = Arc::clone(self);
        SinkContext {
            step: self.step_context(id),
            schema: Arc::clone(&self.plan().node(id).schema),
            carried: None,
            stamp: self.stamp(id, self.load.marks.clone()),
            vanished: self.load.vanished.clone(),
            starts_over: self.load.starts_over,
            settle: Box::new(move || Arc::clone(&stage).settle().boxed()),
        }
    }

    /// What a component's commit records.
    fn stamp(&self, id: ComponentId, marks: Vec<Mark>) -> Stamp {
        let plan = self.plan();
        let mut digests = Map::new();
        for other in plan.project().graph.upstream([id], false) {
            let node = plan.find_node(other);
            if let Some(digest) = node.and_then(|node| node.findings.provenance.digest.as_ref()) {
                digests.insert(plan.name(other).into(), json!(digest));
            }
            for called in node.iter().flat_map(|node| &node.findings.functions) {
                let name = format!("{}()", called.function.name.value);
                digests.insert(name, json!(called.provenance.digest));
            }
        }
        let report = self.round.journal.report();
        let details = [
            ("pipeline", json!(report.pipeline)),
            (
                "version",
                json!(report.version.as_deref().map(airlock_text::redact)),
            ),
            ("run_id", json!(report.run_id)),
            ("date", json!(report.date)),
            ("component", json!(plan.name(id))),
            ("digests", Json::Object(digests)),
        ];
        Stamp {
            details: details
                .into_iter()
                .map(|(key, value)| (key.to_owned(), value))
                .collect(),
            marks,
            date: plan.run.date,
        }
    }

    /// In a run on a cluster, why a member runs on the client, if it does.
    pub(crate) fn why_local(&self, id: ComponentId) -> Option<&str> {
        let executors = self.round.executors.as_ref()?;
        if self.load.increments.contains_key(&id) {
            return Some("an incremental read is not split");
        }
        executors.why_local(id)
    }

    /// The cluster, if that is where a member runs.
    pub(crate) fn executors_for(&self, id: ComponentId) -> Option<&dyn Executors> {
        let is_remote = self.meters.contains_key(&id) && self.why_local(id).is_none();
        self.round.executors.as_deref().filter(|_| is_remote)
    }

    /// Notes that the executors will show its contracts and checks all rows.
    pub(crate) async fn started_elsewhere(&self, id: ComponentId) {
        self.drains.open(Port::Input(id));
        self.drains.open(Port::Output(id));
        match self.plan().component(id).component_type {
            ComponentType::Sink => self.round.journal.start(id),
            _ => self.meters[&id].start().await,
        }
    }

    /// A sink ends only with its commit.
    pub(crate) async fn ended_elsewhere(&self, id: ComponentId) {
        self.meters[&id].end().await;
    }

    fn run(&self, plan: PhysicalPlan) -> Result<Rows> {
        execute(plan, &self.state)
    }

    /// A member's output, past its contract and its checks; for a sink, what it would write.
    pub(crate) async fn open(
        self: &Arc<Self>,
        id: ComponentId,
        pushdown: &Pushdown,
    ) -> Result<Rows> {
        if self.plan().node(id).step().is_none() {
            return self.sink_input(id).await;
        }
        self.run(self.plan_member(id, pushdown).await?)
    }

    /// What a sink is to write, past its contract and its checks.
    pub(crate) async fn sink_input(self: &Arc<Self>, id: ComponentId) -> Result<Rows> {
        self.sink_input_with(id, None).await
    }

    async fn sink_input_with(
        self: &Arc<Self>,
        id: ComponentId,
        shortcut: Option<&Shortcut>,
    ) -> Result<Rows> {
        self.round.journal.start(id);
        let rows = self.run(self.plan_sink_input(id, shortcut).await?)?;
        Ok(self
            .account(id)
            .counting(rows, |report| &mut report.rows_out))
    }

    /// Has a sink take all its rows, where nobody sees them yet.
    pub(crate) async fn write(
        self: &Arc<Self>,
        id: ComponentId,
        sink: &dyn Sink,
    ) -> Result<Box<dyn Staged>> {
        let staged = async {
            match self.executors_for(id) {
                Some(executors) => executors.write(self, id, sink).await,
                None => {
                    let shortcut = self.shortcut(id);
                    let rows = self.sink_input_with(id, shortcut.as_ref()).await?;
                    let mut context = self.sink_context(id);
                    context.carried = shortcut.map(|shortcut| shortcut.carried);
                    sink.stage(rows, &context).await
                }
            }
        };
        staged.instrument(self.meters[&id].span.clone()).await
    }

    /// Whether an output is read more than once, or was made by an earlier stage.
    pub(crate) fn is_materialized(&self, id: ComponentId) -> bool {
        self.materialized.contains_key(&id)
    }

    /// A member's whole output, in the columns that anybody reads.
    pub(crate) async fn materialize(self: &Arc<Self>, id: ComponentId) -> Result<Materialized> {
        if let Some(executors) = self.executors_for(id) {
            return Ok(Materialized::Parts(executors.output(self, id, None).await?));
        }
        let rows = self.open(id, &self.kept_columns.pushdown(id)).await?;
        let spool = Spool::of(rows, &self.workspace).await;
        spool
            .map(Materialized::Spool)
            .map_err(|failure| failure.blame(self.plan().name(id)))
    }

    /// An output that [`Self::is_materialized`], once it is whole. The first to ask has it made.
    pub(crate) fn materialized(
        self: &Arc<Self>,
        id: ComponentId,
    ) -> BoxFuture<'static, Result<Materialized>> {
        let stage = Arc::clone(self);
        let whole = async move {
            stage.materialized[&id]
                .get_or_init(|| stage.materialize(id))
                .await
                .clone()
        };
        // It is made only once, so it must go on if the one who asked first goes away.
        let whole = whole.boxed().shared();
        self.drains.spawn(whole.clone().map(|made| made.map(drop)));
        whole.boxed()
    }

    /// Whether a contract, a check or a guest has to see every row at `port`.
    pub(super) fn is_judged(&self, port: Port) -> bool {
        match port {
            Port::Input(id) => self.plan().node(id).input_contract.is_some(),
            Port::Output(id) => self.plan().is_judged(id),
        }
    }

    /// Waits until every contract and check of the stage has seen all its rows. The root's rows
    /// must have been read to their end and dropped.
    pub(crate) async fn settle(self: Arc<Self>) -> Result<()> {
        let members = self.members();
        // Consumers come first, so that an input is drained only if no consumer's draining reads
        // it.
        for &id in members.iter().rev() {
            for port in [Port::Output(id), Port::Input(id)] {
                self.drains.wait().await?;
                if self.is_judged(port) && !self.drains.is_open(port) {
                    let rows = self.run(self.plan_drain(port).await?)?;
                    Task::spawn(rows.try_for_each(async |_| Ok(()))).await?;
                }
            }
        }
        self.drains.wait().await?;
        for id in members {
            // It may have been cut short by a consumer that had enough.
            self.meters[&id].end().await;
            self.round.journal.count_inputs(id);
        }
        Ok(())
    }

    pub(crate) async fn commit_quarantines(&self) -> Result<()> {
        for id in self.members() {
            let Some((table, rows)) = self
                .plan()
                .node(id)
                .quarantine
                .as_ref()
                .zip(self.account(id).take_quarantined().await?)
            else {
                continue;
            };
            let name = self.plan().name(id);
            let committed = table.commit(name, rows, self.stamp(id, Vec::new()), &self.workspace);
            committed.await.map_err(|failure| failure.blame(name))?;
        }
        Ok(())
    }
}
