//! Work that runs beside its caller, and stops when the caller loses interest.

use std::any::Any;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::{FutureExt, Stream, StreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tracing::Instrument;

use crate::{Failure, Result};

/// Work that runs on its own and is stopped when this is dropped. A library's panic in it becomes
/// a failure.
pub struct Task<T>(JoinHandle<Result<T>>);

impl<T: Send + 'static> Task<T> {
    /// Starts `work`, in the caller's tracing span.
    pub fn spawn(work: impl Future<Output = Result<T>> + Send + 'static) -> Self {
        Self(tokio::spawn(work.in_current_span()))
    }
}

impl<T> Future for Task<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let joined = std::task::ready!(self.0.poll_unpin(context));
        Poll::Ready(joined.unwrap_or_else(|error| match error.try_into_panic() {
            Ok(panic) => Err(panic_failure(panic)),
            Err(_) => Err(Failure::stopped()),
        }))
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

pub(crate) fn panic_failure(panic: Box<dyn Any + Send>) -> Failure {
    let formatted = panic.downcast_ref::<String>().map(String::as_str);
    let literal = panic.downcast_ref::<&str>().copied();
    let reason = formatted.or(literal).unwrap_or("no reason given");
    Failure::new(format!("a library crashed on this data: {reason}"))
}

/// Lets the tasks that this one has woken start, before it goes on with long work.
///
/// Tokio keeps the last of them for this thread, and no idle one can take it. Its own `yield_now`
/// would hide this task from the idle ones instead.
pub async fn give_way() {
    let mut has_waited = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

/// Starts `work` on a thread that may block.
pub fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Task<T> {
    let span = tracing::Span::current();
    Task(tokio::task::spawn_blocking(move || span.in_scope(work)))
}

/// The `items` that `task` sends, and then its failure, if it has one.
///
/// A closed channel is no proof that all items have come. Only the task's own outcome is.
pub(crate) fn until_done<T: Send + 'static>(
    items: impl Stream<Item = T> + Send + 'static,
    task: Task<()>,
) -> impl Stream<Item = Result<T>> + Send + 'static {
    let failure = stream::once(task).filter_map(async |outcome| outcome.err().map(Err));
    items.map(Ok).chain(failure)
}

/// The items of an iterator whose steps may block, such as a reader of a remote file.
///
/// It has a thread only during a step, never while its consumer is busy.
pub fn blocking_iter<T, I>(
    open: impl FnOnce() -> Result<I> + Send + 'static,
) -> impl Stream<Item = Result<T>> + Send + 'static
where
    T: Send + 'static,
    I: Iterator<Item = Result<T>> + Send + 'static,
{
    let opened = stream::once(async { blocking(open).await });
    futures::TryStreamExt::try_flatten(opened.map(|opened| {
        opened.map(|iterator| {
            stream::try_unfold(iterator, |mut iterator| {
                blocking(move || Ok(iterator.next().transpose()?.map(|item| (item, iterator))))
            })
        })
    }))
}

/// Runs `produce` on a thread of its own, from the first poll and up to `ahead` items ahead. Its
/// `send` tells whether anybody still listens.
///
/// It keeps the thread while it waits, so it is for a driver that must stay on one. Anything else
/// uses [`blocking_iter`].
pub fn on_thread<T: Send + 'static>(
    ahead: usize,
    produce: impl FnOnce(&dyn Fn(T) -> bool) -> Result<()> + Send + 'static,
) -> impl Stream<Item = Result<T>> + Send + 'static {
    let (sender, mut receiver) = mpsc::channel(ahead);
    let start = async move {
        let task = blocking(move || produce(&|item| sender.blocking_send(item).is_ok()));
        let items = stream::poll_fn(move |context| receiver.poll_recv(context));
        until_done(items, task)
    };
    stream::once(start).flatten()
}

/// Runs `stream` as a task of its own, up to `count` items ahead.
pub fn ahead<T: Send + 'static, S: Stream<Item = Result<T>> + Send + 'static>(
    stream: S,
    count: usize,
) -> impl Stream<Item = Result<T>> + Send + 'static {
    let (sender, mut receiver) = mpsc::channel(count);
    let task = Task::spawn(async move {
        let mut stream = std::pin::pin!(stream);
        while let Some(item) = stream.next().await {
            if sender.send(item?).await.is_err() {
                break;
            }
        }
        Ok(())
    });
    let items = stream::poll_fn(move |context| receiver.poll_recv(context));
    until_done(items, task)
}
