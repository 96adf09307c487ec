//! What a `SELECT` of Spark's needs beside its expressions: names, aliases and generators.

use std::ops::ControlFlow;

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, FunctionArguments, GroupByExpr, GroupByWithModifier, Ident,
    OrderBy, OrderByExpr, OrderByKind, OrderByOptions, Query, Select, SelectItem,
    SelectItemQualifiedWildcardKind, SetExpr, Spanned, TableWithJoins, Visit, VisitMut,
    WildcardAdditionalOptions, visit_expressions,
};

use super::carriers::AGGREGATE;
use super::functions::generators::is_generator;
use super::lowering::{called_name, check_size};
use super::names::{column_name, is_column};
use super::{call, operand, relations, types};
use crate::diagnostics::error_at;
use crate::nodes::{self, name_of, take};
use crate::scope::{Scope, Visible, edit_own_expressions, replace_names};

/// Functions that give another value each time that they are called.
const VOLATILE: [&str; 4] = ["rand", "random", "randn", "uuid"];

/// Spark's clauses on partitions get the meaning that they have there for one partition.
pub(crate) fn prepare_query(query: &mut Query) {
    let SetExpr::Select(select) = query.body.as_mut() else {
        return;
    };
    select.distribute_by.clear();
    if query.order_by.is_some() {
        return;
    }
    let mut order = std::mem::take(&mut select.sort_by);
    order.extend(select.cluster_by.drain(..).map(|expr| OrderByExpr {
        expr,
        options: OrderByOptions::default(),
        with_fill: None,
    }));
    query.order_by = (!order.is_empty()).then_some(OrderBy {
        kind: OrderByKind::Expressions(order),
        interpolate: None,
    });
}

/// Does what needs the expressions as they are written.
pub(crate) fn prepare_select(select: &mut Select) -> Result<()> {
    for item in &mut select.projection {
        if let SelectItem::UnnamedExpr(expr) = item {
            let is_generator =
                matches!(expr, Expr::Function(function) if is_generator(&name_of(function)));
            let is_field = matches!(expr, Expr::CompoundIdentifier(_));
            if !is_generator && (!is_column(expr) || is_field) {
                let name = column_name(expr);
                *item = nodes::named(take(expr), &name);
            }
        }
    }
    fill_grouping_id(select);
    relations::prepare_joins(select)
}

/// `grouping_id()` is that of all the grouping columns.
fn fill_grouping_id(select: &mut Select) {
    let GroupByExpr::Expressions(groups, modifiers) = &select.group_by else {
        return;
    };
    let sets = modifiers.iter().filter_map(|modifier| match modifier {
        GroupByWithModifier::GroupingSets(sets) => Some(sets),
        _ => None,
    });
    let mut columns: Vec<Expr> = Vec::new();
    for group in groups.iter().chain(sets) {
        let members = match group {
            Expr::Rollup(sets) | Expr::Cube(sets) | Expr::GroupingSets(sets) => sets.concat(),
            other => vec![other.clone()],
        };
        for member in members {
            if !columns.contains(&member) {
                columns.push(member);
            }
        }
    }
    edit_own_expressions(select, |expr| {
        if let Expr::Function(function) = expr
            && name_of(function) == "grouping_id"
            && let FunctionArguments::List(list) = &mut function.args
            && list.args.is_empty()
        {
            list.args.extend(
                columns
                    .iter()
                    .cloned()
                    .map(FunctionArgExpr::Expr)
                    .map(FunctionArg::Unnamed),
            );
        }
    });
}

/// Does what needs the columns of its tables.
pub(crate) fn finish_select(
    select: &mut Select,
    order: Option<&mut OrderBy>,
    scope: &Scope<'_>,
) -> Result<()> {
    for item in &mut select.projection {
        if let SelectItem::ExprWithAlias { expr, .. } = item {
            *expr = operand(take(expr));
        }
    }
    for item in std::mem::take(&mut select.projection) {
        let fields = struct_fields(&item, &select.from, scope);
        select
            .projection
            .extend(fields.unwrap_or_else(|| vec![item]));
    }
    resolve_aliases(select, order, scope)?;
    expand_generator(select, scope)
}

/// What `item` stands for, if it is `name.*` and that is a struct, not a table.
fn struct_fields(
    item: &SelectItem,
    from: &[TableWithJoins],
    scope: &Scope<'_>,
) -> Option<Vec<SelectItem>> {
    let SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), options) =
        item
    else {
        return None;
    };
    let schema_of = |item| scope.schema_of(nodes::select(vec![item], from.to_vec()));
    if *options != WildcardAdditionalOptions::default() || schema_of(item.clone()).is_ok() {
        return None;
    }
    let parts: Vec<Ident> = name
        .0
        .iter()
        .map(|part| part.as_ident().cloned())
        .collect::<Option<_>>()?;
    let whole = match &parts[..] {
        [only] => Expr::Identifier(only.clone()),
        _ => Expr::CompoundIdentifier(parts),
    };
    let schema = schema_of(nodes::named(whole.clone(), "whole")).ok()?;
    let mut items = Vec::new();
    for field in types::fields_of(schema.field(0).data_type())? {
        let arguments = vec![whole.clone(), nodes::text(field.name())];
        items.push(nodes::named(
            call("_item", arguments, name.span().start),
            field.name(),
        ));
    }
    Some(items)
}

fn alias_of(item: &SelectItem) -> Option<(&Ident, &Expr)> {
    match item {
        SelectItem::ExprWithAlias { expr, alias } => Some((alias, expr)),
        _ => None,
    }
}

fn has_part(syntax: &impl Visit, test: impl Fn(&Expr) -> bool) -> bool {
    // As a trait object, all callers' tests share one compiled walk.
    let visit: &mut dyn FnMut(&Expr) -> ControlFlow<()> = &mut |part| match test(part) {
        true => ControlFlow::Break(()),
        false => ControlFlow::Continue(()),
    };
    visit_expressions(syntax, visit).is_break()
}

/// Decides for each name that is an alias too whether it means that, or a table's column.
fn resolve_aliases(
    select: &mut Select,
    order: Option<&mut OrderBy>,
    scope: &Scope<'_>,
) -> Result<()> {
    let aliases = select.projection.iter().filter_map(alias_of);
    let aliases = Vec::from_iter(aliases.map(|(alias, _)| alias.value.clone()));
    let is_alias =
        |part: &Expr| matches!(part, Expr::Identifier(name) if aliases.contains(&name.value));
    let is_used = has_part(&select.projection, is_alias)
        || has_part(&select.group_by, is_alias)
        || has_part(&select.having, is_alias);
    if !is_used
        && order
            .as_deref()
            .is_none_or(|order| !has_part(order, is_alias))
    {
        return Ok(());
    }
    let columns = match scope.columns_of(select.from.clone()) {
        _ if select.from.is_empty() => Vec::new(),
        Ok(columns) => columns,
        // Its tables refer to a query around it. DataFusion then refuses what is in doubt.
        Err(_) => return Ok(()),
    };
    let shadowed = |name: &Ident| {
        let mut found = columns
            .iter()
            .filter(|column| aliases.contains(&name.value) && column.is_called(name));
        found
            .next()
            .filter(|_| found.next().is_none())
            .map(|column| column.expr.clone())
    };

    // In GROUP BY and inside an aggregate, it is the column. In HAVING too, if that is a group.
    replace_names(&mut select.group_by, shadowed);
    if let GroupByExpr::Expressions(groups, _) = &select.group_by {
        replace_names(&mut select.having, |name| {
            shadowed(name).filter(|column| groups.contains(column))
        });
    }
    replace_in_aggregates(&mut select.having, shadowed);
    if let Some(order) = order {
        replace_in_aggregates(order, shadowed);
    }
    use_earlier_aliases(&mut select.projection, &columns)
}

fn replace_in_aggregates(
    syntax: &mut impl VisitMut,
    meaning: impl Fn(&Ident) -> Option<Expr> + Copy,
) {
    edit_own_expressions(syntax, |expr| {
        if matches!(expr, Expr::Function(function) if name_of(function) == AGGREGATE) {
            replace_names(expr, meaning);
        }
    });
}

/// In `SELECT a + 1 AS b, b * 2`, `b` is the alias, unless a table has such a column.
fn use_earlier_aliases(items: &mut [SelectItem], columns: &[Visible]) -> Result<()> {
    for place in 1..items.len() {
        let (earlier, later) = items.split_at_mut(place);
        let meaning = |name: &Ident| {
            let mut aliased = earlier.iter().filter_map(alias_of);
            let (_, expr) = aliased.find(|(alias, _)| alias.value == name.value)?;
            let is_volatile = has_part(expr, |part| {
                called_name(part).is_some_and(|name| VOLATILE.contains(&name))
            });
            let is_column = columns.iter().any(|column| column.is_called(name));
            (!is_column && !is_volatile).then(|| expr.clone())
        };
        replace_names(&mut later[0], meaning);
        check_size(&later[0], later[0].span().start)?;
    }
    Ok(())
}

/// Puts its columns for a generator such as `explode`.
fn expand_generator(select: &mut Select, scope: &Scope<'_>) -> Result<()> {
    let mut has_one = false;
    for mut item in std::mem::take(&mut select.projection) {
        let (rows, aliases) = match &item {
            SelectItem::UnnamedExpr(expr) => (expr, &[][..]),
            SelectItem::ExprWithAlias { expr, alias } => (expr, std::slice::from_ref(alias)),
            SelectItem::ExprWithAliases { expr, aliases } => (expr, &aliases[..]),
            _ => (&nodes::null(), &[][..]),
        };
        let Some(name) = called_name(rows).filter(|name| is_generator(name)) else {
            refuse_generators(&mut item)?;
            select.projection.push(item);
            continue;
        };
        let place = rows.span().start;
        if std::mem::replace(&mut has_one, true) {
            return Err(error_at(
                place,
                "a SELECT may have one generator; write the others as LATERAL VIEW",
            ));
        }

        let alone = nodes::select(
            vec![nodes::named(rows.clone(), "rows")],
            select.from.clone(),
        );
        let schema = scope.schema_of(alone)?;
        let fields = types::item_of(schema.field(0).data_type()).and_then(types::fields_of);
        let names = relations::generated_names(fields, aliases, place)?;
        let function = if name.ends_with("_outer") {
            "_generated_or_null"
        } else {
            "_generated"
        };
        for (field, name) in names {
            let column = call(function, vec![rows.clone(), nodes::text(field)], place);
            select.projection.push(nodes::named(column, &name));
        }
    }
    refuse_generators(&mut select.selection)
}

fn refuse_generators(syntax: &mut impl VisitMut) -> Result<()> {
    let mut found = None;
    edit_own_expressions(syntax, |part| {
        if called_name(part).is_some_and(is_generator) {
            found = Some(part.span().start);
        }
    });
    match found {
        Some(place) => Err(error_at(
            place,
            "a generator such as `explode` cannot be part of an expression; use LATERAL VIEW",
        )),
        None => Ok(()),
    }
}
