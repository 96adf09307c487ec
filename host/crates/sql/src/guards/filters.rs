//! A filter that is moved down keeps its meaning.
//!
//! DataFusion moves one that names no column below an aggregate that gives a row for no input,
//! where it no longer takes that row out. Below a volatile key, it computes that key a second time
//! (datafusion#25415).
//!
//! On the way, it takes `2 = n` and `n = 2` for a contradiction, and `2 < n` for no stricter than
//! `n >= 2`. Its simplifier turns a `WHERE` round in time, but not a condition that comes down from
//! a join or a subquery.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Operator};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::totals::has_sets;
use super::walk::bottom_up;

/// DataFusion's rule that moves filters down. It stops above those aggregates, and sees literals
/// only on the right.
#[derive(Debug)]
pub(super) struct GuardedPushDown(pub(super) Arc<dyn OptimizerRule + Send + Sync>);

impl OptimizerRule for GuardedPushDown {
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
        self.0.rewrite(turn_filters(plan)?, config)
    }
}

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

/// Those right below the first too, as the rule merges them in one step.
fn turn_filters(plan: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Filter(mut filter) = plan else {
        return Ok(plan);
    };
    filter.predicate = bottom_up(filter.predicate, |part| Ok(turned(part)))?;
    filter.input = Arc::new(turn_filters(Arc::unwrap_or_clone(filter.input))?);
    Ok(LogicalPlan::Filter(filter))
}

fn turned(mut expr: Expr) -> Expr {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq};
    if let Expr::BinaryExpr(binary) = &mut expr
        && let (Expr::Literal(..), Expr::Column(_)) = (&*binary.left, &*binary.right)
        && let Some(mirrored @ (Eq | Lt | LtEq | Gt | GtEq)) = binary.op.swap()
    {
        std::mem::swap(&mut binary.left, &mut binary.right);
        binary.op = mirrored;
    }
    expr
}
