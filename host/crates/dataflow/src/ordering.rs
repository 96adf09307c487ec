//! Where the order of rows is kept.
//!
//! DataFusion deals rows out to partitions, and drops a sort that no SQL operator needs. But a
//! single file, a `LIMIT`, a guest and the row number in an error all depend on the order of their
//! input. So before the optimizer runs, each path from an ordered input up to one of those becomes
//! a single stream, whose nodes use all threads inside. Everywhere else, such as below a join or an
//! aggregate, scans keep their partitions and the optimizer has a free hand.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::output_requirements::OutputRequirements;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::unnest::UnnestExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlanProperties, execute_stream};
use futures::{StreamExt, stream};

use crate::operator::OperatorExec;
use crate::row_wise::RowWise;
use crate::scan::ScanExec;
use crate::{Failure, Operator, Parallelism, PhysicalPlan, Result, Rows, scan_of, source_of};

/// Optimizes a whole plan, whose rows come out in order if they have one.
pub fn optimize(plan: PhysicalPlan, state: &SessionState) -> Result<PhysicalPlan> {
    let parallelism = state.config().get_extension::<Parallelism>();
    let keeper = OrderKeeper {
        parallelism: parallelism.as_deref().copied().unwrap_or_default(),
    };
    let mut plan = keeper.rewrite(plan, true)?;
    for rule in crate::rules::physical_rules() {
        plan = match rule.optimize(plan, state.config_options()) {
            // This rule's error is the whole plan as text.
            Err(error) if rule.name() == "SanityCheckPlan" => {
                tracing::debug!("the plan is unsound: {error}");
                return Err(Failure::new(UNSOUND_PLAN));
            }
            optimized => optimized?,
        };
    }
    Ok(plan)
}

const UNSOUND_PLAN: &str = "DataFusion found no plan that brings the rows into the order that this query needs; \
    write a part of it to a table first";

/// Optimizes and starts `plan`. Nothing of the plan outlives the rows.
pub fn execute(plan: PhysicalPlan, state: &SessionState) -> Result<Rows> {
    Ok(execute_stream(optimize(plan, state)?, state.task_ctx())?.into())
}

/// What order a node's rows have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum RowOrder {
    /// None that anybody can rely on.
    Arbitrary,
    /// That of its input's files.
    Input,
    /// That of an `ORDER BY`.
    Sorted,
}

/// Whether `plan` gives rows in the order of its first child's.
fn passes_order_on(plan: &PhysicalPlan) -> bool {
    plan.is::<FilterExec>()
        || plan.is::<ProjectionExec>()
        || plan.is::<UnnestExec>()
        || plan.is::<GlobalLimitExec>()
        || plan.is::<LocalLimitExec>()
        || plan.is::<ScalarSubqueryExec>()
        || plan.is::<OperatorExec>()
}

/// Whether `plan` is a window over all rows, which gives them in one stream.
fn is_global_window(plan: &PhysicalPlan) -> bool {
    let bounded = plan.downcast_ref::<BoundedWindowAggExec>();
    let unbounded = plan.downcast_ref::<WindowAggExec>();
    let functions = bounded.map(BoundedWindowAggExec::window_expr);
    let functions = functions.or(unbounded.map(WindowAggExec::window_expr));
    functions.is_some_and(|functions| functions.iter().all(|f| f.partition_by().is_empty()))
}

fn takes_streams(plan: &PhysicalPlan) -> bool {
    let operator = plan.downcast_ref::<OperatorExec>();
    operator.is_some_and(OperatorExec::takes_streams)
}

fn row_order(plan: &PhysicalPlan) -> RowOrder {
    let children = plan.children();
    if plan.is::<SortExec>() {
        RowOrder::Sorted
    } else if plan.is::<ScanExec>() || takes_streams(plan) || is_global_window(plan) {
        RowOrder::Input
    } else if passes_order_on(plan) {
        row_order(children[0])
    } else if plan.is::<UnionExec>() {
        let orders = children.into_iter().map(row_order);
        orders.fold(RowOrder::Input, RowOrder::min)
    } else if children.is_empty() && plan.output_partitioning().partition_count() == 1 {
        RowOrder::Input
    } else {
        RowOrder::Arbitrary
    }
}

/// Whether the result of `plan` depends on the order of its input, whatever lies above it.
fn needs_order(plan: &PhysicalPlan) -> bool {
    let numbers_rows =
        is_global_window(plan) && plan.required_input_ordering().iter().all(Option::is_none);
    // A step that ends in `ORDER BY` is sorted for whoever reads it.
    let ends_a_sorted_step = plan.is::<OperatorExec>() && row_order(plan) == RowOrder::Sorted;
    takes_streams(plan) || plan.is::<GlobalLimitExec>() || numbers_rows || ends_a_sorted_step
}

struct OrderKeeper {
    parallelism: Parallelism,
}

impl OrderKeeper {
    /// `is_needed` tells whether something above `plan` depends on the order of its rows.
    fn rewrite(&self, plan: PhysicalPlan, is_needed: bool) -> Result<PhysicalPlan> {
        if !is_needed || row_order(&plan) == RowOrder::Arbitrary {
            let is_needed_below = needs_order(&plan);
            return self.rewrite_children(plan, is_needed_below);
        }
        if let Some(scan) = plan.downcast_ref::<ScanExec>() {
            return Ok(scan.in_order());
        }
        if let Some(row_wise) = RowWise::of(&plan) {
            let input = self.rewrite(Arc::clone(&row_wise.input), true)?;
            return Ok(row_wise.on(input, self.parallelism));
        }
        if plan.is::<SortExec>() {
            // This marks the sort as one that the optimizer may speed up, but not drop.
            let sort = self.rewrite_children(plan, false)?;
            return Ok(OutputRequirements::new_add_mode().optimize(sort, &Default::default())?);
        }
        let is_needed_below = !is_global_window(&plan) || needs_order(&plan);
        let plan = self.rewrite_children(plan, is_needed_below)?;
        if plan.is::<UnionExec>() {
            Ok(concatenated(&plan))
        } else if plan.is::<UnnestExec>() {
            on_one_stream(plan)
        } else {
            Ok(plan)
        }
    }

    fn rewrite_children(&self, plan: PhysicalPlan, is_needed: bool) -> Result<PhysicalPlan> {
        let mut children = Vec::new();
        for child in plan.children() {
            children.push(self.rewrite(Arc::clone(child), is_needed)?);
        }
        Ok(replace_children_if_necessary(plan, children)?)
    }
}

/// The inputs of a `UNION ALL`, one after another.
fn concatenated(union: &PhysicalPlan) -> PhysicalPlan {
    let schema = union.schema();
    let mut inputs: Vec<PhysicalPlan> = union.children().into_iter().cloned().collect();
    let first = inputs.remove(0);
    Operator::new("ConcatExec", "", &schema).on_streams(first, inputs, move |first, others| {
        let all = Rows::new(&schema, first.chain(stream::iter(others).flatten()));
        let common = Arc::clone(&schema);
        // The inputs may differ in their columns' names and nullability.
        Ok(all.map_batches(&schema, move |batch, _| {
            let (_, columns, rows) = batch.into_parts();
            let options = RecordBatchOptions::new().with_row_count(Some(rows));
            let batch = RecordBatch::try_new_with_options(Arc::clone(&common), columns, &options);
            Ok(batch?)
        }))
    })
}

/// An operator of DataFusion's, hidden so that the optimizer does not deal its input out.
fn on_one_stream(plan: PhysicalPlan) -> Result<PhysicalPlan> {
    let input = Arc::clone(plan.children()[0]);
    let operator = Operator::new("InOrderExec", plan.name(), &plan.schema());
    // It must not keep the real input alive, which the optimizer is yet to replace.
    let placeholder = scan_of(crate::empty_source(&input.schema()));
    let template = replace_children_if_necessary(plan, vec![placeholder])?;
    Ok(operator.on_stream(input, move |rows| {
        let input = scan_of(source_of(rows));
        let plan = replace_children_if_necessary(Arc::clone(&template), vec![input])?;
        Ok(plan.execute(0, Arc::new(TaskContext::default()))?.into())
    }))
}
