//! The pipeline as an executor gets it: only the components of one chain, with secrets still
//! references.

use std::time::Duration;

use airlock_dataflow::Result;
use airlock_hocon::Faults;
use airlock_pipeline::{Function, LimitSettings, Located};
use airlock_project::{ComponentId, Project, limits};
use airlock_sandbox::Limits;
use airlock_step::TableRef;
use serde_json::{Map, Value as Json, json};

use crate::plan::Plan;

/// What an executor needs of a component. The client sees to the rest, such as retries.
const SENT: [&str; 11] = [
    "name",
    "component_type",
    "module",
    "class_path",
    "config",
    "input_schema",
    "output_schema",
    "quality_checks",
    "limits",
    "grants",
    "on_reject",
];

/// Whether a secret's value has come into `json`, through a substitution or within a URL.
pub(super) fn holds_secret(json: &Json) -> bool {
    match json {
        Json::String(text) => !text.starts_with("secret://") && airlock_text::redact(text) != *text,
        Json::Array(items) => items.iter().any(holds_secret),
        Json::Object(members) => members.values().any(holds_secret),
        _ => false,
    }
}

/// The root. A store's credentials are sent only as references; an executor's environment has the
/// others.
pub(super) fn root(project: &Project) -> Json {
    let pipeline = &project.pipeline;
    let catalog = &project.pipeline.catalog;
    let is_credential = |key: &str| {
        [
            "key",
            "secret",
            "token",
            "password",
            "credential",
            "account",
        ]
        .iter()
        .any(|word| key.contains(word))
    };
    let options = catalog.storage_options.iter().filter(|(key, setting)| {
        let key = key.to_lowercase();
        setting.value.starts_with("secret://")
            || !((is_credential(&key) && !key.ends_with("_name"))
                || holds_secret(&json!(setting.value)))
    });
    let options: Map<String, Json> = options
        .map(|(key, setting)| (key.clone(), json!(setting.value)))
        .collect();
    json!({
        "name": pipeline.name,
        "timezone": pipeline.timezone.name(),
        "sql_dialect": pipeline.sql_dialect.name(),
        "catalog": {"warehouse": catalog.warehouse, "routes": catalog.routes, "storage_options": options},
    })
}

/// A source called `name` whose rows are given.
pub(super) fn given(name: &str, view: &str) -> Json {
    json!({"name": name, "component_type": "source", "module": "builtin:sql", "config": {"output_view": view}})
}

pub(super) fn stand_in(plan: &Plan, id: ComponentId) -> Json {
    given(plan.name(id), &plan.component(id).output_view.value)
}

/// A source that reads a Delta table.
pub(super) fn scan_of(table: &TableRef) -> Json {
    json!({
        "name": "table",
        "component_type": "source",
        "module": "builtin:read_table",
        "config": {"location": table.place.location.address(), "date_filter": false},
    })
}

/// A query whose result is given, and is still to be held to its contract and its checks.
pub(super) fn result_of(plan: &Plan, id: ComponentId) -> Json {
    let mut sent = stand_in(plan, id);
    for key in ["output_schema", "quality_checks"] {
        sent[key] = plan.component(id).definition[key].clone();
    }
    sent
}

/// What does nothing but hold a component's main input to its contract.
pub(super) fn entrance_of(plan: &Plan, id: ComponentId) -> Json {
    let input = plan.component(plan.node(id).inputs[0]);
    let view = airlock_dataflow::quote_name(&input.output_view.value);
    json!({
        "name": plan.name(id),
        "component_type": "transformation",
        "module": "builtin:sql",
        "config": {"sql": format!("SELECT * FROM {view}"), "dialect": "datafusion"},
        "input_schema": plan.component(id).definition["input_schema"],
    })
}

pub(super) fn whole(plan: &Plan, id: ComponentId) -> Result<Json> {
    let component = plan.component(id);
    let node = plan.node(id);
    let is_wasm = node.findings.provenance.digest.is_some();
    let mut sent: Json = SENT
        .into_iter()
        .map(|key| (key, component.definition[key].clone()))
        .collect();
    sent["depends_on"] = node.inputs.iter().map(|input| plan.name(*input)).collect();
    if let Some(config) = sent["config"].as_object_mut() {
        config.shift_remove("input_view");
        if !is_wasm && let Some(file) = config.shift_remove("sql_file") {
            let tables = &plan.project().tables;
            config.insert(
                "sql".into(),
                tables.read_text(file.as_str().unwrap_or_default())?.into(),
            );
        }
    }
    if is_wasm {
        hold_to_ceilings(&mut sent, component.limits.as_ref(), plan.project());
    }
    Ok(sent)
}

pub(super) fn function(project: &Project, function: &Function) -> Json {
    let mut sent = function.definition.clone();
    hold_to_ceilings(&mut sent, function.limits.as_ref(), project);
    sent
}

/// The client's ceilings hold on an executor too.
fn hold_to_ceilings(sent: &mut Json, stated: Option<&Located<LimitSettings>>, project: &Project) {
    let stated = stated.map(|stated| &stated.value);
    let free = as_keys(&limits(stated, None, &Faults::default()));
    let held = as_keys(&limits(
        stated,
        project.policy.as_deref(),
        &Faults::default(),
    ));
    for (key, limit) in held.into_iter().filter(|limit| !free.contains(limit)) {
        sent["limits"][key] = limit;
    }
}

fn as_keys(limits: &Limits) -> [(&'static str, Json); 6] {
    [
        ("memory", json!(limits.memory)),
        ("timeout", nanoseconds(limits.timeout)),
        ("output", json!(limits.output)),
        ("output_rows", json!(limits.output_rows)),
        ("total_output", json!(limits.total_output)),
        ("total_time", nanoseconds(limits.total_time)),
    ]
}

fn nanoseconds(time: Duration) -> Json {
    json!(format!("{}ns", time.as_nanos()))
}
