//! The rows of `VALUES` and the branches of a set operation get their common types by Spark's
//! rules.
//!
//! Calls are planned for the types of their arguments, so those have to be final before DataFusion
//! would settle them.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, DFSchemaRef, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{ExprSchemable, LogicalPlan};
use datafusion::sql::sqlparser::ast::{
    Expr, SelectItem, SetExpr, SetOperator, SetQuantifier, Spanned,
};
use datafusion::sql::sqlparser::tokenizer::Location;

use super::{call, coercion, operand, types};
use crate::diagnostics::error_at;
use crate::nodes::{self, take};
use crate::scope::Scope;

fn cast(value: Expr, to: &DataType, place: Location) -> Expr {
    call("cast", vec![value, nodes::text(to.to_string())], place)
}

fn common_type(found: &[DataType], may_be_text: bool, place: Location) -> Result<DataType> {
    let plain = Vec::from_iter(found.iter().map(types::plain));
    coercion::common(&plain, may_be_text).map_err(|reason| error_at(place, reason))
}

/// Also names the columns `col1`, `col2` and so on.
pub(crate) fn widen_values(body: &mut SetExpr, scope: &Scope<'_>) -> Result<()> {
    let place = body.span().start;
    let SetExpr::Values(values) = body else {
        return Ok(());
    };
    let width = values.rows.first().map_or(0, |row| row.content.len());
    if values.rows.iter().any(|row| row.content.len() != width) {
        return Err(error_at(place, "the rows of VALUES differ in length"));
    }
    let nothing = DFSchema::empty();
    for column in 0..width {
        let mut found = Vec::new();
        for row in &mut values.rows {
            let cell = &mut row.content[column];
            *cell = operand(take(cell));
            found.push(
                scope
                    .binder
                    .plan_rewritten_expression(cell.clone(), &nothing)?
                    .get_type(&nothing)?,
            );
        }
        let common = common_type(&found, false, place)?;
        for (row, found) in values.rows.iter_mut().zip(found) {
            if found != common {
                row.content[column] = cast(take(&mut row.content[column]), &common, place);
            }
        }
    }
    let names = Vec::from_iter((1..=width).map(|number| format!("col{number}")));
    let table = nodes::derived(body.clone(), Some(nodes::alias("values", &names)));
    *body = nodes::select(
        vec![SelectItem::Wildcard(Default::default())],
        vec![nodes::alone(table)],
    );
    Ok(())
}

fn branches_of<'a>(body: &'a mut SetExpr, branches: &mut Vec<&'a mut SetExpr>) -> Result<()> {
    let SetExpr::SetOperation {
        left,
        op,
        set_quantifier,
        right,
    } = body
    else {
        branches.push(body);
        return Ok(());
    };
    if !matches!(
        set_quantifier,
        SetQuantifier::None | SetQuantifier::All | SetQuantifier::Distinct
    ) {
        return Err(error_at(right.span().start, "Spark's SQL has no BY NAME"));
    }
    if *op == SetOperator::Minus {
        *op = SetOperator::Except;
    }
    branches_of(left, branches)?;
    branches_of(right, branches)
}

pub(crate) fn widen_branches(body: &mut SetExpr, scope: &Scope<'_>) -> Result<()> {
    let mut branches = Vec::new();
    branches_of(body, &mut branches)?;
    if branches.len() == 1 {
        return Ok(());
    }
    let schemas = branches
        .iter()
        .map(|branch| scope.schema_of((**branch).clone()));
    // Planning the whole tells the error. If there is none, a branch refers to a query around it,
    // and `check_plan` sees to its types.
    let Ok(schemas) = schemas.collect::<Result<Vec<DFSchemaRef>>>() else {
        return Ok(());
    };
    let width = schemas[0].fields().len();
    if schemas.iter().any(|schema| schema.fields().len() != width) {
        return Ok(());
    }
    let place = branches[1].span().start;
    let mut common = Vec::new();
    for column in 0..width {
        let found = schemas
            .iter()
            .map(|schema| schema.field(column).data_type().clone());
        common.push(common_type(&Vec::from_iter(found), true, place)?);
    }

    let numbers = Vec::from_iter((0..width).map(|number| number.to_string()));
    for (branch, schema) in branches.into_iter().zip(&schemas) {
        if schema
            .fields()
            .iter()
            .zip(&common)
            .all(|(field, to)| field.data_type() == to)
        {
            continue;
        }
        let mut items = Vec::new();
        for (column, to) in common.iter().enumerate() {
            let value = Expr::Identifier(nodes::quoted(&numbers[column]));
            items.push(nodes::named(
                cast(value, to, place),
                schemas[0].field(column).name(),
            ));
        }
        let table = nodes::derived(branch.clone(), Some(nodes::alias("branch", &numbers)));
        *branch = nodes::select(items, vec![nodes::alone(table)]);
    }
    Ok(())
}

/// Refuses what would get its types by DataFusion's rules, and results that nothing can store.
pub(crate) fn check_plan(plan: &LogicalPlan) -> Result<()> {
    let mut fields = plan.schema().fields().iter();
    if let Some(field) = fields.find(|field| types::contains(field.data_type(), types::is_interval))
    {
        return plan_err!(
            "the column `{}` is an interval, which no file or table holds; use `datediff` or `timestampdiff`",
            field.name()
        );
    }
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::Union(union) = node
            && !union
                .inputs
                .iter()
                .all(|input| types_of(input) == types_of(&union.inputs[0]))
        {
            return plan_err!(
                "the branches of a UNION in a subquery differ in their types; cast them to the same"
            );
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(())
}

fn types_of(plan: &LogicalPlan) -> Vec<DataType> {
    plan.schema()
        .fields()
        .iter()
        .map(|field| types::plain(field.data_type()))
        .collect()
}
