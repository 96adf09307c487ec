//! Spark's own kinds of table: `LATERAL VIEW`, `PIVOT`, `UNPIVOT` and `range`.

use arrow::datatypes::{DataType, Fields};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, NullHandling, TableReference, UnnestOptions};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::get_field;
use datafusion::functions_aggregate::count::count;
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::utils::find_aggregate_exprs;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit, when};
use datafusion::sql::sqlparser::ast::{
    self, ExprWithAlias, FunctionArg, FunctionArgExpr, Ident, Join, JoinOperator, NullInclusion,
    PivotValueSource, Select, Spanned, TableAlias, TableFactor, TableWithJoins,
};
use datafusion::sql::sqlparser::tokenizer::Location;

use super::functions::generators::is_generator;
use super::lowering::called_name;
use super::names::column_name;
use super::{Planner, call, operand, types};
use crate::diagnostics::error_at;
use crate::nodes::{self, name_of};

/// Where a generator's rows are while they are unnested.
const ROWS: &str = "generated rows";

/// A lateral view is kept as `CROSS APPLY`, or `OUTER APPLY`, of its generator.
fn lateral_view(
    tables: Vec<TableWithJoins>,
    rows: ast::Expr,
    alias: Option<TableAlias>,
    is_outer: bool,
) -> TableFactor {
    let mut tables = tables.into_iter().map(nodes::nested);
    let one_row = || nodes::derived(nodes::select(Vec::new(), Vec::new()), None);
    let mut left = nodes::alone(tables.next().unwrap_or_else(one_row));
    left.joins.extend(
        tables.map(|relation| join(relation, JoinOperator::CrossJoin(ast::JoinConstraint::None))),
    );
    let operator = if is_outer {
        JoinOperator::OuterApply
    } else {
        JoinOperator::CrossApply
    };
    nodes::nested(TableWithJoins {
        relation: nodes::nested(left),
        joins: vec![join(
            TableFactor::TableFunction { expr: rows, alias },
            operator,
        )],
    })
}

fn join(relation: TableFactor, join_operator: JoinOperator) -> Join {
    Join {
        relation,
        global: false,
        join_operator,
    }
}

pub(crate) fn is_lateral_view(tables: &TableWithJoins) -> bool {
    matches!(&tables.joins[..], [only] if matches!(only.relation, TableFactor::TableFunction { .. }))
}

/// The call and the alias of a generator that is written as a table.
fn as_generator(table: &TableFactor) -> Option<(ast::Expr, Option<TableAlias>)> {
    let (name, arguments, alias) = match table {
        TableFactor::Table {
            name,
            args: Some(arguments),
            alias,
            ..
        } => (name, &arguments.args, alias),
        TableFactor::Function {
            name, args, alias, ..
        } => (name, args, alias),
        _ => return None,
    };
    let arguments = arguments.iter().map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr.clone()),
        _ => None,
    });
    let function = nodes::function(
        name.0.last()?.as_ident()?.clone(),
        arguments.collect::<Option<_>>()?,
    );
    is_generator(&name_of(&function)).then(|| (ast::Expr::Function(function), alias.clone()))
}

pub(super) fn prepare_joins(select: &mut Select) -> Result<()> {
    for mut from in std::mem::take(&mut select.from) {
        for join in &mut from.joins {
            join.join_operator = match join.join_operator.clone() {
                JoinOperator::Semi(constraint) => JoinOperator::LeftSemi(constraint),
                JoinOperator::Anti(constraint) => JoinOperator::LeftAnti(constraint),
                other => other,
            };
        }
        if let Some((rows, alias)) = as_generator(&from.relation) {
            from.relation = lateral_view(std::mem::take(&mut select.from), rows, alias, false);
        }
        select.from.push(from);
    }
    for view in std::mem::take(&mut select.lateral_views) {
        let columns = Vec::from_iter(view.lateral_col_alias.iter().map(|name| name.value.clone()));
        let name = view
            .lateral_view_name
            .0
            .last()
            .and_then(|part| part.as_ident());
        let alias = name.map(|name| nodes::alias(&name.value, &columns));
        let tables = std::mem::take(&mut select.from);
        select.from = vec![nodes::alone(lateral_view(
            tables,
            view.lateral_view,
            alias,
            view.outer,
        ))];
    }
    Ok(())
}

/// Does what needs the table's expressions as they are written.
pub(crate) fn prepare_table(table: &mut TableFactor) -> Result<()> {
    match table {
        TableFactor::Table {
            name,
            args: Some(_),
            alias,
            ..
        } if name.to_string().eq_ignore_ascii_case("range") => {
            let alias = alias.get_or_insert_with(|| nodes::alias("range", &[]));
            if alias.columns.is_empty() {
                alias.columns = nodes::alias("", &["id".into()]).columns;
            }
        }
        TableFactor::Table {
            name,
            args: Some(_),
            ..
        }
        | TableFactor::Function { name, .. } => {
            let message = format!(
                "the table function `{name}` is not supported here; write a generator as LATERAL VIEW"
            );
            return Err(error_at(name.span().start, message));
        }
        TableFactor::Pivot {
            aggregate_functions,
            value_source: PivotValueSource::List(values),
            ..
        } => {
            aggregate_functions
                .iter_mut()
                .chain(values)
                .for_each(give_name);
        }
        TableFactor::Unpivot { columns, .. } => columns.iter_mut().for_each(give_name),
        _ => {}
    }
    Ok(())
}

fn give_name(item: &mut ExprWithAlias) {
    let name = match column_name(&item.expr) {
        name if name == "NULL" => "null".into(),
        name => name,
    };
    item.alias.get_or_insert_with(|| nodes::quoted(&name));
}

fn name(item: &ExprWithAlias) -> &str {
    item.alias.as_ref().map_or("", |alias| &alias.value)
}

/// Each field of a generator's rows, with the name that its column gets.
pub(super) fn generated_names(
    fields: Option<&Fields>,
    aliases: &[Ident],
    place: Location,
) -> Result<Vec<(String, String)>> {
    let own = Vec::from_iter(
        fields
            .into_iter()
            .flatten()
            .map(|field| field.name().clone()),
    );
    if aliases.is_empty() {
        return Ok(own.iter().cloned().zip(own.iter().cloned()).collect());
    }
    if aliases.len() != own.len() {
        let columns = airlock_text::counted(own.len() as u64, "column");
        return Err(error_at(
            place,
            format!("this generator gives {columns}; give as many names, as in AS (a, b)"),
        ));
    }
    Ok(own
        .into_iter()
        .zip(aliases.iter().map(|alias| alias.value.clone()))
        .collect())
}

impl RelationPlanner for Planner {
    fn plan_relation(
        &self,
        table: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let place = table.span().start;
        let (plan, alias) = match table {
            TableFactor::NestedJoin {
                table_with_joins,
                alias,
            } if is_lateral_view(&table_with_joins) => {
                (self.lateral_view(*table_with_joins, context, place)?, alias)
            }
            TableFactor::Pivot {
                table,
                aggregate_functions,
                value_column,
                value_source: PivotValueSource::List(values),
                default_on_null: None,
                alias,
            } if value_column.len() == 1 => {
                let input = context.plan(*table)?;
                (
                    self.pivot(
                        input,
                        &aggregate_functions,
                        &value_column[0],
                        &values,
                        context,
                    )?,
                    alias,
                )
            }
            TableFactor::Unpivot {
                table,
                value: ast::Expr::Identifier(value),
                name,
                columns,
                null_inclusion,
                alias,
            } => {
                let input = context.plan(*table)?;
                let mut plan = unpivot(input, &name.value, &value.value, &columns, context)?;
                if null_inclusion != Some(NullInclusion::IncludeNulls) {
                    plan = plan.filter(Expr::from(Column::from_name(value.value)).is_not_null())?;
                }
                (plan.build()?, alias)
            }
            TableFactor::Pivot { .. } | TableFactor::Unpivot { .. } => {
                return Err(error_at(
                    place,
                    "PIVOT and UNPIVOT are supported on one column, with a list of values",
                ));
            }
            other => return Ok(RelationPlanning::Original(Box::new(other))),
        };
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(
            plan, alias,
        ))))
    }
}

fn planned(
    expr: ast::Expr,
    input: &LogicalPlan,
    context: &mut dyn RelationPlannerContext,
) -> Result<Expr> {
    normalize_col(context.sql_to_expr(operand(expr), input.schema())?, input)
}

/// The `kept` columns of `input` beside `made` ones, for each of `rows`.
fn generate(
    input: LogicalPlan,
    kept: Vec<Column>,
    rows: Expr,
    nulls: NullHandling,
    made: Vec<Expr>,
) -> Result<LogicalPlanBuilder> {
    let kept = Vec::from_iter(kept.into_iter().map(Expr::Column));
    LogicalPlanBuilder::from(input)
        .project(kept.iter().cloned().chain([rows.alias(ROWS)]))?
        .unnest_column_with_options(
            Column::from_name(ROWS),
            UnnestOptions::new().with_null_handling(nulls),
        )?
        .project(kept.into_iter().chain(made))
}

fn generated(field: &str) -> Expr {
    get_field(Column::from_name(ROWS).into(), field)
}

/// The columns of `input` that none of `used` reads.
fn others(input: &LogicalPlan, used: &[Expr]) -> Vec<Column> {
    let mut columns = input.schema().columns();
    columns.retain(|column| used.iter().all(|expr| !expr.column_refs().contains(column)));
    columns
}

fn unpivot(
    input: LogicalPlan,
    name_column: &str,
    value_column: &str,
    columns: &[ExprWithAlias],
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlanBuilder> {
    let mut pairs = Vec::new();
    for column in columns {
        let place = column.expr.span().start;
        let fields = vec![
            nodes::text("name"),
            nodes::text(name(column)),
            nodes::text("value"),
            column.expr.clone(),
        ];
        pairs.push(call("named_struct", fields, place));
    }
    let rows = planned(call("array", pairs, Location::empty()), &input, context)?;
    let kept = others(&input, std::slice::from_ref(&rows));
    let made = vec![
        generated("name").alias(name_column),
        generated("value").alias(value_column),
    ];
    generate(input, kept, rows, NullHandling::Drop, made)
}

impl Planner {
    fn lateral_view(
        &self,
        mut tables: TableWithJoins,
        context: &mut dyn RelationPlannerContext,
        place: Location,
    ) -> Result<LogicalPlan> {
        let view = tables.joins.remove(0);
        let (generator, alias) = match view.relation {
            TableFactor::TableFunction { expr, alias }
                if called_name(&expr).is_some_and(is_generator) =>
            {
                (expr, alias)
            }
            other => {
                return Err(error_at(
                    other.span().start,
                    "LATERAL VIEW takes a generator, such as `explode`",
                ));
            }
        };
        let is_outer = view.join_operator == JoinOperator::OuterApply
            || called_name(&generator).is_some_and(|name| name.ends_with("_outer"));
        let nulls = if is_outer {
            NullHandling::PreserveAndExpandEmpty
        } else {
            NullHandling::Drop
        };
        let input = context.plan(tables.relation)?;
        let rows = planned(generator, &input, context)?;

        let rows_type = self.context(input.schema()).type_of(&rows)?;
        let aliases = Vec::from_iter(
            alias
                .iter()
                .flat_map(|alias| &alias.columns)
                .map(|column| column.name.clone()),
        );
        let names = generated_names(
            types::item_of(&rows_type).and_then(types::fields_of),
            &aliases,
            place,
        )?;
        let view_name =
            TableReference::bare(alias.map_or("generator".into(), |alias| alias.name.value));
        let made = names
            .into_iter()
            .map(|(field, name)| generated(&field).alias_qualified(Some(view_name.clone()), name));
        let kept = input.schema().columns();
        generate(input, kept, rows, nulls, made.collect())?.build()
    }

    fn pivot(
        &self,
        input: LogicalPlan,
        aggregates: &[ExprWithAlias],
        column: &ast::Expr,
        values: &[ExprWithAlias],
        context: &mut dyn RelationPlannerContext,
    ) -> Result<LogicalPlan> {
        let typing = self.context(input.schema());
        let column = planned(column.clone(), &input, context)?;
        let mut used = Vec::new();
        for aggregate in aggregates {
            used.push(planned(aggregate.expr.clone(), &input, context)?);
        }
        // If all are numbers or booleans, Spark gives null for a value with no row, even as a
        // count.
        let result_types = typing.types_of(&used)?;
        let is_sparse = result_types
            .iter()
            .all(|found| found.is_numeric() || *found == DataType::Boolean);

        let mut cells = Vec::new();
        for value in values {
            let wanted = typing.cast(
                planned(value.expr.clone(), &input, context)?,
                &typing.type_of(&column)?,
            )?;
            let is_value = typing.apply("<=>", vec![column.clone(), wanted])?;
            for (aggregate, expr) in aggregates.iter().zip(&used) {
                let mut cell = expr.clone();
                if is_sparse {
                    cell = when(count(lit(1_i64)).gt(lit(0_i64)), cell).end()?;
                }
                let cell = only_where(cell, &is_value)?;
                cells.push(match aggregates {
                    [_] => cell.alias(name(value)),
                    _ => cell.alias(format!("{}_{}", name(value), name(aggregate))),
                });
            }
        }
        used.push(column);
        let groups = Vec::from_iter(others(&input, &used).into_iter().map(Expr::Column));
        LogicalPlanBuilder::from(input.clone())
            .aggregate(groups.clone(), find_aggregate_exprs(&cells))?
            .project(groups.into_iter().chain(cells))?
            .build()
    }
}

/// `expr`, whose aggregates see only the rows for which `condition` holds.
fn only_where(expr: Expr, condition: &Expr) -> Result<Expr> {
    let filtered = expr.transform_up(|mut part| {
        if let Expr::AggregateFunction(call) = &mut part {
            let filter = call
                .params
                .filter
                .take()
                .map_or(condition.clone(), |own| own.and(condition.clone()));
            call.params.filter = Some(Box::new(filter));
        }
        Ok(Transformed::yes(part))
    });
    Ok(filtered?.data)
}
