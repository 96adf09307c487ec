//! A parsed JSON value that keeps each number's digits.

use std::borrow::Cow;

use serde::Deserialize;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

/// A list or an object also has its text, for a column of mixed kinds.
#[derive(Clone, Debug)]
pub(crate) enum Json<'a> {
    Null,
    Boolean(&'a str),
    Number(&'a str),
    Text(Cow<'a, str>),
    List(Vec<Json<'a>>, &'a str),
    Object(Vec<(Cow<'a, str>, Json<'a>)>, &'a str),
}

#[derive(Deserialize)]
struct Borrowed<'a>(#[serde(borrow)] Cow<'a, str>);

struct Members;

impl<'a> Visitor<'a> for Members {
    type Value = Vec<(Borrowed<'a>, &'a RawValue)>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

/// How many lines further down the fault is, and what it is.
type Fault = (u64, String);

fn invalid(text: &str, error: serde_json::Error) -> Fault {
    let message = error.to_string();
    let below = error.line().saturating_sub(1);
    let what = message
        .rsplit_once(" at line ")
        .map_or(message.as_str(), |(what, _)| what);
    let line = text.lines().nth(below).unwrap_or_default();
    let rest = &line[line.floor_char_boundary(error.column().saturating_sub(1))..];
    (
        below as u64,
        format!(
            "this is not valid JSON: {what}, at {}",
            airlock_text::quoted(rest)
        ),
    )
}

impl<'a> Json<'a> {
    /// `text` starts with the value, and its depth has been checked.
    pub(crate) fn parse(text: &'a str) -> Result<Self, Fault> {
        let invalid = |error| invalid(text, error);
        if text.starts_with(['{', '[']) {
            Self::of(text)
        } else {
            Self::of(
                serde_json::from_str::<&RawValue>(text)
                    .map_err(invalid)?
                    .get(),
            )
        }
    }

    fn of(text: &'a str) -> Result<Self, Fault> {
        let invalid = |error| invalid(text, error);
        Ok(match text.as_bytes().first() {
            Some(b'{') => {
                let mut parser = serde_json::Deserializer::from_str(text);
                let members =
                    serde::Deserializer::deserialize_map(&mut parser, Members).map_err(invalid)?;
                let mut names: Vec<&str> =
                    members.iter().map(|(name, _)| name.0.as_ref()).collect();
                names.sort_unstable();
                if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
                    return Err((
                        0,
                        format!(
                            "an object has the key {} twice",
                            airlock_text::quoted(pair[0])
                        ),
                    ));
                }
                Self::Object(
                    members
                        .into_iter()
                        .map(|(name, raw)| Ok((name.0, Self::of(raw.get())?)))
                        .collect::<Result<_, Fault>>()?,
                    text,
                )
            }
            Some(b'[') => {
                let items: Vec<&RawValue> = serde_json::from_str(text).map_err(invalid)?;
                Self::List(
                    items
                        .into_iter()
                        .map(|raw| Self::of(raw.get()))
                        .collect::<Result<_, _>>()?,
                    text,
                )
            }
            Some(b'"') => Self::Text(
                serde_json::from_str::<Borrowed<'_>>(text)
                    .map_err(invalid)?
                    .0,
            ),
            Some(b't' | b'f') => Self::Boolean(text),
            Some(b'n') | None => Self::Null,
            Some(_) => Self::Number(text),
        })
    }

    /// The member called `name`, or null. Records mostly list their members in one order, so
    /// `likely` is tried first.
    pub(crate) fn member(&self, name: &str, likely: usize) -> &Self {
        let Self::Object(members, _) = self else {
            return &Json::Null;
        };
        members
            .get(likely)
            .into_iter()
            .chain(members)
            .find(|(key, _)| key == name)
            .map_or(&Json::Null, |(_, value)| value)
    }

    /// A string's content; any other value as it was written.
    pub(crate) fn text(&self) -> Option<&str> {
        match self {
            Self::Null => None,
            Self::Text(text) => Some(text),
            Self::Boolean(text)
            | Self::Number(text)
            | Self::List(_, text)
            | Self::Object(_, text) => Some(text),
        }
    }
}
