//! Work on all cores that keeps its order.

use std::pin::Pin;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};

use futures::{FutureExt, Stream, StreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::{Cause, Failure, Result};

static CORES: LazyLock<AtomicUsize> = LazyLock::new(|| {
    std::thread::available_parallelism()
        .map_or(1, usize::from)
        .into()
});

/// The cores that one step may use: all those of this process, unless it runs a task on each.
pub fn cores() -> usize {
    CORES.load(Ordering::Relaxed)
}

/// From now on, each step keeps to one core.
pub fn use_one_core() {
    CORES.store(1, Ordering::Relaxed);
}

/// Work that runs on its own and is stopped when this is dropped. A library's panic in it becomes a failure.
pub struct Task<T>(JoinHandle<Result<T>>);

impl<T: Send + 'static> Task<T> {
    /// Starts `work`.
    pub fn spawn(work: impl Future<Output = Result<T>> + Send + 'static) -> Self {
        Self(tokio::spawn(work))
    }
}

impl<T> Future for Task<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll_unpin(context).map(|joined| {
            joined.unwrap_or_else(|error| match error.try_into_panic() {
                Ok(panic) => {
                    let text = panic
                        .downcast_ref::<String>()
                        .map(String::as_str)
                        .or(panic.downcast_ref::<&str>().copied());
                    Err(Failure::new(format!(
                        "a library gave up on this data: {}",
                        text.unwrap_or("no reason given")
                    )))
                }
                Err(_) => Err(Failure::new("it was stopped").caused_by(Cause::Stopped)),
            })
        })
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Starts `work` on a thread that may block.
pub fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Task<T> {
    Task(tokio::task::spawn_blocking(work))
}

/// What `receiver` gets, and then the failure of the task that sends it, if it has one.
fn received<T: Send + 'static>(
    mut receiver: mpsc::Receiver<T>,
    task: Task<()>,
) -> impl Stream<Item = Result<T>> + Send + 'static {
    stream::poll_fn(move |context| receiver.poll_recv(context))
        .map(Ok)
        .chain(stream::once(task).filter_map(|ended| async { ended.err().map(Err) }))
}

/// Runs `produce` on a thread that may block, from the first poll and up to `ahead` items ahead. Its `send` tells whether
/// anybody still listens.
pub fn on_thread<T: Send + 'static>(
    ahead: usize,
    produce: impl FnOnce(&dyn Fn(T) -> bool) -> Result<()> + Send + 'static,
) -> impl Stream<Item = Result<T>> + Send + 'static {
    let (sender, receiver) = mpsc::channel(ahead);
    let start = async {
        received(
            receiver,
            blocking(move || produce(&|item| sender.blocking_send(item).is_ok())),
        )
    };
    stream::once(start).flatten()
}

/// Applies `work` to an item a core, and gives the results in order.
pub fn in_parallel<T: Send + 'static, U: Send + 'static>(
    items: impl Stream<Item = Result<T>> + Send + 'static,
    work: impl Fn(T) -> Result<U> + Clone + Send + 'static,
) -> impl Stream<Item = Result<U>> + Send + 'static {
    let start = move |item: Result<T>| {
        let work = work.clone();
        Task::spawn(async move { work(item?) })
    };
    items.map(start).buffered(cores() + 1)
}

/// Runs `stream` as a task of its own, up to `count` items ahead.
pub fn ahead<T: Send + 'static, S: Stream<Item = Result<T>> + Send + 'static>(
    stream: S,
    count: usize,
) -> impl Stream<Item = Result<T>> + Send + 'static {
    let (sender, receiver) = mpsc::channel(count);
    let task = Task::spawn(async move {
        let mut stream = std::pin::pin!(stream);
        while let Some(item) = stream.next().await {
            if sender.send(item?).await.is_err() {
                break;
            }
        }
        Ok(())
    });
    received(receiver, task)
}

/// Runs a stream a core, each up to `ahead` items ahead, and gives their items one stream after another.
pub fn in_order<T: Send + 'static, S: Stream<Item = Result<T>> + Send + 'static>(
    streams: impl Iterator<Item = S> + Send + 'static,
    ahead: usize,
) -> impl Stream<Item = Result<T>> + Send + 'static {
    let start = move |stream: S| self::ahead(stream, ahead);
    let (mut waiting, mut running) = (streams.map(start).fuse(), std::collections::VecDeque::new());
    let next = move || {
        running.extend(waiting.by_ref().take(cores().saturating_sub(running.len())));
        running.pop_front()
    };
    stream::iter(std::iter::from_fn(next)).flatten()
}
