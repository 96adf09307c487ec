//! One rule, applied to one column.

use airlock_guest::prelude::*;

use crate::hasher::Hasher;
use crate::redactor::Redactor;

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
    Redact(Redactor),
}

impl Masker {
    pub(crate) fn new(rule: &Rule, key: Option<&str>) -> Result<Self> {
        let fault =
            |what: &dyn std::fmt::Display| Error::new(format!("column `{}`: {what}", rule.name));
        if rule.method == Method::Redact {
            let (pattern, replacement) = (rule.pattern.as_deref(), rule.replacement.as_deref());
            let redactor =
                Redactor::new(pattern.unwrap_or("(?s)^.*$"), replacement.unwrap_or("***"));
            return redactor
                .map(Self::Redact)
                .map_err(|error| fault(&error.message));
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

    pub(crate) fn apply(&self, values: &StringArray) -> StringArray {
        match self {
            Self::Hash(hasher) => hasher.apply(values),
            Self::Redact(redactor) => redactor.apply(values),
        }
    }
}
