//! A policy's `run_time` and `run_disk`, as the work keeps them itself. It can stop cleanly, and so
//! gets there before its supervisor ends it.

use std::sync::Arc;
use std::time::Duration;

use airlock_dataflow::{Failure, Rows};
use airlock_hocon::{Fault, Faults, format_duration};
use airlock_pipeline::Policy;
use airlock_project::Project;
use futures::{StreamExt, stream};
use tokio::time::Instant;

/// How often the supervisor is asked what has been written.
const DISK_INTERVAL: Duration = Duration::from_millis(20);

/// When the work must end.
#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    started: Instant,
    limit: Option<Duration>,
}

impl Deadline {
    /// For work that starts now.
    pub(crate) fn of(policy: Option<&Policy>) -> Self {
        Self {
            started: Instant::now(),
            limit: policy.and_then(|policy| policy.run_time),
        }
    }

    /// Waits until it has passed, and says so.
    async fn passed(self) -> String {
        let Some(limit) = self.limit else {
            return std::future::pending().await;
        };
        tokio::time::sleep(limit.saturating_sub(self.started.elapsed())).await;
        let limit = format_duration(limit);
        format!("the run exceeded the policy's `run_time` of {limit}")
    }

    pub(crate) async fn bound<T>(
        self,
        work: impl Future<Output = Result<T, Faults>>,
    ) -> Result<T, Faults> {
        tokio::select! {
            outcome = work => outcome,
            reason = self.passed() => Err(Fault::new(reason).into()),
        }
    }

    /// `rows`, which end in an error once it has passed.
    pub(crate) fn bound_rows(self, rows: Rows) -> Rows {
        let schema = Arc::clone(rows.schema());
        let bounded = stream::unfold(Some(rows), move |rows| async move {
            let mut rows = rows?;
            tokio::select! {
                biased;
                reason = self.passed() => Some((Err(Failure::new(reason)), None)),
                batch = rows.next() => Some((batch?, Some(rows))),
            }
        });
        Rows::new(&schema, bounded)
    }
}

/// Waits until work that starts now has reached a ceiling, and tells which.
pub(crate) async fn ceiling_reached(project: &Project) -> String {
    tokio::select! {
        reason = Deadline::of(project.policy.as_deref()).passed() => reason,
        reason = disk_used_up(project) => reason,
    }
}

async fn disk_used_up(project: &Project) -> String {
    let limit = project.policy.as_ref().and_then(|policy| policy.run_disk);
    let Some(supervisor) = project.supervisor.as_ref().filter(|_| limit.is_some()) else {
        return std::future::pending().await;
    };
    loop {
        tokio::time::sleep(DISK_INTERVAL).await;
        if let Err(failure) = supervisor.check_disk() {
            return failure.message;
        }
    }
}
