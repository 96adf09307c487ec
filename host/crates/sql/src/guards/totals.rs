//! The total rows of grouping sets are not like the rows that the aggregate reads.
//!
//! What DataFusion knows of a key, such as that a `WHERE` has made it constant, it holds for the
//! total rows too, in which the key is null. It then skips a sort, or closes groups too early.

use airlock_contract::Tz;
use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan};

use super::Guard;
use super::walk::{rewrite_nodes, rewrite_roots};

pub(super) fn has_sets(aggregate: &Aggregate) -> bool {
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
