//! Telling the world about a run.
//!
//! [`Hooks::read`] reads a pipeline's `hooks` block, and [`Hooks::announce`] tells them of an
//! [`Event`]. Adding a kind of hook takes a file that implements `Listener`, and an entry in `read`.

mod audit;
mod command;
mod delivery;
mod email;
mod lineage;
mod metrics;
mod read;
mod wasm;
mod web;

use std::time::Duration;

use airlock_dataflow::{Failure, Result};
use airlock_hocon::format_duration;
use airlock_project::ComponentId;
use airlock_report::{ComponentReport, Report};
use serde_json::{Value as Json, json};

pub use self::audit::{append_audit_entry, closing_audit_entry};
use self::delivery::{Undelivered, deliver};

/// What a hook can hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    /// The run starts.
    PipelineStart,
    /// It has ended, well or not.
    PipelineEnd,
    /// A source starts.
    PreRead,
    /// It has given its last row.
    PostRead,
    /// A transformation starts.
    PreTransform,
    /// It has given its last row.
    PostTransform,
    /// A sink has committed.
    PostSave,
    /// A component has failed for good.
    OnError,
}

const EVENTS: [(&str, Event); 8] = [
    ("pipeline_start", Event::PipelineStart),
    ("pipeline_end", Event::PipelineEnd),
    ("pre_read", Event::PreRead),
    ("post_read", Event::PostRead),
    ("pre_transform", Event::PreTransform),
    ("post_transform", Event::PostTransform),
    ("post_save", Event::PostSave),
    ("on_error", Event::OnError),
];

/// An event, with the run as it stood.
struct Notice {
    event: Event,
    report: Report,
    component: Option<ComponentId>,
}

impl Notice {
    fn component(&self) -> Option<&ComponentReport> {
        self.component.map(|id| &self.report.components[id.index()])
    }

    fn error(&self) -> Option<String> {
        match self.event {
            Event::OnError => self.component()?.error.clone(),
            Event::PipelineEnd => {
                Some(self.report.errors().join("\n")).filter(|errors| !errors.is_empty())
            }
            _ => None,
        }
    }

    fn payload(&self) -> Json {
        let (report, ended) = (&self.report, self.event == Event::PipelineEnd);
        let done = self
            .component()
            .filter(|_| !matches!(self.event, Event::PreRead | Event::PreTransform));
        let mut payload = json!({
            "event": EVENTS[self.event as usize].0,
            "pipeline": report.pipeline,
            "run_id": report.run_id,
            "time": chrono::Utc::now(),
            "date": report.date,
            "environment": report.environment,
            "tenant": report.tenant,
            "component": self.component().map(|component| &component.name),
            "layer": self.component().and_then(|component| component.layer.as_ref()),
            "row_count": done.map(|component| component.rows_out),
            "duration_ms": done.map(|component| component.duration_ms).or(ended.then_some(report.total_duration_ms)),
            "status": ended.then_some(report.status),
            "quality_score": report.quality_score.filter(|_| ended),
            "error": self.error(),
        });
        payload
            .as_object_mut()
            .into_iter()
            .for_each(|members| members.retain(|_, value| !value.is_null()));
        payload
    }

    /// One line for a person.
    fn headline(&self) -> String {
        let what = match (self.event, self.component()) {
            (Event::OnError, Some(component)) => format!("{} failed", component.name),
            (Event::PreRead | Event::PreTransform, Some(component)) => {
                format!("{} started", component.name)
            }
            (_, Some(component)) => {
                format!(
                    "{} finished with {}",
                    component.name,
                    airlock_text::counted(component.rows_out, "row")
                )
            }
            (Event::PipelineStart, None) => "the run started".into(),
            (_, None) => format!(
                "the run ended with {} after {}",
                self.report.status,
                format_duration(Duration::from_millis(self.report.total_duration_ms))
            ),
        };
        format!("{}: {what}", self.report.pipeline)
    }

    /// The headline, the error if there is one, and which run it is.
    fn text(&self) -> String {
        let lines = [
            Some(self.headline()),
            self.error(),
            Some(format!(
                "Run {} for {}",
                self.report.run_id, self.report.date
            )),
        ];
        lines.into_iter().flatten().collect::<Vec<_>>().join("\n")
    }
}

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
    /// Tells those that listen of `event`, with the `report` as it stands. Fails if a required hook
    /// does; any other's failure is a warning.
    pub async fn announce(
        &self,
        event: Event,
        component: Option<ComponentId>,
        report: impl FnOnce() -> Report,
    ) -> Result<()> {
        if !self.0.iter().any(|hook| hook.events.contains(&event)) {
            return Ok(());
        }
        let notice = Notice {
            event,
            report: report(),
            component,
        };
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
        let Some((id, report)) = notice.component.zip(notice.component()) else {
            return true;
        };
        let is_named = self.components.is_empty() || self.components.contains(&id);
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
