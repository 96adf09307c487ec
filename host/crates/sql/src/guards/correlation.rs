//! A subquery's conditions on the outer row keep to the columns that they name.
//!
//! DataFusion lifts such a condition out of the subquery, and finds its columns again by their
//! names alone. Of `a.id` and `b.id` it then takes the first for both. So each column is compared
//! as a copy, whose name no other column has.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::{Column, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Filter, JoinType, LogicalPlan, LogicalPlanBuilder};

use super::UNSUPPORTED_SUBQUERY;
use super::walk::{bottom_up, rewrite_nodes};

pub(super) fn compare_copies(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut copies = 0;
    rewrite_nodes(plan, |node| match node {
        LogicalPlan::Filter(filter) if filter.predicate.contains_outer() => {
            on_copies(filter, &mut copies)
        }
        other => Ok(other),
    })
}

/// Moves each condition on the outer row from an `ON` to a filter, the only place where DataFusion
/// looks for one. Its optimizer would do so later, and for an outer join too.
pub(super) fn lift_out_of_joins(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite_nodes(plan, |node| {
        let refers_out = node.contains_outer_reference();
        match node {
            LogicalPlan::Join(mut join) if refers_out => {
                let (JoinType::Inner, Some(condition)) = (join.join_type, join.filter.take())
                else {
                    return plan_err!("{UNSUPPORTED_SUBQUERY}");
                };
                let filter = Filter::try_new(condition, Arc::new(LogicalPlan::Join(join)))?;
                Ok(LogicalPlan::Filter(filter))
            }
            other => Ok(other),
        }
    })
}

/// `copies` counts those that the whole plan has so far.
fn on_copies(filter: Filter, copies: &mut usize) -> Result<LogicalPlan> {
    let columns = filter.input.schema().columns();
    let (on_outer_row, on_own_rows): (Vec<_>, Vec<_>) = split_conjunction_owned(filter.predicate)
        .into_iter()
        .partition(Expr::contains_outer);

    // These stay right above the tables, where the optimizer makes joins of them.
    let mut rows = LogicalPlanBuilder::from(filter.input);
    if let Some(condition) = conjunction(on_own_rows) {
        rows = rows.filter(condition)?;
    }

    let compared: BTreeSet<Column> = on_outer_row
        .iter()
        .flat_map(Expr::column_refs)
        .cloned()
        .collect();
    let mut condition = conjunction(on_outer_row).unwrap_or_default();
    let mut with_copies = Vec::from_iter(columns.iter().cloned().map(Expr::Column));
    for original in compared.into_iter().map(Expr::Column) {
        *copies += 1;
        let name = format!("compared {copies}");
        condition = bottom_up(condition, |part| match part == original {
            true => Ok(Column::from_name(&name).into()),
            false => Ok(part),
        })?;
        with_copies.push(original.alias(name));
    }
    rows.project(with_copies)?
        .filter(condition)?
        .project(columns.into_iter().map(Expr::Column))?
        .build()
}
