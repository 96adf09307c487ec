//! Reads a component's config by its JSON Schema, as the host reads its own keys: with HOCON's conversions, enumerated
//! values in any letter case, and faults that show the line.
//!
//! The keywords used are `type`, `properties`, `required`, `additionalProperties`, `items`, `enum`, `const`, `anyOf`,
//! `oneOf`, `minimum`, `maximum`, and the formats `duration` and `size`. The component checks the rest itself.

use airlock_hocon::{Fault, Faults, Keys, Kind, Value};
use serde_json::Value as Json;

/// `config` as the component will get it.
pub(crate) fn conform(config: &Value, schema: &Json) -> Result<Json, Faults> {
    let faults = Faults::default();
    let json = read(config, schema, "`config`", &faults);
    faults.into_result(Some(json))
}

fn read(value: &Value, schema: &Json, place: &str, faults: &Faults) -> Json {
    let listed = |keyword: &str| {
        schema
            .get(keyword)
            .and_then(Json::as_array)
            .map(Vec::as_slice)
    };
    if value.is_null() {
        return Json::Null;
    }
    if let Some(options) = listed("anyOf").or(listed("oneOf")) {
        return first_that_fits(value, options, place, faults);
    }
    let choices = listed("enum")
        .or(schema.get("const").map(std::slice::from_ref))
        .unwrap_or_default();
    let choices: Vec<(&str, &Json)> = choices
        .iter()
        .filter_map(|choice| Some((choice.as_str()?, choice)))
        .collect();
    let types: Vec<&str> = listed("type")
        .unwrap_or(std::slice::from_ref(&schema["type"]))
        .iter()
        .filter_map(Json::as_str)
        .collect();
    let natural = match value.kind {
        Kind::Bool(_) => "boolean",
        Kind::Number(_) => {
            if types.contains(&"number") {
                "number"
            } else {
                "integer"
            }
        }
        Kind::List(_) => "array",
        Kind::Object(_) => "object",
        _ => "string",
    };
    let chosen = types
        .iter()
        .find(|name| **name == natural)
        .or(types.iter().find(|name| **name != "null"));
    let result = match (
        chosen.copied().unwrap_or_default(),
        schema["format"].as_str(),
    ) {
        _ if !choices.is_empty() => value.choice(&choices).cloned(),
        ("integer", Some("duration")) => value
            .duration()
            .map(|duration| (duration.as_millis() as u64).into()),
        ("integer", Some("size")) => value.size().map(Json::from),
        ("integer", _) => value
            .integer()
            .and_then(|number| within(value, schema, number as f64).map(|()| number.into())),
        ("number", _) => value
            .number()
            .and_then(|number| within(value, schema, number).map(|()| number.into())),
        ("string", _) => value.string().map(Json::from),
        ("boolean", _) => value.boolean().map(Json::from),
        ("array", _) => {
            let entry = format!("an entry of {place}");
            value.items().map(|items| {
                items
                    .into_iter()
                    .map(|item| read(item, &schema["items"], &entry, faults))
                    .collect()
            })
        }
        ("object", _) => Ok(object(value, schema, place, faults)),
        _ => Ok(value.to_json()),
    };
    faults
        .keep(result.map_err(|fault| Fault {
            message: format!("{place}: {}", fault.message),
            ..fault
        }))
        .unwrap_or_default()
}

fn within(value: &Value, schema: &Json, number: f64) -> Result<(), Fault> {
    match (schema["minimum"].as_f64(), schema["maximum"].as_f64()) {
        (Some(least), _) if number < least => Err(value.expected(&format!("{least} or more"))),
        (_, Some(most)) if number > most => Err(value.expected(&format!("{most} or less"))),
        _ => Ok(()),
    }
}

/// Failing all, reports the faults of the option that came closest.
fn first_that_fits(value: &Value, options: &[Json], place: &str, faults: &Faults) -> Json {
    let constants: Option<Vec<Json>> = options
        .iter()
        .map(|option| option.get("const").cloned())
        .collect();
    if let Some(constants) = constants {
        return read(
            value,
            &serde_json::json!({"enum": constants}),
            place,
            faults,
        );
    }
    let attempts = options
        .iter()
        .filter(|option| option["type"] != "null")
        .map(|option| {
            let found = Faults::default();
            let json = read(value, option, place, &found);
            (found.take(), json)
        });
    let (found, json) = attempts
        .min_by_key(|(found, json)| (found.len(), *json != value.to_json()))
        .unwrap_or_default();
    found.into_iter().for_each(|fault| faults.push(fault));
    json
}

/// Unlike in JSON Schema, a key beyond the listed `properties` is a fault unless `additionalProperties` allows it.
fn object(value: &Value, schema: &Json, place: &str, faults: &Faults) -> Json {
    let mut keys = Keys::new(value, place, faults);
    let properties = schema["properties"].as_object();
    let others = &schema["additionalProperties"];
    if others.is_object() || *others == true || (properties.is_none() && *others != false) {
        keys.allow_others();
    }
    let required = schema["required"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Json::as_str);
    required.for_each(|name| _ = keys.need(name));
    properties
        .into_iter()
        .flat_map(|known| known.keys())
        .for_each(|name| _ = keys.get(name));
    let entries = value
        .object()
        .into_iter()
        .flatten()
        .filter(|(_, entry)| !entry.value.is_null());
    let member = |name: &str| {
        properties
            .and_then(|known| known.get(name))
            .unwrap_or(others)
    };
    Json::Object(
        entries
            .map(|(name, entry)| {
                (
                    name.clone(),
                    read(&entry.value, member(name), &format!("`{name}`"), faults),
                )
            })
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(text: &str) -> Result<Json, String> {
        let schema = json!({"type": "object", "required": ["key"], "properties": {
            "key": {"type": ["string", "null"]},
            "gap": {"type": "integer", "format": "duration"},
            "by": {"anyOf": [{"type": "string"}, {"type": "array", "items": {"enum": ["hash"]}}]},
            "width": {"type": "integer", "minimum": 1},
        }});
        let config = airlock_hocon::Loader::default()
            .text("p.conf".as_ref(), text)
            .unwrap()
            .root;
        conform(&config, &schema).map_err(|faults| faults.to_string())
    }

    #[test]
    fn values_convert_as_hocon_does() {
        let want = json!({"key": "0012", "gap": 60_000, "by": ["hash"], "width": 3});
        assert_eq!(
            read("key: 0012, gap: 1m, by: [HASH], width: \"3\""),
            Ok(want)
        );
    }

    #[test]
    fn every_fault_is_located() {
        let faults = read("\nwidht: 1\nwidth: 0").unwrap_err();
        for part in [
            "p.conf:2:1",
            "did you mean `width`?",
            "p.conf:3:8",
            "expected 1 or more",
            "needs `key`",
        ] {
            assert!(faults.contains(part), "{part}: {faults}");
        }
    }
}
