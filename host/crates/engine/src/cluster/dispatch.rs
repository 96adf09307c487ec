//! The client's side: from components to jobs.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_cluster::{Address, Cluster, tasks, work};
use airlock_connectors::{Exchange, SentSchema, Staged};
use airlock_dataflow::{
    BatchSource, Context, Failure, Pushdown, Result, Rows, Spool, Task, Workspace,
};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::TableReference;
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning};
use futures::FutureExt;
use futures::future::BoxFuture;
use serde_json::{Value as Json, json};

use super::order::{Chain, Head, Order, POSITION, Setting};
use super::parts::tasks_of;
use super::{OnCluster, Parts, Relation, Spread, definitions};
use crate::builtins::TableRef;
use crate::plan::Plan;
use crate::run::{Flow, Kept};
use crate::step::{Action, Sink};
use airlock_sql::Query;

/// Of a part that the client writes.
const PART_BYTES: usize = 16 << 20;
/// Partitions of a shuffle, at least.
const SHUFFLED: usize = 4;

pub(crate) struct Dispatcher {
    pub(super) cluster: Cluster,
    pub(crate) exchange: Exchange,
    setting: Setting,
    _watch: Task<()>,
    pub(super) workspace: Workspace,
    /// The modules that are in the exchange, with their digests.
    shipped: tokio::sync::Mutex<HashMap<String, String>>,
}

/// A chain on its way to becoming a job.
pub(super) struct Job {
    pub(super) chain: Chain,
    /// The components whose accounts count, the first one first.
    pub(super) members: Vec<usize>,
    pub(super) below: Arc<dyn ExecutionPlan>,
    pub(super) partitions: usize,
}

impl Job {
    fn new(head: Head, first: Option<Json>, below: Arc<dyn ExecutionPlan>) -> Self {
        let chain = Chain {
            head,
            components: first.into_iter().collect(),
            ..Chain::default()
        };
        Self {
            chain,
            members: Vec::new(),
            below,
            partitions: SHUFFLED,
        }
    }
}

impl Dispatcher {
    pub(crate) async fn open(address: &Address, plan: &Plan, run_id: &str) -> Result<Self> {
        let (project, cluster) = (&plan.project, Cluster::connect(address).await?);
        let exchange =
            Exchange::create(&project.tables.storage, &project.pipeline.catalog.warehouse).await;
        let exchange = exchange.at("a run on a cluster exchanges rows through the warehouse")?;
        let setting = Setting {
            file: std::path::absolute(&project.pipeline.file)?,
            pipeline: definitions::root(project),
            exchange: exchange.address(),
            run_id: run_id.into(),
            date: plan.date,
            dated: plan.dated,
            now: plan.workspace.now(),
            memory: project.memory,
        };
        let (workspace, _watch) = (plan.workspace.clone(), cluster.watch());
        Ok(Self {
            cluster,
            exchange,
            setting,
            _watch,
            workspace,
            shipped: Default::default(),
        })
    }

    pub(super) fn order(&self, chain: Option<Chain>) -> String {
        json!(Order {
            setting: self.setting.clone(),
            chain
        })
        .to_string()
    }

    pub(super) fn parts(&self, schema: &SchemaRef, parts: Vec<airlock_connectors::Part>) -> Parts {
        Parts {
            exchange: self.exchange.clone(),
            schema: Arc::clone(schema),
            parts,
        }
    }

    async fn upload(&self, rows: Rows) -> Result<Parts> {
        let schema = Arc::clone(rows.schema());
        Ok(self.parts(
            &schema,
            self.exchange
                .save(rows, PART_BYTES, self.workspace.spill_folder())
                .await?,
        ))
    }

    /// A component's output, wherever it runs.
    pub(crate) fn parts_of<'a>(
        &'a self,
        flow: &'a Arc<Flow>,
        number: usize,
        pushdown: Pushdown,
    ) -> BoxFuture<'a, Result<Parts>> {
        async move {
            match futures::future::OptionFuture::from(flow.kept(number))
                .await
                .transpose()?
            {
                Some(Kept::Parts(parts)) => Ok(parts),
                Some(Kept::Spool(spool)) => self.upload(spool.rows()).await,
                None if flow.is_remote(number) => self.output(flow, number, pushdown).await,
                None => self.upload(flow.open(number, pushdown)).await,
            }
        }
        .boxed()
    }

    /// The output of a component that runs on the executors.
    pub(crate) async fn output(
        &self,
        flow: &Arc<Flow>,
        number: usize,
        pushdown: Pushdown,
    ) -> Result<Parts> {
        let (mut job, schema) = (
            self.job(flow, number).await?,
            pushdown.project(&flow.run.plan.node_at(number).schema),
        );
        job.chain.columns = pushdown.columns;
        self.saved(flow, job, &schema).await
    }

    async fn saved(&self, flow: &Arc<Flow>, job: Job, schema: &SchemaRef) -> Result<Parts> {
        Ok(self.parts(
            schema,
            self.run(flow, job)
                .await?
                .into_iter()
                .flat_map(|receipt| receipt.parts)
                .collect(),
        ))
    }

    /// Has the executors write a sink's files.
    pub(crate) async fn stage(
        &self,
        flow: &Arc<Flow>,
        number: usize,
        sink: &dyn Sink,
    ) -> Result<Box<dyn Staged>> {
        let shared = sink.share(&flow.site(number)).await?;
        let mut job = self.job(flow, number).await?;
        job.chain.folder = shared.folder();
        if let Some(last) = job
            .chain
            .components
            .last_mut()
            .filter(|_| flow.load.starts_over)
        {
            last["config"]["load_type"] = "overwrite".into();
        }
        shared.gather(
            self.run(flow, job)
                .await?
                .into_iter()
                .map(|receipt| receipt.written)
                .collect(),
        )
    }

    /// A job whose rows are a component's output: its own chain if nothing else reads it, or else its parts.
    async fn job_from(&self, flow: &Arc<Flow>, number: usize) -> Result<Job> {
        if flow.is_remote(number) && !flow.is_shared(number) {
            return self.job(flow, number).await;
        }
        let (plan, parts) = (
            &flow.run.plan,
            self.parts_of(flow, number, Pushdown::default()).await?,
        );
        let head = Head::Parts(
            plan.component(number).name.value.clone(),
            SentSchema(parts.schema()),
        );
        Ok(Job::new(
            head,
            Some(definitions::stand_in(plan, number)),
            tasks(parts.tasks())?,
        ))
    }

    /// The chain that ends in `number`. All else that it needs is made first.
    fn job<'a>(&'a self, flow: &'a Arc<Flow>, number: usize) -> BoxFuture<'a, Result<Job>> {
        let (plan, node) = (&flow.run.plan, flow.run.plan.node_at(number));
        let name = |number: usize| plan.component(number).name.value.clone();
        let assemble = async move {
            let (mut own, mut side_inputs) = (
                definitions::whole(plan, number)?,
                node.inputs.get(1..).unwrap_or_default(),
            );
            let mut job = match flow.spread(number) {
                Spread::Pieces(source) => {
                    let (division, versions) = source.divide().await?;
                    let mut job = Job::new(
                        Head::Pieces(division.common),
                        None,
                        tasks(tasks_of(division.pieces))?,
                    );
                    job.chain.versions = versions;
                    job
                }
                Spread::Keys(keys) => self.shuffled(flow, node.inputs[0], &keys).await?,
                Spread::Query(query, planned, relations) => {
                    (own, side_inputs) = (definitions::result_of(plan, number), &[]);
                    let mut tables = Vec::new();
                    for (table, relation) in relations {
                        let pushdown = Pushdown {
                            columns: planned.columns_of(table),
                            filters: Vec::new(),
                        };
                        tables.push((
                            table.clone(),
                            self.relation(flow, number, relation, pushdown).await?,
                        ));
                    }
                    self.query_job(query, tables, &name(number)).await?
                }
                Spread::Rows | Spread::Client(_) => self.job_from(flow, node.inputs[0]).await?,
            };
            // Its checks look rows up later, but the executor has to know what in.
            let references = plan.project.graph.links[number]
                .references
                .iter()
                .map(|other| (*other, false));
            for (other, is_read) in side_inputs
                .iter()
                .map(|other| (*other, true))
                .chain(references)
            {
                let parts = if is_read {
                    self.parts_of(flow, other, Pushdown::default()).await?.parts
                } else {
                    Vec::new()
                };
                if job
                    .chain
                    .components
                    .iter()
                    .all(|known| known["name"] != name(other))
                {
                    job.chain
                        .components
                        .insert(0, definitions::stand_in(plan, other));
                } else if !is_read || !job.chain.side_inputs.contains_key(&name(other)) {
                    continue;
                }
                job.chain.side_inputs.insert(
                    name(other),
                    (SentSchema(Arc::clone(&plan.node_at(other).schema)), parts),
                );
            }
            if let Some(Action::Step(step)) = &node.action {
                for table in step.boundaries() {
                    job.chain.versions.extend(table.version().await?);
                }
            }
            let module = &plan.component(number).module.value;
            if let Some(digest) = &node.provenance.digest {
                let mut shipped = self.shipped.lock().await;
                if !shipped.contains_key(&module.to_string()) {
                    plan.project
                        .modules
                        .ship(module, digest, &self.exchange)
                        .await?;
                }
                job.chain.digests.insert(
                    module.to_string(),
                    shipped
                        .entry(module.to_string())
                        .or_insert(digest.clone())
                        .clone(),
                );
            }
            job.chain.quarantines.extend(
                node.quarantine
                    .as_ref()
                    .map(|table| (name(number), SentSchema(Arc::clone(&table.schema)))),
            );
            job.chain.components.push(own);
            job.members.push(number);
            Ok(job)
        };
        assemble
            .map(move |job: Result<Job>| job.map_err(|failure| failure.blame(&name(number))))
            .boxed()
    }

    /// A job in which each task has all the rows of some `keys` of a component's output, in their order.
    async fn shuffled(&self, flow: &Arc<Flow>, input: usize, keys: &[String]) -> Result<Job> {
        let (plan, parts) = (
            &flow.run.plan,
            self.parts_of(flow, input, Pushdown::default()).await?,
        );
        let position = Arc::new(Field::new(POSITION, DataType::UInt64, false));
        let (numbered, leaves) = (
            Arc::new(Schema::new(
                [&parts.schema.fields()[..], &[position]].concat(),
            )),
            parts.tasks(),
        );
        let keys = keys
            .iter()
            .map(|key| col(key, &numbered))
            .collect::<Result<_, _>>()?;
        let by_keys = Partitioning::Hash(keys, leaves.len().max(SHUFFLED));
        let below = Arc::new(RepartitionExec::try_new(
            work(self.order(None), numbered, tasks(leaves)?),
            by_keys,
        )?);
        let head = Head::Plan(
            plan.component(input).name.value.clone(),
            SentSchema(parts.schema),
        );
        Ok(Job::new(
            head,
            Some(definitions::stand_in(plan, input)),
            below,
        ))
    }

    /// A query's table: all its columns, and the parts that have the demanded ones.
    async fn relation(
        &self,
        flow: &Arc<Flow>,
        number: usize,
        relation: &Relation,
        pushdown: Pushdown,
    ) -> Result<(SchemaRef, Parts)> {
        let (plan, node) = (&flow.run.plan, flow.run.plan.node_at(number));
        let (mut job, schema) = match (relation, &node.input) {
            (Relation::Input(0), Some(contract)) => {
                let mut job = self.job_from(flow, node.inputs[0]).await?;
                job.chain
                    .components
                    .push(definitions::entrance_of(plan, number));
                (job, Arc::clone(contract.schema()))
            }
            (Relation::Input(input), _) => {
                let input = node.inputs[*input];
                return Ok((
                    Arc::clone(&plan.node_at(input).schema),
                    self.parts_of(flow, input, pushdown).await?,
                ));
            }
            (Relation::Table(table), _) => match self.scan_job(table).await? {
                Some(job) => (job, Arc::clone(&table.schema)),
                None => {
                    return Ok((
                        Arc::clone(&table.schema),
                        self.upload(table.feed(&flow.site(number)).await?.open(&pushdown))
                            .await?,
                    ));
                }
            },
        };
        job.chain.columns = pushdown.columns.clone();
        let parts = self.saved(flow, job, &pushdown.project(&schema)).await?;
        Ok((schema, parts))
    }

    /// None for a table that is not Delta's.
    async fn scan_job(&self, table: &TableRef) -> Result<Option<Job>> {
        if !table.is_delta() {
            return Ok(None);
        }
        let (division, versions) = super::Divisible::divide(table).await?;
        let config = json!({"location": table.place.location.address(), "date_filter": false});
        let scan = json!({"name": "table", "component_type": "source", "module": "builtin:read_table", "config": config});
        let mut job = Job::new(
            Head::Pieces(division.common),
            Some(scan),
            tasks(tasks_of(division.pieces))?,
        );
        job.chain.versions = versions;
        Ok(Some(job))
    }

    /// A job whose first component, called `name`, is the result of `query`.
    async fn query_job(
        &self,
        query: &Query,
        tables: Vec<(TableReference, (SchemaRef, Parts))>,
        name: &str,
    ) -> Result<Job> {
        let mut partitions = SHUFFLED;
        let table = |(name, (schema, parts)): (TableReference, (SchemaRef, Parts))| {
            let tasks = parts.tasks();
            partitions = partitions.max(tasks.len());
            (
                name,
                Arc::new(OnCluster {
                    schema,
                    order: self.order(None),
                    tasks,
                }) as Arc<dyn BatchSource>,
            )
        };
        let tables: Vec<_> = tables.into_iter().map(table).collect();
        let planned = query.plan(&tables, &self.workspace).await?;
        let head = Head::Plan(name.into(), SentSchema(planned.schema()?));
        let plan = planned
            .plan_under(|config| Cluster::configure(config, partitions))
            .await?;
        if let Some(reason) = Cluster::obstacle(&plan) {
            return Err(Failure::new(format!(
                "it cannot run on a cluster: {reason}"
            )));
        }
        Ok(Job {
            partitions,
            ..Job::new(head, None, plan)
        })
    }

    /// The rows of one of the host's own queries, which are few unless a check fails.
    pub(crate) fn query<'a>(
        &'a self,
        flow: &'a Arc<Flow>,
        sql: &'a str,
        tables: Vec<(&'a str, Parts)>,
    ) -> BoxFuture<'a, Result<Spool>> {
        Box::pin(async move {
            let tables = tables
                .into_iter()
                .map(|(name, parts)| (TableReference::bare(name), (parts.schema(), parts)))
                .collect();
            let mut job = self.query_job(&Query::parse(sql)?, tables, "query").await?;
            let Head::Plan(_, SentSchema(schema)) = &job.chain.head else {
                return Err(Failure::new("a query has no plan"));
            };
            let schema = Arc::clone(schema);
            job.chain
                .components
                .push(definitions::given("query", "query"));
            Spool::of(
                self.saved(flow, job, &schema)
                    .await?
                    .open(&Pushdown::default()),
                &self.workspace,
            )
            .await
        })
    }
}
