//! The pipeline as an executor gets it: only the components of one chain, with secrets still references.

use airlock_dataflow::Result;
use airlock_hocon::Faults;
use serde_json::{Map, Value as Json, json};

use crate::plan::{Plan, Project};
use crate::wasm::limits;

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
pub(crate) fn holds_secret(json: &Json) -> bool {
    match json {
        Json::String(text) => !text.starts_with("secret://") && airlock_text::redact(text) != *text,
        Json::Array(items) => items.iter().any(holds_secret),
        Json::Object(members) => members.values().any(holds_secret),
        _ => false,
    }
}

/// The root. A store's credentials are sent only as references; an executor's environment has the others.
pub(super) fn root(project: &Project) -> Json {
    let (pipeline, catalog) = (&project.pipeline, &project.pipeline.catalog);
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
        "catalog": {"warehouse": catalog.warehouse, "routes": catalog.routes, "storage_options": options},
    })
}

/// A source called `name` whose rows are given.
pub(super) fn given(name: &str, view: &str) -> Json {
    json!({"name": name, "component_type": "source", "module": "builtin:sql", "config": {"output_view": view}})
}

pub(super) fn stand_in(plan: &Plan, number: usize) -> Json {
    given(
        &plan.component(number).name.value,
        &plan.component(number).output_view.value,
    )
}

/// A query whose result is given, and is still to be held to its contract and its checks.
pub(super) fn result_of(plan: &Plan, number: usize) -> Json {
    let (mut sent, own) = (stand_in(plan, number), &plan.component(number).definition);
    ["output_schema", "quality_checks"]
        .into_iter()
        .for_each(|key| sent[key] = own[key].clone());
    sent
}

/// What does nothing but hold a component's main input to its contract.
pub(super) fn entrance_of(plan: &Plan, number: usize) -> Json {
    let (component, input) = (
        plan.component(number),
        plan.component(plan.node_at(number).inputs[0]),
    );
    json!({
        "name": component.name.value,
        "component_type": "transformation",
        "module": "builtin:sql",
        "config": {"sql": format!("SELECT * FROM {}", airlock_dataflow::quote_name(&input.output_view.value))},
        "input_schema": component.definition["input_schema"],
    })
}

pub(super) fn whole(plan: &Plan, number: usize) -> Result<Json> {
    let (component, node) = (plan.component(number), plan.node_at(number));
    let mut sent: Json = SENT
        .into_iter()
        .map(|key| (key, component.definition[key].clone()))
        .collect();
    sent["depends_on"] = node
        .inputs
        .iter()
        .map(|input| plan.component(*input).name.value.clone())
        .collect();
    if let Some(config) = sent["config"].as_object_mut() {
        config.shift_remove("input_view");
        if let Some(file) = config
            .shift_remove("sql_file")
            .filter(|_| node.provenance.digest.is_none())
        {
            config.insert(
                "sql".into(),
                plan.project
                    .tables
                    .read_text(file.as_str().unwrap_or_default())?
                    .into(),
            );
        }
    }
    // The client's ceilings hold there too.
    let stated = component.limits.as_ref().map(|stated| &stated.value);
    let [free, held] = [None, plan.project.policy.as_deref()].map(|policy| {
        let found = limits(stated, policy, &Faults::default());
        let nanoseconds = |time: std::time::Duration| json!(format!("{}ns", time.as_nanos()));
        [
            ("memory", json!(found.memory)),
            ("timeout", nanoseconds(found.timeout)),
            ("output", json!(found.output)),
            ("output_rows", json!(found.output_rows)),
            ("total_output", json!(found.total_output)),
            ("total_time", nanoseconds(found.total_time)),
        ]
    });
    for (key, limit) in held
        .into_iter()
        .filter(|limit| node.provenance.digest.is_some() && !free.contains(limit))
    {
        sent["limits"][key] = limit;
    }
    Ok(sent)
}
