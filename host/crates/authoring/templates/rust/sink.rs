//! Writes a line for each value of a column.

use std::io::Write;

use airlock_guest::prelude::*;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct WriteLines {
    /// The column to write.
    column: String,
}

impl Sink for WriteLines {
    fn plan(&self, _: &Input) -> Result<Plan> {
        Ok(Plan::sink().reads(&self.column, "string"))
    }

    fn write(&mut self, batch: &RecordBatch, target: &mut Target) -> Result<()> {
        for word in batch.column(0).as_string::<i32>().iter().flatten() {
            writeln!(target, "{word}")?;
        }
        Ok(())
    }
}

export_sink!(WriteLines);
