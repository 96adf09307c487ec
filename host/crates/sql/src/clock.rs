//! Whether a query gives other values when it is run again on the same rows.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan, Volatility};

/// How a query uses `now()`, `random()` and their like.
#[derive(Clone, Debug, PartialEq)]
pub enum ClockUse {
    /// Only for these columns of its result, which depend on no row. There may be none.
    Stamps(Vec<String>),
    /// In some other way.
    Computes,
}

impl ClockUse {
    /// `plan` is as written: the optimizer puts a value for `now()`.
    pub(crate) fn of(plan: &LogicalPlan) -> Self {
        let mut stamps = Vec::new();
        let mut rest = plan.clone();
        if let LogicalPlan::Projection(projection) = &mut rest {
            for (expression, field) in projection.expr.iter_mut().zip(plan.schema().fields()) {
                if is_unsteady(expression) && !expression.any_column_refs() {
                    stamps.push(field.name().clone());
                    *expression = Expr::default();
                }
            }
        }
        let search =
            rest.apply_with_subqueries(|node| match node.expressions().iter().any(is_unsteady) {
                true => Ok(TreeNodeRecursion::Stop),
                false => Ok(TreeNodeRecursion::Continue),
            });
        match search {
            Ok(TreeNodeRecursion::Continue) => Self::Stamps(stamps),
            _ => Self::Computes,
        }
    }
}

pub(crate) fn is_unsteady(expression: &Expr) -> bool {
    let found = expression.exists(|part| {
        Ok(matches!(part, Expr::ScalarFunction(call) if call.func.signature().volatility != Volatility::Immutable))
    });
    found.unwrap_or(true)
}
