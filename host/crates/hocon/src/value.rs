use std::time::Duration;

use indexmap::IndexMap;
use serde_json::Value as Json;

use crate::{Fault, Origin, parse_duration, parse_size};

/// A resolved value and where it was written.
#[derive(Clone, Debug)]
pub struct Value {
    /// The value.
    pub kind: Kind,
    /// Where it was written.
    pub origin: Origin,
}

/// JSON's kinds of value.
#[derive(Clone, Debug)]
pub enum Kind {
    /// `null`.
    Null,
    /// `true` or `false`.
    Bool(bool),
    /// A number, spelled as it was written.
    Number(String),
    /// Text.
    String(String),
    /// A list.
    List(Vec<Value>),
    /// An object.
    Object(Object),
}

/// An object's entries, in the order first written.
pub type Object = IndexMap<String, Entry>;

/// A value in an object.
#[derive(Clone, Debug)]
pub struct Entry {
    /// Where its key was last written.
    pub key: Origin,
    /// The value.
    pub value: Value,
}

impl Value {
    /// `text` as a value. If it is a list or an object in JSON, it serves as that and as text
    /// alike.
    pub fn of_text(text: &str, origin: &Origin) -> Self {
        let parsed = serde_json::from_str(text)
            .ok()
            .filter(|json: &Json| json.is_array() || json.is_object());
        let mut value = Self::from_json(parsed.as_ref().unwrap_or(&text.into()), origin);
        value.origin.spelling = parsed.map(|_| text.into());
        value
    }

    /// The values within nested objects, each under its whole path: HOCON nests the dotted keys of
    /// other systems.
    pub fn flattened(&self) -> Result<Vec<(String, &Value)>, Fault> {
        let mut found = Vec::new();
        for (key, entry) in self
            .object()?
            .iter()
            .filter(|(_, entry)| !entry.value.is_null())
        {
            match entry.value.flattened() {
                Ok(inner) => found.extend(
                    inner
                        .into_iter()
                        .map(|(path, value)| (format!("{key}.{path}"), value)),
                ),
                Err(_) => found.push((key.clone(), &entry.value)),
            }
        }
        Ok(found)
    }

    /// An object with no entries.
    pub fn empty(origin: &Origin) -> Self {
        Self {
            kind: Kind::Object(Object::new()),
            origin: origin.clone(),
        }
    }

    /// JSON that a program made, with everything in it placed at `origin`.
    pub fn from_json(json: &Json, origin: &Origin) -> Self {
        let kind = match json {
            Json::Null => Kind::Null,
            Json::Bool(value) => Kind::Bool(*value),
            Json::Number(number) => Kind::Number(number.to_string()),
            Json::String(text) => Kind::String(text.clone()),
            Json::Array(items) => {
                let items = items.iter().map(|item| Self::from_json(item, origin));
                Kind::List(items.collect())
            }
            Json::Object(members) => {
                let mut object = Object::default();
                for (key, member) in members {
                    let entry = Entry {
                        key: origin.clone(),
                        value: Self::from_json(member, origin),
                    };
                    object.insert(key.clone(), entry);
                }
                Kind::Object(object)
            }
        };
        Self {
            kind,
            origin: origin.clone(),
        }
    }

    /// A fault in this value.
    pub fn fault(&self, message: impl std::fmt::Display) -> Fault {
        Fault::at(&self.origin, message)
    }

    /// A fault that says what should have stood here.
    pub fn expected(&self, what: &str) -> Fault {
        let found = match &self.kind {
            Kind::Null => "null".into(),
            Kind::Bool(value) => value.to_string(),
            Kind::Number(number) => number.clone(),
            Kind::String(text) => airlock_text::quoted(text),
            Kind::List(_) => "a list".into(),
            Kind::Object(_) => "an object".into(),
        };
        self.fault(format!("expected {what}, found {found}"))
    }

    /// Whether this is `null`.
    pub fn is_null(&self) -> bool {
        matches!(self.kind, Kind::Null)
    }

    /// The value under `key`, if this is an object that has one other than `null`.
    pub fn get(&self, key: &str) -> Option<&Value> {
        let Kind::Object(entries) = &self.kind else {
            return None;
        };
        entries
            .get(key)
            .map(|entry| &entry.value)
            .filter(|value| !value.is_null())
    }

    /// Text; numbers and booleans convert.
    pub fn string(&self) -> Result<String, Fault> {
        match &self.kind {
            Kind::String(text) | Kind::Number(text) => Ok(text.clone()),
            Kind::Bool(value) => Ok(value.to_string()),
            Kind::List(_) | Kind::Object(_) if let Some(text) = &self.origin.spelling => {
                Ok(text.to_string())
            }
            _ => Err(self.expected("text")),
        }
    }

    /// A boolean; `yes`, `no`, `on` and `off` convert.
    pub fn boolean(&self) -> Result<bool, Fault> {
        self.converted("true or false", |text| {
            match text.to_ascii_lowercase().as_str() {
                "true" | "yes" | "on" => Some(true),
                "false" | "no" | "off" => Some(false),
                _ => None,
            }
        })
    }

    /// A whole number.
    pub fn integer(&self) -> Result<i64, Fault> {
        self.converted("a whole number", |text| text.parse().ok())
    }

    /// A whole number from 0.
    pub fn count(&self) -> Result<u64, Fault> {
        self.converted("a whole number from 0", |text| text.parse().ok())
    }

    /// A whole number from 1.
    pub fn positive(&self) -> Result<usize, Fault> {
        self.converted("a whole number from 1", |text| {
            text.parse().ok().filter(|n| *n > 0)
        })
    }

    /// A finite number.
    pub fn number(&self) -> Result<f64, Fault> {
        self.converted("a number", |text| {
            text.parse().ok().filter(|n: &f64| n.is_finite())
        })
    }

    /// A duration such as `30s`; a bare number is milliseconds.
    pub fn duration(&self) -> Result<Duration, Fault> {
        self.converted("a duration such as 30s, 5m or 2h", parse_duration)
    }

    /// A size such as `256MiB`; a bare number is bytes.
    pub fn size(&self) -> Result<u64, Fault> {
        self.converted("a size such as 256MiB or 2GB", parse_size)
    }

    /// Text that `convert` accepts; `what` describes it.
    pub fn converted<T>(
        &self,
        what: &str,
        convert: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T, Fault> {
        self.string()
            .ok()
            .and_then(|text| convert(text.trim()))
            .ok_or_else(|| self.expected(what))
    }

    /// One of the named `choices`, in any letter case.
    pub fn choice<T: Clone>(&self, choices: &[(&str, T)]) -> Result<T, Fault> {
        let text = self.string()?;
        let found = choices
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        found.map(|(_, choice)| choice.clone()).ok_or_else(|| {
            let help = airlock_text::did_you_mean(&text, choices.iter().map(|(name, _)| *name));
            self.fault(format!("unknown value {}", airlock_text::quoted(&text)))
                .help(help)
        })
    }

    /// A list's items. An object whose keys are all numbers converts, in their order.
    pub fn list(&self) -> Result<Vec<&Value>, Fault> {
        match &self.kind {
            Kind::List(items) => Ok(items.iter().collect()),
            Kind::Object(entries) if !entries.is_empty() => {
                let numbered = entries
                    .iter()
                    .map(|(key, entry)| Some((key.parse::<u64>().ok()?, &entry.value)));
                let mut items = numbered
                    .collect::<Option<Vec<_>>>()
                    .ok_or_else(|| self.expected("a list"))?;
                items.sort_by_key(|(index, _)| *index);
                Ok(items.into_iter().map(|(_, value)| value).collect())
            }
            _ => Err(self.expected("a list")),
        }
    }

    /// A list's items, where a lone text stands for a list of one.
    pub fn items(&self) -> Result<Vec<&Value>, Fault> {
        if matches!(self.kind, Kind::String(_)) {
            Ok(vec![self])
        } else {
            self.list()
        }
    }

    /// The texts among [`Self::items`].
    pub fn strings(&self) -> Result<Vec<String>, Fault> {
        self.items()?.into_iter().map(Value::string).collect()
    }

    /// An object's entries.
    pub fn object(&self) -> Result<&Object, Fault> {
        match &self.kind {
            Kind::Object(entries) => Ok(entries),
            _ => Err(self.expected("an object")),
        }
    }

    /// Calls `edit` on every text inside, with its origin.
    pub fn edit_strings(&mut self, edit: &mut impl FnMut(&mut String, &Origin)) {
        match &mut self.kind {
            Kind::String(text) => edit(text, &self.origin),
            Kind::List(items) => items.iter_mut().for_each(|item| item.edit_strings(edit)),
            Kind::Object(entries) => entries
                .values_mut()
                .for_each(|entry| entry.value.edit_strings(edit)),
            _ => {}
        }
    }

    /// The value as JSON. A number that JSON readers could not hold, or that starts with a zero,
    /// stays text.
    pub fn to_json(&self) -> Json {
        match &self.kind {
            Kind::Null => Json::Null,
            Kind::Bool(value) => Json::Bool(*value),
            Kind::Number(text) => match text.parse::<serde_json::Number>() {
                Ok(number) if !number.is_f64() || text.contains(['.', 'e', 'E']) => {
                    Json::Number(number)
                }
                _ => Json::String(text.clone()),
            },
            Kind::String(text) => Json::String(text.clone()),
            Kind::List(items) => items.iter().map(Value::to_json).collect(),
            Kind::Object(entries) => entries
                .iter()
                .map(|(key, entry)| (key.clone(), entry.value.to_json()))
                .collect(),
        }
    }
}
