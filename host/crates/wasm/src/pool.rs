//! A component's instances, working side by side on units whose output stays in order.
//!
//! A dispatcher hands each unit to its instance's worker, and queues the unit's own channel for the
//! consumer, who reads those one after another. So the output, and which of several failures is
//! told, do not depend on which instance is quickest.

use std::sync::Arc;

use airlock_dataflow::{Context, Failure, FailureKind, Result, Rows, Spool, Task, give_way};
use airlock_pipeline::OnReject;
use airlock_project::{RunPool, guest_failure};
use airlock_sandbox::{Emitted, InputFile, Instance, Run};
use airlock_step::StepContext;
use arrow::array::RecordBatch;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::{mpsc, oneshot};

use crate::Wasm;

/// What an instance may emit before its unit's turn has come.
const EMITTED_AHEAD: usize = 4;
/// Units that may wait for each instance.
const QUEUED_UNITS: usize = 2;
/// About what an instance holds, an interpreter included. A run with little memory gets fewer.
const INSTANCE_BYTES: usize = 64 << 20;

pub(crate) enum Work {
    Batch {
        rows: RecordBatch,
        rows_before: u64,
    },
    File {
        file: Arc<dyn InputFile>,
        /// What messages call it.
        label: String,
    },
    Finish,
}

/// Work for the instance with some number.
pub(crate) struct Unit {
    pub(crate) instance: usize,
    pub(crate) work: Work,
}

/// The worker's end of a unit.
struct Assignment {
    work: Work,
    output: mpsc::Sender<Emitted>,
    outcome: oneshot::Sender<Result<()>>,
}

/// The consumer's end of a unit.
struct Turn {
    output: mpsc::Receiver<Emitted>,
    outcome: oneshot::Receiver<Result<()>>,
}

impl Turn {
    /// If the worker went away without an outcome, the dispatcher's own tells why.
    fn into_stream(mut self) -> impl Stream<Item = Result<Emitted>> {
        let emitted = stream::poll_fn(move |context| self.output.poll_recv(context));
        let failure = stream::once(self.outcome).filter_map(async |sent| sent.ok()?.err().map(Err));
        emitted.map(Ok).chain(failure)
    }
}

struct Worker {
    assignments: mpsc::Sender<Assignment>,
    task: Task<()>,
}

#[derive(Clone)]
pub(crate) struct InstancePool {
    pub(crate) wasm: Wasm,
    /// Each instance gets all their rows first.
    pub(crate) side_inputs: Vec<Spool>,
    pub(crate) context: StepContext,
}

impl InstancePool {
    pub(crate) fn new(wasm: &Wasm, context: &StepContext) -> Self {
        Self {
            wasm: wasm.clone(),
            side_inputs: Vec::new(),
            context: context.clone(),
        }
    }

    /// How many instances may work at once.
    pub(crate) fn size(&self) -> usize {
        match self.wasm.plan.run() {
            Run::Single => 1,
            Run::Stateless | Run::Keyed => {
                self.context.parallelism().holding(INSTANCE_BYTES).threads()
            }
        }
    }

    /// Gives each unit to its instance. Instances start as they are needed, and there is at least
    /// one. Rejected rows are dealt with here, in their order.
    pub(crate) fn run(
        self,
        units: impl Stream<Item = Result<Unit>> + Send + 'static,
    ) -> impl Stream<Item = Result<Emitted>> + Send + 'static {
        let pool = Arc::new(self);
        let (turns, mut waiting) = mpsc::channel(QUEUED_UNITS * pool.size());
        let dispatcher = Task::spawn(Arc::clone(&pool).dispatch(units, turns));
        let turns = stream::poll_fn(move |context| waiting.poll_recv(context));
        let failure = stream::once(dispatcher).filter_map(async |outcome| outcome.err().map(Err));
        let emitted = turns.flat_map(Turn::into_stream).chain(failure);
        emitted.try_filter_map(move |emitted| Arc::clone(&pool).without_rejections(emitted))
    }

    /// Like [`Self::run`], for the rows alone, held to the component's own contract.
    pub(crate) fn run_for_rows(
        self,
        units: impl Stream<Item = Result<Unit>> + Send + 'static,
    ) -> Rows {
        let plan = Arc::clone(&self.wasm.plan);
        let batches = self
            .run(units)
            .try_filter_map(async |emitted| match emitted {
                Emitted::Rows(batch) => Ok(Some(batch)),
                _ => Ok(None),
            });
        Rows::new(plan.emitted_schema(), batches).enforce(plan.output().clone(), |violation| {
            Failure::of_violation("its output breaks its own contract", violation)
        })
    }

    async fn dispatch(
        self: Arc<Self>,
        units: impl Stream<Item = Result<Unit>> + Send,
        turns: mpsc::Sender<Turn>,
    ) -> Result<()> {
        let mut workers = vec![self.spawn_worker(0)];
        let dealt = self.assign_all(units, &mut workers, &turns).await;
        drop(turns);
        // Even if the input has failed, the units before that are finished: one of them may fail
        // too, at an earlier row. Each worker ends once its queue is closed and empty.
        let tasks: Vec<Task<()>> = workers.into_iter().map(|worker| worker.task).collect();
        futures::future::try_join_all(tasks).await?;
        dealt
    }

    async fn assign_all(
        self: &Arc<Self>,
        units: impl Stream<Item = Result<Unit>> + Send,
        workers: &mut Vec<Worker>,
        turns: &mpsc::Sender<Turn>,
    ) -> Result<()> {
        let mut units = std::pin::pin!(units);
        while let Some(unit) = units.try_next().await? {
            while workers.len() <= unit.instance {
                workers.push(self.spawn_worker(workers.len()));
            }
            if !workers[unit.instance].assign(unit.work, turns).await {
                return Ok(());
            }
        }
        for worker in workers.iter() {
            if !worker.assign(Work::Finish, turns).await {
                break;
            }
        }
        Ok(())
    }

    fn spawn_worker(self: &Arc<Self>, number: usize) -> Worker {
        let (assignments, queue) = mpsc::channel(QUEUED_UNITS);
        Worker {
            assignments,
            task: Task::spawn(Arc::clone(self).work(number, queue)),
        }
    }

    /// Serves the instance with this `number`, until it has finished or failed.
    async fn work(
        self: Arc<Self>,
        number: usize,
        mut queue: mpsc::Receiver<Assignment>,
    ) -> Result<()> {
        let mut instance = None;
        while let Some(assignment) = queue.recv().await {
            give_way().await;
            let performed = self
                .perform(&mut instance, number, assignment.work, &assignment.output)
                .await;
            let has_failed = performed.is_err();
            let is_heard = assignment.outcome.send(performed).is_ok();
            if has_failed || !is_heard {
                break;
            }
        }
        Ok(())
    }

    /// The instance stays in `slot` only if it may be used again.
    async fn perform(
        &self,
        slot: &mut Option<Instance>,
        number: usize,
        work: Work,
        output: &mpsc::Sender<Emitted>,
    ) -> Result<()> {
        let mut instance = match slot.take() {
            Some(instance) => instance,
            None => self.start(number, output).await?,
        };
        match work {
            Work::Batch { rows, rows_before } => {
                let processed = instance.process(0, &rows, rows_before, output).await;
                processed.map_err(guest_failure)?;
            }
            Work::File { file, label } => {
                let read = instance.read(file, output).await;
                read.map_err(guest_failure).at(label)?;
            }
            Work::Finish => return instance.finish(output).await.map_err(guest_failure),
        }
        *slot = Some(instance);
        Ok(())
    }

    async fn start(&self, number: usize, output: &mpsc::Sender<Emitted>) -> Result<Instance> {
        let memory = RunPool::new(&self.context.workspace);
        let config = self.wasm.config()?;
        let opened = Instance::open(&self.wasm.plan, &config, number as u64, memory, output).await;
        let mut instance = opened.map_err(guest_failure)?;
        for (input, spool) in (1..).zip(&self.side_inputs) {
            let mut batches = spool.rows().numbered().boxed();
            while let Some((batch, rows_before)) = batches.try_next().await? {
                let processed = instance.process(input, &batch, rows_before, output).await;
                processed.map_err(guest_failure)?;
            }
        }
        Ok(instance)
    }

    async fn without_rejections(self: Arc<Self>, emitted: Emitted) -> Result<Option<Emitted>> {
        let Emitted::Rejected { rows, reasons } = emitted else {
            return Ok(Some(emitted));
        };
        if let (OnReject::Fail, Some((row, reason))) = (self.wasm.on_reject, reasons.first()) {
            let advice = "to go on without such rows, set `on_reject: quarantine`";
            let failure = Failure::new(format!("it rejected row {row}: {reason}; {advice}"));
            return Err(failure.of_kind(FailureKind::Guest));
        }
        let reasons = reasons.into_iter().map(|(_, reason)| reason).collect();
        let quarantine = self.wasm.on_reject == OnReject::Quarantine;
        self.context
            .rejections
            .set_aside(rows, reasons, quarantine)
            .await?;
        Ok(None)
    }
}

impl Worker {
    /// Tells whether to go on. It is not if the consumer has gone, or if this instance has failed,
    /// which an earlier turn tells.
    async fn assign(&self, work: Work, turns: &mpsc::Sender<Turn>) -> bool {
        let (output_sender, output) = mpsc::channel(EMITTED_AHEAD);
        let (outcome_sender, outcome) = oneshot::channel();
        let assignment = Assignment {
            work,
            output: output_sender,
            outcome: outcome_sender,
        };
        turns.send(Turn { output, outcome }).await.is_ok()
            && self.assignments.send(assignment).await.is_ok()
    }
}
