//! The key of a join with `USING` or `NATURAL` comes from a side that has the row.
//!
//! DataFusion takes it from the side whose name sorts first, so an outer join gives null keys
//! (datafusion#22881). After several joins it finds a bare key ambiguous. The join gets an `ON`,
//! and `*` and the bare key are spelled out.

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, ExcludeSelectItem, Expr, Ident, JoinConstraint, JoinOperator, OrderBy, Select,
    SelectItem, Spanned, TableFactor, TableWithJoins, Value, WildcardAdditionalOptions,
};
use datafusion::sql::sqlparser::tokenizer::Location;

use crate::diagnostics::error_at;
use crate::scope::{Scope, Visible, replace_names};
use crate::{nodes, spark};

/// Which side of a join has the key of each of its rows.
#[derive(Clone, Copy, PartialEq)]
enum Keeper {
    Both,
    Left,
    Right,
    Either,
    /// Only this side's columns come out.
    OnlyLeft,
    OnlyRight,
}

fn parts_of(operator: &mut JoinOperator) -> Option<(Keeper, &mut JoinConstraint)> {
    use JoinOperator::*;
    match operator {
        Join(constraint) | Inner(constraint) | CrossJoin(constraint) => {
            Some((Keeper::Both, constraint))
        }
        Left(constraint) | LeftOuter(constraint) => Some((Keeper::Left, constraint)),
        Right(constraint) | RightOuter(constraint) => Some((Keeper::Right, constraint)),
        FullOuter(constraint) => Some((Keeper::Either, constraint)),
        LeftSemi(constraint) | LeftAnti(constraint) => Some((Keeper::OnlyLeft, constraint)),
        RightSemi(constraint) | RightAnti(constraint) => Some((Keeper::OnlyRight, constraint)),
        _ => None,
    }
}

/// Whether `from` has a join on common columns that DataFusion's own way would not do for.
fn needs_resolving(from: &mut TableWithJoins, is_spark: bool) -> bool {
    let mut keepers = Vec::new();
    let mut has_using = false;
    collect_joins(from, &mut keepers, &mut has_using);
    has_using && (is_spark || keepers != [Keeper::Both])
}

fn collect_joins(from: &mut TableWithJoins, keepers: &mut Vec<Keeper>, has_using: &mut bool) {
    if let TableFactor::NestedJoin {
        table_with_joins, ..
    } = &mut from.relation
    {
        collect_joins(table_with_joins, keepers, has_using);
    }
    for join in &mut from.joins {
        if let TableFactor::NestedJoin {
            table_with_joins, ..
        } = &mut join.relation
        {
            collect_joins(table_with_joins, keepers, has_using);
        }
        if let Some((keeper, constraint)) = parts_of(&mut join.join_operator) {
            keepers.push(keeper);
            *has_using |= matches!(
                constraint,
                JoinConstraint::Using(_) | JoinConstraint::Natural
            );
        }
    }
}

struct Resolver<'a> {
    scope: &'a Scope<'a>,
    /// The names of the keys of the joins so far.
    keys: Vec<String>,
    unnamed_tables: usize,
}

pub(crate) fn resolve_using(
    select: &mut Select,
    order: Option<&mut OrderBy>,
    scope: &Scope<'_>,
) -> Result<()> {
    let is_spark = scope.binder.is_spark();
    if select
        .from
        .iter_mut()
        .any(|from| needs_resolving(from, is_spark))
    {
        return resolve(select, order, scope);
    }
    // One inner join is right, but DataFusion finds its bare keys ambiguous in a WHERE.
    let has_using = select
        .from
        .iter_mut()
        .any(|from| needs_resolving(from, true));
    if has_using && select.selection.is_some() {
        let mut resolved = select.clone();
        // What fails here is left for DataFusion to answer or refuse.
        if resolve(&mut resolved, None, scope).is_ok()
            && has_same_tables(&select.from, &resolved.from)
        {
            select.selection = resolved.selection;
        }
    }
    Ok(())
}

/// Whether no table has been given a name or changed otherwise.
fn has_same_tables(from: &[TableWithJoins], resolved: &[TableWithJoins]) -> bool {
    fn tables(from: &TableWithJoins) -> impl Iterator<Item = &TableFactor> {
        std::iter::once(&from.relation).chain(from.joins.iter().map(|join| &join.relation))
    }
    from.iter()
        .flat_map(tables)
        .eq(resolved.iter().flat_map(tables))
}

fn resolve(select: &mut Select, order: Option<&mut OrderBy>, scope: &Scope<'_>) -> Result<()> {
    let mut resolver = Resolver {
        scope,
        keys: Vec::new(),
        unnamed_tables: 0,
    };
    let mut from = std::mem::take(&mut select.from);
    let mut columns = Vec::new();
    for tables in &mut from {
        columns.extend(resolver.joins(tables)?);
    }

    for item in &mut select.projection {
        if let SelectItem::UnnamedExpr(Expr::Identifier(name)) = item
            && let Some(key) = resolver.key(name, &columns)
        {
            *item = nodes::named(Expr::Identifier(name.clone()), &key.name);
        }
    }
    if let Some(order) = order {
        // There, a name means a column of the result first.
        let is_in_result = |name: &Ident| {
            select.projection.iter().any(|item| match item {
                SelectItem::ExprWithAlias { alias, .. } => alias.value == name.value,
                other => matches!(other, SelectItem::Wildcard(_)),
            })
        };
        replace_names(order, |name| {
            let key = resolver
                .key(name, &columns)
                .filter(|_| !is_in_result(name))?;
            Some(key.expr.clone())
        });
    }
    replace_names(select, |name| {
        Some(resolver.key(name, &columns)?.expr.clone())
    });

    for item in std::mem::take(&mut select.projection) {
        match item {
            SelectItem::Wildcard(options) => {
                select.projection.extend(spelled_out(&columns, &options)?)
            }
            other => select.projection.push(other),
        }
    }
    select.from = from;
    Ok(())
}

impl Resolver<'_> {
    /// The key that a bare `name` means, unless another table has such a column too.
    fn key<'c>(&self, name: &Ident, columns: &'c [Visible]) -> Option<&'c Visible> {
        only_one(name, columns).filter(|column| self.keys.contains(&column.name))
    }

    fn table(&mut self, table: &mut TableFactor) -> Result<Vec<Visible>> {
        match table {
            TableFactor::NestedJoin {
                table_with_joins,
                alias: None,
            } if !spark::is_lateral_view(table_with_joins) => return self.joins(table_with_joins),
            TableFactor::NestedJoin {
                table_with_joins, ..
            } if needs_resolving(&mut table_with_joins.clone(), true) => {
                let advice = "put this join with USING in a subquery, or write it with ON";
                return Err(error_at(table_with_joins.span().start, advice));
            }
            TableFactor::Derived {
                alias: alias @ None,
                ..
            } => {
                self.unnamed_tables += 1;
                *alias = Some(nodes::alias(
                    &format!("subquery {}", self.unnamed_tables),
                    &[],
                ));
            }
            _ => {}
        }
        self.scope.columns_of(vec![nodes::alone(table.clone())])
    }

    /// Gives each join of `from` an `ON`, and tells what `*` stands for.
    fn joins(&mut self, from: &mut TableWithJoins) -> Result<Vec<Visible>> {
        let mut left = self.table(&mut from.relation)?;
        for join in &mut from.joins {
            let place = join.relation.span().start;
            let mut right = self.table(&mut join.relation)?;
            let Some((keeper, constraint)) = parts_of(&mut join.join_operator) else {
                return Err(error_at(place, "this kind of join is not supported"));
            };
            let names = match constraint {
                JoinConstraint::Using(names) => {
                    let parts = names.iter().filter_map(|name| name.0.last()?.as_ident());
                    parts.cloned().collect()
                }
                JoinConstraint::Natural => {
                    let names = left.iter().map(|column| Ident::new(&column.name));
                    names
                        .filter(|name| right.iter().any(|column| column.is_called(name)))
                        .collect()
                }
                JoinConstraint::On(condition) => {
                    let both = [&left[..], &right[..]].concat();
                    replace_names(condition, |name| Some(self.key(name, &both)?.expr.clone()));
                    Vec::new()
                }
                JoinConstraint::None => Vec::new(),
            };
            if matches!(
                constraint,
                JoinConstraint::Using(_) | JoinConstraint::Natural
            ) {
                let condition = self.merge(&names, keeper, &mut left, &mut right, place)?;
                *constraint = JoinConstraint::On(condition);
            }
            match keeper {
                Keeper::OnlyLeft => {}
                Keeper::OnlyRight => left = right,
                _ => left.extend(right),
            }
        }
        Ok(left)
    }

    /// Makes one column of each pair of keys, and gives the condition on them.
    fn merge(
        &mut self,
        names: &[Ident],
        keeper: Keeper,
        left: &mut [Visible],
        right: &mut Vec<Visible>,
        place: Location,
    ) -> Result<Expr> {
        let is_spark = self.scope.binder.is_spark();
        let mut condition = None;
        for (number, name) in names.iter().enumerate() {
            let on_left = position(name, left, "left", place)?;
            let on_right = position(name, right, "right", place)?;
            let pair = vec![left[on_left].expr.clone(), right[on_right].expr.clone()];
            let equal = match is_spark {
                true => spark::call("=", pair.clone(), place),
                false => nodes::binary(pair[0].clone(), BinaryOperator::Eq, pair[1].clone()),
            };
            condition = Some(match condition {
                Some(earlier) => nodes::binary(earlier, BinaryOperator::And, equal),
                None => equal,
            });

            left[on_left].expr = match keeper {
                Keeper::Either if is_spark => spark::call("coalesce", pair, place),
                Keeper::Either => Expr::Function(nodes::function(Ident::new("coalesce"), pair)),
                Keeper::Right => pair[1].clone(),
                _ => pair[0].clone(),
            };
            self.keys.push(left[on_left].name.clone());
            if keeper != Keeper::OnlyRight {
                right.remove(on_right);
            }
            // Spark puts the keys first. Others leave them where the left side has them.
            if is_spark && number <= on_left {
                left[number..=on_left].rotate_right(1);
            }
        }
        Ok(condition.unwrap_or_else(|| Expr::value(Value::Boolean(true))))
    }
}

fn only_one<'c>(name: &Ident, columns: &'c [Visible]) -> Option<&'c Visible> {
    let mut found = columns.iter().filter(|column| column.is_called(name));
    found.next().filter(|_| found.next().is_none())
}

fn position(name: &Ident, columns: &[Visible], side: &str, place: Location) -> Result<usize> {
    let first = columns.iter().position(|column| column.is_called(name));
    match first {
        Some(first) if only_one(name, columns).is_some() => Ok(first),
        Some(_) => Err(error_at(
            place,
            format!(
                "the {side} side of this join has two columns `{}`; write it with ON",
                name.value
            ),
        )),
        None => Err(error_at(
            place,
            format!(
                "the {side} side of this join has no column `{}`",
                name.value
            ),
        )),
    }
}

/// What `*` with these `options` stands for.
fn spelled_out(
    columns: &[Visible],
    options: &WildcardAdditionalOptions,
) -> Result<Vec<SelectItem>> {
    let place = options.wildcard_token.0.span.start;
    if options.opt_rename.is_some() || options.opt_alias.is_some() {
        return Err(error_at(place, "`*` cannot be renamed"));
    }
    let mut left_out: Vec<&Ident> = Vec::new();
    if let Some(except) = &options.opt_except {
        left_out.push(&except.first_element);
        left_out.extend(&except.additional_elements);
    }
    let excluded = match &options.opt_exclude {
        Some(ExcludeSelectItem::Single(name)) => std::slice::from_ref(name),
        Some(ExcludeSelectItem::Multiple(names)) => names,
        None => &[],
    };
    left_out.extend(excluded.iter().filter_map(|name| name.0.last()?.as_ident()));
    let replacements = Vec::from_iter(
        options
            .opt_replace
            .iter()
            .flat_map(|replace| &replace.items),
    );
    let replaced = replacements.iter().map(|item| &item.column_name);
    for name in left_out.iter().copied().chain(replaced) {
        if only_one(name, columns).is_none() {
            return Err(error_at(
                name.span.start,
                format!("`{}` must be one column of the join", name.value),
            ));
        }
    }

    let mut items = Vec::new();
    for column in columns {
        let replacement = replacements
            .iter()
            .find(|item| column.is_called(&item.column_name));
        let expr = replacement.map_or(&column.expr, |item| &item.expr);
        if !left_out.iter().any(|name| column.is_called(name)) {
            items.push(nodes::named(expr.clone(), &column.name));
        }
    }
    Ok(items)
}
