//! Work on many threads whose results keep their order.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::{Semaphore, mpsc};

use crate::task::{give_way, until_done};
use crate::{Failure, Result, Task};

/// Bytes that one stream is read ahead of its turn, at most. A common row group fits.
const READ_AHEAD_BYTES: usize = 64 << 20;
/// The same for each thread of the run. While there are few, the later steps keep them busy, and
/// rows that wait only take fresh pages.
const READ_AHEAD_BYTES_A_THREAD: usize = 8 << 20;
/// What an item counts for at least, so that empty ones cannot pile up.
const LEAST_ITEM_BYTES: usize = 16 << 10;

/// How much of a run's work may go on at once. [`crate::Workspace::parallelism`] gives a run's.
///
/// Its methods start tasks, never threads, and a task that waits holds no thread. So they can be
/// nested at any width.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parallelism {
    threads: usize,
    memory: usize,
}

/// For work outside a run: all the machine's cores, and no limit on memory.
impl Default for Parallelism {
    fn default() -> Self {
        Self::new(default_threads(), usize::MAX)
    }
}

impl Parallelism {
    /// For a run with `memory` bytes.
    pub fn new(threads: usize, memory: usize) -> Self {
        Self {
            threads: threads.max(1),
            memory,
        }
    }

    /// How many pieces of work go on at once.
    pub fn threads(self) -> usize {
        self.threads
    }

    /// The run's memory, in bytes.
    pub fn memory(self) -> usize {
        self.memory
    }

    /// For work that holds about `bytes` a thread: no more threads than half of the run's memory
    /// has room for. It does not go below two, so that reading and working still overlap.
    pub fn holding(self, bytes: usize) -> Self {
        let room = self.memory / 2 / bytes.max(1);
        Self::new(self.threads.min(room.max(2)), self.memory)
    }

    /// Applies `work` to several items at once, and gives the results in order.
    pub fn map<T: Send + 'static, U: Send + 'static>(
        self,
        items: impl Stream<Item = Result<T>> + Send + 'static,
        work: impl Fn(T) -> Result<U> + Send + Sync + 'static,
    ) -> impl Stream<Item = Result<U>> + Send + 'static {
        let work = Arc::new(work);
        let tasks = items.map(move |item| {
            let work = Arc::clone(&work);
            Task::spawn(async move { work(item?) })
        });
        // One more than the threads, so that none is idle while the first result is taken.
        tasks.buffered(self.threads + 1)
    }

    /// Bytes that each of [`Self::concat`]'s streams may be read ahead, within the run's memory.
    pub fn read_ahead_bytes(self) -> usize {
        let useful = READ_AHEAD_BYTES.min(READ_AHEAD_BYTES_A_THREAD * self.threads);
        useful.min(self.memory / 8 / self.threads)
    }

    /// Runs several of `streams` at once, and gives their items one stream after another. Of
    /// several failures, the first in that order is given.
    ///
    /// Each stream waits once it is `ahead_bytes` ahead of its turn, as `bytes_of` counts them.
    pub fn concat<T, S>(
        self,
        streams: impl Stream<Item = Result<S>> + Send + 'static,
        ahead_bytes: usize,
        bytes_of: fn(&T) -> usize,
    ) -> impl Stream<Item = Result<T>> + Send + 'static
    where
        T: Send + 'static,
        S: Stream<Item = Result<T>> + Send + 'static,
    {
        let start = async move {
            // The consumer holds one stream, and this many wait for it.
            let (sender, mut receiver) = mpsc::channel(self.threads);
            let dispatcher = Task::spawn(async move {
                let mut streams = std::pin::pin!(streams);
                while let Ok(slot) = sender.reserve().await {
                    let Some(next) = streams.try_next().await? else {
                        break;
                    };
                    slot.send(read_ahead(next, ahead_bytes, bytes_of).boxed());
                }
                Ok(())
            });
            let started = stream::poll_fn(move |context| receiver.poll_recv(context));
            until_done(started, dispatcher).try_flatten()
        };
        stream::once(start).flatten()
    }
}

/// Runs `items` as a task, up to `budget` bytes ahead of its consumer.
///
/// Each stream has a budget of its own. With a shared one, later streams could take it all, and the
/// one whose turn it is would wait for ever.
fn read_ahead<T: Send + 'static>(
    items: impl Stream<Item = Result<T>> + Send + 'static,
    budget: usize,
    bytes_of: fn(&T) -> usize,
) -> impl Stream<Item = Result<T>> + Send + 'static {
    let budget = budget.clamp(LEAST_ITEM_BYTES, READ_AHEAD_BYTES);
    let (sender, mut receiver) = mpsc::unbounded_channel();
    let task = Task::spawn(async move {
        let room = Arc::new(Semaphore::new(budget));
        let mut items = std::pin::pin!(items);
        while let Some(item) = items.try_next().await? {
            // An item above the budget takes all of it, and so goes alone.
            let bytes = bytes_of(&item).clamp(LEAST_ITEM_BYTES, budget);
            let taken = Arc::clone(&room).acquire_many_owned(bytes as u32).await;
            let taken = taken.map_err(|_| Failure::stopped())?;
            if sender.send((item, taken)).is_err() {
                break;
            }
            give_way().await;
        }
        Ok(())
    });
    let received = stream::poll_fn(move |context| receiver.poll_recv(context));
    until_done(received.map(|(item, _taken)| item), task)
}

/// The machine's cores. Only [`crate::use_one_core`] changes it, and a run with a setting ignores
/// it.
pub(crate) static DEFAULT_THREADS: LazyLock<AtomicUsize> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    AtomicUsize::new(cores)
});

pub(crate) fn default_threads() -> usize {
    DEFAULT_THREADS.load(Ordering::Relaxed)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn numbers(range: std::ops::Range<u32>) -> impl Stream<Item = Result<u32>> + Send {
        stream::iter(range).then(async |number| {
            // Later streams tend to be ready first.
            for _ in 0..number % 7 {
                tokio::task::yield_now().await;
            }
            Ok(number)
        })
    }

    #[test]
    fn nested_streams_keep_their_order_with_one_thread_to_run_on() {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .max_blocking_threads(1)
            .build()
            .unwrap();
        for threads in [1, 2, 64] {
            let parallelism = Parallelism::new(threads, usize::MAX);
            let files = stream::iter(0..40).map(move |file| {
                let groups = stream::iter(file * 40..file * 40 + 40).map(|group| {
                    Ok(crate::blocking_iter(move || {
                        Ok((group * 3..group * 3 + 3).map(Ok))
                    }))
                });
                Ok(parallelism.concat(groups, 0, |_| 1))
            });
            let all = parallelism.concat(files, 0, |_| 1).try_collect();
            let found: Vec<u32> = runtime.block_on(all).unwrap();
            assert_eq!(found, Vec::from_iter(0..4_800));
        }
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn the_first_failure_in_order_is_given() {
        let streams = stream::iter(0..20).map(|stream| {
            let length = if stream == 3 { 500 } else { 1 };
            let failure = (stream >= 3).then(|| Err(Failure::new(stream)));
            Ok(numbers(0..length).chain(stream::iter(failure)))
        });
        let all = Parallelism::new(64, usize::MAX).concat(streams, 1 << 20, |_| 1);
        let failure = all.try_collect::<Vec<_>>().await.unwrap_err();
        assert_eq!(failure.message, "3");
    }

    #[tokio::test]
    async fn reading_ahead_stops_at_the_budget() {
        let made = Arc::new(AtomicUsize::new(0));
        let counter = Arc::clone(&made);
        let endless = stream::repeat(()).map(move |()| {
            let counter = Arc::clone(&counter);
            Ok(stream::repeat(()).map(move |()| Ok(counter.fetch_add(1, Ordering::Relaxed))))
        });
        let all = Parallelism::new(3, usize::MAX).concat(endless, 4 << 20, |_| 1 << 20);
        let mut all = std::pin::pin!(all);
        all.next().await;
        for _ in 0..1_000 {
            tokio::task::yield_now().await;
        }
        // Four streams each have four items queued and one in hand, and one item was taken.
        assert_eq!(made.load(Ordering::Relaxed), 4 * 5 + 1);
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn mapped_items_keep_their_order() {
        let doubled = Parallelism::new(64, usize::MAX).map(numbers(0..500), |n| Ok(n * 2));
        let found: Vec<u32> = doubled.try_collect().await.unwrap();
        assert_eq!(found, Vec::from_iter((0..1_000).step_by(2)));
    }
}
