//! Statistical aggregates. Percentiles and the mode keep all of a group's values, as Spark's do.

use arrow::datatypes::DataType;
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::functions_aggregate::{correlation, count, covariance, regr, stddev, variance};
use datafusion::logical_expr::{Expr, lit};

use super::aggregates::{Aggregation, average};
use crate::spark::definition::{Computed, Definition, aggregate, row};
use crate::spark::kernel::Row;
use crate::spark::value::Value;

pub(super) const DEFINITIONS: &[Definition] = &[
    aggregate("stddev stddev_samp std(double)", |call, value| {
        call.of(stddev::stddev_udaf(), value)
    }),
    aggregate("stddev_pop(double)", |call, value| {
        call.of(stddev::stddev_pop_udaf(), value)
    }),
    aggregate("variance var_samp(double)", |call, value| {
        call.of(variance::var_samp_udaf(), value)
    }),
    aggregate("var_pop(double)", |call, value| {
        call.of(variance::var_pop_udaf(), value)
    }),
    aggregate("covar_samp(double, double)", |call, pair| {
        call.of(covariance::covar_samp_udaf(), pair)
    }),
    aggregate("covar_pop(double, double)", |call, pair| {
        call.of(covariance::covar_pop_udaf(), pair)
    }),
    aggregate("corr(double, double)", |call, pair| {
        call.of(correlation::corr_udaf(), pair)
    }),
    aggregate("regr_count(numeric, numeric)", |call, pair| {
        complete(call, &pair).of(count::count_udaf(), vec![lit(1_i64)])
    }),
    aggregate("regr_avgy(numeric, numeric)", |call, pair| {
        average(&complete(call, &pair), pair[..1].to_vec())
    }),
    aggregate("regr_avgx(numeric, numeric)", |call, pair| {
        average(&complete(call, &pair), pair[1..].to_vec())
    }),
    aggregate("regr_sxx(double, double)", |call, pair| {
        call.of(regr::regr_sxx_udaf(), pair)
    }),
    aggregate("regr_sxy(double, double)", |call, pair| {
        call.of(regr::regr_sxy_udaf(), pair)
    }),
    aggregate("regr_syy(double, double)", |call, pair| {
        call.of(regr::regr_syy_udaf(), pair)
    }),
    aggregate("regr_slope(double, double)", |call, pair| {
        call.of(regr::regr_slope_udaf(), pair)
    }),
    aggregate("regr_intercept(double, double)", |call, pair| {
        call.of(regr::regr_intercept_udaf(), pair)
    }),
    aggregate("median(double)", |call, value| {
        of_values(call, "_percentile", &value[0], lit(0.5))
    }),
    aggregate("percentile(double, any)", |call, arguments| {
        of_values(call, "_percentile", &arguments[0], arguments[1].clone())
    }),
    aggregate("percentile_cont(double)", |call, share| {
        within_group(call, "_percentile", share)
    }),
    aggregate("percentile_disc(double)", |call, share| {
        within_group(call, "_discrete_percentile", share)
    }),
    aggregate(
        "percentile_approx approx_percentile(numeric, any, integral?)",
        |call, arguments| {
            of_values(
                call,
                "_discrete_percentile",
                &arguments[0],
                arguments[1].clone(),
            )
        },
    ),
    row("_percentile(array<double>, double) -> double", |row| {
        percentiles(row, between)
    }),
    row(
        "_percentile(array<double>, array<double>) -> array<double>",
        |row| percentiles(row, between),
    ),
    row("_discrete_percentile(array<T>, double) -> T", |row| {
        percentiles(row, at_rank)
    }),
    row(
        "_discrete_percentile(array<T>, array<double>) -> array<T>",
        |row| percentiles(row, at_rank),
    ),
    aggregate("mode(any, boolean?)", |call, arguments| {
        match arguments.get(1) {
            Some(is_deterministic) if *is_deterministic != lit(true) => {
                plan_err!("`mode` always gives the least of a tie; write `true`, or leave it out")
            }
            _ => call
                .context
                .apply("_mode", vec![call.collect(&arguments[0])?]),
        }
    }),
    row("_mode(array<T>) -> T", |row| {
        // Of those that are as frequent, the least.
        let values = sorted(row);
        Ok(values
            .chunk_by(PartialEq::eq)
            .rev()
            .max_by_key(|run| run.len())
            .map(|run| run[0].clone())
            .into())
    }),
];

/// Only for the rows that have both.
fn complete<'a>(call: &Aggregation<'a>, pair: &[Expr]) -> Aggregation<'a> {
    call.only_where(
        pair[0]
            .clone()
            .is_not_null()
            .and(pair[1].clone().is_not_null()),
    )
}

fn of_values(call: &Aggregation<'_>, kernel: &str, value: &Expr, shares: Expr) -> Result<Expr> {
    if shares.any_column_refs() {
        return plan_err!("a percentile's fraction must be a constant");
    }
    call.context
        .apply(kernel, vec![call.collect(value)?, shares])
}

fn within_group(call: &Aggregation<'_>, kernel: &str, share: Vec<Expr>) -> Result<Expr> {
    let [order] = call.order() else {
        return plan_err!("this percentile needs WITHIN GROUP (ORDER BY …) with one column");
    };
    // The greatest first is the least of their negatives first.
    let signed = |value: Expr| if order.asc { value } else { lit(0.0) - value };
    let value = signed(call.context.cast(order.expr.clone(), &DataType::Float64)?);
    of_values(
        &call.with_order(Vec::new()),
        kernel,
        &value,
        share[0].clone(),
    )
    .map(signed)
}

fn sorted<'a>(row: &Row<'a>) -> Vec<&'a Value<'a>> {
    let mut values = Vec::from_iter(row.items(0));
    values.sort_unstable();
    values
}

/// For one share, or for each of an array.
fn percentiles<'a>(row: &Row<'a>, pick: fn(&[&Value<'a>], f64) -> Value<'a>) -> Computed<'a> {
    let values = sorted(row);
    let at = |share: &Value<'_>| match share.double() {
        _ if values.is_empty() => Ok(Value::Null),
        share @ 0.0..=1.0 => Ok(pick(&values, share)),
        _ => Err("a percentile's fraction must be from 0 to 1".to_owned()),
    };
    match row.value(1) {
        Value::List(shares) => shares.iter().map(at).collect(),
        share => at(share),
    }
}

fn between<'a>(values: &[&Value<'a>], share: f64) -> Value<'a> {
    let place = (values.len() - 1) as f64 * share;
    let lower = values[place.floor() as usize];
    let upper = values[place.ceil() as usize];
    if lower == upper {
        return lower.clone();
    }
    ((place.ceil() - place) * lower.double() + (place - place.floor()) * upper.double()).into()
}

fn at_rank<'a>(values: &[&Value<'a>], share: f64) -> Value<'a> {
    let rank = (values.len() as f64 * share).ceil() as usize;
    values[rank.max(1) - 1].clone()
}
