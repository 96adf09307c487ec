//! One rule, applied to one column.

use airlock_guest::arrow_array::builder::StringBuilder;
use airlock_guest::prelude::*;
use hmac::{Hmac, Mac};
use regex::Regex;
use sha2::Sha256;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rule {
    pub(crate) name: String,
    method: Method,
    /// What to redact; without it, the whole value.
    pattern: Option<String>,
    /// What to put in its place; `$1` is the pattern's first group.
    replacement: Option<String>,
}

#[derive(Deserialize, JsonSchema, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Method {
    Hash,
    Redact,
}

pub(crate) enum Masker {
    Hash(Box<Hmac<Sha256>>),
    Redact(Regex, String),
}

impl Masker {
    pub(crate) fn new(rule: &Rule, key: Option<&str>) -> Result<Self> {
        let fault = |what: &dyn std::fmt::Display| Error::new(format!("column `{}`: {what}", rule.name));
        if rule.method == Method::Redact {
            let pattern = Regex::new(rule.pattern.as_deref().unwrap_or("(?s)^.*$")).map_err(|error| fault(&error))?;
            let replacement = rule.replacement.as_deref().unwrap_or("***");
            let replacement =
                airlock_values::replacement_template(replacement, pattern.capture_names()).map_err(|e| fault(&e))?;
            return Ok(Self::Redact(pattern, replacement));
        }
        if rule.pattern.is_some() || rule.replacement.is_some() {
            return Err(fault(&"`pattern` and `replacement` belong to `method: redact`"));
        }
        let key = key.filter(|key| !key.is_empty()).ok_or_else(|| fault(&"`method: hash` needs a `key`"))?;
        Ok(Self::Hash(Box::new(Hmac::new_from_slice(key.as_bytes()).map_err(|error| fault(&error))?)))
    }

    pub(crate) fn apply(&self, values: &StringArray) -> Result<StringArray> {
        let bytes = if matches!(self, Self::Hash(_)) { values.len() * 64 } else { values.values().len() };
        let mut masked = StringBuilder::with_capacity(values.len(), bytes);
        for value in values {
            match (value, self) {
                (None, _) => masked.append_null(),
                (Some(text), Self::Redact(pattern, with)) => masked.append_value(pattern.replace_all(text, with)),
                (Some(text), Self::Hash(keyed)) => {
                    let digest = keyed.as_ref().clone().chain_update(text).finalize().into_bytes();
                    let digit = |i: usize| b"0123456789abcdef"[usize::from(digest[i / 2] >> (4 - i % 2 * 4) & 15)];
                    masked.append_value(str::from_utf8(&std::array::from_fn::<u8, 64, _>(digit))?);
                }
            }
        }
        Ok(masked.finish())
    }
}
