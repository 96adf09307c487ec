//! Names the class of an HTTP status.

use airlock_guest::prelude::*;

#[derive(Deserialize, JsonSchema)]
struct Classify {}

impl Transformation for Classify {
    fn plan(&self, _: &[Input]) -> Result<Plan> {
        Ok(Plan::columns()
            .reads("status", "integer")
            .makes("outcome", "string"))
    }

    fn transform(&mut self, batch: &RecordBatch, out: &mut Output) -> Result<()> {
        let class = |status| match status {
            ..400 => "served",
            400..500 => "refused",
            _ => "failed",
        };
        let outcomes: StringArray = batch
            .column(0)
            .as_primitive::<Int32Type>()
            .iter()
            .map(|s| s.map(class))
            .collect();
        out.emit(vec![Arc::new(outcomes)])
    }
}

export_transformation!(Classify);
