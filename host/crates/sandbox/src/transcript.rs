//! What a guest says: capped, without secrets, and unable to steer a terminal or pose as the host.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use tracing::Level;

use crate::Power;
use crate::guest_text::tamed;
use crate::limits::LOG_SIZE;

/// The log of all instances of a component.
pub(crate) struct Transcript {
    label: String,
    bytes: AtomicUsize,
    /// The powers whose stand-ins the user has been warned of.
    warned: Mutex<BTreeSet<Power>>,
}

impl Transcript {
    pub(crate) fn new(label: &str) -> Self {
        Self {
            label: label.to_owned(),
            bytes: AtomicUsize::new(0),
            warned: Mutex::default(),
        }
    }

    /// Says, once, that the component has used the clock or randomness without the grant.
    pub(crate) fn warn_of_stand_in(&self, power: Power) {
        if !self.warned.lock().insert(power) {
            return;
        }
        let effect = match power {
            Power::Clock => "reads the clock, which is frozen at 1970-01-01",
            _ => "asks for random numbers, which are the same in every run",
        };
        tracing::warn!(
            "{} {effect}; to change that, have it declare the power `{power}`, and set \
             `grants.{power}: true`",
            self.label
        );
    }

    pub(crate) fn log(&self, level: Level, text: &str) {
        /// So that a flood of empty lines is capped too.
        const LINE_COST: usize = 100;
        let label = &self.label;
        if self.bytes.load(Ordering::Relaxed) >= LOG_SIZE {
            return;
        }
        let text = tamed(text);
        match level {
            Level::ERROR => tracing::error!("{label} says: {text}"),
            Level::WARN => tracing::warn!("{label} says: {text}"),
            Level::INFO => tracing::info!("{label} says: {text}"),
            _ => tracing::debug!("{label} says: {text}"),
        }
        let cost = text.len() + LINE_COST;
        if self.bytes.fetch_add(cost, Ordering::Relaxed) + cost >= LOG_SIZE {
            tracing::warn!("{label} has reached its log limit of 1MiB; the rest is not shown");
        }
    }
}
