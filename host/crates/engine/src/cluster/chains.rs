//! The client's side: from components to jobs.

use std::sync::Arc;

use airlock_cluster::{tasks, work};
use airlock_connectors::{Part, SentSchema};
use airlock_dataflow::{PhysicalPlan, Result};
use airlock_project::ComponentId;
use airlock_step::{Distribution, Divisible};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::Partitioning;
use datafusion::physical_plan::repartition::RepartitionExec;
use futures::future::BoxFuture;
use serde_json::Value as Json;

use super::order::{Chain, Head, POSITION};
use super::tasks::{tasks_of, tasks_of_parts};
use super::{Dispatcher, definitions};
use crate::plan::Plan;
use crate::stage::StageExecution;

/// Partitions of a shuffle, at least.
pub(super) const SHUFFLED: usize = 4;

/// A chain on its way to Ballista.
pub(super) struct Job {
    pub(super) chain: Chain,
    /// The components whose accounts count, the first one first.
    pub(super) members: Vec<ComponentId>,
    /// What gives each task its input.
    pub(super) below: PhysicalPlan,
    pub(super) partitions: usize,
}

impl Job {
    pub(super) fn new(head: Head, below: PhysicalPlan) -> Self {
        Self {
            chain: Chain {
                head,
                ..Chain::default()
            },
            members: Vec::new(),
            below,
            partitions: SHUFFLED,
        }
    }

    /// One in which each task reads some pieces of `source`.
    pub(super) async fn reading(source: &dyn Divisible) -> Result<Self> {
        let divided = source.divide().await?;
        let leaves = tasks(tasks_of(divided.division.pieces))?;
        let mut job = Self::new(Head::Pieces(divided.division.common), leaves);
        job.chain.versions = divided.versions;
        Ok(job)
    }

    /// The same, with one more component at the end of its chain.
    pub(super) fn then(mut self, definition: Json) -> Self {
        self.chain.components.push(definition);
        self
    }

    /// Lets every task know a component beside its chain. `parts` has its rows, if those are read.
    fn add_side_input(&mut self, plan: &Plan, id: ComponentId, parts: Option<Vec<Part>>) {
        let name = plan.name(id);
        let chain = &mut self.chain;
        if chain.components.iter().all(|known| known["name"] != name) {
            chain.components.insert(0, definitions::stand_in(plan, id));
        } else if parts.is_none() || !chain.side_inputs.contains_key(name) {
            return;
        }
        let schema = SentSchema(Arc::clone(&plan.node(id).schema));
        chain
            .side_inputs
            .insert(name.into(), (schema, parts.unwrap_or_default()));
    }
}

impl Dispatcher {
    /// The chain that ends in `id`. All else that it needs is made first.
    pub(super) fn job<'a>(
        &'a self,
        stage: &'a Arc<StageExecution>,
        id: ComponentId,
    ) -> BoxFuture<'a, Result<Job>> {
        Box::pin(async move {
            let job = self.assemble(stage, id).await;
            job.map_err(|failure| failure.blame(stage.plan().name(id)))
        })
    }

    async fn assemble(&self, stage: &Arc<StageExecution>, id: ComponentId) -> Result<Job> {
        let plan = stage.plan();
        let node = plan.node(id);
        let mut definition = definitions::whole(plan, id)?;
        let mut side_inputs = node.inputs.get(1..).unwrap_or_default();
        let mut job = match node.step().map(|step| &step.distribution) {
            Some(Distribution::Pieces(source)) => Job::reading(source.as_ref()).await?,
            Some(Distribution::Keys(keys)) => self.shuffled(stage, node.inputs[0], keys).await?,
            Some(Distribution::Query(query)) => {
                // The plan below the chain reads all the inputs, and gives the query's result.
                definition = definitions::result_of(plan, id);
                side_inputs = &[];
                self.step_query(stage, id, query).await?
            }
            _ => self.job_from(stage, node.inputs[0]).await?,
        };
        for &other in side_inputs {
            let parts = self.parts_of(stage, other, None).await?;
            job.add_side_input(plan, other, Some(parts.parts));
        }
        // Its checks look rows up later, but the executor has to know what in.
        for &other in &plan.project().graph.links[id].references {
            job.add_side_input(plan, other, None);
        }
        self.equip(&mut job.chain, plan, id).await?;
        job.members.push(id);
        Ok(job.then(definition))
    }

    /// Gives `chain` the tables and the code that the client has planned a component with.
    async fn equip(&self, chain: &mut Chain, plan: &Plan, id: ComponentId) -> Result<()> {
        let node = plan.node(id);
        for table in node
            .step()
            .map(|step| step.broadcast_tables.as_slice())
            .unwrap_or_default()
        {
            chain.versions.extend(table.version().await?);
        }
        if let Some(digest) = &node.findings.provenance.digest {
            let module = &plan.component(id).module.value;
            let shipped = self.ship(plan.project(), module, digest).await?;
            chain.digests.insert(module.to_string(), shipped);
        }
        for called in &node.findings.functions {
            let function = &called.function;
            let digest = called.provenance.digest.as_deref();
            let shipped = self
                .ship(
                    plan.project(),
                    &function.module.value,
                    digest.unwrap_or_default(),
                )
                .await?;
            chain
                .digests
                .insert(function.module.value.to_string(), shipped);
            chain.functions.insert(
                function.name.value.clone(),
                definitions::function(plan.project(), function),
            );
        }
        if let Some(table) = &node.quarantine {
            chain
                .quarantines
                .insert(plan.name(id).into(), SentSchema(Arc::clone(&table.schema)));
        }
        Ok(())
    }

    /// A job whose rows are a component's output: its own chain if nothing else reads it, or else
    /// its parts.
    pub(super) async fn job_from(
        &self,
        stage: &Arc<StageExecution>,
        id: ComponentId,
    ) -> Result<Job> {
        if stage.executors_for(id).is_some() && !stage.is_materialized(id) {
            return self.job(stage, id).await;
        }
        let parts = self.parts_of(stage, id, None).await?;
        let leaves = tasks(tasks_of_parts(&parts))?;
        let head = Head::Parts(stage.plan().name(id).into(), SentSchema(parts.schema));
        Ok(Job::new(head, leaves).then(definitions::stand_in(stage.plan(), id)))
    }

    /// A job in which each task has all the rows of some `keys` of a component's output, numbered
    /// so that their order can be restored.
    async fn shuffled(
        &self,
        stage: &Arc<StageExecution>,
        input: ComponentId,
        keys: &[String],
    ) -> Result<Job> {
        let parts = self.parts_of(stage, input, None).await?;
        let position = Arc::new(Field::new(POSITION, DataType::UInt64, false));
        let numbered = Arc::new(Schema::new(
            [&parts.schema.fields()[..], &[position]].concat(),
        ));
        let keys = keys
            .iter()
            .map(|key| col(key, &numbered))
            .collect::<Result<_, _>>()?;
        let leaves = tasks_of_parts(&parts);
        let by_keys = Partitioning::Hash(keys, leaves.len().max(SHUFFLED));
        let rows = work(self.order(None), numbered, tasks(leaves)?);
        let below = Arc::new(RepartitionExec::try_new(rows, by_keys)?);
        let head = Head::Plan(stage.plan().name(input).into(), SentSchema(parts.schema));
        Ok(Job::new(head, below).then(definitions::stand_in(stage.plan(), input)))
    }
}
