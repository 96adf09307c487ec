//! `std:mask`: hashes or redacts text columns.

mod hasher;
mod masker;

use airlock_guest::prelude::*;

use crate::masker::{Masker, Rule};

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

impl Mask {
    fn maskers(&self) -> Result<Vec<Masker>> {
        self.columns
            .iter()
            .map(|rule| Masker::new(rule, self.key.as_deref()))
            .collect()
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
        let first_rules = self
            .columns
            .iter()
            .enumerate()
            .filter(|(i, rule)| self.columns[..*i].iter().all(|r| r.name != rule.name));
        Ok(first_rules.fold(Plan::columns(), |plan, (_, rule)| {
            plan.reads(&rule.name, "string").makes(&rule.name, "string")
        }))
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
        let input = RecordBatch::try_from_iter([(
            "a",
            Arc::new(StringArray::from(vec![Some(value), None])) as ArrayRef,
        )])?;
        let made = testing::transform::<Mask>(json!({"key": "Jefe", "columns": rules}), &[input])?;
        Ok(made.batches[0]
            .column(0)
            .as_string::<i32>()
            .iter()
            .map(|value| value.map(Into::into))
            .collect())
    }

    #[test]
    fn the_hash_is_that_of_rfc_4231() {
        let want = "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843";
        assert_eq!(
            mask(
                json!([{"name": "a", "method": "hash"}]),
                "what do ya want for nothing?"
            ),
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
        assert!(
            mask(json!([rule("(", "")]), "")
                .unwrap_err()
                .message
                .contains("column `a`")
        );
    }
}
