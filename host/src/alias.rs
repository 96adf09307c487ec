//! `airlock`, the second name of `host`, which a DNS tool is called too.
//!
//! Cargo and wheels cannot install a link, and a second copy would double their size. So this
//! becomes the `host` that lies beside it, whatever else the search path has.

use std::env;
use std::io;
use std::process::{Command, ExitCode};

fn host_command() -> io::Result<Command> {
    let own = env::current_exe()?.canonicalize()?;
    let host = own.with_file_name(format!("host{}", env::consts::EXE_SUFFIX));
    let mut command = Command::new(host);
    command.args(env::args_os().skip(1));
    Ok(command)
}

/// It keeps the process, so signals and the exit status need no passing on.
#[cfg(unix)]
fn run(mut command: Command) -> io::Result<ExitCode> {
    use std::os::unix::process::CommandExt;
    Err(command.arg0("airlock").exec())
}

#[cfg(not(unix))]
fn run(mut command: Command) -> io::Result<ExitCode> {
    let status = command.status()?.code().unwrap_or(1);
    Ok(ExitCode::from(u8::try_from(status).unwrap_or(1)))
}

fn main() -> ExitCode {
    host_command().and_then(run).unwrap_or_else(|error| {
        eprintln!("error: `airlock` needs the program `host` in its own folder: {error}");
        ExitCode::from(2)
    })
}
