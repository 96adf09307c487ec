//! `to_char` and `date_format` do not give back a pattern that they cannot read.
//!
//! DataFusion knows only strftime's, in which `yyyy-MM-dd` is plain text. `date_format` is Spark's
//! name, so a pattern of it with no `%` is Java's. For `to_char`, it could as well be PostgreSQL's,
//! in which the same letters mean other things.

use std::sync::Arc;

use airlock_contract::{Tz, convert, timestamp};
use airlock_dataflow::Failure;
use airlock_values::DatePattern;
use arrow::array::{ArrayRef, AsArray, StringArray};
use arrow::datatypes::{DataType, TimeUnit, TimestampMicrosecondType};
use chrono::DateTime;
use datafusion::common::{exec_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, Expr, ExprSchemable, LogicalPlan, ScalarUDF};
use datafusion::sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, FunctionArguments};

use super::Guard;
use super::walk::rewrite_expressions;
use crate::diagnostics::error_at;
use crate::nodes::name_of;

pub(super) const JAVA_FORMAT: &str = "java_date_format";

/// A function that only rewrites call.
pub(crate) fn function(name: &str, zone: Tz) -> Option<Arc<ScalarUDF>> {
    (name == JAVA_FORMAT).then(|| Guard::JavaFormat.function(DataType::Utf8, zone))
}

fn not_strftime(pattern: &str) -> Option<String> {
    let pattern = Some(pattern).filter(|pattern| !pattern.contains('%') && !pattern.is_empty())?;
    Some(format!(
        "{} is not a strftime pattern; write one such as '%Y-%m-%d %H:%M', or give `date_format` a Java pattern as a literal",
        airlock_text::quoted(pattern)
    ))
}

pub(super) fn choose_formatter(expr: &mut ast::Expr) -> Result<()> {
    let ast::Expr::Function(function) = expr else {
        return Ok(());
    };
    let FunctionArguments::List(list) = &function.args else {
        return Ok(());
    };
    let [
        _,
        FunctionArg::Unnamed(FunctionArgExpr::Expr(ast::Expr::Value(literal))),
    ] = &list.args[..]
    else {
        return Ok(());
    };
    let pattern = literal.value.clone().into_string().unwrap_or_default();
    let place = literal.span.start;
    match (name_of(function).as_str(), not_strftime(&pattern)) {
        ("to_char", Some(reason)) => Err(error_at(place, reason)),
        ("date_format", Some(_)) => {
            DatePattern::new(&pattern).map_err(|reason| {
                error_at(place, format!("this date pattern cannot be used: {reason}"))
            })?;
            function.name = vec![ast::Ident::new(JAVA_FORMAT)].into();
            Ok(())
        }
        _ => Ok(()),
    }
}

/// Has each pattern that is no literal checked as it comes.
pub(super) fn check_strftime(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite_expressions(plan, |mut expr, schema| {
        if let Expr::ScalarFunction(call) = &mut expr
            && call.func.name() == "to_char"
            && let [_, pattern] = &mut call.args[..]
            && pattern.as_literal().is_none()
        {
            let result = pattern.get_type(schema)?;
            *pattern = Guard::Strftime.call(vec![std::mem::take(pattern)], result, Tz::UTC);
        }
        Ok(expr)
    })
}

pub(super) fn checked_strftime(patterns: ArrayRef) -> Result<ArrayRef> {
    let texts = arrow::compute::cast(&patterns, &DataType::Utf8)?;
    match texts
        .as_string::<i32>()
        .iter()
        .flatten()
        .find_map(not_strftime)
    {
        Some(reason) => exec_err!("{reason}"),
        None => Ok(patterns),
    }
}

pub(super) fn check_formatted(arguments: &[DataType]) -> Result<()> {
    match arguments {
        [
            DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) | DataType::Null,
            DataType::Utf8,
        ] => Ok(()),
        _ => plan_err!("`date_format` takes a date or a timestamp, and a pattern"),
    }
}

pub(super) fn format(times: &ArrayRef, pattern: &ColumnarValue, zone: Tz) -> Result<ArrayRef> {
    let pattern = pattern.to_array(1)?;
    let pattern = pattern
        .as_string::<i32>()
        .iter()
        .flatten()
        .next()
        .unwrap_or_default();
    let pattern = DatePattern::new(pattern).map_err(Failure::new)?;
    let label = match times.data_type() {
        DataType::Timestamp(_, label) => label.clone(),
        _ => None,
    };
    let own_zone = label.as_deref().filter(|label| *label != "UTC");
    let zone = own_zone
        .and_then(|label| label.parse().ok())
        .unwrap_or(zone);

    let times = arrow::compute::cast(times, &DataType::Timestamp(TimeUnit::Microsecond, label))?;
    let instants =
        convert(&times, &timestamp(), zone).map_err(|error| Failure::new(error.reason))?;
    let instants = instants.as_primitive::<TimestampMicrosecondType>().iter();
    let texts = instants.map(|count| {
        Some(pattern.format(&DateTime::from_timestamp_micros(count?)?.with_timezone(&zone)))
    });
    Ok(Arc::new(texts.collect::<StringArray>()))
}
