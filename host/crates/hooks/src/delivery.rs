//! Telling a hook again when its server is busy.

use std::time::Duration;

use airlock_dataflow::{Cause, Failure, Result};
use airlock_hocon::format_duration;
use tokio::time::{Instant, sleep, timeout};

const ATTEMPTS: u32 = 4;
/// It doubles with each attempt.
const FIRST_WAIT: Duration = Duration::from_millis(500);
/// How long one event may hold a run up with waits.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// Why a listener did not get an event across.
pub(crate) struct Undelivered {
    pub(crate) failure: Failure,
    /// How long the server has asked to be left alone.
    pub(crate) retry_after: Option<Duration>,
}

impl From<Failure> for Undelivered {
    fn from(failure: Failure) -> Self {
        Self {
            failure,
            retry_after: None,
        }
    }
}

/// An attempt that runs out of time is not repeated, as the event may have arrived.
pub(crate) async fn deliver<F: Future<Output = Result<(), Undelivered>>>(
    attempt: impl Fn() -> F,
    limit: Duration,
    patience: Duration,
) -> Result<()> {
    let started = Instant::now();
    let mut made = 0;
    loop {
        let Ok(outcome) = timeout(limit, attempt()).await else {
            return Err(Failure::new(format!(
                "it took more than its `timeout` of {}",
                format_duration(limit)
            )));
        };
        let Err(Undelivered {
            failure,
            retry_after,
        }) = outcome
        else {
            return Ok(());
        };
        let wait = retry_after.unwrap_or(FIRST_WAIT * (1 << made));
        made += 1;
        if failure.cause != Cause::Transient
            || made == ATTEMPTS
            || started.elapsed().saturating_add(wait) > patience
        {
            return Err(failure);
        }
        sleep(wait).await;
    }
}
