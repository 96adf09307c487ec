//! The total rows of an aggregate are not like the rows that it reads.
//!
//! An aggregate with no groups, or with grouping sets, may give a row for no input. Yet DataFusion
//! moves a filter that names no column below it, where it no longer takes that row out. And what it
//! knows of a key, such as that a `WHERE` has made it constant, it holds for the total rows too, in
//! which the key is null. It then skips a sort, or closes groups too early.

use std::sync::Arc;

use airlock_contract::Tz;
use arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::Guard;
use super::walk::{rewrite_nodes, rewrite_roots};

fn has_sets(aggregate: &Aggregate) -> bool {
    matches!(aggregate.group_expr[..], [Expr::GroupingSet(_)])
}

/// Makes each key of grouping sets a value that the optimizer knows nothing of.
pub(super) fn hide_keys(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite_nodes(plan, |node| {
        let keys: Vec<Expr> = match &node {
            LogicalPlan::Aggregate(aggregate) if has_sets(aggregate) => {
                let keys = grouping_set_to_exprlist(&aggregate.group_expr)?;
                keys.into_iter().cloned().collect()
            }
            _ => return Ok(node),
        };
        rewrite_roots(node, |root, schema| {
            let Some(place) = keys.iter().position(|key| *key == root) else {
                return Ok(root);
            };
            // Each key has an unknown of its own, so that equal keys do not stay equal.
            let unknown = Guard::Unknown(place).call(Vec::new(), DataType::Null, Tz::UTC);
            let result = root.get_type(schema)?;
            Ok(Guard::Nullable.call(vec![root, unknown], result, Tz::UTC))
        })
    })
}

/// DataFusion's rule that moves filters down, stopped above an aggregate that has total rows. It
/// also stops above a volatile key, which it would compute a second time (datafusion#25415).
#[derive(Debug)]
pub(super) struct FiltersAboveTotals(pub(super) Arc<dyn OptimizerRule + Send + Sync>);

fn stops_filters(plan: &LogicalPlan) -> bool {
    match plan {
        // The rule merges filters, and moves them on in the same step.
        LogicalPlan::Filter(filter) => stops_filters(&filter.input),
        LogicalPlan::Aggregate(aggregate) => {
            let keys = &aggregate.group_expr;
            keys.is_empty() || has_sets(aggregate) || keys.iter().any(Expr::is_volatile)
        }
        _ => false,
    }
}

impl OptimizerRule for FiltersAboveTotals {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        if stops_filters(&plan) {
            return Ok(Transformed::no(plan));
        }
        self.0.rewrite(plan, config)
    }
}
