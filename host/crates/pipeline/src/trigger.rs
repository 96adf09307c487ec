use std::time::Duration;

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
    /// Reads `mode` and `trigger`. A `mode` that substitutions refer to may be the user's own variable.
    pub(crate) fn read(keys: &mut Keys<'_>, referenced: &[String]) -> Option<Self> {
        let is_free = referenced.iter().any(|key| key == "mode");
        let mode = |value: &Value| {
            value
                .choice(&[("batch", false), ("streaming", true)])
                .or_else(|fault| is_free.then_some(false).ok_or(fault))
        };
        let streaming = keys.optional("mode", mode);
        let faults = keys.faults();
        let Some(mut trigger) = keys.nested("trigger") else {
            return streaming?.then_some(Self::Interval(Duration::from_secs(1)));
        };
        let interval = trigger.optional("interval", above_zero(Value::duration));
        // So that `--set trigger.available_now=true` turns any stream into one that ends.
        let found = match (trigger.flag("available_now", false), interval) {
            (true, _) => Self::AvailableNow,
            (false, interval) => {
                Self::Interval(interval.map_or(Duration::from_secs(1), |interval| interval.value))
            }
        };
        if streaming != Some(true) {
            faults.push(trigger.value().fault("`trigger` needs `mode: streaming`"));
        }
        streaming?.then_some(found)
    }
}
