//! The `host` command. It turns arguments into calls of the libraries, and their results into text and an exit status.

mod arguments;
mod commands;
mod printing;
mod terminal;

use std::process::ExitCode;

use airlock_engine::Failure;
use clap::Parser;

use crate::arguments::Arguments;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Planning recurses as deep as a query nests.
const STACK: usize = 64 << 20;

/// Why a command did not succeed.
pub(crate) enum Exit {
    /// The work started and something failed: status 1. It may have been told already.
    Failed(Option<String>),
    /// Nothing was done: status 2.
    Refused(String),
}

impl<E: Into<anyhow::Error>> From<E> for Exit {
    fn from(error: E) -> Self {
        Self::Refused(told(&error.into()))
    }
}

/// An error and its causes, down to the first [`Failure`], whose message already has the reason.
fn told(error: &anyhow::Error) -> String {
    let mut messages = Vec::new();
    for cause in error.chain() {
        messages.push(cause.to_string());
        if cause.is::<Failure>() {
            break;
        }
    }
    messages.join(": ")
}

impl Exit {
    pub(crate) fn failed(error: impl std::fmt::Display) -> Self {
        Self::Failed(Some(format!("{error:#}")))
    }
}

fn execute(arguments: Arguments) -> Result<(), Exit> {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if let Some(threads) = arguments.command.threads() {
        runtime.worker_threads(threads);
    }
    let runtime = runtime.thread_stack_size(STACK).enable_all().build()?;
    let outcome = runtime.block_on(commands::execute(arguments.command));
    // Stopped tasks remove their staged files as they are dropped; a thread that is stuck in a read is not waited for.
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
    outcome
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    terminal::set_up(arguments.log_level, arguments.log_format);
    let thread = std::thread::Builder::new()
        .stack_size(STACK)
        .spawn(|| execute(arguments));
    let crashed =
        || Exit::failed("this is a fault in Airlock itself; `--log-level debug` shows where");
    let (status, message) = match thread
        .map_err(Exit::from)
        .and_then(|thread| thread.join().unwrap_or_else(|_| Err(crashed())))
    {
        Ok(()) => (0, None),
        Err(Exit::Failed(message)) => (1, message),
        Err(Exit::Refused(message)) => (2, Some(message)),
    };
    message.inspect(|message| tracing::error!("{message}"));
    ExitCode::from(status)
}
