//! A later step's filters, on their way through a query to its scans.
//!
//! The later step still applies them itself, and a scan may leave out any of the rows that fail
//! them. So a filter goes down only where such a row can affect no row that passes it.

use airlock_dataflow::replace_columns;
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan};

/// `plan`, whose scans are told of those `filters` that reach them.
pub(crate) fn send_to_scans(plan: LogicalPlan, filters: Vec<Expr>) -> Result<LogicalPlan> {
    send(plan, filters, false)
}

/// `is_computed_on` tells whether an expression above `plan` is evaluated on its rows.
fn send(plan: LogicalPlan, filters: Vec<Expr>, is_computed_on: bool) -> Result<LogicalPlan> {
    // A group that loses some of its rows is dropped in the end. But until then it has a wrong sum,
    // on which an expression could fail.
    if filters.is_empty() || (is_computed_on && matches!(plan, LogicalPlan::Aggregate(_))) {
        return Ok(plan);
    }
    if let LogicalPlan::TableScan(mut scan) = plan {
        if scan.fetch.is_none() {
            scan.filters.extend(filters);
        }
        return Ok(LogicalPlan::TableScan(scan));
    }

    let mut for_inputs = Vec::new();
    for place in 0..plan.inputs().len() {
        let passed = filters
            .iter()
            .filter_map(|filter| replace_columns(filter, |column| origin(&plan, place, column)));
        for_inputs.push(passed.collect::<Vec<_>>());
    }
    let is_computed_on = is_computed_on || computes(&plan);
    let mut for_inputs = for_inputs.into_iter();
    let changed = plan.map_children(|input| {
        let filters = for_inputs.next().unwrap_or_default();
        send(input, filters, is_computed_on).map(Transformed::yes)
    });
    Ok(changed?.data)
}

fn computes(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(projection) => {
            !projection.expr.iter().all(|own| repeated(own).is_some())
        }
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => false,
        _ => true,
    }
}

/// The column that `expression` merely repeats.
fn repeated(expression: &Expr) -> Option<Expr> {
    match expression {
        Expr::Alias(alias) => repeated(&alias.expr),
        Expr::Column(_) => Some(expression.clone()),
        _ => None,
    }
}

/// The column of the input at `place` on which a filter may stand in for one on `column`.
pub(crate) fn origin(plan: &LogicalPlan, place: usize, column: &Column) -> Option<Expr> {
    let index = plan.schema().maybe_index_of_column(column)?;
    let input = plan.inputs()[place].schema();
    let by_position = || Expr::Column(input.qualified_field(index).into());
    match plan {
        LogicalPlan::Projection(projection) => repeated(&projection.expr[index]),
        LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => {
            Some(by_position())
        }
        LogicalPlan::Sort(sort) => sort.fetch.is_none().then(by_position),
        LogicalPlan::Aggregate(aggregate) => {
            let mut groups = aggregate.group_expr.iter();
            let has_sets = groups.any(|group| matches!(group, Expr::GroupingSet(_)));
            repeated(aggregate.group_expr.get(index).filter(|_| !has_sets)?)
        }
        LogicalPlan::Join(join) => {
            let is_own = input.has_column(column) && may_lose_rows(join.join_type, place == 0);
            is_own.then(|| Expr::Column(column.clone()))
        }
        _ => None,
    }
}

/// Whether a row that one side loses only takes its own rows out of the join. On the other side of
/// an outer join, it would leave a row with nulls behind.
fn may_lose_rows(kind: JoinType, is_left: bool) -> bool {
    match kind {
        JoinType::Inner => true,
        JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => is_left,
        JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => {
            !is_left
        }
        JoinType::Full => false,
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use airlock_dataflow::{Workspace, empty_source};
    use arrow::datatypes::{DataType, Field, Schema};
    use datafusion::common::tree_node::TreeNodeRecursion;
    use datafusion::logical_expr::lit;

    use super::*;
    use crate::Query;

    /// The columns of `a` and `b` that a filter on the query's first column reaches.
    async fn reached(sql: &str) -> String {
        let fields = ["k", "v"].map(|name| Field::new(name, DataType::Int64, true));
        let source = empty_source(&Arc::new(Schema::new(fields.to_vec())));
        let tables = ["a", "b"].map(|name| (name.into(), Arc::clone(&source)));
        let workspace = Workspace::new(1 << 30, &std::env::temp_dir(), Default::default()).unwrap();
        let planned = Query::parse(sql).unwrap().plan(&tables, &workspace).await;
        let plan = planned.unwrap().optimized;
        let filter = Expr::Column(plan.schema().columns().remove(0)).eq(lit(5_i64));
        let mut columns = Vec::new();
        let visit = send_to_scans(plan, vec![filter]).unwrap().apply(|node| {
            if let LogicalPlan::TableScan(scan) = node {
                let used = scan.filters.iter().flat_map(Expr::column_refs);
                columns.extend(used.map(Column::flat_name));
            }
            Ok(TreeNodeRecursion::Continue)
        });
        visit.unwrap();
        columns.join(" ")
    }

    #[tokio::test]
    async fn a_filter_goes_only_where_it_changes_no_other_row() {
        for (sql, wanted) in [
            ("SELECT v AS id, k + 1 AS n FROM a ORDER BY n", "a.v"),
            ("SELECT k FROM a UNION ALL SELECT v FROM b", "a.k b.v"),
            ("SELECT k, sum(v) AS n FROM a GROUP BY k", "a.k"),
            ("SELECT a.v FROM a LEFT JOIN b ON a.k = b.k", "a.v"),
            ("SELECT b.v FROM a LEFT JOIN b ON a.k = b.k", ""),
            ("SELECT k + 1 AS id FROM a", ""),
            ("SELECT k FROM a LIMIT 3", ""),
            ("SELECT k FROM a ORDER BY v LIMIT 3", ""),
            ("SELECT sum(v) AS n, k FROM a GROUP BY k", ""),
            ("SELECT k, 1 / sum(v) AS n FROM a GROUP BY k", ""),
            ("SELECT k, sum(v) AS n FROM a GROUP BY ROLLUP (k)", ""),
            ("SELECT k, rank() OVER (ORDER BY v) AS r FROM a", ""),
        ] {
            assert_eq!(reached(sql).await, wanted, "{sql}");
        }
    }
}
