//! The `host` command. It turns arguments into calls of the libraries, and their results into text and an exit status.

mod arguments;
mod commands;
mod isolation;
mod printing;
mod reports;
mod terminal;

use std::process::ExitCode;

use airlock_engine::Failure;
use clap::Parser;

use crate::arguments::Arguments;
use crate::isolation::Process;

/// Planning recurses as deep as a query nests.
const STACK: usize = 64 << 20;

/// Why a command did not succeed.
pub(crate) enum Exit {
    /// The work started and something failed: status 1. It may have been told already.
    Failed(Option<String>),
    /// Nothing was done: status 2.
    Refused(String),
    /// Another process has done the work, and ended with this status.
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    Told(u8),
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

fn execute(arguments: Arguments, process: &Process) -> Result<(), Exit> {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if let Some(threads) = arguments.command.threads() {
        runtime.worker_threads(threads);
    }
    let runtime = runtime.thread_stack_size(STACK).enable_all().build()?;
    let outcome = runtime.block_on(commands::execute(arguments.command, process));
    // Stopped tasks remove their staged files as they are dropped; a thread that is stuck in a read is not waited for.
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
    outcome
}

fn isolate_and_execute(arguments: Arguments) -> Result<(), Exit> {
    // The kernel confines only the threads that start afterwards.
    let process = isolation::isolate(&arguments.command)?;
    let thread = std::thread::Builder::new()
        .stack_size(STACK)
        .spawn(move || execute(arguments, &process))?;
    let crash = "this is a fault in Airlock itself; `--log-level debug` shows where";
    thread.join().unwrap_or_else(|_| Err(Exit::failed(crash)))
}

fn main() -> ExitCode {
    isolation::compile_if_asked();
    let arguments = Arguments::parse();
    terminal::set_up(arguments.log_level, arguments.log_format);
    let (status, message) = match isolate_and_execute(arguments) {
        Err(Exit::Told(status)) => (status, None),
        Ok(()) => (0, None),
        Err(Exit::Failed(message)) => (1, message),
        Err(Exit::Refused(message)) => (2, Some(message)),
    };
    message.inspect(|message| tracing::error!("{message}"));
    ExitCode::from(status)
}
