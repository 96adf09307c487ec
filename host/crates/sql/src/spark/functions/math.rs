//! Functions on numbers and their bits.

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use datafusion_spark::function::{bitmap, bitwise, math};

use crate::spark::definition::{Computed, Definition, library, plan, row, template};
use crate::spark::kernel::Row;
use crate::spark::planner::Context;
use crate::spark::value::{Value, overflow};

pub(super) const DEFINITIONS: &[Definition] = &[
    row("abs(numeric) -> $1", abs),
    row("sign signum(double) -> double", |row| {
        of(row, |x| if x == 0.0 { x } else { x.signum() })
    }),
    row("sqrt(double) -> double", |row| of(row, f64::sqrt)),
    row("cbrt(double) -> double", |row| of(row, f64::cbrt)),
    row("exp(double) -> double", |row| of(row, f64::exp)),
    library("expm1(double) -> double", math::expm1),
    row("pow power(double, double) -> double", power),
    row("ln(double) -> double", |row| {
        Ok(positive(row.double(0)).map(f64::ln).into())
    }),
    template("log(any)", "ln($1)"),
    row("log(double, double) -> double", |row| {
        Ok(positive(row.double(0))
            .zip(positive(row.double(1)))
            .map(|(base, x)| x.ln() / base.ln())
            .into())
    }),
    row("log10(double) -> double", |row| {
        Ok(positive(row.double(0)).map(f64::log10).into())
    }),
    template("log2(any)", "log(2, $1)"),
    row("log1p(double) -> double", |row| {
        Ok(positive(row.double(0) + 1.0)
            .map(|_| row.double(0).ln_1p())
            .into())
    }),
    row("sin(double) -> double", |row| of(row, f64::sin)),
    row("cos(double) -> double", |row| of(row, f64::cos)),
    row("tan(double) -> double", |row| of(row, f64::tan)),
    row("cot(double) -> double", |row| of(row, |x| 1.0 / x.tan())),
    library("sec(double) -> double", math::sec),
    library("csc(double) -> double", math::csc),
    row("asin(double) -> double", |row| of(row, f64::asin)),
    row("acos(double) -> double", |row| of(row, f64::acos)),
    row("atan(double) -> double", |row| of(row, f64::atan)),
    library("atan2(double, double) -> double", math::atan2),
    row("sinh(double) -> double", |row| of(row, f64::sinh)),
    row("cosh(double) -> double", |row| of(row, f64::cosh)),
    row("tanh(double) -> double", |row| of(row, f64::tanh)),
    row("asinh(double) -> double", |row| of(row, f64::asinh)),
    row("acosh(double) -> double", |row| of(row, f64::acosh)),
    row("atanh(double) -> double", |row| of(row, f64::atanh)),
    row("degrees(double) -> double", |row| of(row, f64::to_degrees)),
    row("radians(double) -> double", |row| of(row, f64::to_radians)),
    library("hypot(double, double) -> double", math::hypot),
    library("factorial(int) -> bigint", math::factorial),
    row("pi() -> double", |_| Ok(std::f64::consts::PI.into())),
    row("e() -> double", |_| Ok(std::f64::consts::E.into())),
    row("isnan(double) -> boolean", |row| {
        Ok(row.double(0).is_nan().into())
    })
    .seeing_nulls(),
    template("nanvl(any, any)", "if(isnan($1), double($2), double($1))"),
    row(
        "width_bucket(double, double, double, bigint) -> bigint",
        width_bucket,
    ),
    row("rand random() -> double", |_| {
        Ok(rand::random::<f64>().into())
    })
    .volatile(),
    row("randn() -> double", |_| {
        let radius = (-2.0 * (1.0 - rand::random::<f64>()).ln()).sqrt();
        Ok((radius * (std::f64::consts::TAU * rand::random::<f64>()).cos()).into())
    })
    .volatile(),
    plan("&(integral, integral)", |context, sides| {
        context.apply("_bit_and", sides)
    }),
    plan("|(integral, integral)", |context, sides| {
        context.apply("_bit_or", sides)
    }),
    plan("^(integral, integral)", |context, sides| {
        context.apply("_bit_xor", sides)
    }),
    row("_bit_and(T, T) -> T", |row| {
        Ok((row.integer(0) & row.integer(1)).into())
    }),
    row("_bit_or(T, T) -> T", |row| {
        Ok((row.integer(0) | row.integer(1)).into())
    }),
    row("_bit_xor(T, T) -> T", |row| {
        Ok((row.integer(0) ^ row.integer(1)).into())
    }),
    row("~(integral) -> $1", |row| Ok((!row.integer(0)).into())),
    plan("<< shiftleft(any, int)", |context, arguments| {
        shift(context, "_shiftleft", arguments)
    }),
    plan(">> shiftright(any, int)", |context, arguments| {
        shift(context, "_shiftright", arguments)
    }),
    plan(">>> shiftrightunsigned(any, int)", |context, arguments| {
        shift(context, "_shiftrightunsigned", arguments)
    }),
    library("_shiftleft(integral, int) -> $1", bitwise::shiftleft),
    library("_shiftright(integral, int) -> $1", bitwise::shiftright),
    library(
        "_shiftrightunsigned(integral, int) -> $1",
        bitwise::shiftrightunsigned,
    ),
    row("bit_count(integral) -> int", |row| {
        Ok(row.integer(0).count_ones().into())
    }),
    library("bit_get getbit(integral, int) -> tinyint", bitwise::bit_get),
    library("bitmap_count(binary) -> bigint", bitmap::bitmap_count),
    library(
        "bitmap_bit_position(bigint) -> bigint",
        bitmap::bitmap_bit_position,
    ),
    library(
        "bitmap_bucket_number(bigint) -> bigint",
        bitmap::bitmap_bucket_number,
    ),
];

fn of(row: &Row<'_>, function: fn(f64) -> f64) -> Computed<'static> {
    Ok(function(row.double(0)).into())
}

/// Spark's logarithms are null from zero down. That of NaN is NaN.
fn positive(number: f64) -> Option<f64> {
    (number > 0.0 || number.is_nan()).then_some(number)
}

fn abs<'a>(row: &Row<'a>) -> Computed<'a> {
    Ok(match *row.value(0) {
        Value::Float(number) => Value::Float(number.abs()),
        Value::Double(number) => number.abs().into(),
        Value::Decimal(digits, scale) => Value::Decimal(digits.abs(), scale),
        _ => row
            .integer(0)
            .checked_abs()
            .ok_or_else(|| overflow(row.result_type()))?
            .into(),
    })
}

/// Unlike C, Java has no exception for a base of one.
fn power<'a>(row: &Row<'a>) -> Computed<'a> {
    let base = row.double(0);
    let exponent = row.double(1);
    Ok(if base.abs() == 1.0 && !exponent.is_finite() {
        f64::NAN
    } else {
        base.powf(exponent)
    }
    .into())
}

fn width_bucket<'a>(row: &Row<'a>) -> Computed<'a> {
    let value = row.double(0);
    let from = row.double(1);
    let to = row.double(2);
    let count = row.integer(3);
    if !(1..i64::MAX).contains(&count)
        || value.is_nan()
        || from == to
        || !from.is_finite()
        || !to.is_finite()
    {
        return Ok(Value::Null);
    }
    let (before, past) = if from < to {
        (value < from, value >= to)
    } else {
        (value > from, value <= to)
    };
    Ok(match (before, past) {
        (true, _) => 0,
        (_, true) => count + 1,
        _ => (count as f64 * (value - from) / (to - from)) as i64 + 1,
    }
    .into())
}

/// Anything but a long is shifted as an int.
fn shift(context: &Context<'_>, kernel: &str, mut arguments: Vec<Expr>) -> Result<Expr> {
    if context.type_of(&arguments[0])? != DataType::Int64 {
        arguments[0] = context.cast(arguments[0].clone(), &DataType::Int32)?;
    }
    context.apply(kernel, arguments)
}
