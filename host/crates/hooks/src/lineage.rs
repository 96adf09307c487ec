//! OpenLineage run events, version 2-0-2.

use airlock_dataflow::Result;
use airlock_hocon::{Keys, Value};
use airlock_report::{ComponentReport, ComponentStatus, RunStatus};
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
    }))
}

fn facet(version: &str, name: &str, mut content: Json) -> Json {
    (content["_producer"], content["_schemaURL"]) = (
        PRODUCER.into(),
        format!("{SPECIFICATION}/facets/{version}/{name}.json#/$defs/{name}").into(),
    );
    content
}

fn dataset(component: &ComponentReport) -> Option<Json> {
    let url = Url::parse(component.dataset.as_ref()?).ok()?;
    let (namespace, name) = match url.to_file_path().ok().filter(|_| url.scheme() == "file") {
        Some(path) => ("file".to_owned(), path.display().to_string()),
        None => (
            url[..url::Position::BeforePath].to_owned(),
            url.path().trim_start_matches('/').to_owned(),
        ),
    };
    let fields: Vec<Json> = component
        .schema
        .as_array()?
        .iter()
        .map(|field| json!({"name": field["name"], "type": field["type"]}))
        .collect();
    let mut dataset = json!({"namespace": namespace, "name": name, "facets": {"schema": facet("1-1-1", "SchemaDatasetFacet", json!({"fields": fields}))}});
    if component.component_type == "sink" && component.status == ComponentStatus::Success {
        dataset["outputFacets"] = json!({"outputStatistics": facet("1-0-2", "OutputStatisticsOutputDatasetFacet", json!({"rowCount": component.rows_out}))});
    }
    Some(dataset)
}

#[async_trait::async_trait]
impl Listener for Lineage {
    async fn hear(&self, notice: &Notice) -> Result<(), Undelivered> {
        let report = &notice.report;
        let datasets = |kind: &str| {
            report
                .components
                .iter()
                .filter(|component| component.component_type == kind)
                .filter_map(dataset)
                .collect::<Vec<_>>()
        };
        let error = |message| {
            (
                "errorMessage".to_owned(),
                facet(
                    "1-0-1",
                    "ErrorMessageRunFacet",
                    json!({"message": message, "programmingLanguage": "Rust"}),
                ),
            )
        };
        let event = json!({
            "eventType": match (notice.event, report.status) {
                (Event::PipelineStart, _) => "START",
                (_, RunStatus::Success) => "COMPLETE",
                _ => "FAIL",
            },
            "eventTime": chrono::Utc::now(),
            "producer": PRODUCER,
            "schemaURL": format!("{SPECIFICATION}/2-0-2/OpenLineage.json#/$defs/RunEvent"),
            "run": {"runId": report.run_id, "facets": notice.error().map(error).into_iter().collect::<serde_json::Map<_, _>>()},
            "job": {"namespace": self.namespace, "name": report.pipeline},
            "inputs": datasets("source"),
            "outputs": datasets("sink"),
        });
        web::send(reqwest::Method::POST, &self.url, |request| {
            self.api_key
                .iter()
                .fold(request.json(&event), |request, key| {
                    request.bearer_auth(key)
                })
        })
        .await
    }
}
