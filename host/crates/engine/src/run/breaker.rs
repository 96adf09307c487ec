//! Circuit breakers, which last across runs.

use std::collections::BTreeMap;

use airlock_dataflow::{Failure, Result};
use airlock_pipeline::Component;
use airlock_report::ComponentStatus;
use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::state::State;

const FILE: &str = "breakers.json";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Circuit {
    /// Failed runs in a row.
    failures: usize,
    /// When it last opened, until it has closed again.
    opened_at: Option<DateTime<Utc>>,
    /// Good runs in a row since.
    successes: usize,
}

pub(super) struct Breakers<'a> {
    state: &'a State,
    circuits: Mutex<BTreeMap<String, Circuit>>,
}

impl<'a> Breakers<'a> {
    pub(super) fn read(state: &'a State) -> Self {
        let circuits = state
            .read(FILE)
            .inspect_err(|failure| tracing::warn!("circuit breakers start closed: {failure}"))
            .unwrap_or_default();
        Self {
            state,
            circuits: Mutex::new(circuits),
        }
    }

    /// Fails while the component's circuit is open.
    pub(super) fn admit(&self, component: &Component) -> Result<()> {
        let circuits = self.circuits.lock();
        let Some((settings, circuit)) = component
            .circuit_breaker
            .zip(circuits.get(&component.name.value))
        else {
            return Ok(());
        };
        match circuit
            .opened_at
            .map(|opened| opened + settings.timeout)
            .filter(|until| *until > Utc::now())
        {
            Some(until) => Err(Failure::new(format!(
                "its circuit breaker is open after {} failed runs, until {}",
                circuit.failures,
                until.format("%F %T UTC")
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn record(&self, component: &Component, status: ComponentStatus) {
        let Some(settings) = component.circuit_breaker else {
            return;
        };
        let mut circuits = self.circuits.lock();
        let circuit = circuits.entry(component.name.value.clone()).or_default();
        let before = circuit.clone();
        match status {
            ComponentStatus::Failed => {
                circuit.failures += 1;
                circuit.successes = 0;
                circuit.opened_at = (circuit.opened_at.is_some()
                    || circuit.failures >= settings.failure_threshold)
                    .then(Utc::now);
            }
            ComponentStatus::Success
                if circuit.opened_at.is_some()
                    && circuit.successes + 1 < settings.success_threshold =>
            {
                circuit.successes += 1
            }
            ComponentStatus::Success => *circuit = Circuit::default(),
            _ => {}
        }
        if *circuit != before
            && let Err(failure) = self.state.write(FILE, &*circuits)
        {
            tracing::warn!(
                "the circuit breaker of {} could not be saved: {failure}",
                component.name.value
            );
        }
    }
}
