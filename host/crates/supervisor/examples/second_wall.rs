//! The second wall by itself, for the tests: work that is confined by a policy, and never checks
//! it.
//!
//! `second_wall POLICY run PIPELINE` runs the real engine with no policy of its own.
//! `second_wall POLICY ATTEMPT [ARGUMENT]` does what native code that has taken over the worker
//! might.

#[cfg(target_os = "linux")]
mod linux {
    use std::error::Error;
    use std::io::Write;
    use std::process::ExitCode;
    use std::sync::Arc;

    use airlock_engine::{Engine, Facilities, Job, Supervisor};
    use airlock_pipeline::{ModuleName, SecretFiles};
    use airlock_supervisor::{Assignment, Ending, Link, Side, Work, supervise};

    type Outcome = Result<(), Box<dyn Error>>;

    fn run(link: &Arc<Link>, file: &str) -> Outcome {
        let engine = Engine::with(Facilities {
            supervisor: None,
            ..link.facilities()?
        });
        let job = Job::new(file);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .thread_stack_size(64 << 20)
            .enable_all()
            .build()?;
        let report = runtime.block_on(engine.run(&job))?;
        match report.errors().first() {
            Some(error) => Err(error.clone().into()),
            None => Ok(()),
        }
    }

    fn checked(result: libc::c_int) -> Outcome {
        if result < 0 {
            return Err(std::io::Error::last_os_error().into());
        }
        Ok(())
    }

    fn attempt(link: &Arc<Link>, what: &str, target: &str) -> Outcome {
        match what {
            "run" => run(link, target)?,
            "read" => drop(std::fs::read(target)?),
            "list" => drop(std::fs::read_dir(target)?),
            "write" => std::fs::write(target, "planted")?,
            "delete" => std::fs::remove_file(target)?,
            "symlink" => std::os::unix::fs::symlink("/", target)?,
            "chmod" => std::fs::set_permissions(target, std::fs::metadata(target)?.permissions())?,
            "connect" => drop(std::net::TcpStream::connect(target)?),
            "listen" => drop(std::net::TcpListener::bind(target)?),
            "datagram" => drop(std::net::UdpSocket::bind(target)?),
            "unix" => drop(std::os::unix::net::UnixStream::connect(target)?),
            "program" => drop(std::process::Command::new(target).status()?),
            // SAFETY: signal 0 only asks whether one could be sent.
            "signal" => checked(unsafe { libc::kill(libc::getppid(), 0) })?,
            // SAFETY: it only makes a socket.
            "multipath" => checked(unsafe { libc::socket(libc::AF_INET, libc::SOCK_STREAM, 262) })?,
            "secret" => drop(link.secret(target.as_ref())?),
            "module" => {
                link.trust()?;
                link.fetch(&ModuleName::File(target.into()))?;
            }
            "hoard" => {
                let blocks: Vec<_> = (0..2_000).map(|_| vec![1_u8; 1 << 20]).collect();
                std::thread::sleep(std::time::Duration::from_secs(60));
                drop(std::hint::black_box(blocks));
            }
            "fill" => {
                let mut file = std::fs::File::create(target)?;
                (0..2_000).try_for_each(|_| file.write_all(&[1; 1 << 20]))?;
            }
            "stall" => {
                // Neither of these may earn it more time.
                for _ in 0..60 {
                    let _ = link.end_run(None);
                    drop(Arc::clone(link).start_task());
                    std::thread::sleep(std::time::Duration::from_secs(1));
                }
            }
            _ => return Err(format!("there is no attempt `{what}`").into()),
        }
        Ok(())
    }

    pub(crate) fn main() -> Result<ExitCode, Box<dyn Error>> {
        airlock_supervisor::compile_if_asked();
        let argument = |place| std::env::args().nth(place).unwrap_or_default();
        let mut assignment = Assignment::new(argument(1).into(), Work::Runs(1));
        let pipeline = (argument(2) == "run").then(|| argument(3));
        assignment.pipeline = Some(pipeline.unwrap_or("pipeline.conf".into()).into());
        // SAFETY: no thread has been started.
        match unsafe { supervise(assignment, |_| Ok(())) }? {
            Side::Worker(link) => {
                let outcome = attempt(&link, &argument(2), &argument(3));
                outcome.map_err(|error| error.to_string())?;
                Ok(ExitCode::SUCCESS)
            }
            Side::Supervisor(Ending::Exited(status)) => Ok(status.into()),
            Side::Supervisor(Ending::CutShort { reason, .. }) => Err(reason.into()),
        }
    }
}

fn main() -> Result<std::process::ExitCode, Box<dyn std::error::Error>> {
    cfg_select! {
        target_os = "linux" => linux::main(),
        _ => Err("it needs Linux".into()),
    }
}
