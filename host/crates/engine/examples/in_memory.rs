//! Runs a pipeline from text on Arrow batches, and prints those that it gives back.

use std::error::Error;
use std::sync::Arc;

use airlock_engine::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use airlock_engine::arrow::util::pretty::print_batches;
use airlock_engine::{Engine, Job, RunStatus};

const PIPELINE: &str = r#"
name: in_memory
components: [
  {name: notes, component_type: source, module: "builtin:read_memory"}
  {
    name: redacted, component_type: transformation, module: "std:mask", depends_on: [notes]
    config.columns: [{name: note, method: redact, pattern: "[0-9]{3}-[0-9]{4}"}]
  }
  {name: result, component_type: sink, module: "builtin:write_memory", depends_on: [redacted]}
]
"#;

fn main() -> Result<(), Box<dyn Error>> {
    let ids: ArrayRef = Arc::new(Int64Array::from(vec![1, 2]));
    let notes: ArrayRef = Arc::new(StringArray::from(vec!["call 555-0100", "no answer"]));
    let batch = RecordBatch::try_from_iter([("id", ids), ("note", notes)])?;

    let mut job = Job::from_text("in_memory.conf", PIPELINE);
    job.add_input("notes", batch);
    let result = job.add_output("result");

    // In async code, `engine.run(&job).await` is all that it takes.
    let engine = Engine::new()?;
    let report = airlock_engine::block_on(None, async || engine.run(&job).await)??;
    if report.status != RunStatus::Success {
        return Err(report.errors().join("\n").into());
    }
    let table = result.take().ok_or("the sink did not commit")?;
    print_batches(table.batches())?;
    Ok(())
}
