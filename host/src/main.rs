//! The `host` command. It turns arguments into calls of the libraries, and their results into text
//! and an exit status.

mod arguments;
mod commands;
mod isolation;
mod printing;
mod reports;
mod terminal;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;

use airlock_engine::Failure;
use clap::Parser;

use crate::arguments::Arguments;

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

fn isolate_and_execute(arguments: Arguments) -> Result<(), Exit> {
    // The kernel confines only the threads that start afterwards.
    let process = isolation::isolate(&arguments.command)?;
    let threads = arguments.command.threads();
    let work = async move || commands::execute(arguments.command, &process).await;
    match catch_unwind(AssertUnwindSafe(|| airlock_engine::block_on(threads, work))) {
        Ok(outcome) => outcome?,
        Err(_) => Err(Exit::failed(
            "this is a bug in Airlock itself; `--log-level debug` shows where",
        )),
    }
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
