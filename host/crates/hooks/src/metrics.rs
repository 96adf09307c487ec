//! A run's figures, to a Prometheus Pushgateway in the text format.

use airlock_dataflow::Result;
use airlock_hocon::Keys;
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
        let heading = |name: &str, help: &str| {
            format!("# HELP airlock_{name} {help}\n# TYPE airlock_{name} gauge\n")
        };
        let of_run = [
            (
                "run_duration_seconds",
                "How long the last run took.",
                Some(report.total_duration_ms as f64 / 1e3),
            ),
            (
                "run_success",
                "1 if the last run succeeded.",
                Some(f64::from(report.status == RunStatus::Success)),
            ),
            (
                "run_timestamp_seconds",
                "When the last run started.",
                Some(report.started_at.timestamp() as f64),
            ),
            (
                "quality_score",
                "The share of quality checks that passed, from 0 to 100.",
                report.quality_score,
            ),
        ];
        let mut text: String = of_run
            .into_iter()
            .filter_map(|(name, help, value)| {
                Some(format!(
                    "{}airlock_{name} {}\n",
                    heading(name, help),
                    value?
                ))
            })
            .collect();
        for (name, help, figure) in OF_COMPONENTS {
            text += &heading(&format!("component_{name}"), help);
            for component in &report.components {
                let label = component.name.replace('\\', "\\\\").replace('"', "\\\"");
                text += &format!(
                    "airlock_component_{name}{{component=\"{label}\"}} {}\n",
                    figure(component)
                );
            }
        }
        let mut url = self.0.clone();
        let groups = [
            ("pipeline", Some(&report.pipeline)),
            ("environment", report.environment.as_ref()),
            ("tenant", report.tenant.as_ref()),
        ];
        let segments = groups
            .into_iter()
            .filter_map(|(label, value)| Some((label, value?)))
            .flat_map(
                |(label, value)| match value.contains('/') || value.starts_with('.') {
                    true => [format!("{label}@base64"), BASE64_URL_SAFE.encode(value)],
                    false => [label.to_owned(), value.clone()],
                },
            );
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty()
                .extend(["metrics", "job", "airlock"])
                .extend(segments);
        }
        // PUT replaces the group, so that a component which is gone leaves no figures behind.
        web::send(reqwest::Method::PUT, &url, |request| {
            request
                .header("content-type", "text/plain; version=0.0.4")
                .body(text)
        })
        .await
    }
}
