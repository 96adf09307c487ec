use std::time::Duration;

use airlock_hocon::Fault;
use airlock_hocon::{Keys, Value};

use crate::limits::above_zero;

/// When a streaming pipeline starts a micro-batch.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Trigger {
    /// This long after the last one started, if anything has arrived; until it is stopped.
    Interval(Duration),
    /// Until it has all that was there when it started.
    AvailableNow,
}

impl Trigger {
    /// Reads `mode` and `trigger`. A `mode` that substitutions refer to may be the user's own
    /// variable.
    pub(crate) fn read(keys: &mut Keys<'_>, referenced: &[String]) -> Option<Self> {
        const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);
        let is_free = referenced.iter().any(|key| key == "mode");
        let streaming = keys.optional("mode", |value| is_streaming(value, is_free));
        let faults = keys.faults();
        let Some(mut trigger) = keys.nested("trigger") else {
            return streaming?.then_some(Self::Interval(DEFAULT_INTERVAL));
        };
        let interval = trigger.optional("interval", above_zero(Value::duration));
        // It wins, so that `--set trigger.available_now=true` turns any stream into one that ends.
        let found = if trigger.flag("available_now", false) {
            Self::AvailableNow
        } else {
            Self::Interval(interval.map_or(DEFAULT_INTERVAL, |interval| interval.value))
        };
        if streaming != Some(true) {
            faults.push(trigger.value().fault("`trigger` needs `mode: streaming`"));
        }
        streaming?.then_some(found)
    }
}

/// A `mode` that a substitution refers to `is_free`: it may be the file's own variable.
fn is_streaming(mode: &Value, is_free: bool) -> Result<bool, Fault> {
    match mode.choice(&[("batch", false), ("streaming", true)]) {
        Err(_) if is_free => Ok(false),
        chosen => chosen,
    }
}
