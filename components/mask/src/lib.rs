//! `std:mask`: hashes or redacts text columns.

use airlock_guest::arrow_array::builder::StringBuilder;
use airlock_guest::prelude::*;
use hmac::{Hmac, Mac};
use regex::Regex;
use sha2::Sha256;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Mask {
    /// The key of the hashes, usually a `secret://` reference.
    key: Option<String>,
    /// What to do to which column. Rules for one column apply in order.
    columns: Vec<Rule>,
    #[serde(skip)]
    maskers: Vec<Masker>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Rule {
    name: String,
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

enum Masker {
    Hash(Box<Hmac<Sha256>>),
    Redact(Regex, String),
}

impl Masker {
    fn new(rule: &Rule, key: Option<&str>) -> Result<Self> {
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

    fn apply(&self, values: &StringArray) -> Result<StringArray> {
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

impl Mask {
    fn maskers(&self) -> Result<Vec<Masker>> {
        self.columns.iter().map(|rule| Masker::new(rule, self.key.as_deref())).collect()
    }
}

impl Transformation for Mask {
    fn describe(manifest: Manifest) -> Manifest {
        manifest.example(json!({
            "name": "hashes one column and redacts another",
            "config": {"key": "key", "columns": [
                {"name": "email", "method": "hash"},
                {"name": "phone", "method": "redact", "pattern": "[0-9]{3}-([0-9]+)", "replacement": "xxx-$1"},
            ]},
            "input": [{"email": "The quick brown fox jumps over the lazy dog", "phone": "555-0100"}],
            "expect": [{"email": "f7bc83f430538424b13298e6aa6fb143ef4d59a14946175997479dbc2d1a3cd8", "phone": "xxx-0100"}],
        }))
    }

    fn plan(&self, _: &[Input]) -> Result<Plan> {
        if self.maskers()?.is_empty() {
            return Err(Error::new("`columns` is empty, so nothing would be masked"));
        }
        let first_rules =
            self.columns.iter().enumerate().filter(|(i, rule)| self.columns[..*i].iter().all(|r| r.name != rule.name));
        Ok(first_rules
            .fold(Plan::columns(), |plan, (_, rule)| plan.reads(&rule.name, "string").makes(&rule.name, "string")))
    }

    fn open(&mut self, _: &Context) -> Result<()> {
        self.maskers = self.maskers()?;
        Ok(())
    }

    fn transform(&mut self, batch: &RecordBatch, out: &mut Output) -> Result<()> {
        let mut columns = batch.columns().to_vec();
        for (rule, masker) in self.columns.iter().zip(&self.maskers) {
            let column = &mut columns[batch.schema_ref().index_of(&rule.name)?];
            *column = Arc::new(masker.apply(column.as_string())?);
        }
        out.emit(columns)
    }
}

export_transformation!(Mask);

#[cfg(test)]
mod tests {
    use super::*;

    fn mask(rules: airlock_guest::serde_json::Value, value: &str) -> Result<Vec<Option<String>>> {
        let input =
            RecordBatch::try_from_iter([("a", Arc::new(StringArray::from(vec![Some(value), None])) as ArrayRef)])?;
        let made = testing::transform::<Mask>(json!({"key": "Jefe", "columns": rules}), &[input])?;
        Ok(made.batches[0].column(0).as_string::<i32>().iter().map(|value| value.map(Into::into)).collect())
    }

    #[test]
    fn the_hash_is_that_of_rfc_4231() {
        let want = "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843";
        assert_eq!(
            mask(json!([{"name": "a", "method": "hash"}]), "what do ya want for nothing?"),
            Ok(vec![Some(want.into()), None])
        );
    }

    #[test]
    fn rules_for_one_column_apply_in_order() {
        let rule = |pattern, with| json!({"name": "a", "method": "redact", "pattern": pattern, "replacement": with});
        assert_eq!(
            mask(json!([rule("(\\d)\\d+", "$1x"), rule("x", "$")]), "a 123"),
            Ok(vec![Some("a 1$".into()), None])
        );
        assert!(mask(json!([rule("(", "")]), "").unwrap_err().message.contains("column `a`"));
    }
}
