//! A component's instances, working side by side on units whose output stays in order.

use std::sync::Arc;

use airlock_dataflow::{Context, Result, Spool, Task, Workspace};
use airlock_sandbox::{Emitted, InputFile, Instance};
use arrow::array::RecordBatch;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::{mpsc, oneshot};

use super::{Wasm, failure};
use crate::run::Site;

/// What an instance may emit before its unit's turn has come.
const AHEAD: usize = 4;

/// The run's memory pool, as the sandbox sees it.
pub(crate) struct RunPool(MemoryReservation);

impl RunPool {
    pub(crate) fn new(workspace: &Workspace) -> Arc<Self> {
        Arc::new(Self(MemoryConsumer::new("Wasm").register(workspace.pool())))
    }
}

impl airlock_sandbox::MemoryPool for RunPool {
    fn take(&self, bytes: usize) -> bool {
        self.0.try_grow(bytes).is_ok()
    }

    fn give_back(&self, bytes: usize) {
        self.0.shrink(bytes);
    }
}

pub(super) enum Work {
    /// With the number of rows before it.
    Batch(RecordBatch, u64),
    /// With what messages call it.
    File(Arc<dyn InputFile>, String),
    Finish,
}

type Order = (Work, mpsc::Sender<Emitted>, oneshot::Sender<Result<()>>);

#[derive(Clone)]
pub(super) struct Crew {
    pub(super) wasm: Arc<Wasm>,
    pub(super) side_inputs: Vec<Spool>,
    pub(super) site: Site,
}

impl Crew {
    async fn start(&self, index: usize, out: &mpsc::Sender<Emitted>) -> Result<Instance> {
        let pool = RunPool::new(self.site.workspace());
        let mut instance = Instance::open(
            &self.wasm.plan,
            &self.wasm.config()?,
            index as u64,
            pool,
            out,
        )
        .await
        .map_err(failure)?;
        for (input, spool) in (1..).zip(&self.side_inputs) {
            let (mut rows, mut before) = (spool.rows(), 0);
            while let Some(batch) = rows.try_next().await? {
                instance
                    .process(input, &batch, before, out)
                    .await
                    .map_err(failure)?;
                before += batch.num_rows() as u64;
            }
        }
        Ok(instance)
    }

    /// Gives the instance back only if it may be used again.
    async fn perform(
        &self,
        instance: Option<Instance>,
        index: usize,
        work: Work,
        out: &mpsc::Sender<Emitted>,
    ) -> Result<Option<Instance>> {
        let mut instance = if let Some(instance) = instance {
            instance
        } else {
            self.start(index, out).await?
        };
        match work {
            Work::Batch(batch, before) => instance
                .process(0, &batch, before, out)
                .await
                .map_err(failure)?,
            Work::File(file, name) => instance.read(file, out).await.map_err(failure).at(name)?,
            Work::Finish => return instance.finish(out).await.map(|()| None).map_err(failure),
        }
        Ok(Some(instance))
    }

    fn hire(&self, index: usize) -> (mpsc::Sender<Order>, Task<()>) {
        let (crew, (sender, mut orders)) = (self.clone(), mpsc::channel::<Order>(2));
        let task = Task::spawn(async move {
            let mut instance = None;
            while let Some((work, out, done)) = orders.recv().await {
                let outcome = crew
                    .perform(instance.take(), index, work, &out)
                    .await
                    .map(|kept| instance = kept);
                let failed = outcome.is_err();
                if done.send(outcome).is_err() || failed {
                    break;
                }
            }
            Ok(())
        });
        (sender, task)
    }

    /// Gives each unit to the instance with its number; instances start as they are needed, and there is at least one.
    /// Rejected rows are dealt with here.
    pub(super) fn run(
        self,
        units: impl Stream<Item = Result<(usize, Work)>> + Send + 'static,
    ) -> impl Stream<Item = Result<Emitted>> + Send + 'static {
        let (turns, mut waiting) = mpsc::channel(2 * airlock_dataflow::cores());
        let crew = self.clone();
        let foreman = Task::spawn(async move {
            let (mut units, mut hands) = (std::pin::pin!(units), vec![crew.hire(0)]);
            let mut finished = 0;
            while finished < hands.len() {
                let next = if finished == 0 {
                    units.try_next().await?
                } else {
                    None
                };
                finished += usize::from(next.is_none());
                let (index, work) = next.unwrap_or_else(|| (finished - 1, Work::Finish));
                hands.extend((hands.len()..=index).map(|new| crew.hire(new)));
                let ((out, emitted), (done, outcome)) = (mpsc::channel(AHEAD), oneshot::channel());
                // An instance that takes no more orders has failed, which an earlier turn tells.
                if turns.send((emitted, outcome)).await.is_err()
                    || hands[index].0.send((work, out, done)).await.is_err()
                {
                    break;
                }
            }
            drop(turns);
            futures::future::try_join_all(
                hands.into_iter().map(|(_, task)| task).collect::<Vec<_>>(),
            )
            .await
            .map(drop)
        });
        let turn =
            |(mut emitted, outcome): (mpsc::Receiver<Emitted>, oneshot::Receiver<Result<()>>)| {
                let ended = stream::once(outcome)
                    .filter_map(|outcome| async { outcome.ok()?.err().map(Err) });
                stream::poll_fn(move |context| emitted.poll_recv(context))
                    .map(Ok)
                    .chain(ended)
            };
        let ended = stream::once(foreman).filter_map(|ended| async { ended.err().map(Err) });
        stream::poll_fn(move |context| waiting.poll_recv(context))
            .flat_map(turn)
            .chain(ended)
            .try_filter_map(move |emitted| {
                let (site, on_reject) = (self.site.clone(), self.wasm.on_reject);
                async move {
                    let Emitted::Rejected { rows, reasons } = emitted else {
                        return Ok(Some(emitted));
                    };
                    site.reject(rows, reasons, on_reject).await.map(|()| None)
                }
            })
    }
}
