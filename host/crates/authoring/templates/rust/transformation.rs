//! Adds the length of a text column.

use airlock_guest::prelude::*;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Measure {
    /// The column to measure.
    column: String,
}

impl Transformation for Measure {
    fn plan(&self, _: &[Input]) -> Result<Plan> {
        Ok(Plan::columns()
            .reads(&self.column, "string")
            .makes("length", "long"))
    }

    fn transform(&mut self, batch: &RecordBatch, out: &mut Output) -> Result<()> {
        let words = batch.column(0).as_string::<i32>();
        let lengths: Int64Array = words
            .iter()
            .map(|word| Some(word?.chars().count() as i64))
            .collect();
        out.emit(vec![Arc::new(lengths)])
    }
}

export_transformation!(Measure);
