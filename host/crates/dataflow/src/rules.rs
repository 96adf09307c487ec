//! DataFusion's physical optimizer, as far as it is right.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::math::random;
use datafusion::physical_expr::expressions::{Column, case, is_not_null};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;

use crate::PhysicalPlan;

/// The rules that move filters once more are left out. They find a filter's columns again by name,
/// and so can take one side of a join for the other. Our scans take no filter from them, and the
/// logical optimizer has moved the others already.
pub(crate) fn physical_rules() -> Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>> {
    let mut rules = PhysicalOptimizer::new().rules;
    rules.retain(|rule| !rule.name().starts_with("FilterPushdown"));
    rules.insert(0, Arc::new(HideConstantsOfOptionalSides));
    rules
}

/// DataFusion holds that a column which is constant on one side of an outer join is constant after
/// it too, though the join adds nulls. It then neither sorts nor partitions a window by that
/// column.
#[derive(Debug)]
struct HideConstantsOfOptionalSides;

impl PhysicalOptimizerRule for HideConstantsOfOptionalSides {
    fn name(&self) -> &str {
        "HideConstantsOfOptionalSides"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: PhysicalPlan, config: &ConfigOptions) -> Result<PhysicalPlan> {
        let rewritten = plan.transform_up(|node| {
            let sides = optional_sides(&node);
            let mut place = 0;
            node.map_children(|child| {
                let is_optional = sides.contains(&place);
                place += 1;
                match is_optional {
                    true => hide_constants(child, config),
                    false => Ok(Transformed::no(child)),
                }
            })
        });
        Ok(rewritten?.data)
    }
}

/// The places of the children of `plan` whose columns it may fill with nulls.
fn optional_sides(plan: &PhysicalPlan) -> &'static [usize] {
    let hashed = plan.downcast_ref().map(HashJoinExec::join_type).copied();
    let looped = plan.downcast_ref().map(NestedLoopJoinExec::join_type);
    let merged = plan.downcast_ref().map(SortMergeJoinExec::join_type);
    match hashed.or(looped.copied()).or(merged) {
        Some(JoinType::Left) => &[1],
        Some(JoinType::Right) => &[0],
        Some(JoinType::Full) => &[0, 1],
        _ => &[],
    }
}

/// The places of the columns of which `plan` knows something that does not hold of a row of nulls.
/// That two columns are equal does.
fn constrained_columns(plan: &PhysicalPlan) -> BTreeSet<usize> {
    let known = plan.equivalence_properties().eq_group();
    let mut places = BTreeSet::new();
    for class in known.iter() {
        let says_more = |member: &Arc<dyn PhysicalExpr>| {
            !member.is::<Column>() || known.is_expr_constant(member).is_some()
        };
        if class.iter().any(says_more) {
            let columns = class.iter().flat_map(collect_columns);
            places.extend(columns.map(|column| column.index()));
        }
    }
    places
}

fn hide_constants(plan: PhysicalPlan, config: &ConfigOptions) -> Result<Transformed<PhysicalPlan>> {
    let hidden = constrained_columns(&plan);
    if hidden.is_empty() {
        return Ok(Transformed::no(plan));
    }

    // This always holds, which the optimizer cannot tell, and any executor can compute it.
    let schema = plan.schema();
    let number = ScalarFunctionExpr::try_new(random(), vec![], &schema, Arc::new(config.clone()))?;
    let always = is_not_null(Arc::new(number))?;

    let mut columns = Vec::new();
    for (place, field) in schema.fields().iter().enumerate() {
        let mut column: Arc<dyn PhysicalExpr> = Arc::new(Column::new(field.name(), place));
        if hidden.contains(&place) {
            column = case(None, vec![(Arc::clone(&always), column)], None)?;
        }
        columns.push((column, field.name().clone()));
    }
    Ok(Transformed::yes(Arc::new(ProjectionExec::try_new(
        columns, plan,
    )?)))
}
