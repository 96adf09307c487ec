//! `host component diff`: what would break a pipeline that uses the old version.

use airlock_contract::{ExtraColumns, fits, type_name};
use airlock_sandbox::Module;
use arrow::datatypes::Fields;
use serde_json::Value as Json;

use crate::Case;

/// The breaking changes of contract or config, and the new powers. The old version's `cases` show
/// what their plans are.
pub async fn breaking_changes(old: &Module, new: &Module, cases: &[Case]) -> Vec<String> {
    let before = old.manifest();
    let after = new.manifest();
    let mut changes: Vec<String> = after
        .powers
        .difference(&before.powers)
        .map(|power| format!("power: it now needs `{power}`"))
        .collect();
    if (&before.name, before.kind) != (&after.name, after.kind) {
        changes.push(format!(
            "identity: the {} `{}` is now the {} `{}`",
            before.kind, before.name, after.kind, after.name
        ));
    }
    config(
        &before.config_schema,
        &after.config_schema,
        "config",
        &mut changes,
    );
    let [(old_input, old_output), (new_input, new_output)] = [before, after].map(|m| {
        (
            m.input_schema.clone().unwrap_or_default(),
            m.output_schema.clone().unwrap_or_default(),
        )
    });
    input(&old_input.fields, &new_input.fields, &mut changes);
    output(&old_output.fields, &new_output.fields, &mut changes);
    if new_input.extra_columns == ExtraColumns::Fail
        && old_input.extra_columns != ExtraColumns::Fail
    {
        changes.push("input: extra columns are now refused".into());
    }
    for case in cases
        .iter()
        .filter(|_| before.kind == after.kind && after.powers.is_subset(&before.powers))
    {
        let Ok(old_plan) = case.inputs.plan(old).await else {
            continue;
        };
        match case.inputs.plan(new).await {
            Ok(new_plan) => {
                (0..case.inputs.tables.len()).for_each(|number| {
                    input(
                        old_plan.reads(number).fields(),
                        new_plan.reads(number).fields(),
                        &mut changes,
                    )
                });
                output(
                    old_plan.output().schema().fields(),
                    new_plan.output().schema().fields(),
                    &mut changes,
                );
            }
            Err(error) => changes.push(format!("plan: for the case \"{}\", {error}", case.name())),
        }
    }
    let mut seen = std::collections::HashSet::new();
    changes.retain(|change| seen.insert(change.clone()));
    changes
}

/// What was accepted must still be.
fn input(old: &Fields, new: &Fields, changes: &mut Vec<String>) {
    for field in new {
        let change = match old.find(field.name()) {
            None => "is now needed".into(),
            Some((_, was)) if !fits(was.data_type(), field.data_type()) => {
                format!(
                    "was {}, and must now be {}",
                    type_name(was.data_type()),
                    type_name(field.data_type())
                )
            }
            Some((_, was)) if was.is_nullable() && !field.is_nullable() => {
                "may no longer be null".into()
            }
            Some(_) => continue,
        };
        changes.push(format!("input: the column `{}` {change}", field.name()));
    }
}

/// What was promised must still be.
fn output(old: &Fields, new: &Fields, changes: &mut Vec<String>) {
    for was in old {
        let change = match new.find(was.name()) {
            None => "is gone".into(),
            Some((_, field)) if !fits(field.data_type(), was.data_type()) => {
                format!(
                    "was {}, and is now {}",
                    type_name(was.data_type()),
                    type_name(field.data_type())
                )
            }
            Some((_, field)) if field.is_nullable() && !was.is_nullable() => {
                "may now be null".into()
            }
            Some(_) => continue,
        };
        changes.push(format!("output: the column `{}` {change}", was.name()));
    }
}

fn listed<'a>(schema: &'a Json, keyword: &str) -> Vec<&'a Json> {
    schema
        .get(keyword)
        .map(|value| {
            value
                .as_array()
                .map_or(vec![value], |items| items.iter().collect())
        })
        .unwrap_or_default()
}

/// Every config that the `old` schema accepted, the `new` one must.
fn config(old: &Json, new: &Json, path: &str, changes: &mut Vec<String>) {
    // Each alternative that was accepted must still be.
    let old_alternatives = alternatives(old);
    if !old_alternatives.is_empty() {
        for alternative in old_alternatives {
            config(alternative, new, path, changes);
        }
        return;
    }
    // It is enough that one of the new ones accepts it. The nearest tells what is wrong.
    let attempts = alternatives(new).into_iter().map(|alternative| {
        let mut found = Vec::new();
        config(old, alternative, path, &mut found);
        found
    });
    if let Some(fewest) = attempts.min_by_key(Vec::len) {
        return changes.extend(fewest);
    }
    narrowed_values(old, new, path, changes);
    changed_keys(old, new, path, changes);
    for keyword in ["items", "additionalProperties"] {
        if old[keyword].is_object() {
            config(&old[keyword], &new[keyword], &format!("{path}[]"), changes);
        }
    }
}

fn alternatives(schema: &Json) -> Vec<&Json> {
    [listed(schema, "anyOf"), listed(schema, "oneOf")].concat()
}

/// Empty if the schema does not list its values.
fn listed_values(schema: &Json) -> Vec<&Json> {
    [listed(schema, "enum"), listed(schema, "const")].concat()
}

fn accepts_type(schema: &Json, kind: &Json) -> bool {
    let types = listed(schema, "type");
    let is_a_number = kind == "integer" && types.iter().any(|own| *own == "number");
    types.is_empty() || types.contains(&kind) || is_a_number || kind == "null"
}

fn minimum(schema: &Json) -> f64 {
    schema["minimum"].as_f64().unwrap_or(f64::NEG_INFINITY)
}

fn maximum(schema: &Json) -> f64 {
    schema["maximum"].as_f64().unwrap_or(f64::INFINITY)
}

fn narrowed_values(old: &Json, new: &Json, path: &str, changes: &mut Vec<String>) {
    for kind in listed(old, "type") {
        if !accepts_type(new, kind) {
            changes.push(format!("{path}: it may no longer be of type {kind}"));
        }
    }
    let old_values = listed_values(old);
    let new_values = listed_values(new);
    for value in &old_values {
        if !new_values.is_empty() && !new_values.contains(value) {
            changes.push(format!("{path}: the value {value} is gone"));
        }
    }
    let is_newly_listed = old_values.is_empty() && !new_values.is_empty();
    if is_newly_listed || minimum(new) > minimum(old) || maximum(new) < maximum(old) {
        changes.push(format!("{path}: fewer values are accepted"));
    }
}

fn changed_keys(old: &Json, new: &Json, path: &str, changes: &mut Vec<String>) {
    let required_before = listed(old, "required");
    for key in listed(new, "required") {
        if let Some(name) = key.as_str().filter(|_| !required_before.contains(&key)) {
            changes.push(format!("{path}: `{name}` is now required"));
        }
    }
    for (key, was) in old["properties"].as_object().into_iter().flatten() {
        match new["properties"].get(key) {
            Some(now) => config(was, now, &format!("{path}.{key}"), changes),
            None if new.is_null() || new["additionalProperties"] == true => {}
            None => changes.push(format!("{path}: `{key}` is gone")),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_a_narrower_config_breaks() {
        let old = json!({"required": ["a"], "properties": {"a": {"type": "integer"}, "b": {"items": {"enum": ["x", "y"]}}, "c": {}}});
        let wider = json!({"properties": {"a": {"anyOf": [{"type": "string"}, {"type": "number"}]}, "b": {}, "c": {}, "d": {}}});
        let narrower = json!({"required": ["a", "d"], "properties": {"a": {"type": "string"}, "b": {"items": {"enum": ["x"]}}}});
        let changes = |new: &Json| {
            let mut found = Vec::new();
            config(&old, new, "config", &mut found);
            found
        };
        assert_eq!(changes(&wider), [""; 0]);
        let want = [
            "config: `d` is now required",
            "config.a: it may no longer be of type \"integer\"",
            "config.b[]: the value \"y\" is gone",
            "config: `c` is gone",
        ];
        assert_eq!(changes(&narrower), want);
    }
}
