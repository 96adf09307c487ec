//! OpenLineage run events, version 2-0-2.

use std::sync::atomic::{AtomicBool, Ordering};

use airlock_dataflow::Result;
use airlock_hocon::{Keys, Value};
use airlock_report::{ComponentReport, ComponentStatus, DatasetName, Report, RunStatus};
use serde_json::{Value as Json, json};
use url::Url;

use super::read::Reading;
use super::{Event, Listener, Notice, Undelivered, web};

const SPECIFICATION: &str = "https://openlineage.io/spec";
const PRODUCER: &str = concat!("urn:airlock:", env!("CARGO_PKG_VERSION"));

struct Lineage {
    url: Url,
    namespace: String,
    api_key: Option<String>,
    has_started: AtomicBool,
}

pub(crate) fn read(reading: &Reading<'_>, keys: &mut Keys<'_>) -> Option<Box<dyn Listener>> {
    let namespace = keys
        .optional("namespace", Value::string)
        .unwrap_or_else(|| "airlock".into());
    let api_key = keys.optional("api_key", |value| reading.text(value));
    let mut url = keys.required("url", |value| reading.url(value))?;
    if url.path() == "/" {
        url.set_path("/api/v1/lineage");
    }
    Some(Box::new(Lineage {
        url,
        namespace,
        api_key,
        has_started: AtomicBool::new(false),
    }))
}

fn facet(version: &str, name: &str, mut content: Json) -> Json {
    content["_producer"] = PRODUCER.into();
    content["_schemaURL"] =
        format!("{SPECIFICATION}/facets/{version}/{name}.json#/$defs/{name}").into();
    content
}

/// What `component` reads or writes. Its schema is that of a dataset only if it does nothing else.
fn dataset(component: &ComponentReport, dataset: &DatasetName) -> Json {
    let mut described = json!({"namespace": dataset.namespace, "name": dataset.name});
    if component.dataset.is_none() {
        return described;
    }
    if let Some(fields) = component.schema.as_array() {
        let fields = fields
            .iter()
            .map(|field| json!({"name": field["name"], "type": field["type"]}));
        let fields = json!({"fields": fields.collect::<Json>()});
        described["facets"] = json!({"schema": facet("1-1-1", "SchemaDatasetFacet", fields)});
    }
    if component.component_type == "sink" && component.status == ComponentStatus::Success {
        let rows = json!({"rowCount": component.rows_out});
        described["outputFacets"] =
            json!({"outputStatistics": facet("1-0-2", "OutputStatisticsOutputDatasetFacet", rows)});
    }
    described
}

/// Those that sinks write, or else those that are read; each once.
fn datasets(report: &Report, are_written: bool) -> Vec<Json> {
    let mut seen = Vec::new();
    let mut datasets = Vec::new();
    for component in report
        .components
        .iter()
        .filter(|component| (component.component_type == "sink") == are_written)
    {
        for name in &component.lineage {
            if !seen.contains(&name) {
                seen.push(name);
                datasets.push(dataset(component, name));
            }
        }
    }
    datasets
}

impl Lineage {
    async fn send(
        &self,
        kind: &str,
        error: Option<String>,
        notice: &Notice,
    ) -> Result<(), Undelivered> {
        let report = &notice.report;
        let mut facets = json!({});
        if let Some(message) = error {
            let content = json!({"message": message, "programmingLanguage": "Rust"});
            facets["errorMessage"] = facet("1-0-1", "ErrorMessageRunFacet", content);
        }
        let event = json!({
            "eventType": kind,
            "eventTime": if kind == "START" { report.started_at } else { notice.time },
            "producer": PRODUCER,
            "schemaURL": format!("{SPECIFICATION}/2-0-2/OpenLineage.json#/$defs/RunEvent"),
            "run": {"runId": report.run_id, "facets": facets},
            "job": {"namespace": self.namespace, "name": report.pipeline},
            "inputs": datasets(report, false),
            "outputs": datasets(report, true),
        });
        web::send(reqwest::Method::POST, &self.url, |request| {
            match &self.api_key {
                Some(key) => request.json(&event).bearer_auth(key),
                None => request.json(&event),
            }
        })
        .await
    }
}

#[async_trait::async_trait]
impl Listener for Lineage {
    async fn hear(&self, notice: &Notice) -> Result<(), Undelivered> {
        // The specification wants a START before the end, also of a run that was refused.
        let is_start = notice.event == Event::PipelineStart;
        if !self.has_started.swap(true, Ordering::Relaxed) || is_start {
            self.send("START", None, notice).await?;
        }
        match notice.report.status {
            _ if is_start => Ok(()),
            RunStatus::Success => self.send("COMPLETE", None, notice).await,
            _ => self.send("FAIL", notice.error(), notice).await,
        }
    }
}
