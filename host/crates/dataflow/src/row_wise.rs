//! Filters and projections on many threads, with the rows still in order.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::BatchCoalescer;
use datafusion::common::cast::as_boolean_array;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::projection::Projector;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use futures::TryStreamExt;

use crate::{Operator, Parallelism, PhysicalPlan, Result, Rows};

/// An operator of DataFusion's that needs no other batch than the one at hand.
enum RowOperation {
    Filter(Arc<dyn PhysicalExpr>),
    Project(Projector),
}

impl RowOperation {
    fn of(plan: &PhysicalPlan) -> Option<Self> {
        if let Some(filter) = plan.downcast_ref::<FilterExec>() {
            // Only the optimizer, which comes later, puts a limit or a projection into a filter.
            let is_plain = filter.fetch().is_none() && filter.projection().is_none();
            return is_plain.then(|| Self::Filter(Arc::clone(filter.predicate())));
        }
        let projection = plan.downcast_ref::<ProjectionExec>()?;
        let input = projection.input().schema();
        let projector = projection.projection_expr().make_projector(&input);
        projector.ok().map(Self::Project)
    }

    fn apply(&self, batch: RecordBatch) -> Result<RecordBatch> {
        match self {
            Self::Filter(predicate) => filter(batch, predicate.as_ref()),
            Self::Project(projector) => Ok(projector.project_batch(&batch)?),
        }
    }

    fn describe(&self) -> String {
        match self {
            Self::Filter(predicate) => format!("filter=[{predicate}]"),
            Self::Project(projector) => {
                let columns = projector.projection().iter().map(ToString::to_string);
                format!("select=[{}]", Vec::from_iter(columns).join(", "))
            }
        }
    }
}

fn filter(batch: RecordBatch, predicate: &dyn PhysicalExpr) -> Result<RecordBatch> {
    let verdicts = predicate.evaluate(&batch)?.into_array(batch.num_rows())?;
    let verdicts = as_boolean_array(&verdicts)?;
    if verdicts.true_count() == verdicts.len() {
        return Ok(batch);
    }
    let kept = arrow::compute::filter_record_batch(&batch, verdicts)?;
    let is_sparse = kept.num_rows() < batch.num_rows() / 2;
    if !is_sparse || kept.num_columns() == 0 {
        return Ok(kept);
    }
    // A few views would keep all the text of their batch alive. The coalescer copies theirs out.
    let mut compactor = BatchCoalescer::new(kept.schema(), kept.num_rows() + 1);
    compactor.push_batch(kept.clone())?;
    compactor.finish_buffered_batch()?;
    Ok(compactor.next_completed_batch().unwrap_or(kept))
}

/// The filters and projections at the top of a plan.
pub(crate) struct RowWise {
    /// The lowest first.
    operations: Vec<RowOperation>,
    /// What lies below them.
    pub(crate) input: PhysicalPlan,
    top: PhysicalPlan,
}

impl RowWise {
    /// None if the top of `plan` is neither.
    pub(crate) fn of(plan: &PhysicalPlan) -> Option<Self> {
        let mut operations = Vec::new();
        let mut input = plan;
        while let Some(operation) = RowOperation::of(input) {
            operations.insert(0, operation);
            input = input.children()[0];
        }
        (!operations.is_empty()).then(|| Self {
            operations,
            input: Arc::clone(input),
            top: Arc::clone(plan),
        })
    }

    /// One node that does all of them to `input`, to several batches at once.
    pub(crate) fn on(self, input: PhysicalPlan, parallelism: Parallelism) -> PhysicalPlan {
        let details = Vec::from_iter(self.operations.iter().map(RowOperation::describe));
        let schema = self.top.schema();
        let operator = Operator::new("RowWiseExec", details.join(", "), &schema);
        let operations = Arc::new(self.operations);
        operator.on_stream(input, move |rows| {
            let operations = Arc::clone(&operations);
            let made = parallelism.map(rows, move |batch| apply_all(&operations, batch));
            let batches = made.try_filter_map(async |batch| Ok(batch));
            Ok(Rows::new(&schema, batches))
        })
    }
}

/// None once no row is left: an expression must not be evaluated, and fail, on none.
fn apply_all(operations: &[RowOperation], mut batch: RecordBatch) -> Result<Option<RecordBatch>> {
    for operation in operations {
        if batch.num_rows() == 0 {
            break;
        }
        batch = operation.apply(batch)?;
    }
    Ok((batch.num_rows() > 0).then_some(batch))
}
