//! Rounding, and numbers as text.

use arrow::datatypes::DataType::{self, Decimal128};
use arrow::datatypes::i256;
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, lit};
use datafusion_spark::function::math;

use crate::spark::coercion::digits_of;
use crate::spark::decimal::{self, Rounding};
use crate::spark::definition::{Computed, Definition, library, plan, row};
use crate::spark::kernel::Row;
use crate::spark::planner::{Context, literal_integer, not_literal};
use crate::spark::value::{Value, overflow};

pub(super) const DEFINITIONS: &[Definition] = &[
    plan("round(numeric, int?)", |context, arguments| {
        round(context, "_round", arguments)
    }),
    plan("bround(numeric, int?)", |context, arguments| {
        round(context, "_bround", arguments)
    }),
    plan("floor(numeric, int?)", |context, arguments| {
        floor_or_ceil(context, "_floor", arguments)
    }),
    plan("ceil ceiling(numeric, int?)", |context, arguments| {
        floor_or_ceil(context, "_ceil", arguments)
    }),
    row("_round(numeric, bigint)", |row| {
        rounded(row, Rounding::HalfUp)
    }),
    row("_bround(numeric, bigint)", |row| {
        rounded(row, Rounding::HalfEven)
    }),
    row("_floor(numeric, bigint)", |row| {
        rounded(row, Rounding::Floor)
    }),
    row("_ceil(numeric, bigint)", |row| {
        rounded(row, Rounding::Ceiling)
    }),
    library("rint(double) -> double", math::rint),
    plan(
        "format_number(numeric, any)",
        |context, arguments| match context.type_of(&arguments[1])? {
            DataType::Utf8 => plan_err!(
                "`format_number` is supported with a number of digits, not with a pattern"
            ),
            _ => context.apply("_format_number", arguments),
        },
    ),
    row("_format_number(numeric, int) -> string", format_number),
];

fn round(context: &Context<'_>, kernel: &str, mut arguments: Vec<Expr>) -> Result<Expr> {
    let places = arguments
        .get(1)
        .map_or(Some(0), literal_integer)
        .ok_or_else(|| not_literal("the number of digits"))?;
    let value = arguments.swap_remove(0);
    let result = match context.type_of(&value)? {
        Decimal128(precision, scale) => {
            // Rounding up may add a digit.
            let whole = i64::from(precision) - i64::from(scale) + 1;
            let kept = places.clamp(0, scale.into());
            Decimal128((whole.max(1 - places) + kept).min(38) as u8, kept as i8)
        }
        other => other,
    };
    context.kernel(kernel, vec![value, lit(places)], result)
}

/// Alone, it gives a long for all but decimals. With a number of digits, it gives a decimal.
fn floor_or_ceil(context: &Context<'_>, kernel: &str, mut arguments: Vec<Expr>) -> Result<Expr> {
    let found = context.type_of(&arguments[0])?;
    let value = arguments[0].clone();
    match (&found, arguments.len()) {
        (Decimal128(_, 0), 1) => return Ok(value),
        (Decimal128(..), _) => {}
        (_, 1) => return context.kernel(kernel, vec![value, lit(0_i64)], DataType::Int64),
        _ => {
            let of_float = if found == DataType::Float32 {
                (14, 7)
            } else {
                (30, 15)
            };
            let (precision, scale) = digits_of(&found).unwrap_or(of_float);
            arguments[0] = context.cast(value, &Decimal128(precision as u8, scale as i8))?;
        }
    }
    round(context, kernel, arguments)
}

fn rounded<'a>(row: &Row<'a>, rounding: Rounding) -> Computed<'a> {
    let value = row.value(0);
    let result = row.result_type();
    let places = row.integer(1) as i32;
    let number = value.double();
    let computed = match *value {
        Value::Float(_) | Value::Double(_) if result.is_integer() => {
            Some(Value::Integer(if rounding == Rounding::Floor {
                number.floor()
            } else {
                number.ceil()
            } as i64))
        }
        Value::Float(_) | Value::Double(_) if !number.is_finite() => Some(value.clone()),
        Value::Float(_) | Value::Double(_) => {
            let text = decimal::round_shortest(&format!("{number:e}"), places, rounding);
            // Decimals have no negative zero.
            text.and_then(|text| text.parse::<f64>().ok())
                .map(|rounded| Value::Double(rounded + 0.0))
        }
        _ => round_exactly(value.decimal(), places, rounding, result),
    };
    computed.ok_or_else(|| overflow(result))
}

fn round_exactly(
    (digits, scale): (i128, i8),
    places: i32,
    rounding: Rounding,
    result: &DataType,
) -> Option<Value<'static>> {
    let places = places.min(scale.into());
    let rounded = decimal::rescale(i256::from_i128(digits), scale.into(), places, rounding)?;
    let digits = decimal::rescale(rounded, places, places.max(0), rounding)?.to_i128()?;
    Some(match result {
        Decimal128(_, scale) => Value::Decimal(digits, *scale),
        _ => Value::Integer(digits.try_into().ok()?),
    })
}

/// With commas between thousands, and rounded half to even.
fn format_number<'a>(row: &Row<'a>) -> Computed<'a> {
    let Ok(places) = usize::try_from(row.integer(1).min(340)) else {
        return Ok(Value::Null);
    };
    let number = row.double(0);
    let (digits, scale) = match *row.value(0) {
        _ if number.is_nan() => return Ok("NaN".into()),
        _ if number.is_infinite() => return Ok(if number < 0.0 { "-∞" } else { "∞" }.into()),
        // Java goes by the binary value where the shortest digits are cut, and by those otherwise.
        Value::Float(_) | Value::Double(_) => {
            let shortest = format!("{}", number.abs());
            let is_cut = shortest
                .split_once('.')
                .is_some_and(|(_, fraction)| fraction.len() > places);
            let text = if is_cut {
                format!("{:.places$}", number.abs())
            } else {
                shortest
            };
            return Ok(grouped(&text, places, number.is_sign_negative()).into());
        }
        _ => row.value(0).decimal(),
    };
    let kept = scale.min(places.min(38) as i8);
    let rounded = decimal::at_scale((digits.abs(), scale), kept.into(), Rounding::HalfEven)
        .unwrap_or_default();
    Ok(grouped(&decimal::to_text(rounded, kept), places, digits < 0).into())
}

pub(super) fn grouped(unsigned: &str, places: usize, is_negative: bool) -> String {
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let mut text = String::from(if is_negative { "-" } else { "" });
    for (place, digit) in whole.char_indices() {
        if place > 0 && (whole.len() - place).is_multiple_of(3) {
            text.push(',');
        }
        text.push(digit);
    }
    if places > 0 {
        text += &format!(".{fraction:0<places$}");
    }
    text
}
