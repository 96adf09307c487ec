//! The ceilings at which the worker is ended.
//!
//! Each lies a little above what the policy states. The worker keeps to that figure itself where it
//! can, and then fails cleanly: it names the component, and tells the hooks.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use airlock_confinement::Meter;
use airlock_hocon::{format_duration, format_size};
use airlock_pipeline::Policy;

use crate::{Assignment, Work};

/// Beside `run_memory`, for the plan, the readers' and writers' buffers and the threads' stacks.
const OWN_MEMORY: u64 = 192 << 20;
/// To stop in, after `run_time`.
const TIME_TO_STOP: Duration = Duration::from_secs(3);
/// The same while a sink commits, as not every kind of commit is one step.
const TIME_TO_COMMIT: Duration = Duration::from_secs(30);
/// What may be written beyond `run_disk` while the worker stops.
const DISK_TO_STOP: u64 = 32 << 20;

/// The most bytes that the worker may hold, if the policy has a `run_memory`.
pub(crate) fn memory_ceiling(policy: &Policy, assignment: &Assignment) -> Option<u64> {
    let mut counted = policy.run_memory?;
    if let Work::Executor { cores } = assignment.work {
        // Each task has that much, and its SQL as much again.
        counted = counted.saturating_mul(2 * cores as u64);
    }
    Some(
        counted
            .saturating_add(counted / 4)
            .saturating_add(OWN_MEMORY),
    )
}

/// A run, another command, or an executor's task.
struct Span {
    started: Instant,
    written_before: u64,
    /// How many have written since it started, itself included. The kernel counts them as one.
    writers: u64,
}

pub(crate) struct Ceilings {
    meter: Meter,
    run_memory: Option<u64>,
    memory: Option<u64>,
    time: Option<Duration>,
    disk: Option<u64>,
    /// Those that are going on, by a number that the worker chooses.
    spans: BTreeMap<u64, Span>,
}

impl Ceilings {
    pub(crate) fn new(policy: &Policy, assignment: &Assignment, meter: Meter) -> Self {
        Self {
            meter,
            run_memory: policy.run_memory,
            memory: memory_ceiling(policy, assignment),
            time: policy.run_time,
            disk: policy.run_disk,
            spans: BTreeMap::new(),
        }
    }

    /// Whether there is any to look after.
    pub(crate) fn any(&self) -> bool {
        self.memory.is_some() || self.time.is_some() || self.disk.is_some()
    }

    /// Starts the time and the disk of `span`, or starts them anew.
    pub(crate) fn start(&mut self, span: u64) {
        self.spans.remove(&span);
        for other in self.spans.values_mut() {
            other.writers += 1;
        }
        let new = Span {
            started: Instant::now(),
            written_before: self.meter.written().unwrap_or(0),
            writers: self.spans.len() as u64 + 1,
        };
        self.spans.insert(span, new);
    }

    pub(crate) fn end(&mut self, span: u64) {
        self.spans.remove(&span);
    }

    pub(crate) fn past_memory(&self) -> String {
        let stated = format_size(self.run_memory.unwrap_or_default());
        format!("the run exceeded the policy's `run_memory` of {stated}")
    }

    /// Fails if more than `run_disk` and `slack` has been written.
    pub(crate) fn check_disk(&self, slack: u64) -> Result<(), String> {
        let Some(limit) = self.disk else {
            return Ok(());
        };
        // The counts of a process go as it ends.
        let written = self.meter.written().unwrap_or(0);
        let is_past = self.spans.values().any(|span| {
            let allowed = limit.saturating_mul(span.writers).saturating_add(slack);
            written.saturating_sub(span.written_before) > allowed
        });
        if is_past {
            let limit = format_size(limit);
            return Err(format!(
                "the run exceeded the policy's `run_disk` of {limit}"
            ));
        }
        Ok(())
    }

    /// Fails, naming the ceiling, if the worker has to be ended.
    pub(crate) fn check(&self, is_committing: bool) -> Result<(), String> {
        if let Some(ceiling) = self.memory
            && self.meter.memory().is_ok_and(|held| held > ceiling)
        {
            return Err(self.past_memory());
        }
        let grace = if is_committing {
            TIME_TO_COMMIT
        } else {
            TIME_TO_STOP
        };
        let longest = self.spans.values().map(|span| span.started.elapsed()).max();
        if let Some((limit, longest)) = self.time.zip(longest)
            && longest > limit.saturating_add(grace)
        {
            let limit = format_duration(limit);
            return Err(format!(
                "the run exceeded the policy's `run_time` of {limit}"
            ));
        }
        self.check_disk(DISK_TO_STOP)
    }
}
