//! Telling the world about a run.
//!
//! [`Hooks::read`] reads a pipeline's `hooks` block, and [`Hooks::announce`] tells them of an
//! [`Event`]. Adding a kind of hook takes a file that implements `Listener`, and an entry in
//! `read`.

mod audit;
mod command;
mod delivery;
mod email;
mod lineage;
mod metrics;
mod notice;
mod read;
mod wasm;
mod web;

use std::time::Duration;

use airlock_dataflow::{Failure, Result};
use airlock_project::ComponentId;
use airlock_report::Report;

pub use self::audit::{append_audit_entry, closing_audit_entry};
use self::delivery::{Undelivered, deliver};
use self::notice::{EVENTS, Notice};
pub use self::notice::{Event, Subject};

#[async_trait::async_trait]
trait Listener: Send + Sync {
    /// One attempt. It is made again after a failure that is transient.
    async fn hear(&self, notice: &Notice) -> Result<(), Undelivered>;
}

struct Hook {
    /// What messages call it. A URL is not shown, as its path is often a credential.
    label: String,
    events: Vec<Event>,
    /// The only components whose events it hears, if any are named.
    components: Vec<ComponentId>,
    /// The fewest rows of which it hears that they were read, made or saved.
    min_rows: u64,
    required: bool,
    /// Of each attempt.
    timeout: Duration,
    /// After which no further attempt starts.
    patience: Duration,
    /// Locked while it hears an event, so that it gets them one at a time and in order.
    listener: tokio::sync::Mutex<Box<dyn Listener>>,
}

/// A pipeline's hooks.
#[derive(Default)]
pub struct Hooks(Vec<Hook>);

impl Hooks {
    /// The events that any of them hears.
    pub fn events(&self) -> impl Iterator<Item = Event> {
        self.0.iter().flat_map(|hook| hook.events.iter().copied())
    }

    /// Tells those that listen of `event`, with the `report` as it stands. Fails if a required hook
    /// does; any other's failure is a warning.
    pub async fn announce(
        &self,
        event: Event,
        subject: Subject,
        report: impl FnOnce() -> Report,
    ) -> Result<()> {
        if !self.0.iter().any(|hook| hook.events.contains(&event)) {
            return Ok(());
        }
        let notice = Notice::new(event, subject, report());
        let mut told = Vec::new();
        for hook in self.0.iter().filter(|hook| hook.hears(&notice)) {
            told.push(hook.tell(&notice));
        }
        futures::future::join_all(told).await.into_iter().collect()
    }
}

impl Hook {
    fn hears(&self, notice: &Notice) -> bool {
        if !self.events.contains(&notice.event) {
            return false;
        }
        let (Subject::Component(id), Some(report)) = (&notice.subject, notice.component()) else {
            return true;
        };
        let is_named = self.components.is_empty() || self.components.contains(id);
        let counts_rows = matches!(
            notice.event,
            Event::PostRead | Event::PostTransform | Event::PostSave
        );
        is_named && (!counts_rows || report.rows_out >= self.min_rows)
    }

    async fn tell(&self, notice: &Notice) -> Result<()> {
        let listener = self.listener.lock().await;
        let Err(failure) = deliver(|| listener.hear(notice), self.timeout, self.patience).await
        else {
            return Ok(());
        };
        let message = format!(
            "hook {} failed on {}: {failure}",
            self.label, EVENTS[notice.event as usize].0
        );
        if self.required {
            return Err(Failure::new(format!("the required {message}")));
        }
        tracing::warn!("the {message}");
        Ok(())
    }
}
