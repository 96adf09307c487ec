//! A run's figures, to a Prometheus Pushgateway in the text format.

use airlock_dataflow::Result;
use airlock_hocon::Keys;
use airlock_report::Report;
use airlock_report::{ComponentReport, ComponentStatus, RunStatus};
use base64::prelude::{BASE64_URL_SAFE, Engine};
use url::Url;

use super::read::Reading;
use super::{Listener, Notice, Undelivered, web};

type Figure = (&'static str, &'static str, fn(&ComponentReport) -> f64);

const OF_COMPONENTS: [Figure; 7] = [
    ("duration_seconds", "How long the component ran.", |c| {
        c.duration_ms as f64 / 1e3
    }),
    ("rows_in", "Rows that it took in.", |c| c.rows_in as f64),
    ("rows_out", "Rows that it passed on or wrote.", |c| {
        c.rows_out as f64
    }),
    ("rows_dropped", "Rows that it dropped.", |c| {
        c.rows_dropped as f64
    }),
    ("rows_quarantined", "Rows that it quarantined.", |c| {
        c.rows_quarantined as f64
    }),
    ("attempts", "How often it was started.", |c| {
        c.attempts as f64
    }),
    ("failed", "1 if it failed.", |c| {
        f64::from(c.status == ComponentStatus::Failed)
    }),
];

struct Metrics(Url);

pub(crate) fn read(reading: &Reading<'_>, keys: &mut Keys<'_>) -> Option<Box<dyn Listener>> {
    Some(Box::new(Metrics(
        keys.required("push_gateway_url", |value| reading.url(value))?,
    )))
}

#[async_trait::async_trait]
impl Listener for Metrics {
    async fn hear(&self, notice: &Notice) -> Result<(), Undelivered> {
        let report = &notice.report;
        let text = run_metrics(report) + &component_metrics(report);
        let url = group_url(self.0.clone(), report);
        // PUT replaces the group, so that a component which is gone leaves no figures behind.
        web::send(reqwest::Method::PUT, &url, |request| {
            request
                .header("content-type", "text/plain; version=0.0.4")
                .body(text)
        })
        .await
    }
}

fn heading(name: &str, help: &str) -> String {
    format!("# HELP airlock_{name} {help}\n# TYPE airlock_{name} gauge\n")
}

fn gauge(name: &str, help: &str, value: f64) -> String {
    format!("{}airlock_{name} {value}\n", heading(name, help))
}

fn run_metrics(report: &Report) -> String {
    let seconds = report.total_duration_ms as f64 / 1e3;
    let success = f64::from(report.status == RunStatus::Success);
    let started = report.started_at.timestamp() as f64;
    let mut text = gauge(
        "run_duration_seconds",
        "How long the last run took.",
        seconds,
    );
    text += &gauge("run_success", "1 if the last run succeeded.", success);
    text += &gauge(
        "run_timestamp_seconds",
        "When the last run started.",
        started,
    );
    if let Some(score) = report.quality_score {
        let help = "The share of quality checks that passed, from 0 to 100.";
        text += &gauge("quality_score", help, score);
    }
    text
}

fn component_metrics(report: &Report) -> String {
    let mut text = String::new();
    for (name, help, figure) in OF_COMPONENTS {
        text += &heading(&format!("component_{name}"), help);
        for component in &report.components {
            let label = component.name.replace('\\', "\\\\").replace('"', "\\\"");
            let value = figure(component);
            text += &format!("airlock_component_{name}{{component=\"{label}\"}} {value}\n");
        }
    }
    text
}

/// The Pushgateway takes a group's labels as segments of the path.
fn group_url(mut gateway: Url, report: &Report) -> Url {
    let labels = [
        ("pipeline", Some(&report.pipeline)),
        ("environment", report.environment.as_ref()),
        ("tenant", report.tenant.as_ref()),
    ];
    if let Ok(mut path) = gateway.path_segments_mut() {
        path.pop_if_empty().extend(["metrics", "job", "airlock"]);
        for (label, value) in labels {
            let Some(value) = value else { continue };
            // A slash or a segment of dots would change the path, even if it were escaped.
            if value.contains('/') || value.starts_with('.') {
                path.extend([format!("{label}@base64"), BASE64_URL_SAFE.encode(value)]);
            } else {
                path.extend([label, value]);
            }
        }
    }
    gateway
}
