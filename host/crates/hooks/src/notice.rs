//! Events, and what is said of each.

use std::time::Duration;

use airlock_hocon::format_duration;
use airlock_project::ComponentId;
use airlock_report::{ComponentReport, Report};
use serde_json::{Value as Json, json};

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

pub(crate) const EVENTS: [(&str, Event); 8] = [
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
pub(crate) struct Notice {
    pub(crate) event: Event,
    pub(crate) report: Report,
    pub(crate) component: Option<ComponentId>,
}

impl Notice {
    pub(crate) fn component(&self) -> Option<&ComponentReport> {
        self.component.map(|id| &self.report.components[id.index()])
    }

    pub(crate) fn error(&self) -> Option<String> {
        match self.event {
            Event::OnError => self.component()?.error.clone(),
            Event::PipelineEnd => {
                Some(self.report.errors().join("\n")).filter(|errors| !errors.is_empty())
            }
            _ => None,
        }
    }

    pub(crate) fn payload(&self) -> Json {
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
    pub(crate) fn headline(&self) -> String {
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
    pub(crate) fn text(&self) -> String {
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
