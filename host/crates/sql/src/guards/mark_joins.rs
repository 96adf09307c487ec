//! `EXISTS` and `IN` among a query's columns, which DataFusion answers only in a `WHERE`.
//!
//! Each is handed to its rule as if it were in a filter. What comes back is a join that marks the
//! rows with a match, and an expression on that mark.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan};
use datafusion::optimizer::decorrelate_predicate_subquery::DecorrelatePredicateSubquery;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

#[derive(Debug)]
pub(super) struct MarkJoins;

impl OptimizerRule for MarkJoins {
    fn name(&self) -> &str {
        "mark_joins"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        // These two do not pass their input's columns on, so the marks end here.
        let mut input = match &plan {
            LogicalPlan::Projection(projection) => Arc::clone(&projection.input),
            LogicalPlan::Aggregate(aggregate) => Arc::clone(&aggregate.input),
            _ => return Ok(Transformed::no(plan)),
        };
        let names = NamePreserver::new(&plan);
        let marked = plan.map_expressions(|root| {
            let name = names.save(&root);
            let marked = root.transform_up(|part| mark(part, &mut input, config))?;
            Ok(marked.update_data(|root| name.restore(root)))
        })?;
        if !marked.transformed {
            return Ok(marked);
        }
        let input = Arc::unwrap_or_clone(input);
        marked
            .data
            .map_children(|_| Ok(Transformed::yes(input.clone())))
    }
}

/// Joins `input` with the subquery of `expr`, if that is one.
fn mark(
    expr: Expr,
    input: &mut Arc<LogicalPlan>,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<Expr>> {
    if !matches!(expr, Expr::Exists(_) | Expr::InSubquery(_)) {
        return Ok(Transformed::no(expr));
    }
    let filter = Filter::try_new(expr.clone().is_true(), Arc::clone(input))?;
    let joined =
        DecorrelatePredicateSubquery::new().rewrite(LogicalPlan::Filter(filter), config)?;
    if let LogicalPlan::Projection(without_mark) = joined.data
        && let LogicalPlan::Filter(filter) = without_mark.input.as_ref()
    {
        *input = Arc::clone(&filter.input);
        return Ok(Transformed::yes(filter.predicate.clone()));
    }
    Ok(Transformed::no(expr))
}
