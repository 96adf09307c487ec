//! Subqueries heed nulls, and one that DataFusion would join wrongly is refused.
//!
//! DataFusion turns `IN` into a join that tells only true from false, so `NOT IN` misses a null in
//! the list (datafusion#8241, datafusion#25347). It also lifts a subquery's condition on the outer
//! row past any node, though an aggregate then loses its row for "no match" (datafusion#24960,
//! datafusion#25519), and an outer join or a window sees other rows. And it holds that a subquery
//! of values which are never null is not null either, though it may have no row (datafusion#24513).

use std::sync::Arc;

use airlock_contract::Tz;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::functions_aggregate::count::count;
use datafusion::logical_expr::expr::{Exists, InSubquery, SetComparison, SetQuantifier};
use datafusion::logical_expr::{
    Distinct, Expr, FetchType, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, SkipType,
    Subquery, binary_expr, exists, in_subquery, lit, scalar_subquery, when,
};

use super::Guard;
use super::walk::{rewrite_nodes, rewrite_roots};

pub(crate) const UNSUPPORTED_SUBQUERY: &str = "a subquery that refers to the query around it in this way is not supported; write it as a join";

/// What becomes of an expression's value.
#[derive(Clone, Copy, PartialEq)]
enum Use {
    /// It only keeps a row or drops it, so null is as good as false.
    Filter,
    Value,
}

pub(super) fn mend(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite_nodes(plan, |node| {
        let usage = match node {
            LogicalPlan::Filter(_) | LogicalPlan::Join(_) => Use::Filter,
            _ => Use::Value,
        };
        rewrite_roots(node, |root, _| expression(root, usage))
    })
}

/// Refuses a plan in which the optimizer has left a subquery that only a join could answer.
pub(crate) fn check_joined(plan: &LogicalPlan) -> Result<()> {
    let is_left = |part: &Expr| {
        Ok(matches!(
            part,
            Expr::Exists(_)
                | Expr::InSubquery(_)
                | Expr::SetComparison(_)
                | Expr::OuterReferenceColumn(..)
        ))
    };
    plan.apply_with_subqueries(|node| {
        node.apply_expressions(|root| match root.exists(is_left)? {
            true => plan_err!("{UNSUPPORTED_SUBQUERY}"),
            false => Ok(TreeNodeRecursion::Continue),
        })
    })?;
    Ok(())
}

fn expression(expr: Expr, usage: Use) -> Result<Expr> {
    let of_parts = match &expr {
        Expr::BinaryExpr(binary) if matches!(binary.op, Operator::And | Operator::Or) => usage,
        _ => Use::Value,
    };
    let expr = expr
        .map_children(|part| expression(part, of_parts).map(Transformed::yes))?
        .data;
    match expr {
        Expr::Exists(Exists { subquery, negated }) => Ok(negated_if(negated, any_row(&subquery)?)),
        Expr::InSubquery(InSubquery {
            expr,
            subquery,
            negated,
        }) => {
            let usage = if negated { Use::Value } else { usage };
            Ok(negated_if(negated, is_among(*expr, &subquery, usage)?))
        }
        Expr::SetComparison(comparison) => compare_with_all(comparison, usage),
        Expr::ScalarSubquery(subquery) => only_value(subquery),
        other => Ok(other),
    }
}

/// The value of a scalar subquery, or null if it has no row.
fn only_value(subquery: Subquery) -> Result<Expr> {
    if let Some(row) = OneRow::of(&subquery) {
        let (presence, only) = row.presence_and_value()?;
        if presence == lit(true) {
            return Ok(only);
        }
        return when(presence, only).end();
    }
    check_shape(&subquery.subquery)?;
    if always_has_row(&subquery.subquery) {
        return Ok(Expr::ScalarSubquery(subquery));
    }
    let result = subquery.subquery.schema().field(0).data_type().clone();
    Ok(Guard::Nullable.call(vec![Expr::ScalarSubquery(subquery)], result, Tz::UTC))
}

fn always_has_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(projection) => always_has_row(&projection.input),
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        _ => false,
    }
}

fn negated_if(is_negated: bool, expr: Expr) -> Expr {
    match expr {
        Expr::Exists(exists) if is_negated => {
            Expr::Exists(Exists::new(exists.subquery, !exists.negated))
        }
        other if is_negated => !other,
        other => other,
    }
}

fn is_correlated(plan: &LogicalPlan) -> bool {
    let mut found = false;
    // What a subquery inside it refers to is that one's own affair.
    _ = plan.apply(|node| {
        found |= node.contains_outer_reference();
        Ok(TreeNodeRecursion::Continue)
    });
    found
}

/// A correlated subquery that aggregates without `GROUP BY`, and so has a row even for no match.
struct OneRow<'a> {
    /// The nodes above the aggregate, the lowest first.
    above: Vec<&'a LogicalPlan>,
    aggregate: &'a LogicalPlan,
}

impl<'a> OneRow<'a> {
    fn of(subquery: &'a Subquery) -> Option<Self> {
        let mut above = Vec::new();
        let mut node = subquery.subquery.as_ref();
        loop {
            match node {
                LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => {
                    return is_correlated(node).then_some(Self {
                        above,
                        aggregate: node,
                    });
                }
                LogicalPlan::Projection(_)
                | LogicalPlan::Filter(_)
                | LogicalPlan::SubqueryAlias(_) => {}
                LogicalPlan::Sort(_) | LogicalPlan::Distinct(Distinct::All(_)) => {}
                _ if keeps_first_row(node) => {}
                _ => return None,
            }
            above.insert(0, node);
            node = node.inputs()[0];
        }
    }

    fn input(&self) -> &'a LogicalPlan {
        self.aggregate.inputs()[0]
    }

    /// Whether the row is there, and its first value.
    fn presence_and_value(&self) -> Result<(Expr, Expr)> {
        check_shape(self.input())?;
        let mut presence = lit(true);
        let mut plan = self.aggregate.clone();
        for node in &self.above {
            match node {
                LogicalPlan::Filter(having) => {
                    let holds = LogicalPlanBuilder::from(plan.clone())
                        .project([having.predicate.clone().alias("holds")])?;
                    presence = presence.and(scalar_subquery(Arc::new(holds.build()?)).is_true());
                }
                LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {
                    plan = node.with_new_exprs(node.expressions(), vec![plan])?;
                }
                _ => {}
            }
        }
        Ok((presence, scalar_subquery(Arc::new(plan))))
    }
}

fn keeps_first_row(node: &LogicalPlan) -> bool {
    let LogicalPlan::Limit(limit) = node else {
        return false;
    };
    matches!(limit.get_skip_type(), Ok(SkipType::Literal(0)))
        && matches!(
            limit.get_fetch_type(),
            Ok(FetchType::Literal(None | Some(1..)))
        )
}

/// Refuses `plan` if a condition on the outer row cannot be lifted to its top.
fn check_shape(plan: &LogicalPlan) -> Result<()> {
    for (place, input) in plan.inputs().into_iter().enumerate() {
        if !is_correlated(input) {
            continue;
        }
        let lets_it_pass = match plan {
            LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
                true
            }
            LogicalPlan::Distinct(Distinct::All(_)) => true,
            LogicalPlan::Aggregate(aggregate) => {
                let has_sets = aggregate
                    .group_expr
                    .iter()
                    .any(|group| matches!(group, Expr::GroupingSet(_)));
                !has_sets && !aggregate.group_expr.is_empty()
            }
            LogicalPlan::Join(join) => match join.join_type {
                JoinType::Inner => true,
                JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti => place == 0,
                _ => false,
            },
            _ => false,
        };
        if !lets_it_pass {
            return plan_err!("{UNSUPPORTED_SUBQUERY}");
        }
        check_shape(input)?;
    }
    Ok(())
}

fn any_row(subquery: &Subquery) -> Result<Expr> {
    if let Some(row) = OneRow::of(subquery) {
        return Ok(row.presence_and_value()?.0);
    }
    let mut plan = subquery.subquery.as_ref();
    while matches!(
        plan,
        LogicalPlan::Sort(_) | LogicalPlan::Distinct(Distinct::All(_))
    ) || keeps_first_row(plan)
    {
        plan = plan.inputs()[0];
    }
    check_shape(plan)?;
    let mut rows = LogicalPlanBuilder::from(plan.clone());
    if !is_correlated(plan) {
        rows = rows.limit(0, Some(1))?;
    }
    Ok(exists(Arc::new(rows.build()?)))
}

fn first_column(plan: &LogicalPlan) -> Expr {
    Column::from(plan.schema().qualified_field(0)).into()
}

/// DataFusion's mark join fails on a list that repeats a column of no table, such as an aggregate.
fn with_own_name(list: &Arc<LogicalPlan>) -> Result<Arc<LogicalPlan>> {
    if !matches!(list.head_output_expr()?, Some(Expr::Column(column)) if column.relation.is_none())
    {
        return Ok(Arc::clone(list));
    }
    let renamed = LogicalPlanBuilder::from(Arc::clone(list))
        .project([first_column(list).alias("list member")])?;
    Ok(Arc::new(renamed.build()?))
}

fn is_among(value: Expr, subquery: &Subquery, usage: Use) -> Result<Expr> {
    if let Some(row) = OneRow::of(subquery) {
        let (presence, only) = row.presence_and_value()?;
        return Ok(presence.and(value.eq(only)));
    }
    check_shape(&subquery.subquery)?;
    let list = &with_own_name(&subquery.subquery)?;
    let is_found = in_subquery(value.clone(), Arc::clone(list));
    if usage == Use::Filter {
        return Ok(is_found);
    }

    // What is not found is unknown if the list has a null, or if it is null and the list has a row.
    let member = first_column(list);
    let rows = LogicalPlanBuilder::from(Arc::clone(list));
    let is_unknown = if is_correlated(list) {
        let nulls = rows.filter(member.is_null())?.build()?;
        exists(Arc::new(nulls)).or(value.is_null().and(exists(Arc::clone(list))))
    } else {
        // One pass tells both: 0 for no row, 1 for rows, and 2 for a null among them.
        let counts = rows.aggregate(
            Vec::<Expr>::new(),
            [
                count(lit(1_i64)).alias("rows"),
                count(member).alias("values"),
            ],
        )?;
        let rows = Expr::from(Column::from_name("rows"));
        let values = Expr::from(Column::from_name("values"));
        let state = when(rows.clone().gt(values), lit(2))
            .when(rows.gt(lit(0_i64)), lit(1))
            .otherwise(lit(0))?;
        let state = scalar_subquery(Arc::new(counts.project([state.alias("state")])?.build()?));
        state.gt(when(value.is_null(), lit(0)).otherwise(lit(1))?)
    };
    Ok(is_found
        .is_true()
        .or(is_unknown.and(lit(ScalarValue::Boolean(None)))))
}

/// `ANY` and `ALL`.
fn compare_with_all(mut comparison: SetComparison, usage: Use) -> Result<Expr> {
    let value = comparison.expr.as_ref().clone();
    match (comparison.op, comparison.quantifier) {
        (Operator::Eq, SetQuantifier::Any) => return is_among(value, &comparison.subquery, usage),
        (Operator::NotEq, SetQuantifier::All) => {
            return Ok(!is_among(value, &comparison.subquery, Use::Value)?);
        }
        _ => {}
    }
    if let Some(row) = OneRow::of(&comparison.subquery) {
        let (presence, only) = row.presence_and_value()?;
        let holds = binary_expr(value, comparison.op, only);
        return Ok(match comparison.quantifier {
            SetQuantifier::Any => presence.and(holds),
            SetQuantifier::All => (!presence).or(holds),
        });
    }
    check_shape(&comparison.subquery.subquery)?;

    // DataFusion would take an outer column for the list's own, if both tables have one name.
    if !is_correlated(&comparison.subquery.subquery) {
        let list = LogicalPlanBuilder::from(comparison.subquery.subquery).alias("compared list")?;
        comparison.subquery.subquery = Arc::new(list.build()?);
    }
    Ok(Expr::SetComparison(comparison))
}
