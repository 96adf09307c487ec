//! Events, and what is said of each.

use std::time::Duration;

use airlock_hocon::format_duration;
use airlock_project::ComponentId;
use airlock_report::{ComponentReport, ComponentStatus, Report, RunStatus};
use chrono::{DateTime, Utc};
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
    /// A component has failed for good, or the run has without one.
    OnError,
    /// The first stage of a layer starts.
    LayerStart,
    /// Its last has ended, well or not.
    LayerEnd,
}

pub(crate) const EVENTS: [(&str, Event); 10] = [
    ("pipeline_start", Event::PipelineStart),
    ("pipeline_end", Event::PipelineEnd),
    ("pre_read", Event::PreRead),
    ("post_read", Event::PostRead),
    ("pre_transform", Event::PreTransform),
    ("post_transform", Event::PostTransform),
    ("post_save", Event::PostSave),
    ("on_error", Event::OnError),
    ("layer_start", Event::LayerStart),
    ("layer_end", Event::LayerEnd),
];

/// What an event is of.
#[derive(Clone, Debug)]
pub enum Subject {
    /// The whole run.
    Run,
    /// One component.
    Component(ComponentId),
    /// A layer, and how long it has taken.
    Layer(String, Duration),
}

/// How much an event should worry its reader.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Severity {
    Info,
    /// A check has failed, or rows were set aside, and the run goes on.
    Warning,
    Error,
}

impl Severity {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Info => "info",
            Self::Warning => "warning",
            Self::Error => "error",
        }
    }
}

/// An event, with the run as it stood.
pub(crate) struct Notice {
    pub(crate) event: Event,
    pub(crate) report: Report,
    pub(crate) subject: Subject,
    pub(crate) time: DateTime<Utc>,
}

impl Notice {
    pub(crate) fn new(event: Event, subject: Subject, report: Report) -> Self {
        Self {
            event,
            report,
            subject,
            time: Utc::now(),
        }
    }

    pub(crate) fn component(&self) -> Option<&ComponentReport> {
        match self.subject {
            Subject::Component(id) => Some(&self.report.components[id.index()]),
            _ => None,
        }
    }

    fn layer(&self) -> Option<&str> {
        match &self.subject {
            Subject::Layer(name, _) => Some(name),
            _ => self.component()?.layer.as_deref(),
        }
    }

    /// The components that it is of.
    pub(crate) fn members(&self) -> Vec<&ComponentReport> {
        let all = self.report.components.iter();
        match &self.subject {
            Subject::Run => all.collect(),
            Subject::Component(_) => Vec::from_iter(self.component()),
            Subject::Layer(name, _) => all
                .filter(|component| component.layer.as_ref() == Some(name))
                .collect(),
        }
    }

    fn is_start(&self) -> bool {
        matches!(
            self.event,
            Event::PipelineStart | Event::LayerStart | Event::PreRead | Event::PreTransform
        )
    }

    pub(crate) fn error(&self) -> Option<String> {
        let errors = match (self.event, &self.subject) {
            (Event::OnError, Subject::Component(_)) => return self.component()?.error.clone(),
            (Event::OnError, _) => return self.report.error.clone(),
            (Event::PipelineEnd, _) => self.report.errors(),
            (Event::LayerEnd, _) => self
                .members()
                .iter()
                .filter_map(|member| member.named_error())
                .collect(),
            _ => return None,
        };
        (!errors.is_empty()).then(|| errors.join("\n"))
    }

    pub(crate) fn severity(&self) -> Severity {
        if self.error().is_some() {
            Severity::Error
        } else if !self.is_start() && self.members().into_iter().any(deserves_warning) {
            Severity::Warning
        } else {
            Severity::Info
        }
    }

    /// How its subject ended, for a run or a layer. A layer that was cut short by a failure
    /// elsewhere has failed too.
    fn status(&self) -> Option<RunStatus> {
        match self.event {
            Event::PipelineEnd => Some(self.report.status),
            Event::LayerEnd
                if self.error().is_some() || self.members().into_iter().any(is_cut_short) =>
            {
                Some(RunStatus::Failure)
            }
            Event::LayerEnd => Some(RunStatus::Success),
            _ => None,
        }
    }

    fn duration_ms(&self) -> Option<u64> {
        match &self.subject {
            _ if self.is_start() => None,
            Subject::Run => Some(self.report.total_duration_ms),
            Subject::Component(_) => Some(self.component()?.duration_ms),
            Subject::Layer(_, took) => Some(took.as_millis() as u64),
        }
    }

    pub(crate) fn payload(&self) -> Json {
        let report = &self.report;
        let component = self.component();
        let mut payload = json!({
            "event": EVENTS[self.event as usize].0,
            "pipeline": report.pipeline,
            "run_id": report.run_id,
            "time": self.time,
            "date": report.date,
            "environment": report.environment,
            "tenant": report.tenant,
            "component": component.map(|component| &component.name),
            "layer": self.layer(),
            "table": component.and_then(|component| component.table.as_ref()),
            "dataset": component.and_then(|component| component.dataset.as_ref()),
            "row_count": component.filter(|_| !self.is_start()).map(|component| component.rows_out),
            "duration_ms": self.duration_ms(),
            "status": self.status(),
            "severity": self.severity().name(),
            "quality_score": report.quality_score.filter(|_| self.event == Event::PipelineEnd),
            "error": self.error(),
        });
        if let Some(members) = payload.as_object_mut() {
            members.retain(|_, value| !value.is_null());
        }
        payload
    }

    /// One line for a person.
    pub(crate) fn headline(&self) -> String {
        let subject = match (self.component(), self.layer()) {
            (Some(component), _) => component.name.clone(),
            (None, Some(layer)) => format!("the layer {layer}"),
            (None, None) => "the run".into(),
        };
        let what = match (self.component(), self.status()) {
            _ if self.event == Event::OnError => "failed".into(),
            (_, Some(status)) => {
                let took = Duration::from_millis(self.duration_ms().unwrap_or_default());
                format!("ended with {status} after {}", format_duration(took))
            }
            (Some(component), None) if !self.is_start() => {
                format!(
                    "finished with {}",
                    airlock_text::counted(component.rows_out, "row")
                )
            }
            _ => "started".into(),
        };
        let table = self
            .component()
            .and_then(|component| component.table.as_ref());
        let table = table
            .map(|table| format!(" (table {table})"))
            .unwrap_or_default();
        format!("{}: {subject} {what}{table}", self.report.pipeline)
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

fn deserves_warning(component: &ComponentReport) -> bool {
    let has_failed_check = component.checks.iter().any(|check| !check.passed);
    has_failed_check || component.rows_dropped + component.rows_quarantined > 0
}

fn is_cut_short(component: &ComponentReport) -> bool {
    component.attempts > 0 && component.status != ComponentStatus::Success
}
