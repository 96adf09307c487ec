//! Rewriting a plan's expressions without changing the names of its columns.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Union, cast};

/// Puts what `rewrite` gives for each expression of `plan` and its subqueries, the inner ones
/// first.
pub(super) fn rewrite_expressions(
    plan: LogicalPlan,
    mut rewrite: impl FnMut(Expr, &DFSchema) -> Result<Expr>,
) -> Result<LogicalPlan> {
    rewrite_nodes(plan, |node| {
        rewrite_roots(node, |root, schema| {
            bottom_up(root, |part| rewrite(part, schema))
        })
    })
}

pub(super) fn bottom_up(expr: Expr, mut rewrite: impl FnMut(Expr) -> Result<Expr>) -> Result<Expr> {
    Ok(expr
        .transform_up(|part| rewrite(part).map(Transformed::yes))?
        .data)
}

/// Puts what `rewrite` gives for each node of `plan` and its subqueries, the lower ones first.
pub(super) fn rewrite_nodes(
    plan: LogicalPlan,
    mut rewrite: impl FnMut(LogicalPlan) -> Result<LogicalPlan>,
) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| rewrite(node).map(Transformed::yes));
    Ok(rewritten?.data)
}

/// Puts what `rewrite` gives for each whole expression of one node, whose types then follow.
pub(super) fn rewrite_roots(
    node: LogicalPlan,
    mut rewrite: impl FnMut(Expr, &DFSchema) -> Result<Expr>,
) -> Result<LogicalPlan> {
    let schema = merge_schema(&node.inputs());
    let names = NamePreserver::new(&node);
    let mut under_its_name = |root: Expr| -> Result<Transformed<Expr>> {
        let name = names.save(&root);
        Ok(Transformed::yes(name.restore(rewrite(root, &schema)?)))
    };
    let rewritten = node.map_expressions(|root| match root {
        // Its members are the columns.
        Expr::GroupingSet(_) => root.map_children(&mut under_its_name),
        _ => under_its_name(root),
    });
    with_current_types(rewritten?.data)
}

/// `plan` with its column at `place` cast to `data_type`, under the same name.
pub(super) fn cast_column(
    plan: &Arc<LogicalPlan>,
    place: usize,
    data_type: &DataType,
) -> Result<Arc<LogicalPlan>> {
    let (table, field) = plan.schema().qualified_field(place);
    if field.data_type() == data_type {
        return Ok(Arc::clone(plan));
    }
    let mut columns = Vec::from_iter(plan.schema().columns().into_iter().map(Expr::Column));
    columns[place] = cast(columns[place].clone(), data_type.clone())
        .alias_qualified(table.cloned(), field.name());
    let cast = LogicalPlanBuilder::from(Arc::clone(plan)).project(columns)?;
    Ok(Arc::new(cast.build()?))
}

/// Gives `rewrite` the branches of a union once for each column, with that column's place.
pub(super) fn rewrite_branches(
    node: LogicalPlan,
    mut rewrite: impl FnMut(&mut [Arc<LogicalPlan>], usize) -> Result<()>,
) -> Result<LogicalPlan> {
    let LogicalPlan::Union(mut union) = node else {
        return Ok(node);
    };
    for place in 0..union.schema.fields().len() {
        rewrite(&mut union.inputs, place)?;
    }
    with_current_types(LogicalPlan::Union(union))
}

pub(super) fn column_types(branches: &[Arc<LogicalPlan>], place: usize) -> Vec<DataType> {
    let fields = branches.iter().map(|branch| branch.schema().field(place));
    fields.map(|field| field.data_type().clone()).collect()
}

fn with_current_types(node: LogicalPlan) -> Result<LogicalPlan> {
    match node {
        LogicalPlan::Union(union) if !has_types_of(&union.schema, union.inputs[0].schema()) => Ok(
            LogicalPlan::Union(Union::try_new_with_loose_types(union.inputs)?),
        ),
        LogicalPlan::Union(union) => with_current_nulls(union),
        // Its cells may have been given other types, which its columns keep.
        LogicalPlan::Values(values) => {
            let schema = Arc::clone(&values.schema);
            LogicalPlanBuilder::values_with_schema(values.values, &schema)?.build()
        }
        other => other.recompute_schema(),
    }
}

/// A column of a union may be null if that of any branch may.
fn with_current_nulls(mut union: Union) -> Result<LogicalPlan> {
    let mut fields = Vec::new();
    for (place, (table, field)) in union.schema.iter().enumerate() {
        let mut branches = union.inputs.iter();
        let is_nullable = branches.any(|branch| branch.schema().field(place).is_nullable());
        let field = field.as_ref().clone().with_nullable(is_nullable);
        fields.push((table.cloned(), Arc::new(field)));
    }
    let metadata = union.schema.metadata().clone();
    union.schema = Arc::new(DFSchema::new_with_metadata(fields, metadata)?);
    Ok(LogicalPlan::Union(union))
}

fn has_types_of(schema: &DFSchema, other: &DFSchema) -> bool {
    let mut pairs = schema.fields().iter().zip(other.fields());
    pairs.all(|(own, other)| own.data_type() == other.data_type())
}
