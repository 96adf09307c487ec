//! `+`, `-`, `*`, `/`, `%` and `div`, with the types that Spark gives their results.

use airlock_contract::{Tz, timestamp};
use arrow::datatypes::DataType::{self, Date32, Decimal128, Float64, Int32, Int64, Null, Utf8};
use arrow::datatypes::i256;
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, Operator, binary_expr};

use crate::spark::coercion::{self, digits_of};
use crate::spark::decimal::{self, Rounding};
use crate::spark::definition::{Computed, Definition, plan, row};
use crate::spark::kernel::Row;
use crate::spark::planner::{Context, exactly, literal_integer};
use crate::spark::time::{self, DAY, clock_of, from_clock};
use crate::spark::types::{self, DAYS, MICROS, MONTHS, is_datetime, is_interval};
use crate::spark::value::{Value, overflow};

use Operation::*;

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    PositiveRemainder,
    Quotient,
}

pub(super) const DEFINITIONS: &[Definition] = &[
    plan("+(any, any)", |context, sides| {
        arithmetic(context, Add, "_add", sides)
    }),
    plan("-(any, any)", |context, sides| {
        arithmetic(context, Subtract, "_subtract", sides)
    }),
    plan("*(any, any)", |context, sides| {
        arithmetic(context, Multiply, "_multiply", sides)
    }),
    plan("/(any, any)", |context, sides| {
        arithmetic(context, Divide, "_divide", sides)
    }),
    plan("% mod(any, any)", |context, sides| {
        arithmetic(context, Remainder, "_mod", sides)
    }),
    plan("pmod(any, any)", |context, sides| {
        arithmetic(context, PositiveRemainder, "_pmod", sides)
    }),
    plan("div(any, any)", |context, sides| {
        arithmetic(context, Quotient, "_div", sides)
    }),
    plan("try_add(any, any)", |context, sides| {
        arithmetic(context, Add, "_try_add", sides)
    }),
    plan("try_subtract(any, any)", |context, sides| {
        arithmetic(context, Subtract, "_try_subtract", sides)
    }),
    plan("try_multiply(any, any)", |context, sides| {
        arithmetic(context, Multiply, "_try_multiply", sides)
    }),
    plan("try_divide(any, any)", |context, sides| {
        arithmetic(context, Divide, "_try_divide", sides)
    }),
    plan("try_mod(any, any)", |context, sides| {
        arithmetic(context, Remainder, "_try_mod", sides)
    }),
    row("_add(any, any)", |row| compute(row, Add)),
    row("_subtract(any, any)", |row| compute(row, Subtract)),
    row("_multiply(any, any)", |row| compute(row, Multiply)),
    row("_divide(any, any)", |row| compute(row, Divide)),
    row("_mod(any, any)", |row| compute(row, Remainder)),
    row("_pmod(any, any)", |row| compute(row, PositiveRemainder)),
    row("_div(any, any)", |row| compute(row, Quotient)),
    row("_try_add(any, any)", |row| compute(row, Add)).lenient(),
    row("_try_subtract(any, any)", |row| compute(row, Subtract)).lenient(),
    row("_try_multiply(any, any)", |row| compute(row, Multiply)).lenient(),
    row("_try_divide(any, any)", |row| compute(row, Divide)).lenient(),
    row("_try_mod(any, any)", |row| compute(row, Remainder)).lenient(),
    plan("positive(numeric)", |_, value| Ok(value[0].clone())),
    plan("negative(numeric)", |context, value| {
        let plain = context.type_of(&value[0])?;
        Ok(Expr::Negative(Box::new(
            context.cast(value[0].clone(), &plain)?,
        )))
    }),
    row("negative(months) -> months", |row| {
        interval_like(row.value(0), -row.integer(0))
    }),
    row("negative(days) -> days", |row| {
        interval_like(row.value(0), -row.integer(0))
    }),
    row("negative(micros) -> micros", |row| {
        interval_like(row.value(0), row.integer(0).saturating_neg())
    }),
];

/// What the two sides are cast to, and what they give.
struct Types {
    sides: [DataType; 2],
    result: DataType,
    /// Whether DataFusion's own operator gives the same, with its overflow guarded.
    is_native: bool,
}

fn arithmetic(
    context: &Context<'_>,
    operation: Operation,
    kernel: &str,
    sides: Vec<Expr>,
) -> Result<Expr> {
    let [mut left, mut right] = exactly(sides)?;
    let is_amount = |found: &DataType| is_interval(found) || found.is_integer();
    let found = [context.type_of(&left)?, context.type_of(&right)?];
    let is_reversed = match operation {
        Add => is_amount(&found[0]) && is_datetime(&found[1]),
        _ => operation == Multiply && is_interval(&found[1]),
    };
    if is_reversed {
        std::mem::swap(&mut left, &mut right);
    }
    let found = [context.type_of(&left)?, context.type_of(&right)?];
    let chosen = if found
        .iter()
        .any(|side| is_datetime(side) || is_interval(side))
    {
        temporal_types(operation, &found)
    } else {
        numeric_types(operation, [&left, &right], &found)
    };
    let Some(chosen) = chosen else {
        let [left, right] = found.each_ref().map(types::name);
        return plan_err!("`{}` is not supported on {left} and {right}", &kernel[1..]);
    };

    let left = context.cast(left, &chosen.sides[0])?;
    let right = context.cast(right, &chosen.sides[1])?;
    let operator = match kernel {
        "_add" => Some(Operator::Plus),
        "_subtract" => Some(Operator::Minus),
        "_multiply" => Some(Operator::Multiply),
        _ => None,
    };
    match operator.filter(|_| chosen.is_native) {
        Some(operator) => Ok(binary_expr(left, operator, right)),
        None => context.kernel(kernel, vec![left, right], chosen.result),
    }
}

fn numeric_types(operation: Operation, sides: [&Expr; 2], found: &[DataType; 2]) -> Option<Types> {
    let common = match coercion::common(found, true).ok()? {
        Null => Float64,
        Utf8 if found.contains(&Null) => Float64,
        common => Some(common).filter(DataType::is_numeric)?,
    };
    if common.is_decimal() {
        let digits = |side: usize| {
            literal_digits(sides[side])
                .or(digits_of(&found[side]))
                .or(digits_of(&common))
        };
        return Some(decimal_types(operation, digits(0)?, digits(1)?));
    }
    let (common, result) = match operation {
        Divide => (Float64, Float64),
        Quotient if common.is_floating() => return None,
        Quotient => (Int64, Int64),
        _ => (common.clone(), common),
    };
    Some(Types {
        sides: [common.clone(), common],
        result,
        is_native: true,
    })
}

/// Beside a decimal, an integer literal has only the digits that it needs.
fn literal_digits(side: &Expr) -> Option<(i32, i32)> {
    let number = side.as_literal().and(literal_integer(side))?;
    Some((
        number.unsigned_abs().checked_ilog10().unwrap_or(0) as i32 + 1,
        0,
    ))
}

fn decimal_types(
    operation: Operation,
    (left_precision, left_scale): (i32, i32),
    (right_precision, right_scale): (i32, i32),
) -> Types {
    let left_whole = left_precision - left_scale;
    let right_whole = right_precision - right_scale;
    let (whole, scale) = match operation {
        Add | Subtract => (left_whole.max(right_whole) + 1, left_scale.max(right_scale)),
        Multiply => (left_whole + right_whole + 1, left_scale + right_scale),
        Divide => (
            left_whole + right_scale,
            (left_scale + right_precision + 1).max(6),
        ),
        _ => (left_whole.min(right_whole), left_scale.max(right_scale)),
    };
    // Past 38 digits, those of the fraction give way, down to six.
    let is_exact = whole + scale <= 38;
    let kept_scale = if is_exact {
        scale
    } else {
        (38 - whole).max(scale.min(6))
    };
    let decimal =
        |precision: i32, scale: i32| Decimal128(precision.clamp(1, 38) as u8, scale as i8);
    Types {
        sides: [
            decimal(left_precision, left_scale),
            decimal(right_precision, right_scale),
        ],
        result: if operation == Quotient {
            Int64
        } else {
            decimal(whole + scale, kept_scale)
        },
        is_native: is_exact,
    }
}

fn temporal_types(operation: Operation, [left, right]: &[DataType; 2]) -> Option<Types> {
    let is_sum = matches!(operation, Add | Subtract);
    let (left, right, result) = match (left, right) {
        (Date32, Null | DataType::Int8 | DataType::Int16 | Int32) if is_sum => {
            (Date32, Int32, Date32)
        }
        (Date32, &MICROS) if is_sum => (timestamp(), MICROS, timestamp()),
        _ if is_sum && is_datetime(left) && is_interval(right) => {
            (left.clone(), right.clone(), left.clone())
        }
        _ if is_sum && is_interval(left) && is_interval(right) => {
            let common = coercion::wider(left, right, false)?;
            (common.clone(), common.clone(), common)
        }
        _ if operation == Subtract => {
            let common = coercion::wider(left, right, true).filter(is_datetime)?;
            let result = if common == Date32 { DAYS } else { MICROS };
            (common.clone(), common, result)
        }
        _ if matches!(operation, Multiply | Divide) && is_interval(left) && right.is_numeric() => {
            let interval = if *left == MONTHS { MONTHS } else { MICROS };
            (interval.clone(), Decimal128(38, 18), interval)
        }
        _ => return None,
    };
    Some(Types {
        sides: [left, right],
        result,
        is_native: false,
    })
}

fn compute<'a>(row: &Row<'a>, operation: Operation) -> Computed<'a> {
    let left = row.value(0);
    let right = row.value(1);
    let result = row.result_type();
    let divides = !matches!(operation, Add | Subtract | Multiply);
    if divides && right.double() == 0.0 {
        return Err("division by zero; `try_divide` gives null instead".into());
    }
    let computed = match left {
        Value::Double(_) => Some(Value::Double(of_doubles(
            operation,
            left.double(),
            right.double(),
        ))),
        Value::Float(_) => Some(Value::Float(
            of_doubles(operation, left.double(), right.double()) as f32,
        )),
        Value::Integer(_) => {
            of_integers(operation, left.integer(), right.integer()).map(Value::Integer)
        }
        Value::Decimal(..) => of_decimals(operation, left.decimal(), right.decimal(), result),
        Value::Date(_) | Value::Instant(_) | Value::Local(_) => return moved(row, operation),
        _ if let Value::Decimal(..) = right => {
            let scaled = of_decimals(
                operation,
                left.decimal(),
                right.decimal(),
                &Decimal128(18, 0),
            );
            return interval_like(
                left,
                scaled
                    .and_then(|scaled| scaled.decimal().0.try_into().ok())
                    .ok_or_else(|| overflow(result))?,
            );
        }
        _ => {
            return interval_like(
                left,
                of_integers(operation, left.integer(), right.integer())
                    .ok_or_else(|| overflow(result))?,
            );
        }
    };
    computed.ok_or_else(|| overflow(result))
}

fn of_doubles(operation: Operation, left: f64, right: f64) -> f64 {
    match operation {
        Add => left + right,
        Subtract => left - right,
        Multiply => left * right,
        PositiveRemainder if left % right < 0.0 => (left % right + right) % right,
        Remainder | PositiveRemainder => left % right,
        Divide | Quotient => left / right,
    }
}

fn of_integers(operation: Operation, left: i64, right: i64) -> Option<i64> {
    match operation {
        Add => left.checked_add(right),
        Subtract => left.checked_sub(right),
        Multiply => left.checked_mul(right),
        PositiveRemainder if left.wrapping_rem(right) < 0 => Some(
            left.wrapping_rem(right)
                .wrapping_add(right)
                .wrapping_rem(right),
        ),
        Remainder | PositiveRemainder => Some(left.wrapping_rem(right)),
        Divide | Quotient => left.checked_div(right),
    }
}

pub(super) fn divide_decimals(
    dividend: (i128, i8),
    divisor: (i128, i8),
    result: &DataType,
) -> Option<Value<'static>> {
    of_decimals(Divide, dividend, divisor, result)
}

/// 256 bits hold any product of two decimals, and any dividend whose quotient fits.
fn of_decimals(
    operation: Operation,
    left: (i128, i8),
    right: (i128, i8),
    result: &DataType,
) -> Option<Value<'static>> {
    let to = digits_of(result)?.1;
    let left_scale = i32::from(left.1);
    let right_scale = i32::from(right.1);
    let common = left_scale.max(right_scale);
    let at = |(digits, own): (i128, i8), scale: i32| {
        decimal::rescale(i256::from_i128(digits), own.into(), scale, Rounding::Down)
    };
    let (exact, scale) = match operation {
        Add => (at(left, common)?.checked_add(at(right, common)?)?, common),
        Subtract => (at(left, common)?.checked_sub(at(right, common)?)?, common),
        Multiply => (
            at(left, left_scale)?.checked_mul(at(right, right_scale)?)?,
            left_scale + right_scale,
        ),
        Divide => {
            let scale = left_scale.max(to + right_scale);
            (
                decimal::divide(at(left, scale)?, at(right, scale - to)?, Rounding::HalfUp)?,
                to,
            )
        }
        Quotient => {
            return Some(Value::Integer(
                at(left, common)?
                    .checked_div(at(right, common)?)?
                    .to_i128()?
                    .try_into()
                    .ok()?,
            ));
        }
        Remainder | PositiveRemainder => {
            let divisor = at(right, common)?;
            let mut remainder = at(left, common)?.checked_rem(divisor)?;
            if operation == PositiveRemainder && remainder.is_negative() {
                remainder = remainder.checked_add(divisor)?.checked_rem(divisor)?;
            }
            (remainder, common)
        }
    };
    let digits = decimal::rescale(exact, scale, to, Rounding::HalfUp)?.to_i128()?;
    Some(Value::Decimal(digits, to as i8))
}

fn interval_like(like: &Value<'_>, count: i64) -> Computed<'static> {
    let narrow = || i32::try_from(count).map_err(|_| "the interval is out of range");
    Ok(match like {
        Value::Months(_) => Value::Months(narrow()?),
        Value::Days(_) => Value::Days(narrow()?),
        _ => Value::Micros(count),
    })
}

/// A date or a timestamp, plus or minus the other side.
fn moved<'a>(row: &Row<'a>, operation: Operation) -> Computed<'a> {
    let start = row.value(0);
    let amount = row.value(1);
    let zone = row.zone();
    let count = if operation == Subtract {
        amount.integer().saturating_neg()
    } else {
        amount.integer()
    };
    let clock = clock_of(start, zone)?;
    match amount {
        Value::Date(_) => interval_like(&Value::Days(0), start.integer() + count),
        // By the clocks, so a day is 24 hours even where they change.
        Value::Instant(_) | Value::Local(_) => Ok(Value::Micros(
            time::micros_of(clock) - time::micros_of(clock_of(amount, zone)?),
        )),
        Value::Months(_) => from_clock(time::add_months(clock, count)?, start, zone),
        Value::Micros(_) => add_micros(start, count, zone),
        _ => from_clock(time::add_days(clock, count)?, start, zone),
    }
}

/// Whole days go by the clocks, and the rest by the time that passes.
pub(super) fn add_micros(start: &Value<'_>, micros: i64, zone: Tz) -> Computed<'static> {
    let days_later = from_clock(
        time::add_days(clock_of(start, zone)?, micros / DAY)?,
        start,
        zone,
    )?;
    let later = days_later.integer() + micros % DAY;
    Ok(if let Value::Local(_) = start {
        Value::Local(later)
    } else {
        Value::Instant(later)
    })
}
