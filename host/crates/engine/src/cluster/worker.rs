//! The executor's side: one task, from its order to its receipt.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use airlock_cluster::{ExecutorSettings, Worker};
use airlock_connectors::{Exchange, Part, SentSchema};
use airlock_contract::Enforcer;
use airlock_dataflow::{
    BatchSource, Context, Failure, Pushdown, Result, Rows, SortColumn, Workspace, sorted, source_of,
};
use airlock_hocon::{Faults, Origin, Value};
use airlock_pipeline::Pipeline;
use airlock_project::{ComponentId, Facilities, Project, Shipment};
use airlock_report::ComponentReport;
use airlock_step::{Action, TaskPieces, TaskScope};
use arrow::array::{LargeStringArray, RecordBatch, UInt64Array};
use arrow::datatypes::SchemaRef;
use futures::TryStreamExt;
use serde_json::{Value as Json, json};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::definitions;
use super::order::{
    Chain, Head, Order, POSITION, Receipt, Setting, Task, TaskAccount, TaskFailure, receipt_schema,
    texts_in,
};
use crate::ceilings::ceiling_reached;
use crate::job::Job;
use crate::journal::Journal;
use crate::plan::{Assignment, Plan, Purpose};
use crate::stage::{Parts, Round, Stage, StageExecution, StageInputs};

/// Of a part that a task writes. A task with more is split for the next job.
const PART_BYTES: usize = 64 << 20;
/// A row's position is its task's number, and then these many bits for its place in the task.
const ROW_BITS: u32 = 48;

pub(crate) struct Executor {
    facilities: Facilities,
    /// Read for each task, so that a revocation holds at once.
    policy: Option<PathBuf>,
    /// Of one task.
    memory: u64,
    spill: PathBuf,
    /// Ballista's own threads have small stacks, and must stay free to tell the scheduler that the
    /// executor lives.
    threads: Handle,
}

/// A task that is ready to run.
struct PlannedTask {
    /// None if its rows come from a shuffle.
    number: Option<u64>,
    stage: Arc<StageExecution>,
    exchange: Exchange,
}

impl Executor {
    pub(crate) fn new(
        facilities: Facilities,
        policy: Option<PathBuf>,
        settings: &ExecutorSettings,
        threads: Handle,
    ) -> Self {
        Self {
            facilities,
            policy,
            memory: settings.memory / 2 / settings.cores as u64,
            spill: settings.work_folder.clone(),
            threads,
        }
    }

    fn project(
        &self,
        setting: &Setting,
        components: Vec<Json>,
        functions: Json,
    ) -> Result<Project> {
        // Each core has a task of its own.
        let job = Job {
            threads: Some(1),
            policy: self.policy.clone(),
            ..Job::default()
        };
        let policy = job.read_policy(&self.facilities).map_err(Failure::new)?;
        let mut root = setting.pipeline.clone();
        root["components"] = components.into();
        root["functions"] = functions;
        let root = Value::from_json(&root, &Origin::named("the task"));
        let faults = Faults::default();
        let Some(pipeline) = Pipeline::of(&root, &setting.file, [], &faults) else {
            return Err(Failure::new(faults));
        };
        let mut project = Project::new(
            pipeline,
            job.project_options(&self.facilities, policy),
            faults,
        );
        project.memory = project.memory.min(self.memory).min(setting.memory);
        if project.faults.count() > 0 {
            return Err(Failure::new(project.refusal()));
        }
        Ok(project)
    }

    /// The rows of a task's parts, numbered if `schema` ends in a column for that.
    async fn read(
        self: Arc<Self>,
        setting: Setting,
        input: Rows,
        schema: SchemaRef,
    ) -> Result<Rows> {
        let project = self.project(
            &setting,
            vec![definitions::given("parts", "parts")],
            json!({}),
        )?;
        let exchange = Exchange::join(&project.tables.storage, &setting.exchange).await?;
        let (number, parts) = task_in(input).await?;
        let Ok(position) = schema.index_of(POSITION) else {
            return Ok(exchange.read(parts_in(parts)?, &schema));
        };
        let stored = Arc::new(schema.project(&Vec::from_iter(0..position))?);
        let rows = exchange.read(parts_in(parts)?, &stored);
        Ok(
            rows.map_batches(&Arc::clone(&schema), move |batch, before| {
                let first = (number << ROW_BITS) + before;
                let positions =
                    UInt64Array::from_iter_values(first..first + batch.num_rows() as u64);
                let mut columns = batch.columns().to_vec();
                columns.push(Arc::new(positions));
                Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
            }),
        )
    }

    /// Rows of `schema` from the plan below. After a shuffle, they are put back into their order.
    fn rows_from_below(&self, project: &Project, input: Rows, schema: &SchemaRef) -> Result<Rows> {
        let zone = project.pipeline.timezone;
        let workspace =
            Workspace::new(project.memory, &self.spill, zone)?.with_threads(project.threads);
        let position = input.schema().index_of(POSITION).ok();
        let by = Vec::from_iter(position.map(|index| SortColumn::new(index, false)));
        let enforcer = Enforcer::new(Arc::clone(schema), zone);
        Ok(sorted(input, &by, &workspace)?.enforce(enforcer, Failure::new))
    }

    fn assignment(&self, setting: &Setting, chain: &Chain, exchange: &Exchange) -> Assignment {
        let mut given = HashMap::new();
        for (name, (schema, parts)) in &chain.side_inputs {
            given.insert(
                name.clone(),
                source_of_parts(exchange, schema, parts.clone()),
            );
        }
        let quarantines = chain
            .quarantines
            .iter()
            .map(|(name, schema)| (name.clone(), Arc::clone(&schema.0)));
        Assignment {
            given,
            scope: TaskScope {
                pieces: None,
                versions: chain.versions.clone(),
            },
            quarantines: quarantines.collect(),
            now: setting.now,
            spill: self.spill.clone(),
        }
    }

    async fn plan(&self, setting: &Setting, chain: &Chain, input: Rows) -> Result<PlannedTask> {
        let mut project =
            self.project(setting, chain.components.clone(), json!(chain.functions))?;
        let exchange = Exchange::join(&project.tables.storage, &setting.exchange).await?;
        project.modules.receive(Shipment {
            digests: chain.digests.clone(),
            exchange: exchange.clone(),
        });
        let mut assignment = self.assignment(setting, chain, &exchange);
        let number = match &chain.head {
            Head::Pieces(common) => {
                let (number, own) = task_in(input).await?;
                assignment.scope.pieces = Some(TaskPieces {
                    common: common.clone(),
                    own,
                });
                Some(number)
            }
            Head::Parts(name, schema) => {
                let (number, own) = task_in(input).await?;
                assignment.given.insert(
                    name.clone(),
                    source_of_parts(&exchange, schema, parts_in(own)?),
                );
                Some(number)
            }
            Head::Plan(name, SentSchema(schema)) => {
                let rows = self.rows_from_below(&project, input, schema)?;
                assignment.given.insert(name.clone(), source_of(rows));
                None
            }
        };

        let project = Arc::new(project);
        let stage = Stage::alone(last_of(chain), project.ids().collect());
        let purpose = Purpose::Task(Box::new(assignment));
        let job = Job {
            date: setting.dated.then_some(setting.date),
            ..Job::default()
        };
        let plan = Plan::make(&project, &stage.members, purpose, &job, Some(setting.date)).await;
        let plan =
            plan.map_err(|refusal| Failure::new(format!("the task is refused: {refusal}")))?;
        let journal = Journal::new(&project, plan.run.date);
        journal.report().run_id = setting.run_id.clone();
        let round = Round::new(plan.into(), &journal, &CancellationToken::new(), None);
        let stage = StageExecution::new(
            &round,
            &stage,
            StageInputs::default(),
            &round.plan.run.workspace,
        )?;
        Ok(PlannedTask {
            number,
            stage,
            exchange,
        })
    }

    /// A failure is sealed, with what the components had found.
    async fn run(
        &self,
        setting: &Setting,
        chain: &Chain,
        input: Rows,
        executor: &str,
    ) -> Result<Receipt> {
        let supervisor = self.facilities.supervisor.clone();
        let _ceilings = supervisor.map(|supervisor| supervisor.start_task());
        let task = self.plan(setting, chain, input).await;
        let task = task.map_err(|failure| TaskFailure::sealed(failure, Vec::new(), executor))?;
        let _stop_on_drop = task.stage.guard();
        let outcome = tokio::select! {
            outcome = task.carry_out(chain, executor) => outcome,
            reason = ceiling_reached(task.stage.plan().project()) => Err(Failure::new(reason)),
        };
        let reports: Vec<ComponentReport> = task.stage.round.journal.report().components.clone();
        let last = &reports[last_of(chain).index()];
        match outcome {
            Ok(receipt) => {
                let pipeline = &task.stage.plan().project().pipeline.name;
                let rows = airlock_text::counted(last.rows_out, "row");
                tracing::info!("{pipeline}: {rows} for {}", last.name);
                Ok(receipt)
            }
            Err(mut failure) => {
                if failure.message.contains("row ") {
                    failure.message += "; rows are counted within the task";
                }
                Err(TaskFailure::sealed(
                    failure.blame(&last.name),
                    reports,
                    executor,
                ))
            }
        }
    }
}

impl PlannedTask {
    async fn save(&self, rows: Rows) -> Result<Vec<Part>> {
        let spill = self.stage.workspace.spill_folder();
        self.exchange.save(rows, PART_BYTES, spill).await
    }

    async fn carry_out(&self, chain: &Chain, executor: &str) -> Result<Receipt> {
        let stage = &self.stage;
        let last = last_of(chain);
        let node = stage.plan().node(last);
        let mut receipt = Receipt {
            task: self.number,
            executor: executor.into(),
            accounts: Vec::new(),
            parts: Vec::new(),
            written: Json::Null,
        };
        if let Some(Action::Sink(sink, _)) = &node.action {
            let rows = stage.sink_input(last).await?;
            let context = stage.sink_context(last);
            receipt.written = sink
                .write_share(chain.folder.as_deref(), rows, &context)
                .await?;
        } else {
            let pushdown = Pushdown {
                columns: chain.columns.clone(),
                filters: Vec::new(),
            };
            let wanted = Enforcer::new(pushdown.project(&node.schema), stage.workspace.zone());
            let rows = stage.open(last, &pushdown).await?;
            receipt.parts = self.save(rows.enforce(wanted, Failure::new)).await?;
        }
        Arc::clone(stage).settle().await?;
        for id in stage.plan().project().ids() {
            receipt.accounts.push(self.account(id).await?);
        }
        Ok(receipt)
    }

    /// What a component leaves to the client.
    async fn account(&self, id: ComponentId) -> Result<TaskAccount> {
        let account = self.stage.account(id);
        let mut sent = TaskAccount {
            report: account.update(|report| report.clone()),
            set_aside: Vec::new(),
            kept: Vec::new(),
        };
        if let Some(rows) = account.take_quarantined().await? {
            sent.set_aside = self.save(rows.rows()).await?;
        }
        let unjudged = std::mem::take(&mut *account.unjudged.lock());
        for (check, kept) in unjudged {
            sent.kept.push((
                check,
                SentSchema(kept.schema()),
                self.save(kept.rows()).await?,
            ));
        }
        Ok(sent)
    }
}

fn last_of(chain: &Chain) -> ComponentId {
    ComponentId::at(chain.components.len().saturating_sub(1))
}

fn source_of_parts(
    exchange: &Exchange,
    schema: &SentSchema,
    parts: Vec<Part>,
) -> Arc<dyn BatchSource> {
    Arc::new(Parts {
        exchange: exchange.clone(),
        schema: Arc::clone(&schema.0),
        parts,
    })
}

async fn task_in(leaf: Rows) -> Result<Task> {
    let batches = leaf.collect().await?;
    serde_json::from_str(texts_in(&batches).next().unwrap_or_default()).at("a task")
}

fn parts_in(pieces: Vec<Json>) -> Result<Vec<Part>> {
    serde_json::from_value(pieces.into()).at("a task")
}

impl Worker for Executor {
    fn work(self: Arc<Self>, order: &str, input: Rows, schema: &SchemaRef, executor: &str) -> Rows {
        let order = serde_json::from_str::<Order>(order);
        let wanted = Arc::clone(schema);
        let executor = executor.to_owned();
        let threads = self.threads.clone();
        let rows = Rows::deferred(schema, async move {
            let Order { setting, chain } = order.at("an order")?;
            let Some(chain) = chain else {
                let rows = Rows::deferred(&wanted, self.read(setting, input, Arc::clone(&wanted)));
                let sealed = rows
                    .map_err(move |failure| TaskFailure::sealed(failure, Vec::new(), &executor));
                return Ok(Rows::new(&wanted, sealed));
            };
            let receipt = self.run(&setting, &chain, input, &executor).await?;
            let text = Arc::new(LargeStringArray::from(vec![json!(receipt).to_string()]));
            let batch = RecordBatch::try_new(receipt_schema(), vec![text])?;
            Ok(Rows::of(&wanted, vec![batch]))
        });
        let _within = threads.enter();
        Rows::new(schema, airlock_dataflow::ahead(rows, 2))
    }
}
