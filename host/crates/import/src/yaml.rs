//! A YAML file as JSON.

use std::collections::HashMap;
use std::io::Read;
use std::path::Path;

use serde_json::{Map, Value as Json};
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::{Yaml, YamlLoader};

use crate::error::Reason;

const LARGEST_FILE: u64 = 1 << 20;
/// Bytes of a document once its aliases are expanded, with each value taken as at least
/// [`VALUE_BYTES`].
const LARGEST_DOCUMENT: usize = 16 << 20;
const VALUE_BYTES: usize = 64;
const MOST_DEPTH: usize = 32;

pub(crate) fn read(file: &Path) -> Result<Json, Reason> {
    let mut text = String::new();
    let opened = std::fs::File::open(file)?;
    let mut decoded = airlock_text::Decoder::new(opened, None).take(LARGEST_FILE + 1);
    if decoded.read_to_string(&mut text)? as u64 > LARGEST_FILE {
        return Err(Reason::TooLarge);
    }
    check_size(&text)?;
    let mut documents = YamlLoader::load_from_str(&text)?;
    documents.retain(|document| !document.is_null() && !document.is_badvalue());
    match &documents[..] {
        [only] => to_json(only),
        _ => Err(Reason::Documents(documents.len())),
    }
}

/// The library copies what an alias names, so a few lines could fill the memory.
fn check_size(text: &str) -> Result<(), Reason> {
    let mut parser = Parser::new_from_str(text);
    let mut total = 0;
    let mut anchored = HashMap::new();
    // The anchor of each list or mapping that is open, and the total at its start.
    let mut open = Vec::new();
    loop {
        match parser.next_token()?.0 {
            Event::StreamEnd => return Ok(()),
            Event::Alias(anchor) => total += anchored.get(&anchor).copied().unwrap_or(0),
            Event::Scalar(text, _, anchor, _) => {
                anchored.insert(anchor, text.len() + VALUE_BYTES);
                total += text.len() + VALUE_BYTES;
            }
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                open.push((anchor, total));
                total += VALUE_BYTES;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                anchored.extend(open.pop().map(|(anchor, start)| (anchor, total - start)));
            }
            _ => {}
        }
        if total > LARGEST_DOCUMENT || open.len() > MOST_DEPTH {
            return Err(Reason::TooComplex(MOST_DEPTH));
        }
    }
}

fn to_json(value: &Yaml) -> Result<Json, Reason> {
    Ok(match value {
        Yaml::String(text) => text.as_str().into(),
        Yaml::Integer(number) => (*number).into(),
        Yaml::Boolean(truth) => (*truth).into(),
        // It stays text if a double would not spell it the same, as 1.50.
        Yaml::Real(text) => {
            let number = text
                .parse::<serde_json::Number>()
                .ok()
                .filter(|number| number.to_string() == *text);
            number.map_or_else(|| text.as_str().into(), Json::Number)
        }
        Yaml::Array(items) => items.iter().map(to_json).collect::<Result<_, _>>()?,
        Yaml::Hash(entries) => {
            let mut members = Map::new();
            for (key, value) in entries {
                match (to_json(key)?, to_json(value)?) {
                    (Json::String(key), merged) if key == "<<" => merge(&mut members, merged),
                    (Json::String(key), value) => _ = members.insert(key, value),
                    (Json::Object(_), _) => {
                        return Err(Reason::UnquotedPlaceholder);
                    }
                    (key, value) => _ = members.insert(key.to_string(), value),
                }
            }
            Json::Object(members)
        }
        Yaml::Null | Yaml::BadValue | Yaml::Alias(_) => Json::Null,
    })
}

/// YAML's merge key: what is there already stays.
fn merge(members: &mut Map<String, Json>, merged: Json) {
    match merged {
        Json::Array(several) => several.into_iter().for_each(|each| merge(members, each)),
        Json::Object(others) => {
            for (key, value) in others {
                members.entry(key).or_insert(value);
            }
        }
        _ => {}
    }
}
