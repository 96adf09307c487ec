//! Compiling in a process of its own, which reaches no file and has a limit on its memory.

use std::io::{self, Read, Write};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use airlock_confinement::{
    Meter, PAST_MEMORY_STATUS, Rules, bound_memory, die_with_parent, keep_memory_trimmed,
};
use airlock_hocon::{format_duration, format_size};
use airlock_sandbox::{COMPILE_TIME, Compiler, Error, precompile};

/// The first argument of such a process. Its limit follows.
const FLAG: &str = "--compile-component-within";
/// What compiling any module may take.
const BASE_MEMORY: u64 = 256 << 20;
/// What each byte of the module adds to that.
const MEMORY_A_BYTE: u64 = 64;
/// However large the module is.
const MOST_MEMORY: u64 = 4 << 30;
/// Each holds one function at a time, so more of them would need more memory on a larger machine.
const MOST_THREADS: usize = 16;
const THREAD_MEMORY: u64 = 16 << 20;
/// Compiling recurses as deep as a module nests.
const STACK_BYTES: usize = 64 << 20;
const LOOK_INTERVAL: Duration = Duration::from_millis(5);

/// Has this same program compile, which must call [`compile_if_asked`] as it starts.
#[derive(Clone, Copy, Debug, Default)]
pub struct CompilerProcess {
    /// The run's memory, if that was stated. Compiling may take as much.
    pub memory: Option<u64>,
}

/// How a compiler was found to have ended.
enum Ended {
    Itself(ExitStatus),
    PastMemory,
    PastTime,
}

// SAFETY: the process is this very program, and writes only what `precompile` gives.
unsafe impl Compiler for CompilerProcess {
    fn compile(&self, bytes: Vec<u8>) -> Result<Vec<u8>, Error> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads = cores.min(MOST_THREADS);
        let usual =
            BASE_MEMORY + threads as u64 * THREAD_MEMORY + bytes.len() as u64 * MEMORY_A_BYTE;
        let limit = usual.min(MOST_MEMORY).max(self.memory.unwrap_or(0));
        // Unlike its path, this is still the same program after an upgrade.
        let mut child = Command::new("/proc/self/exe")
            .args([FLAG, &limit.to_string()])
            .env("RAYON_NUM_THREADS", threads.to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()?;
        let (ended, answer) = exchange(&mut child, &bytes, limit)?;
        match ended {
            Ended::Itself(status) if status.success() => Ok(answer),
            Ended::Itself(status) if status.code() == Some(PAST_MEMORY_STATUS) => {
                Err(past_memory(limit))
            }
            Ended::Itself(status) if status.code() == Some(1) => Err(Error::NotCompiled(
                String::from_utf8_lossy(&answer).into_owned(),
            )),
            Ended::Itself(status) => Err(Error::NotCompiled(format!(
                "it cannot be compiled: the compiler ended with {status}"
            ))),
            Ended::PastMemory => Err(past_memory(limit)),
            Ended::PastTime => Err(Error::Limit {
                limit: "compile time",
                detail: format!("compiling took more than {}", format_duration(COMPILE_TIME)),
            }),
        }
    }
}

fn past_memory(limit: u64) -> Error {
    Error::Limit {
        limit: "compile memory",
        detail: format!(
            "compiling it takes more than {}; split its largest functions, or state a larger `--memory`",
            format_size(limit)
        ),
    }
}

/// Hands `module` to the compiler, and gives how that ended and what it wrote.
fn exchange(child: &mut Child, module: &[u8], limit: u64) -> io::Result<(Ended, Vec<u8>)> {
    let pipes = child.stdin.take().zip(child.stdout.take());
    let (mut input, mut output) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
    std::thread::scope(|scope| {
        let answer = scope.spawn(move || {
            // If it does not take all of it, its status tells why.
            let _ = input.write_all(module);
            drop(input);
            let mut answer = Vec::new();
            output.read_to_end(&mut answer).map(|_| answer)
        });
        let ended = watch(child, limit);
        // It fails only for a process that is gone.
        let _ = child.kill();
        child.wait()?;
        let answer = answer.join().map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok((ended?, answer?))
    })
}

fn watch(child: &mut Child, limit: u64) -> io::Result<Ended> {
    let meter = Meter::of(child.id());
    let started = Instant::now();
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(Ended::Itself(status));
        }
        if meter.memory().is_ok_and(|held| held > limit) {
            return Ok(Ended::PastMemory);
        }
        if started.elapsed() > COMPILE_TIME {
            return Ok(Ended::PastTime);
        }
        std::thread::sleep(LOOK_INTERVAL);
    }
}

/// If [`CompilerProcess`] has started this process, compiles and exits. It must be called before
/// any thread is started.
pub fn compile_if_asked() {
    let mut arguments = std::env::args_os().skip(1);
    if arguments.next().is_none_or(|first| first != FLAG) {
        return;
    }
    let limit = arguments
        .next()
        .and_then(|text| text.to_str()?.parse().ok());
    let (status, answer) = match compile_input(limit.unwrap_or(BASE_MEMORY)) {
        Ok(code) => (0, code),
        Err(error) => (1, error.to_string().into_bytes()),
    };
    let mut output = io::stdout().lock();
    let written = output.write_all(&answer).and_then(|()| output.flush());
    std::process::exit(if written.is_ok() { status } else { 2 });
}

fn compile_input(limit: u64) -> Result<Vec<u8>, Error> {
    die_with_parent()?;
    bound_memory(limit)?;
    // It is a precaution that no policy promises, so a kernel that cannot take it still compiles.
    let _ = Rules::default().confine();
    keep_memory_trimmed()?;
    let mut module = Vec::new();
    io::stdin().read_to_end(&mut module)?;
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
    let compiled = thread.spawn(|| precompile(module))?.join();
    compiled.map_err(|_| Error::Invalid("it cannot be compiled".into()))?
}
