//! Contracts, checks and guests see every row, even when their consumer has had enough.
//!
//! Each runs as a task behind a short channel, and goes on to its end when the channel is closed.
//! [`Drains`] keeps those tasks, so that the stage can wait for their verdicts.

use std::collections::HashSet;
use std::sync::Arc;

use airlock_dataflow::{Failure, Result, Rows, Task};
use airlock_project::ComponentId;
use futures::{TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::mpsc;

/// Batches that a task may be ahead of its consumer.
const AHEAD: usize = 2;

/// Where rows are judged: on their way out of a component, or into it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Port {
    Output(ComponentId),
    Input(ComponentId),
}

#[derive(Default)]
struct State {
    opened: HashSet<Port>,
    tasks: Vec<Task<()>>,
    is_stopped: bool,
}

#[derive(Default)]
pub(super) struct Drains(Mutex<State>);

impl Drains {
    /// Notes that somebody sees to all rows of `port`. Tells whether that is the first to.
    pub(super) fn open(&self, port: Port) -> bool {
        self.0.lock().opened.insert(port)
    }

    pub(super) fn is_open(&self, port: Port) -> bool {
        self.0.lock().opened.contains(&port)
    }

    /// Starts `work`, which [`Self::wait`] will wait for.
    pub(super) fn spawn(&self, work: impl Future<Output = Result<()>> + Send + 'static) {
        let task = Task::spawn(work);
        let mut state = self.0.lock();
        if !state.is_stopped {
            state.tasks.push(task);
        }
    }

    /// `rows`, which are read to their end whether or not they are asked for. A failure of theirs
    /// is blamed on `component`.
    pub(super) fn start(&self, port: Port, component: &str, rows: Rows) -> Rows {
        let schema = Arc::clone(rows.schema());
        // An input's contract only looks at rows. An output's guest or checks would count them
        // twice.
        if !self.open(port) && matches!(port, Port::Output(_)) {
            let failure = Failure::new("its output was asked for twice").blame(component);
            return Rows::new(&schema, stream::iter([Err(failure)]));
        }
        let (sender, mut receiver) = mpsc::channel(AHEAD);
        let component = component.to_owned();
        self.spawn(async move {
            let mut rows = rows.catching_panics();
            let outcome = async {
                while let Some(batch) = rows.try_next().await? {
                    if batch.num_rows() > 0 {
                        let _unless_nobody_listens = sender.send(Ok(Some(batch))).await;
                    }
                }
                Ok(())
            };
            let outcome = outcome
                .await
                .map_err(|failure: Failure| failure.blame(&component));
            // Whatever lies below is drained in its turn once it is dropped.
            drop(rows);
            let _unless_nobody_listens = sender.send(outcome.clone().map(|()| None)).await;
            outcome
        });
        // Only the task's own word ends the rows: a closed channel is no proof that all have come.
        let batches = stream::poll_fn(move |context| {
            let sent = std::task::ready!(receiver.poll_recv(context));
            sent.unwrap_or_else(|| Err(Failure::stopped()))
                .transpose()
                .into()
        });
        Rows::new(&schema, batches)
    }

    /// Waits for all tasks, and for those that they start. Their consumers must have gone.
    pub(super) async fn wait(&self) -> Result<()> {
        loop {
            let tasks = std::mem::take(&mut self.0.lock().tasks);
            if tasks.is_empty() {
                return Ok(());
            }
            // In the order in which they started, so that the same failure is told on every run.
            for task in tasks {
                task.await?;
            }
        }
    }

    /// Ends all tasks, and lets no more start.
    pub(super) fn stop(&self) {
        let mut state = self.0.lock();
        state.is_stopped = true;
        let tasks = std::mem::take(&mut state.tasks);
        drop(state);
        drop(tasks);
    }
}
