//! The names that earlier releases offered.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::{Stream, StreamExt, stream};

/// The earlier name of [`BatchSource`]. A trait's alias cannot be marked as deprecated.
pub use crate::BatchSource as Feed;
use crate::parallelism::{DEFAULT_THREADS, default_threads};
use crate::{BatchSource, Cause, Parallelism, Pushdown, Result, Rows, Workspace};

/// The earlier name of [`Pushdown`].
#[deprecated(note = "use `Pushdown`")]
pub type Demand = Pushdown;

/// The earlier name of [`crate::source_of`].
#[deprecated(note = "use `source_of`")]
pub fn feed_of(rows: Rows) -> Arc<dyn BatchSource> {
    crate::source_of(rows)
}

#[expect(non_upper_case_globals, reason = "they stand in for variants")]
impl Cause {
    /// The earlier name of [`Cause::Permanent`].
    #[deprecated(note = "use `Cause::Permanent`")]
    pub const Lasting: Self = Self::Permanent;
    /// The earlier name of [`Cause::Transient`].
    #[deprecated(note = "use `Cause::Transient`")]
    pub const Passing: Self = Self::Transient;
    /// The earlier name of [`Cause::CommitUnknown`].
    #[deprecated(note = "use `Cause::CommitUnknown`")]
    pub const Doubt: Self = Self::CommitUnknown;
}

impl Workspace {
    /// The earlier name of [`Workspace::with_spilling_joins`].
    #[deprecated(note = "use `with_spilling_joins`")]
    pub fn frugal(&self) -> Self {
        self.with_spilling_joins()
    }
}

/// The threads of [`Parallelism::default`].
#[deprecated(note = "use `Workspace::parallelism`")]
pub fn cores() -> usize {
    default_threads()
}

/// From now on, [`Parallelism::default`] has one thread.
#[deprecated(note = "use `Workspace::with_threads`")]
pub fn use_one_core() {
    DEFAULT_THREADS.store(1, Ordering::Relaxed);
}

/// Applies `work` to an item a core, and gives the results in order.
#[deprecated(note = "use `Parallelism::map`")]
pub fn in_parallel<T: Send + 'static, U: Send + 'static>(
    items: impl Stream<Item = Result<T>> + Send + 'static,
    work: impl Fn(T) -> Result<U> + Clone + Send + 'static,
) -> impl Stream<Item = Result<U>> + Send + 'static {
    let with_work = items.map(move |item| Ok((item?, work.clone())));
    Parallelism::default().map(with_work, |(item, work)| work(item))
}

/// Runs a stream a core, each up to `ahead` items ahead, and gives their items one stream after
/// another.
#[deprecated(note = "use `Parallelism::concat`")]
pub fn in_order<T: Send + 'static, S: Stream<Item = Result<T>> + Send + 'static>(
    streams: impl Iterator<Item = S> + Send + 'static,
    ahead: usize,
) -> impl Stream<Item = Result<T>> + Send + 'static {
    const ITEM_BYTES: usize = 64 << 10;
    let streams = stream::iter(streams).map(Ok);
    Parallelism::default().concat(streams, ahead.saturating_mul(ITEM_BYTES), |_| ITEM_BYTES)
}
