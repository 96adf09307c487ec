//! Reads a component's config by its JSON Schema, as the host reads its own keys: with HOCON's
//! conversions, enumerated values in any letter case, and faults that show the line.
//!
//! The keywords used are `type`, `properties`, `required`, `additionalProperties`, `items`, `enum`,
//! `const`, `anyOf`, `oneOf`, `minimum`, `maximum`, and the formats `duration` and `size`. The
//! component checks the rest itself.

use airlock_hocon::{Fault, Faults, Keys, Kind, Value};
use serde_json::Value as Json;

/// `config` as the component will get it.
pub(crate) fn conform(config: &Value, schema: &Json) -> Result<Json, Faults> {
    let faults = Faults::default();
    let json = read(config, schema, "`config`", &faults);
    faults.into_result(Some(json))
}

fn read(value: &Value, schema: &Json, place: &str, faults: &Faults) -> Json {
    if value.is_null() {
        return Json::Null;
    }
    if let Some(options) = listed(schema, "anyOf").or(listed(schema, "oneOf")) {
        return first_that_fits(value, options, place, faults);
    }
    let choices = text_choices(schema);
    let result = match (type_for(value, schema), schema["format"].as_str()) {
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
        ("array", _) => array(value, schema, place, faults),
        ("object", _) => Ok(object(value, schema, place, faults)),
        _ => Ok(value.to_json()),
    };
    let placed = result.map_err(|fault| Fault {
        message: format!("{place}: {}", fault.message),
        ..fault
    });
    faults.keep(placed).unwrap_or_default()
}

fn listed<'a>(schema: &'a Json, keyword: &str) -> Option<&'a [Json]> {
    Some(schema.get(keyword)?.as_array()?)
}

/// The texts among the values of `enum` or `const`.
fn text_choices(schema: &Json) -> Vec<(&str, &Json)> {
    let constant = schema.get("const").map(std::slice::from_ref);
    let choices = listed(schema, "enum").or(constant).unwrap_or_default();
    let texts = choices
        .iter()
        .filter_map(|choice| Some((choice.as_str()?, choice)));
    texts.collect()
}

/// The one of the schema's types that `value` is to be read as: its own if that is among them, and
/// else the first. Empty if the schema names none.
fn type_for<'a>(value: &Value, schema: &'a Json) -> &'a str {
    let stated = listed(schema, "type").unwrap_or(std::slice::from_ref(&schema["type"]));
    let types = Vec::from_iter(stated.iter().filter_map(Json::as_str));
    let own = match value.kind {
        Kind::Bool(_) => "boolean",
        Kind::Number(_) if types.contains(&"number") => "number",
        Kind::Number(_) => "integer",
        Kind::List(_) => "array",
        Kind::Object(_) => "object",
        _ => "string",
    };
    if types.contains(&own) {
        return own;
    }
    types
        .into_iter()
        .find(|name| *name != "null")
        .unwrap_or_default()
}

fn array(value: &Value, schema: &Json, place: &str, faults: &Faults) -> Result<Json, Fault> {
    let entry = format!("an entry of {place}");
    let items = value.items()?.into_iter();
    Ok(items
        .map(|item| read(item, &schema["items"], &entry, faults))
        .collect())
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

/// Unlike in JSON Schema, a key beyond the listed `properties` is a fault unless
/// `additionalProperties` allows it.
fn object(value: &Value, schema: &Json, place: &str, faults: &Faults) -> Json {
    // When it is dropped, `keys` reports the keys that are missing, and those not asked for.
    let mut keys = Keys::new(value, place, faults);
    let properties = schema["properties"].as_object();
    let others = &schema["additionalProperties"];
    if others.is_object() || *others == true || (properties.is_none() && *others != false) {
        keys.allow_others();
    }
    let required = listed(schema, "required").unwrap_or_default();
    for name in required.iter().filter_map(Json::as_str) {
        keys.need(name);
    }
    for (name, _) in properties.into_iter().flatten() {
        keys.get(name);
    }
    let mut members = serde_json::Map::new();
    for (name, entry) in value.object().into_iter().flatten() {
        if !entry.value.is_null() {
            let own_schema = schema["properties"].get(name).unwrap_or(others);
            let member = read(&entry.value, own_schema, &format!("`{name}`"), faults);
            members.insert(name.clone(), member);
        }
    }
    Json::Object(members)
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
