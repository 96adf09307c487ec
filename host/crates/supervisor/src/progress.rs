//! What the supervisor knows of the run that is going on, to report it if the worker cannot.

use std::collections::HashMap;

use airlock_project::CommitState;
use airlock_report::{ComponentStatus, Report, RunStatus};
use chrono::Utc;

const IN_DOUBT: &str =
    "it was committing when the run was ended; `--resume` finds out whether it did";

#[derive(Default)]
pub(crate) struct Progress {
    /// The newest that the worker has left.
    pub(crate) report: Option<Report>,
    /// By the sink's name. It is newer than the report.
    commits: HashMap<String, CommitState>,
    /// In any micro-batch.
    has_committed: bool,
}

impl Progress {
    pub(crate) fn note_commit(&mut self, sink: String, state: CommitState) {
        let mut components = self.report.iter().flat_map(|report| &report.components);
        if components.any(|component| component.name == sink) {
            self.has_committed |= state == CommitState::Done;
            self.commits.insert(sink, state);
        }
    }

    pub(crate) fn is_committing(&self) -> bool {
        self.commits
            .values()
            .any(|state| *state == CommitState::Begun)
    }

    /// The report of a run that was ended for `reason`; `blank` if the worker had left none.
    pub(crate) fn into_report(self, reason: &str, blank: Report) -> Report {
        let mut report = self.report.unwrap_or(blank);
        let mut has_committed = self.has_committed;
        for component in &mut report.components {
            match self.commits.get(&component.name) {
                Some(CommitState::Begun) => {
                    component.status = ComponentStatus::Failed;
                    component.error = Some(IN_DOUBT.into());
                    component.error_kind = Some("other".into());
                }
                Some(CommitState::Done) => component.status = ComponentStatus::Success,
                _ if component.status == ComponentStatus::Running => {
                    component.status = ComponentStatus::Skipped;
                    component.note = Some("the run was ended".into());
                }
                _ => has_committed |= component.status == ComponentStatus::Resumed,
            }
        }
        report.status = if has_committed {
            RunStatus::PartialSuccess
        } else {
            RunStatus::Failure
        };
        report.error = Some(reason.to_owned());
        let elapsed = Utc::now() - report.started_at;
        report.total_duration_ms = elapsed.num_milliseconds().max(0).unsigned_abs();
        report
    }
}
