use airlock_engine::{Facilities, Report};
use airlock_pipeline::{Finding, Policy};
use airlock_sandbox::{Runtime, cache_folder};

use crate::Exit;
use crate::arguments::Command;
use crate::reports::ReportFiles;

const GAP: &str = "only Linux can confine the worker, and kill it at a hard limit";

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The process that does the work.
#[derive(Default)]
pub(crate) struct Process;

impl Process {
    pub(crate) fn is_supervised(&self) -> bool {
        false
    }

    pub(crate) fn facilities(&self, _memory: Option<u64>) -> anyhow::Result<Facilities> {
        Ok(Facilities {
            runtime: Runtime::new(cache_folder().as_deref())?,
            supervisor: None,
        })
    }

    pub(crate) fn end_run(
        &self,
        report: Option<&Report>,
        files: &ReportFiles,
    ) -> Result<(), String> {
        report.map_or(Ok(()), |report| files.write(report))
    }
}

pub(crate) fn compile_if_asked() {}

pub(crate) fn review(policy: &Policy) -> Vec<Finding> {
    let finding = if policy.require.landlock {
        Finding::unsafe_because
    } else {
        Finding::advice
    };
    vec![finding(GAP.into())]
}

pub(crate) fn isolate(command: &Command) -> Result<Process, Exit> {
    if let Some(file) = command.policy() {
        let policy = Policy::read(&file)?;
        if policy.require.landlock || policy.run_disk.is_some() {
            return Err(Exit::Refused(format!(
                "{GAP}; the policy has `require.landlock` or `run_disk`"
            )));
        }
        tracing::warn!("{GAP}; Airlock's own checks alone keep the tenant to its policy");
    }
    Ok(Process)
}
