//! JSON as HOCON that a person would write. All text is in quotes, but for `${env.…}`.

use std::collections::BTreeSet;

use serde_json::Value as Json;

/// Of a line, with its indentation.
const WIDTH: usize = 110;

/// The text before the first `${env.PATH}`, the name within that, and the text after.
pub(crate) fn split_at_variable(text: &str) -> Option<(&str, &str, &str)> {
    text.match_indices("${env.").find_map(|(start, _)| {
        let (name, after) = text[start + "${".len()..].split_once('}')?;
        name.split('.')
            .all(is_plain)
            .then_some((&text[..start], name, after))
    })
}

fn is_plain(word: &str) -> bool {
    !word.is_empty()
        && word
            .chars()
            .all(|character| character.is_ascii_alphanumeric() || "_-".contains(character))
}

/// The names of all variables in `value`.
pub(crate) fn variables(value: &Json) -> BTreeSet<String> {
    match value {
        Json::String(text) => {
            let found = std::iter::successors(split_at_variable(text), |(_, _, after)| {
                split_at_variable(after)
            });
            found.map(|(_, name, _)| name.to_owned()).collect()
        }
        Json::Array(items) => items.iter().flat_map(variables).collect(),
        Json::Object(members) => members.values().flat_map(variables).collect(),
        _ => BTreeSet::new(),
    }
}

fn string(text: &str) -> String {
    let Some((before, name, after)) = split_at_variable(text) else {
        return Json::from(text).to_string();
    };
    format!("{}${{{name}}}{}", unless_empty(before), unless_empty(after))
}

fn unless_empty(text: &str) -> String {
    if text.is_empty() {
        String::new()
    } else {
        string(text)
    }
}

fn key(name: &str) -> String {
    if is_plain(name) && name != "include" {
        name.into()
    } else {
        Json::from(name).to_string()
    }
}

/// `value` on one line if that fits after `indent` spaces, and else with a line for each member.
pub(crate) fn text(value: &Json, indent: usize) -> String {
    let inner = indent + 2;
    let (open, close, members): (_, _, Vec<String>) = match value {
        Json::String(text) => return string(text),
        Json::Array(items) => (
            '[',
            ']',
            items.iter().map(|item| text(item, inner)).collect(),
        ),
        Json::Object(members) => {
            let lines = members
                .iter()
                .map(|(name, value)| format!("{}: {}", key(name), text(value, inner)));
            ('{', '}', lines.collect())
        }
        other => return other.to_string(),
    };
    let line = format!("{open}{}{close}", members.join(", "));
    if indent + line.len() <= WIDTH && !line.contains('\n') {
        return line;
    }
    let lines: String = members
        .iter()
        .map(|member| format!("{:inner$}{member}\n", ""))
        .collect();
    format!("{open}\n{lines}{:indent$}{close}", "")
}
