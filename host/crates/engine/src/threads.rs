//! The threads that the engine works on.
//!
//! Planning recurses as deep as a query nests, and a stack that overflows ends the process. So no
//! work is done on a caller's thread, whose stack may be small.

use std::cell::Cell;
use std::io;
use std::panic::resume_unwind;
use std::sync::{Arc, LazyLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use airlock_dataflow::{Rows, ahead};
use futures::{StreamExt, stream};
use tokio::runtime::{Handle, Runtime};
use tokio::sync::oneshot;
use tracing::Instrument;
use tracing::instrument::WithSubscriber;

/// It is only address space until it is used.
const STACK_BYTES: usize = 64 << 20;
/// How long stopped tasks get to remove their staged files. A thread that is stuck in a read is
/// not waited for longer.
const SHUTDOWN_TIME: Duration = Duration::from_secs(1);

thread_local! {
    /// Whether this thread belongs to a runtime of [`new_runtime`].
    static IS_OURS: Cell<bool> = const { Cell::new(false) };
}

/// For callers that are not within [`block_on`]. It lasts as long as the process, as clients and
/// their connections may outlast a run.
static SHARED_RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(|| new_runtime(None));

/// A runtime with large stacks. By default it has a worker for each core.
pub(crate) fn new_runtime(workers: Option<usize>) -> io::Result<Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if let Some(workers) = workers {
        builder.worker_threads(workers.max(1));
    }
    builder.thread_stack_size(STACK_BYTES);
    builder.on_thread_start(|| IS_OURS.set(true));
    builder.enable_all().build()
}

fn large_thread() -> thread::Builder {
    thread::Builder::new().stack_size(STACK_BYTES)
}

/// The runtime for work that this thread asks for.
fn runtime() -> io::Result<Handle> {
    if IS_OURS.get() {
        return Ok(Handle::current());
    }
    match &*SHARED_RUNTIME {
        Ok(shared) => Ok(shared.handle().clone()),
        Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
    }
}

/// Runs `work` to its end, for a program that has no async runtime. Engines that it uses work on
/// `threads` threads, or on one a core, which end with it.
///
/// It fails only if the threads cannot be started.
pub fn block_on<T: Send>(
    threads: Option<usize>,
    work: impl AsyncFnOnce() -> T + Send,
) -> io::Result<T> {
    join_large_thread(|| {
        let runtime = new_runtime(threads)?;
        IS_OURS.set(true);
        let outcome = runtime.block_on(work());
        runtime.shutdown_timeout(SHUTDOWN_TIME);
        Ok(outcome)
    })?
}

/// Does `work` on a large stack, and waits for it. A panic goes on in the caller.
pub(crate) fn join_large_thread<T: Send>(work: impl FnOnce() -> T + Send) -> io::Result<T> {
    let span = tracing::Span::current();
    let log = tracing::dispatcher::get_default(Clone::clone);
    let logged = move || tracing::dispatcher::with_default(&log, || span.in_scope(work));
    thread::scope(|scope| {
        let worker = large_thread().spawn_scoped(scope, logged)?;
        Ok(worker.join().unwrap_or_else(|panic| resume_unwind(panic)))
    })
}

/// A thread that sends one outcome.
struct Background<T> {
    outcome: oneshot::Receiver<T>,
    thread: Option<JoinHandle<()>>,
}

/// Work that is given up has let go of its pipeline's lock by the time that its caller goes on.
impl<T> Drop for Background<T> {
    fn drop(&mut self) {
        self.outcome.close();
        if let Some(thread) = self.thread.take() {
            let _unless_it_panicked = thread.join();
        }
    }
}

/// Does `work` on the engine's threads, whatever polls the result. Dropping that stops the work. A
/// panic goes on in the caller.
pub(crate) async fn offload<T: Send + 'static>(
    work: impl AsyncFnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let runtime = runtime()?;
    let (mut sender, outcome) = oneshot::channel();
    let span = tracing::Span::current();
    let log = tracing::dispatcher::get_default(Clone::clone);
    let thread = large_thread().spawn(move || {
        IS_OURS.set(true);
        let unless_given_up = async {
            tokio::select! {
                done = work() => drop(sender.send(done)),
                () = sender.closed() => {}
            }
        };
        runtime.block_on(unless_given_up.instrument(span).with_subscriber(log));
    })?;
    let mut background = Background {
        outcome,
        thread: Some(thread),
    };
    let received = (&mut background.outcome).await;
    if let Some(Err(panic)) = background.thread.take().map(JoinHandle::join) {
        resume_unwind(panic);
    }
    received.map_err(io::Error::other)
}

/// `rows`, which are made on the engine's threads from when the first is asked for. It must be
/// called within [`offload`].
pub(crate) fn offload_rows(rows: Rows) -> Rows {
    let runtime = Handle::current();
    let schema = Arc::clone(rows.schema());
    let start = async move {
        let _spawn_there = runtime.enter();
        ahead(rows, 1)
    };
    Rows::new(&schema, stream::once(start).flatten())
}
