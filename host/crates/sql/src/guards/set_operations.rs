//! `EXCEPT ALL` and `INTERSECT ALL` count duplicates.
//!
//! DataFusion plans them as plain anti and semi joins, in which one row on the right matches all
//! its copies on the left (datafusion#12955, datafusion#12956). Each side's copies are numbered,
//! and the numbers have to match too.

use std::sync::Arc;

use datafusion::common::{Column, NullEquality};
use datafusion::error::Result;
use datafusion::functions_window::row_number::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, Join, JoinType, LogicalPlan, LogicalPlanBuilder,
};

use super::walk::rewrite_nodes;

pub(super) fn count_duplicates(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite_nodes(plan, |node| match node {
        LogicalPlan::Join(join) if keeps_duplicates(&join) => with_numbers(join),
        other => Ok(other),
    })
}

/// Before the optimizer, only a set operation is a join in which nulls are equal.
fn keeps_duplicates(join: &Join) -> bool {
    matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        && join.null_equality == NullEquality::NullEqualsNull
        && !matches!(join.left.as_ref(), LogicalPlan::Distinct(_))
}

fn numbered(side: Arc<LogicalPlan>, keys: Vec<Expr>, name: &str) -> Result<Arc<LogicalPlan>> {
    let number = row_number().partition_by(keys).build()?.alias(name);
    Ok(Arc::new(
        LogicalPlanBuilder::from(side).window([number])?.build()?,
    ))
}

fn with_numbers(mut join: Join) -> Result<LogicalPlan> {
    const LEFT: &str = "left copy";
    const RIGHT: &str = "right copy";
    let columns = join.schema.columns();
    let (left_keys, right_keys) = join.on.iter().cloned().unzip();
    join.left = numbered(join.left, left_keys, LEFT)?;
    join.right = numbered(join.right, right_keys, RIGHT)?;
    join.on.push((
        Column::from_name(LEFT).into(),
        Column::from_name(RIGHT).into(),
    ));
    let joined = LogicalPlan::Join(join).recompute_schema()?;
    LogicalPlanBuilder::from(joined)
        .project(columns.into_iter().map(Expr::Column))?
        .build()
}
