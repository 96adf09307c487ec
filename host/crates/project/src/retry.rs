use std::time::Duration;

use airlock_dataflow::{Cause, Failure};
use airlock_hocon::format_duration;
use airlock_pipeline::Component;

/// How long to wait after attempt number `attempt` has failed, if there is to be another.
pub fn next_attempt(component: &Component, failure: &Failure, attempt: usize) -> Option<Duration> {
    let retry = component.retry?;
    if failure.cause != Cause::Transient || attempt >= retry.max_attempts {
        return None;
    }
    let delay = retry.delay(attempt, rand::random());
    tracing::warn!(
        "{failure}; attempt {} starts in {}",
        attempt + 1,
        format_duration(delay)
    );
    Some(delay)
}
