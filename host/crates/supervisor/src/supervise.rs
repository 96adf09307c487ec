//! The two processes, from the fork to the worker's end.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::Duration;

use airlock_confinement::{
    Child, Event, Forked, Meter, PAST_MEMORY_STATUS, Signal, bound_memory, fork,
    keep_memory_trimmed,
};
use airlock_hocon::{Fault, Faults};
use airlock_hooks::closing_audit_entry;
use airlock_pipeline::Policy;
use airlock_report::Report;
use chrono::Utc;
use tempfile::TempDir;

use crate::ceilings::{Ceilings, memory_ceiling};
use crate::cleanup::clean_up;
use crate::protocol::Channel;
use crate::reach::{self, Folders};
use crate::service::Service;
use crate::{Assignment, Link};

/// Between two looks at what the worker uses.
const LOOK_INTERVAL: Duration = Duration::from_millis(10);
/// If there is nothing to look at. The worker's end and a signal are seen at once anyway.
const IDLE_INTERVAL: Duration = Duration::from_secs(3_600);

/// Which of the two processes [`supervise`] has returned in.
pub enum Side {
    /// It is confined, and is to do the work and exit.
    Worker(Arc<Link>),
    /// The worker has ended.
    Supervisor(Ending),
}

/// How a worker ended.
pub enum Ending {
    /// By itself, with this exit status. It has said all that there was to say.
    Exited(u8),
    /// It was ended, and cleaned up after.
    CutShort {
        /// At which ceiling, or by what.
        reason: String,
        /// That of the run which it could not finish.
        report: Option<Box<Report>>,
        /// Whether a signal had asked it to stop, so that its user is waiting.
        was_signalled: bool,
    },
}

fn cannot(what: &str) -> impl FnOnce(io::Error) -> Fault {
    move |error| Fault::new(format!("cannot {what}: {error}"))
}

/// Splits the process into a confined worker and its supervisor, and returns in both. The
/// supervisor calls `write_report` for each run that the worker ends itself.
///
/// # Safety
///
/// No other thread may be running.
pub unsafe fn supervise(
    assignment: Assignment,
    write_report: impl Fn(&Report) -> Result<(), String> + Send + Sync + 'static,
) -> Result<Side, Faults> {
    let policy = Policy::read(&assignment.policy)?;
    check_kernel(&policy)?;
    let folders = Folders::prepare(&policy, &assignment);
    let scratch = match make_scratch(&assignment) {
        // Much work needs none, and a container may have no folder for it.
        Err(_) if assignment.work_folder.is_none() => None,
        made => Some(made.map_err(cannot("make a temporary folder"))?),
    };
    let (quick, served_quick) = Channel::pair().map_err(cannot("start a worker"))?;
    let (slow, served_slow) = Channel::pair().map_err(cannot("start a worker"))?;

    // SAFETY: the caller promises that there is one thread; reading the policy has joined its own.
    let child = match unsafe { fork() }.map_err(cannot("start a worker"))? {
        Forked::Parent(child) => child,
        Forked::Child => {
            // It is the supervisor's to remove.
            let scratch = scratch.map(TempDir::keep);
            if let Some(scratch) = &scratch {
                // SAFETY: a new process has one thread.
                unsafe { std::env::set_var("TMPDIR", scratch) };
            }
            confine(&policy, &assignment, &folders, scratch.as_deref())
                .map_err(cannot("confine the work"))?;
            return Ok(Side::Worker(Arc::new(Link {
                quick: quick.into(),
                slow: slow.into(),
                rereads_policy: assignment.is_executor(),
                policy,
                cache: folders.cache,
                tasks_started: Default::default(),
            })));
        }
    };
    drop((quick, slow));

    let written = folders
        .written
        .iter()
        .chain(&folders.state)
        .map(AsRef::as_ref);
    let meter =
        Meter::of(child.id()).writing_in(written.chain(scratch.as_ref().map(TempDir::path)));
    let ceilings = Ceilings::new(&policy, &assignment, meter);
    let blank = blank_report(&policy, &assignment);
    let cache = folders.cache.clone();
    let service = Service::new(assignment, policy, ceilings, cache, Box::new(write_report));
    let service = Arc::new(service);
    for channel in [served_quick, served_slow] {
        let service = Arc::clone(&service);
        let started = std::thread::Builder::new().spawn(move || service.serve(channel));
        started.map_err(cannot("start a thread"))?;
    }

    let watched = watch(&child, &service).map_err(cannot("wait for the worker"))?;
    drop(scratch);
    if let Some(status) = watched.own_status() {
        return Ok(Side::Supervisor(Ending::Exited(status)));
    }
    clean_up(&folders.written, folders.state.as_deref());
    if let Some(signal) = watched.fatal_signal().filter(|_| !service.awaits_report()) {
        child.follow(signal);
    }
    let reason = watched.reason(&service);
    let report = service
        .awaits_report()
        .then(|| last_report(&service, &reason, blank));
    Ok(Side::Supervisor(Ending::CutShort {
        reason,
        report,
        was_signalled: watched
            .passed_on
            .is_some_and(|signal| signal != Signal::HUP),
    }))
}

fn check_kernel(policy: &Policy) -> Result<(), Fault> {
    for gap in reach::gaps(policy) {
        if policy.require.landlock {
            return Err(Fault::new(format!(
                "{gap}; the policy has `require.landlock`"
            )));
        }
        tracing::warn!("{gap}; Airlock's own checks alone keep the tenant from the rest");
    }
    let meter = Meter::of(std::process::id());
    if policy.run_memory.is_some() {
        meter
            .memory()
            .map_err(cannot("keep `run_memory` without /proc"))?;
    }
    if policy.run_disk.is_some() {
        meter
            .written()
            .map_err(cannot("keep `run_disk` without /proc/self/io"))?;
    }
    Ok(())
}

fn make_scratch(assignment: &Assignment) -> io::Result<TempDir> {
    use std::os::unix::fs::PermissionsExt;
    let parent = assignment
        .work_folder
        .clone()
        .unwrap_or_else(std::env::temp_dir);
    let private = std::fs::Permissions::from_mode(0o700);
    tempfile::Builder::new()
        .prefix("airlock-")
        .permissions(private)
        .tempdir_in(parent)
}

fn confine(
    policy: &Policy,
    assignment: &Assignment,
    folders: &Folders,
    scratch: Option<&Path>,
) -> io::Result<()> {
    if let Some(bytes) = memory_ceiling(policy, assignment) {
        bound_memory(bytes)?;
    }
    reach::rules(policy, assignment, folders, scratch).confine()?;
    keep_memory_trimmed()
}

/// That of a run which is ended before its file has been read.
fn blank_report(policy: &Policy, assignment: &Assignment) -> Report {
    let file = assignment.pipeline.as_deref().and_then(Path::file_stem);
    let name = file.unwrap_or_default().to_string_lossy();
    let mut report = Report::new(
        &name,
        uuid::Uuid::now_v7().to_string(),
        Utc::now().date_naive(),
    );
    report.tenant = Some(policy.tenant.clone());
    report
}

fn last_report(service: &Service, reason: &str, blank: Report) -> Box<Report> {
    let progress = std::mem::take(&mut *service.progress.lock());
    let report = progress.into_report(reason, blank);
    if service.policy().require.audit_trail.is_some()
        && let Err(error) = service.audit(closing_audit_entry(report.clone()))
    {
        tracing::warn!("the audit trail lacks the end of the run: {error}");
    }
    Box::new(report)
}

/// What became of a worker.
struct Watched {
    status: ExitStatus,
    /// Why we killed it, if we did.
    killed_for: Option<String>,
    /// The last signal that was passed on to it.
    passed_on: Option<Signal>,
}

/// Waits for the worker's end, and brings it about at a ceiling. The first signal is passed on, so
/// that it can stop cleanly; a second one does not wait.
fn watch(child: &Child, service: &Service) -> io::Result<Watched> {
    let interval = if service.ceilings.lock().any() {
        LOOK_INTERVAL
    } else {
        IDLE_INTERVAL
    };
    let mut killed_for = None;
    let mut passed_on = None;
    let mut is_stopping = false;
    loop {
        let verdict = match child.wait(interval)? {
            Event::Ended(status) => {
                return Ok(Watched {
                    status,
                    killed_for,
                    passed_on,
                });
            }
            Event::Signal(signal) if is_stopping && signal != Signal::HUP => {
                Err("the run was stopped".to_owned())
            }
            Event::Signal(signal) => {
                // Under `nohup` the worker ignores a hang-up.
                is_stopping |= signal != Signal::HUP;
                passed_on = Some(signal);
                child.signal(signal);
                Ok(())
            }
            Event::Nothing => {
                let is_committing = service.progress.lock().is_committing();
                service.ceilings.lock().check(is_committing)
            }
        };
        if let Err(reason) = verdict {
            child.signal(Signal::KILL);
            killed_for.get_or_insert(reason);
        }
    }
}

impl Watched {
    /// Its exit status, if it ended by itself.
    fn own_status(&self) -> Option<u8> {
        let code = self
            .status
            .code()
            .filter(|code| *code != PAST_MEMORY_STATUS)?;
        u8::try_from(code).ok()
    }

    /// The signal that was passed on, if it died of that.
    fn fatal_signal(&self) -> Option<Signal> {
        self.passed_on
            .filter(|signal| self.status.signal() == Some(signal.as_raw()))
    }

    fn reason(&self, service: &Service) -> String {
        if self.status.code() == Some(PAST_MEMORY_STATUS) {
            return service.ceilings.lock().past_memory();
        }
        if self.fatal_signal().is_some() {
            return "the run was stopped".into();
        }
        let crash = || format!("the run's process ended with {}", self.status);
        self.killed_for.clone().unwrap_or_else(crash)
    }
}
