//! One rule, applied to one column.

use airlock_guest::prelude::*;
use airlock_values::{Occurrences, Replacer, replacement_template};

use crate::hasher::Hasher;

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
    Hash(Box<Hasher>),
    Redact(Box<Replacer>),
}

impl Masker {
    pub(crate) fn new(rule: &Rule, key: Option<&str>) -> Result<Self> {
        let fault =
            |what: &dyn std::fmt::Display| Error::new(format!("column `{}`: {what}", rule.name));
        if rule.method == Method::Redact {
            return Self::redacting(rule).map_err(|reason| fault(&reason));
        }
        if rule.pattern.is_some() || rule.replacement.is_some() {
            return Err(fault(
                &"`pattern` and `replacement` belong to `method: redact`",
            ));
        }
        let key = key
            .filter(|key| !key.is_empty())
            .ok_or_else(|| fault(&"`method: hash` needs a `key`"))?;
        Ok(Self::Hash(Box::new(Hasher::new(key.as_bytes()))))
    }

    fn redacting(rule: &Rule) -> std::result::Result<Self, String> {
        let pattern = rule.pattern.as_deref().unwrap_or("(?s)^.*$");
        let replacer = Replacer::new(pattern, Occurrences::All)?;
        let replacement = rule.replacement.as_deref().unwrap_or("***");
        let template = replacement_template(replacement, replacer.group_names())?;
        Ok(Self::Redact(Box::new(replacer.with_template(template))))
    }

    pub(crate) fn apply(&self, values: &StringArray) -> Result<StringArray> {
        match self {
            Self::Hash(hasher) => Ok(hasher.apply(values)),
            Self::Redact(replacer) => replacer.apply(values).map_err(Error::new),
        }
    }
}
