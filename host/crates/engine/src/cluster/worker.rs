//! The executor's side: one task, from its order to its receipt.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use airlock_cluster::{ExecutorSettings, Worker};
use airlock_connectors::{Exchange, SentSchema};
use airlock_contract::Enforcer;
use airlock_dataflow::{
    BatchSource, Context, Failure, Pushdown, Result, Rows, SortColumn, Workspace, sorted, source_of,
};
use airlock_hocon::{Faults, Origin, Value};
use airlock_pipeline::{Pipeline, Policy};
use arrow::array::{LargeStringArray, RecordBatch, UInt64Array};
use arrow::datatypes::SchemaRef;
use futures::{StreamExt, TryStreamExt};
use serde_json::{Value as Json, json};
use tokio::runtime::Handle;

use super::order::{
    Account, Chain, Head, Mishap, Order, POSITION, Receipt, Setting, Task, receipt_schema, texts_in,
};
use super::{Assignment, Parts, definitions};
use crate::plan::{Plan, Project, Purpose};
use crate::run::{Flow, Journal, Run};
use crate::step::Action;
use crate::{ComponentReport, Engine, Job};

/// Of a part that a task writes. A task with more is split for the next job.
const PART_BYTES: usize = 64 << 20;

pub(crate) struct Executor {
    engine: Engine,
    /// Read for each task, so that a revocation holds at once.
    policy: Option<PathBuf>,
    /// Of one task.
    memory: u64,
    spill: PathBuf,
    /// Ballista's own threads have small stacks, and must stay free to tell the scheduler that the executor lives.
    threads: Handle,
}

impl Executor {
    pub(crate) fn new(
        engine: Engine,
        policy: Option<PathBuf>,
        settings: &ExecutorSettings,
        threads: Handle,
    ) -> Self {
        Self {
            engine,
            policy,
            memory: settings.memory / 2 / settings.cores as u64,
            spill: settings.work_folder.clone(),
            threads,
        }
    }

    fn project(&self, setting: &Setting, components: Vec<Json>) -> Result<Project> {
        let (mut root, faults) = (setting.pipeline.clone(), Faults::default());
        root["components"] = components.into();
        let policy = self
            .policy
            .as_deref()
            .map(Policy::read)
            .transpose()
            .map_err(Failure::new)?
            .map(Arc::new);
        let pipeline = Pipeline::of(
            &Value::from_json(&root, &Origin::named("the task")),
            &setting.file,
            [],
            &faults,
        );
        let mut project = Project::of(
            &self.engine,
            pipeline.ok_or_else(|| Failure::new(&faults))?,
            policy,
            &Job::default(),
            faults,
        );
        project.memory = project.memory.min(self.memory).min(setting.memory);
        if project.faults.count() > 0 {
            Err(Failure::new(project.refusal()))
        } else {
            Ok(project)
        }
    }

    /// The rows of a task's parts, numbered if `schema` asks for that.
    async fn read(&self, setting: &Setting, input: Rows, schema: &SchemaRef) -> Result<Rows> {
        let project = self.project(setting, vec![definitions::given("parts", "parts")])?;
        let (exchange, (number, parts)) = (
            Exchange::join(&project.tables.storage, &setting.exchange).await?,
            task_in(input).await?,
        );
        let stored = Vec::from_iter(
            (0..schema.fields().len()).filter(|index| schema.field(*index).name() != POSITION),
        );
        let rows = exchange.read(
            serde_json::from_value(parts.into()).at("a task")?,
            &Arc::new(schema.project(&stored)?),
        );
        if stored.len() == schema.fields().len() {
            return Ok(rows);
        }
        let numbered = Arc::clone(schema);
        Ok(rows.map_batches(schema, move |batch, before| {
            let first = (number << 48) + before;
            let positions = Arc::new(UInt64Array::from_iter_values(
                first..first + batch.num_rows() as u64,
            ));
            Ok(RecordBatch::try_new(
                Arc::clone(&numbered),
                [batch.columns(), &[positions as _]].concat(),
            )?)
        }))
    }

    async fn plan(
        &self,
        setting: &Setting,
        chain: &Chain,
        input: Rows,
    ) -> Result<(Plan, Exchange, Option<u64>)> {
        let mut project = self.project(setting, chain.components.clone())?;
        let exchange = Exchange::join(&project.tables.storage, &setting.exchange).await?;
        project
            .modules
            .receive((chain.digests.clone(), exchange.clone()));
        let parts = |SentSchema(schema): &SentSchema, parts| {
            Arc::new(Parts {
                exchange: exchange.clone(),
                schema: Arc::clone(schema),
                parts,
            }) as Arc<dyn BatchSource>
        };
        let mut given: HashMap<_, _> = chain
            .side_inputs
            .iter()
            .map(|(name, (schema, own))| (name.clone(), parts(schema, own.clone())))
            .collect();
        let (mut task, mut pieces) = (None, None);
        match &chain.head {
            Head::Pieces(common) => {
                let (number, own) = task_in(input).await?;
                (task, pieces) = (Some(number), Some((common.clone(), own)));
            }
            Head::Parts(name, schema) => {
                let (number, own) = task_in(input).await?;
                given.insert(
                    name.clone(),
                    parts(schema, serde_json::from_value(own.into()).at("a task")?),
                );
                task = Some(number);
            }
            Head::Plan(name, SentSchema(schema)) => {
                let workspace =
                    Workspace::new(project.memory, &self.spill, project.pipeline.timezone)?;
                let by = Vec::from_iter(
                    input
                        .schema()
                        .index_of(POSITION)
                        .ok()
                        .map(|index| SortColumn::new(index, false)),
                );
                let rows = sorted(input, &by, &workspace)?.enforce(
                    Enforcer::new(Arc::clone(schema), workspace.zone()),
                    Failure::new,
                );
                given.insert(name.clone(), source_of(rows));
            }
        }
        let quarantines = chain
            .quarantines
            .iter()
            .map(|(name, schema)| (name.clone(), Arc::clone(&schema.0)))
            .collect();
        let (versions, now, spill) = (chain.versions.clone(), setting.now, self.spill.clone());
        let purpose = Purpose::Task(Box::new(Assignment {
            given,
            pieces,
            versions,
            quarantines,
            now,
            spill,
        }));
        let (all, mut job) = ((0..chain.components.len()).collect(), Job::default());
        job.date = setting.dated.then_some(setting.date);
        let plan = Plan::make(&Arc::new(project), &all, purpose, &job, Some(setting.date)).await;
        Ok((
            plan.map_err(|refusal| Failure::new(format!("the task is refused: {refusal}")))?,
            exchange,
            task,
        ))
    }

    /// A failure comes with what the components had found.
    async fn run(
        &self,
        setting: &Setting,
        chain: Chain,
        input: Rows,
        executor: &str,
    ) -> Result<Receipt, (Failure, Vec<ComponentReport>)> {
        let (plan, exchange, task) = self
            .plan(setting, &chain, input)
            .await
            .map_err(|failure| (failure, Vec::new()))?;
        let (journal, workspace) = (
            Arc::new(Journal::new(&plan.project, plan.date)),
            plan.workspace.clone(),
        );
        journal.report().run_id = setting.run_id.clone();
        let (members, last): (BTreeSet<usize>, _) = (
            (0..chain.components.len()).collect(),
            chain.components.len() - 1,
        );
        let flow = Flow::new(
            &Run::new(plan, &journal, &Default::default(), None),
            &members,
            HashMap::new(),
            Default::default(),
            &workspace,
        );
        let _stop_on_drop = flow.guard();
        let save = |rows: Rows| exchange.save(rows, PART_BYTES, workspace.spill_folder());
        let carry_out = async {
            let (node, pushdown) = (
                flow.run.plan.node_at(last),
                Pushdown {
                    columns: chain.columns.clone(),
                    filters: Vec::new(),
                },
            );
            let (parts, written) = match &node.action {
                Some(Action::Sink(sink)) => (
                    Vec::new(),
                    sink.write_share(
                        chain.folder.as_deref(),
                        flow.sink_input(last),
                        &flow.site(last),
                    )
                    .await?,
                ),
                _ => (
                    save(flow.open(last, pushdown.clone()).enforce(
                        Enforcer::new(pushdown.project(&node.schema), workspace.zone()),
                        Failure::new,
                    ))
                    .await?,
                    Json::Null,
                ),
            };
            flow.settle().await?;
            let mut accounts = Vec::new();
            for number in members {
                let (set_aside, unjudged) = flow.leavings(number).await?;
                let mut account = Account {
                    report: journal.update(number, |report| report.clone()),
                    set_aside: Vec::new(),
                    kept: Vec::new(),
                };
                if let Some(rows) = set_aside {
                    account.set_aside = save(rows.rows()).await?;
                }
                for (check, kept) in unjudged {
                    account
                        .kept
                        .push((check, SentSchema(kept.schema()), save(kept.rows()).await?));
                }
                accounts.push(account);
            }
            Ok(Receipt {
                task,
                executor: executor.into(),
                accounts,
                parts,
                written,
            })
        };
        let outcome: Result<Receipt> = carry_out.await;
        let reports = journal.report().components.clone();
        let own = &reports[last];
        outcome
            .inspect(|_| {
                tracing::info!(
                    "{}: {} for {}",
                    setting.pipeline["name"].as_str().unwrap_or_default(),
                    airlock_text::counted(own.rows_out, "row"),
                    own.name
                )
            })
            .map_err(|mut failure| {
                if failure.message.contains("row ") {
                    failure.message += "; rows are counted within the task";
                }
                (failure.blame(&own.name), reports.clone())
            })
    }
}

async fn task_in(leaf: Rows) -> Result<Task> {
    serde_json::from_str(texts_in(&leaf.collect().await?).next().unwrap_or_default()).at("a task")
}

impl Worker for Executor {
    fn work(self: Arc<Self>, order: &str, input: Rows, schema: &SchemaRef, executor: &str) -> Rows {
        let (order, wanted, executor) = (
            serde_json::from_str::<Order>(order),
            Arc::clone(schema),
            executor.to_owned(),
        );
        let threads = self.threads.clone();
        let rows = Rows::deferred(schema, async move {
            let Order { setting, chain } = order.at("an order")?;
            let Some(chain) = chain else {
                let rows = futures::stream::iter([self.read(&setting, input, &wanted).await])
                    .try_flatten();
                return Ok(Rows::new(
                    &wanted,
                    rows.map(move |batch| {
                        batch.map_err(|failure| Mishap::sealed(failure, Vec::new(), &executor))
                    }),
                ));
            };
            let receipt = self
                .run(&setting, chain, input, &executor)
                .await
                .map_err(|(failure, reports)| Mishap::sealed(failure, reports, &executor))?;
            let text = Arc::new(LargeStringArray::from(vec![json!(receipt).to_string()]));
            Ok(Rows::of(
                &wanted,
                vec![RecordBatch::try_new(receipt_schema(), vec![text])?],
            ))
        });
        let _within = threads.enter();
        Rows::new(schema, airlock_dataflow::ahead(rows, 2))
    }
}
