//! Syntax that sqlparser reads, and that DataFusion passes over or answers with a syntax tree.

use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::planner::ContextProvider;
use datafusion::sql::sqlparser::ast::{
    DuplicateTreatment, Expr, Function, FunctionArguments, Join, JoinOperator, Query, Select,
    SelectItem, Spanned, TableFactor,
};

use crate::binder::Binder;
use crate::diagnostics::error_at;
use crate::nodes::name_of;

fn unsupported(what: &str, syntax: &impl Spanned) -> DataFusionError {
    error_at(syntax.span().start, format!("{what} is not supported"))
}

/// Refuses the first of `clauses` that is there.
fn refuse_any(clauses: &[(bool, &str)], syntax: &impl Spanned) -> Result<()> {
    match clauses.iter().find(|(is_there, _)| *is_there) {
        Some((_, what)) => Err(unsupported(what, syntax)),
        None => Ok(()),
    }
}

pub(crate) fn check_query(query: &Query) -> Result<()> {
    let clauses = [
        (!query.locks.is_empty(), "FOR UPDATE or FOR SHARE"),
        (query.for_clause.is_some(), "FOR XML, JSON or BROWSE"),
        (query.settings.is_some(), "SETTINGS"),
        (query.format_clause.is_some(), "FORMAT"),
    ];
    refuse_any(&clauses, query)
}

pub(crate) fn check_select(select: &Select) -> Result<()> {
    let has_ilike = select.projection.iter().any(|item| match item {
        SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) => {
            options.opt_ilike.is_some()
        }
        _ => false,
    });
    let clauses = [
        (has_ilike, "`* ILIKE`"),
        (select.exclude.is_some(), "EXCLUDE after a list of columns"),
        (!select.sort_by.is_empty(), "here, SORT BY"),
        (!select.cluster_by.is_empty(), "here, CLUSTER BY"),
        (select.prewhere.is_some(), "PREWHERE"),
        (!select.connect_by.is_empty(), "CONNECT BY"),
        (
            select.value_table_mode.is_some(),
            "SELECT AS STRUCT or AS VALUE",
        ),
        (
            !select.lateral_views.is_empty(),
            "outside `dialect: spark`, LATERAL VIEW",
        ),
    ];
    refuse_any(&clauses, select)?;
    select
        .from
        .iter()
        .flat_map(|from| &from.joins)
        .try_for_each(check_join)
}

fn check_join(join: &Join) -> Result<()> {
    match join.join_operator {
        JoinOperator::Semi(_) | JoinOperator::Anti(_) => Err(unsupported(
            "without LEFT or RIGHT, a SEMI or ANTI join",
            join,
        )),
        JoinOperator::AsOf { .. } => Err(unsupported("an ASOF join", join)),
        _ => Ok(()),
    }
}

pub(crate) fn check_table(table: &TableFactor, is_spark: bool) -> Result<()> {
    match table {
        TableFactor::Table {
            with_hints,
            version,
            with_ordinality,
            partitions,
            sample,
            ..
        } => {
            let clauses = [
                (!with_hints.is_empty(), "a table hint"),
                (version.is_some(), "this form of time travel"),
                (*with_ordinality, "WITH ORDINALITY"),
                (!partitions.is_empty(), "PARTITION after a table"),
                (sample.is_some(), "TABLESAMPLE"),
            ];
            refuse_any(&clauses, table)
        }
        TableFactor::Derived { sample, .. } => {
            refuse_any(&[(sample.is_some(), "TABLESAMPLE")], table)
        }
        TableFactor::Function {
            with_ordinality, ..
        } => refuse_any(&[(*with_ordinality, "WITH ORDINALITY")], table),
        TableFactor::NestedJoin { .. } => Ok(()),
        // That is how a lateral view is kept.
        TableFactor::TableFunction { .. } if is_spark => Ok(()),
        TableFactor::UNNEST { .. } => {
            refuse_any(&[(is_spark, "in Spark's dialect, UNNEST")], table)
        }
        TableFactor::Pivot { .. } | TableFactor::Unpivot { .. } => refuse_any(
            &[(!is_spark, "outside `dialect: spark`, PIVOT or UNPIVOT")],
            table,
        ),
        _ => Err(unsupported("this kind of table", table)),
    }
}

pub(super) fn check_expression(expr: &Expr, binder: &Binder<'_>) -> Result<()> {
    let what = match expr {
        Expr::Function(function) => return check_call(function, binder),
        Expr::RLike { expr, .. } => {
            return Err(unsupported(
                "outside `dialect: spark`, RLIKE or REGEXP",
                expr.as_ref(),
            ));
        }
        Expr::Collate { .. } => "COLLATE",
        Expr::Convert { .. } => "CONVERT",
        Expr::IsNormalized { .. } => "IS NORMALIZED",
        Expr::InUnnest { .. } => "IN UNNEST",
        Expr::MatchAgainst { .. } => "MATCH … AGAINST",
        Expr::MemberOf(_) => "MEMBER OF",
        Expr::Prefixed { .. } | Expr::OuterJoin(_) | Expr::Prior(_) => "this expression",
        Expr::Trim {
            trim_characters: Some(characters),
            ..
        } if characters.len() > 1 => "TRIM with several lists of characters",
        _ => return Ok(()),
    };
    Err(unsupported(what, expr))
}

/// DataFusion drops the clauses that a kind of function has no use for.
fn check_call(function: &Function, binder: &Binder<'_>) -> Result<()> {
    let name = name_of(function);
    let is_window = binder.get_window_meta(&name).is_some() && function.over.is_some();
    let is_scalar = binder.get_function_meta(&name).is_some();
    let (is_distinct, has_clauses) = match &function.args {
        FunctionArguments::List(list) => (
            list.duplicate_treatment == Some(DuplicateTreatment::Distinct),
            !list.clauses.is_empty(),
        ),
        FunctionArguments::Subquery(_) => {
            return Err(unsupported(
                &format!("a bare subquery in `{name}`"),
                function,
            ));
        }
        FunctionArguments::None => (false, false),
    };
    let has_order = has_clauses || !function.within_group.is_empty();
    let clauses = [
        (
            function.parameters != FunctionArguments::None,
            "a second list of arguments",
        ),
        (
            (is_scalar || is_window) && function.filter.is_some(),
            "FILTER",
        ),
        ((is_scalar || is_window) && is_distinct, "DISTINCT"),
        (is_scalar && function.over.is_some(), "OVER"),
        (is_scalar && has_order, "an order"),
        (
            is_scalar && function.null_treatment.is_some(),
            "IGNORE NULLS",
        ),
    ];
    match clauses.iter().find(|(is_there, _)| *is_there) {
        Some((_, clause)) => Err(error_at(
            function.name.span().start,
            format!("`{name}` does not take {clause}"),
        )),
        None => Ok(()),
    }
}
