use std::path::{Path, PathBuf};

use airlock_pipeline::{Finding, Policy, Severity};
use airlock_project::{read_trust, sequence_records};
use airlock_text::counted;

use crate::{Exit, isolation};

/// What the host relies on beside the policy's own files.
fn guarded(policy: &Policy) -> Vec<(&'static str, PathBuf)> {
    let cache = airlock_sandbox::cache_folder().map(|path| ("the cache of compiled code", path));
    let program = std::env::current_exe().map(|path| ("the program", path));
    let record = sequence_records(policy).into_iter().next();
    let record = record.map(|path| ("the revocation list's sequence number in", path));
    [cache, program.ok(), record]
        .into_iter()
        .flatten()
        .collect()
}

pub(super) fn check(file: &Path) -> Result<(), Exit> {
    let policy = Policy::read(file)?;
    let mut findings = policy.review(&guarded(&policy));
    if let Err(failure) = read_trust(&policy) {
        findings.push(Finding::unsafe_because(failure.message));
    }
    findings.extend(isolation::review(&policy));
    let mut faults = 0;
    for Finding { severity, message } in findings {
        if severity == Severity::Unsafe {
            tracing::error!("{message}");
            faults += 1;
        } else {
            tracing::warn!("{message}");
        }
    }
    if faults > 0 {
        let faults = counted(faults as u64, "problem");
        return Err(Exit::failed(format!(
            "{} is unsafe: {faults}",
            file.display()
        )));
    }
    tracing::info!(
        "{} holds tenant `{}` within its bounds",
        file.display(),
        policy.tenant
    );
    Ok(())
}
