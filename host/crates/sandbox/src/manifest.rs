use std::collections::BTreeSet;
use std::fmt;

use airlock_contract::Contract;
use airlock_hocon::Fault;
use airlock_hocon::{Faults, Keys, Origin, Value};
use serde_json::Value as Json;

use crate::guest_text::tamed;
use crate::limits::DOCUMENT_SIZE;
use crate::{Error, Power};

/// Which world a component implements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Files to rows.
    Source,
    /// Rows to rows.
    Transformation,
    /// Rows to a file.
    Sink,
    /// Hears events.
    Hook,
}

impl Kind {
    /// Each kind with its name.
    pub const NAMED: [(&'static str, Self); 4] = [
        ("source", Self::Source),
        ("transformation", Self::Transformation),
        ("sink", Self::Sink),
        ("hook", Self::Hook),
    ];
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMED[*self as usize].0)
    }
}

/// What a component says of itself.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Manifest {
    /// Its name: letters, digits and `_-.+`.
    pub name: String,
    /// Its version, in the same characters.
    pub version: String,
    /// Its kind.
    pub kind: Kind,
    /// What it is for.
    pub description: String,
    /// The JSON Schema of its config; null if it gave none.
    pub config_schema: Json,
    /// The powers that it needs.
    pub powers: BTreeSet<Power>,
    /// What its main input must have, whatever the config.
    pub input_schema: Option<Contract>,
    /// What its output always has.
    pub output_schema: Option<Contract>,
    /// Test cases that travel with it.
    pub examples: Vec<Json>,
}

/// Reads a guest's JSON document with `read`. Members that `read` does not ask for are left to
/// later hosts.
pub(crate) fn read_document<T>(
    what: &str,
    text: &str,
    read: impl FnOnce(&mut Keys<'_>) -> Option<T>,
) -> Result<T, Error> {
    if text.len() > DOCUMENT_SIZE {
        return Err(Error::limit(
            "document size",
            format!("a {what} has 1MiB at most"),
        ));
    }
    let broken =
        |reason: &str| Error::Protocol(format!("its {what} is not valid: {}", tamed(reason)));
    let json = serde_json::from_str(text).map_err(|error| broken(&error.to_string()))?;
    let value = Value::from_json(&json, &Origin::named(what));
    let faults = Faults::default();
    let mut keys = Keys::new(&value, "it", &faults);
    keys.allow_others();
    let found = read(&mut keys);
    drop(keys);
    let first = faults.take().into_iter().next();
    let reason = first.map(|fault| {
        fault
            .help
            .iter()
            .fold(fault.message, |message, help| format!("{message}; {help}"))
    });
    found
        .filter(|_| reason.is_none())
        .ok_or_else(|| broken(&reason.unwrap_or_default()))
}

impl Manifest {
    pub(crate) fn parse(text: &str) -> Result<Self, Error> {
        read_document("manifest", text, Self::read)
    }

    fn read(keys: &mut Keys<'_>) -> Option<Self> {
        let input_schema = read_contract(keys, "input_schema");
        let output_schema = read_contract(keys, "output_schema");
        let name = keys.required("name", read_word)?;
        let version = keys.required("version", read_word)?;
        let kind = keys.required("kind", |value| value.choice(&Kind::NAMED))?;
        let description = keys.optional("description", Value::string);
        let config_schema = keys.get("config_schema").map(Value::to_json);
        let powers = keys.optional("powers", read_powers);
        let examples = keys.optional("examples", Value::list).unwrap_or_default();
        Some(Self {
            input_schema,
            output_schema,
            name,
            version,
            kind,
            description: tamed(&description.unwrap_or_default()),
            config_schema: config_schema.unwrap_or_default(),
            powers: powers.unwrap_or_default(),
            examples: examples.into_iter().map(Value::to_json).collect(),
        })
    }
}

fn read_contract(keys: &mut Keys<'_>, key: &str) -> Option<Contract> {
    let value = keys.get(key)?;
    Some(Contract::read(value, keys.faults()))
}

/// A name or a version. It is a guest's text, and ends up in messages, files' names and registries.
fn read_word(value: &Value) -> Result<String, Fault> {
    value.converted("up to 100 letters, digits and `_-.+`", |text| {
        let is_plain = text
            .bytes()
            .all(|b| b.is_ascii_alphanumeric() || b"_-.+".contains(&b));
        (is_plain && (1..=100).contains(&text.len())).then(|| text.to_owned())
    })
}

fn read_powers(value: &Value) -> Result<BTreeSet<Power>, Fault> {
    let powers = value.list()?.into_iter();
    powers.map(|power| power.choice(&Power::NAMED)).collect()
}
