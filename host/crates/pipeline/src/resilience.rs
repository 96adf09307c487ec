use std::time::Duration;

use airlock_hocon::{Fault, Keys, Value};

/// How a component is tried again after a fault that can pass.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Retry {
    /// Tries in all.
    pub max_attempts: usize,
    /// The wait after the first.
    pub initial_delay: Duration,
    /// The longest wait.
    pub max_delay: Duration,
    /// How much longer each wait is than the last.
    pub backoff_multiplier: f64,
}

/// When a component that keeps failing is left alone.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct CircuitBreaker {
    /// Failed runs in a row that open the circuit.
    pub failure_threshold: usize,
    /// Good runs in a row that close it again.
    pub success_threshold: usize,
    /// How long it stays open before the next try.
    pub timeout: Duration,
}

fn seconds(value: &Value) -> Result<Duration, Fault> {
    let seconds = Some(value.number()?).filter(|seconds| (0.0..=1e9).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| value.expected("a number of seconds from 0 to 1000000000"))
}

impl Default for Retry {
    fn default() -> Self {
        let [initial_delay, max_delay] = [1, 60].map(Duration::from_secs);
        Self {
            max_attempts: 3,
            initial_delay,
            max_delay,
            backoff_multiplier: 2.0,
        }
    }
}

impl Retry {
    pub(crate) fn read(keys: &mut Keys<'_>) -> Self {
        let default = Self::default();
        Self {
            max_attempts: keys
                .optional("max_attempts", Value::positive)
                .unwrap_or(default.max_attempts),
            initial_delay: keys
                .optional("initial_delay_seconds", seconds)
                .unwrap_or(default.initial_delay),
            max_delay: keys
                .optional("max_delay_seconds", seconds)
                .unwrap_or(default.max_delay),
            backoff_multiplier: keys
                .optional("backoff_multiplier", multiplier)
                .unwrap_or(default.backoff_multiplier),
        }
    }

    /// The wait after attempt number `attempt`, from 1. `jitter`, from 0 to 1, shortens it by up to
    /// a quarter.
    pub fn delay(&self, attempt: usize, jitter: f64) -> Duration {
        let growth = self
            .backoff_multiplier
            .powi(attempt.min(1_000) as i32 - 1)
            .min(1e12);
        let seconds = (self.initial_delay.as_secs_f64() * growth).min(self.max_delay.as_secs_f64());
        Duration::from_secs_f64(seconds * (1.0 - jitter / 4.0))
    }
}

impl CircuitBreaker {
    pub(crate) fn read(keys: &mut Keys<'_>) -> Self {
        Self {
            failure_threshold: keys
                .optional("failure_threshold", Value::positive)
                .unwrap_or(5),
            success_threshold: keys
                .optional("success_threshold", Value::positive)
                .unwrap_or(1),
            timeout: keys
                .optional("timeout_seconds", seconds)
                .unwrap_or(Duration::from_secs(60)),
        }
    }
}

fn multiplier(value: &Value) -> Result<f64, Fault> {
    match value.number()? {
        number if number >= 1.0 => Ok(number),
        _ => Err(value.expected("1 or more")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_grow_up_to_the_longest() {
        let [initial_delay, max_delay] = [2, 10].map(Duration::from_secs);
        let retry = Retry {
            max_attempts: 9,
            initial_delay,
            max_delay,
            backoff_multiplier: 2.0,
        };
        assert_eq!(
            [1, 2, 3, 4, 5_000].map(|attempt| retry.delay(attempt, 0.0).as_secs()),
            [2, 4, 8, 10, 10]
        );
        assert_eq!(retry.delay(2, 1.0), Duration::from_secs(3));
    }
}
