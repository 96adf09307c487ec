use std::io::Write;
use std::process::Stdio;
use std::sync::Arc;

use airlock_engine::{Facilities, Report};
use airlock_sandbox::{Runtime, cache_folder};
use airlock_supervisor::{
    Assignment, BoundedAllocator, CompilerProcess, Ending, Link, Side, Work, supervise,
};
pub(crate) use airlock_supervisor::{compile_if_asked, review_confinement as review};

use crate::arguments::{Cluster, Command, Table};
use crate::reports::ReportFiles;
use crate::{Exit, reports};

#[global_allocator]
static ALLOCATOR: BoundedAllocator = BoundedAllocator;

/// The process that does the work.
#[derive(Default)]
pub(crate) struct Process {
    /// If it is confined.
    link: Option<Arc<Link>>,
}

impl Process {
    pub(crate) fn is_supervised(&self) -> bool {
        self.link.is_some()
    }

    /// `memory` is the command's `--memory`.
    pub(crate) fn facilities(&self, memory: Option<u64>) -> anyhow::Result<Facilities> {
        if let Some(link) = &self.link {
            return Ok(link.facilities()?);
        }
        let compiler = Arc::new(CompilerProcess { memory });
        Ok(Facilities {
            runtime: Runtime::with_compiler(cache_folder().as_deref(), compiler)?,
            supervisor: None,
        })
    }

    /// After each run, with its report if it has one. A supervisor writes that to its own `files`.
    pub(crate) fn end_run(
        &self,
        report: Option<&Report>,
        files: &ReportFiles,
    ) -> Result<(), String> {
        match (&self.link, report) {
            (Some(link), _) => link.end_run(report).map_err(|failure| failure.message),
            (None, Some(report)) => files.write(report),
            (None, None) => Ok(()),
        }
    }
}

/// None unless the command has a policy.
fn assignment(command: &Command) -> Option<Assignment> {
    let mut assignment = Assignment::new(command.policy()?, Work::Reading);
    if let Some(job) = command.job() {
        assignment.pipeline = Some(job.file).filter(|file| !file.as_os_str().is_empty());
        assignment.update_lock = job.update_lock;
        assignment.memory = job.memory;
        assignment.scheduler_port = job.cluster.map(|scheduler| scheduler.port);
    }
    match command {
        Command::Run(run) if run.tell_killed => assignment.work = Work::Runs(0),
        Command::Run(run) if !run.dry_run => assignment.work = Work::Runs(run.dates().len()),
        Command::Table(Table::Optimize { .. } | Table::Restore { .. }) => {
            assignment.work = Work::Upkeep;
        }
        Command::Table(Table::Vacuum { dry_run: false, .. }) => assignment.work = Work::Upkeep,
        Command::Cluster(Cluster::Executor(executor)) => {
            let settings = executor.settings();
            assignment.work = Work::Executor {
                cores: settings.cores,
            };
            assignment.scheduler_port = Some(settings.scheduler.port);
            assignment.work_folder = Some(settings.work_folder);
        }
        _ => {}
    }
    Some(assignment)
}

/// Gives the process in which to do the work of `command`. In a supervisor, it returns only once
/// the work has ended, and with the way to exit. No thread may have been started.
pub(crate) fn isolate(command: &Command) -> Result<Process, Exit> {
    let Some(assignment) = assignment(command) else {
        return Ok(Process::default());
    };
    let files = Arc::new(ReportFiles::of(command));
    let shared = Arc::clone(&files);
    let write_report = move |report: &Report| shared.write(report);
    // SAFETY: `main` calls this before it starts a thread.
    match unsafe { supervise(assignment, write_report) }? {
        Side::Worker(link) => Ok(Process { link: Some(link) }),
        Side::Supervisor(Ending::Exited(status)) => Err(Exit::Told(status)),
        Side::Supervisor(Ending::CutShort {
            reason,
            report,
            was_signalled,
        }) => {
            let exit = cut_short(command, reason, report.as_deref(), &files);
            // With no components, it was the pipeline's file that could not be read within the
            // ceilings.
            let report = report.filter(|report| !was_signalled && !report.components.is_empty());
            if let Some(Err(error)) = report.map(|report| tell_hooks(&report)) {
                tracing::warn!("the hooks could not be notified: {error}");
            }
            Err(exit)
        }
    }
}

fn cut_short(
    command: &Command,
    reason: String,
    report: Option<&Report>,
    files: &ReportFiles,
) -> Exit {
    if let Some(report) = report {
        reports::tell(report);
        return Exit::Failed(files.write(report).err());
    }
    match command {
        Command::Run(run) if run.dry_run => Exit::Refused(reason),
        Command::Validate(_) | Command::Explain(_) | Command::Config(_) | Command::Graph { .. } => {
            Exit::Refused(reason)
        }
        _ => Exit::Failed(Some(reason)),
    }
}

/// Hooks are the tenant's code, so the supervisor calls none. It starts this same command again,
/// for a new worker to do only that.
fn tell_hooks(report: &Report) -> std::io::Result<()> {
    let mut arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let subcommand = arguments.iter().position(|argument| argument == "run");
    arguments.insert(
        subcommand.map_or(0, |index| index + 1),
        "--tell-killed".into(),
    );
    // Unlike its path, this is still the same program after an upgrade.
    let mut teller = std::process::Command::new("/proc/self/exe")
        .args(arguments)
        .stdin(Stdio::piped())
        .spawn()?;
    let json = serde_json::to_vec(report)?;
    let sent = teller.stdin.take().map(|mut input| input.write_all(&json));
    teller.wait()?;
    sent.unwrap_or(Ok(()))
}
