//! All that we do about DataFusion's wrong answers: each module rewrites one kind, or refuses it.
//!
//! Some work on the syntax tree, where the plan would no longer show what was written. The others
//! work on the plan, in the order of [`guard`]. A module names the upstream reports of its fault,
//! where there are any; once they are closed, its tests tell whether it can go.

mod correlation;
mod decimals;
mod distinct_from;
mod extremes;
mod filters;
mod function;
mod grouping;
mod ignored;
mod lists;
mod literal_columns;
mod mark_joins;
mod operands;
mod overflow;
mod patterns;
mod set_operations;
mod structs;
mod subqueries;
mod sum;
mod times;
mod totals;
mod using;
mod walk;

use std::sync::Arc;

use airlock_dataflow::Workspace;
use datafusion::error::Result;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::ast;

pub(crate) use self::decimals::Literals;
pub(crate) use self::distinct_from::{DISTINCT_FROM, bind_distinct_from};
pub(crate) use self::extremes::FloatExtreme;
pub(crate) use self::function::{Guard, GuardFunction};
pub(crate) use self::grouping::expand_group_modifiers;
pub(crate) use self::ignored::{check_query, check_select, check_table};
pub(crate) use self::patterns::function;
pub(crate) use self::subqueries::{UNSUPPORTED_SUBQUERY, check_joined};
pub(crate) use self::sum::WideSum;
pub(crate) use self::using::resolve_using;
use crate::binder::Binder;

/// A plan that DataFusion runs rightly.
pub(crate) struct Guarded {
    pub(crate) plan: LogicalPlan,
    /// Its columns that are decimals only because a literal was taken exactly.
    pub(crate) once_double: Vec<String>,
}

/// The state of `session`, with the optimizer that guarded plans need.
pub(crate) fn state(workspace: &Workspace, session: &SessionContext) -> SessionState {
    let state = workspace.state(session);
    let mut rules = Vec::new();
    for rule in state.optimizers() {
        let own = Arc::clone(rule);
        match rule.name() {
            "decorrelate_predicate_subquery" => {
                rules.extend([own, Arc::new(mark_joins::MarkJoins)]);
            }
            "push_down_filter" => rules.push(Arc::new(filters::GuardedPushDown(own))),
            _ => rules.push(own),
        }
    }
    let builder = SessionStateBuilder::new_from_existing(state);
    let mut state = builder.with_optimizer_rules(rules).build();
    state.execution_props_mut().query_execution_start_time = Some(workspace.now());
    state
}

/// Mends one expression of DataFusion's dialect, whose parts are mended already.
pub(crate) fn mend_expression(expr: &mut ast::Expr, binder: &Binder<'_>) -> Result<()> {
    distinct_from::restore(expr);
    ignored::check_expression(expr, binder)?;
    binder.literals.note(expr);
    times::keep_stated_zone(expr, binder.zone);
    patterns::choose_formatter(expr)
}

pub(crate) fn guard(
    mut plan: LogicalPlan,
    binder: &Binder<'_>,
    state: &SessionState,
) -> Result<Guarded> {
    // Spark's dialect has its own rules for literals and zones, and has applied them.
    let mut once_double = Vec::new();
    if !binder.is_spark() {
        (plan, once_double) = decimals::take_literals_exactly(plan, &binder.literals)?;
        plan = times::meet_in_microseconds(plan, binder.zone)?;
    }

    // From here on, every conversion is a cast in the plan.
    for rule in &state.analyzer().rules {
        plan = rule.analyze(plan, state.config_options())?;
    }
    if !binder.is_spark() {
        plan = times::apply_zone(plan, binder.zone)?;
        plan = patterns::check_strftime(plan)?;
    }
    plan = lists::keep_apart(plan)?;
    plan = overflow::check_arithmetic(plan)?;
    plan = extremes::order_nans(plan)?;
    plan = structs::heed_null_structs(plan)?;
    plan = set_operations::count_duplicates(plan)?;
    plan = correlation::lift_out_of_joins(plan)?;
    plan = subqueries::mend(plan)?;
    plan = correlation::compare_copies(plan)?;
    plan = totals::hide_keys(plan)?;
    Ok(Guarded { plan, once_double })
}
