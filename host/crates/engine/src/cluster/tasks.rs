//! How rows are shared among tasks.

use std::sync::Arc;

use airlock_dataflow::{BatchSource, Pushdown, Result, Rows};
use arrow::datatypes::SchemaRef;
use datafusion::physical_plan::ExecutionPlan;
use serde_json::{Value as Json, json};

use super::order::Task;
use crate::stage::Parts;

/// A task reads about this much, unless that leaves too few or too many.
const TASK_BYTES: u64 = 64 << 20;
const TASKS: std::ops::RangeInclusive<u64> = 8..=512;

/// Tasks that read `parts`.
pub(super) fn tasks_of_parts(parts: &Parts) -> Vec<String> {
    let pieces = parts.parts.iter().map(|part| (json!(part), part.bytes));
    tasks_of(pieces.collect())
}

/// Neighbouring `pieces` in tasks of about equal size; so the tasks' order is the rows'. There is
/// always one.
pub(super) fn tasks_of(pieces: Vec<(Json, u64)>) -> Vec<String> {
    let total = pieces
        .iter()
        .map(|(_, bytes)| bytes + 1)
        .sum::<u64>()
        .max(1);
    let count = (total / TASK_BYTES).clamp(*TASKS.start(), *TASKS.end());
    let mut tasks = Vec::<Task>::new();
    let mut before = 0;
    for (piece, bytes) in pieces {
        let number =
            (u128::from(before + bytes / 2) * u128::from(count) / u128::from(total)) as u64;
        match tasks.last_mut().filter(|(last, _)| *last == number) {
            Some((_, pieces)) => pieces.push(piece),
            None => tasks.push((number, vec![piece])),
        }
        before += bytes + 1;
    }
    tasks.extend(tasks.is_empty().then(Task::default));
    tasks.iter().map(|task| json!(task).to_string()).collect()
}

/// Parts as a table of a query that runs on the executors.
pub(super) struct OnCluster {
    /// All that the query may name; the parts have those that it does.
    pub(super) schema: SchemaRef,
    /// The order to read them, and its tasks.
    pub(super) order: String,
    pub(super) tasks: Vec<String>,
}

impl OnCluster {
    /// One to try plans on.
    pub(super) fn example(schema: SchemaRef) -> Self {
        Self {
            schema,
            order: String::new(),
            tasks: vec![String::new(); 2],
        }
    }
}

impl BatchSource for OnCluster {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(&self, _: &Pushdown) -> Rows {
        Rows::deferred(&self.schema, async {
            Err(airlock_dataflow::Failure::new(
                "only executors read this table",
            ))
        })
    }

    fn operator(&self, columns: &SchemaRef) -> Option<Result<Arc<dyn ExecutionPlan>>> {
        Some(
            airlock_cluster::tasks(self.tasks.clone())
                .map(|leaf| airlock_cluster::work(self.order.clone(), Arc::clone(columns), leaf)),
        )
    }
}
