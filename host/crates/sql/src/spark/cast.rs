//! `CAST` of one value, in Spark's ANSI mode: what does not fit is an error.

use airlock_contract::Tz;
use arrow::datatypes::DataType;

use super::decimal::{self, Rounding};
use super::definition::Computed;
use super::time::{self, DAY, SECOND, Zone, clock_of, trimmed};
use super::types::{self, MICROS};
use super::value::{Value, overflow};

/// The types have been checked to allow the cast. With `is_lenient`, an item or a field that fails
/// becomes null.
pub(super) fn cast<'a>(
    value: &Value<'a>,
    to: &DataType,
    zone: Tz,
    is_lenient: bool,
) -> Computed<'a> {
    let inner = |value: &Value<'a>, to: &DataType| match cast(value, to, zone, is_lenient) {
        Err(_) if is_lenient => Ok(Value::Null),
        other => other,
    };
    let result = match (value, to) {
        (Value::Null, _) => Value::Null,
        (Value::Text(_), DataType::Utf8) | (Value::Bytes(_), DataType::Binary) => value.clone(),
        (_, DataType::Utf8) => to_text(value, zone)?.into(),
        (Value::Text(text), _) => from_text(text, to, zone).ok_or_else(|| {
            format!(
                "it is not of the type {}; `try_cast` gives null instead",
                types::name(to)
            )
        })?,
        (Value::List(items), DataType::List(item)) => items
            .iter()
            .map(|value| inner(value, item.data_type()))
            .collect::<Result<_, _>>()?,
        (Value::Struct(values), DataType::Struct(fields)) => {
            let fields = values
                .iter()
                .zip(fields)
                .map(|(value, field)| inner(value, field.data_type()));
            Value::Struct(fields.collect::<Result<_, _>>()?)
        }
        (Value::Map(entries), _) if let Some((key_type, value_type)) = types::entry_of(to) => {
            let entry = |(key, value): &(Value<'a>, Value<'a>)| {
                Ok((cast(key, key_type, zone, false)?, inner(value, value_type)?))
            };
            Value::Map(entries.iter().map(entry).collect::<Result<_, String>>()?)
        }
        (Value::Days(days), &MICROS) => Value::Micros(
            i64::from(*days)
                .checked_mul(DAY)
                .ok_or_else(|| overflow(to))?,
        ),
        _ if types::is_interval(to) => value.clone(),
        (Value::Date(_) | Value::Local(_) | Value::Instant(_), _) if types::is_datetime(to) => {
            match (value, to) {
                (Value::Instant(_), DataType::Timestamp(_, Some(_))) => value.clone(),
                _ => of_clock(clock_of(value, zone)?, to, Zone::Named(zone))?,
            }
        }
        (Value::Instant(instant), _) if to.is_integer() => instant.div_euclid(SECOND).into(),
        (Value::Instant(instant), _) => {
            return cast(&Value::Decimal((*instant).into(), 6), to, zone, false);
        }
        (Value::Boolean(flag), _) => return cast(&Value::Integer((*flag).into()), to, zone, false),
        _ => from_number(value, to).ok_or_else(|| overflow(to))?,
    };
    result.within(to)
}

fn of_clock(clock: chrono::NaiveDateTime, to: &DataType, zone: Zone) -> Computed<'static> {
    Ok(match to {
        DataType::Date32 => time::date_value(clock.date()),
        DataType::Timestamp(_, None) => Value::Local(time::micros_of(clock)),
        _ => Value::Instant(zone.instant(clock)?),
    })
}

fn from_number(value: &Value<'_>, to: &DataType) -> Option<Value<'static>> {
    let is_binary = matches!(value, Value::Float(_) | Value::Double(_));
    let number = value.double();
    Some(match *to {
        DataType::Boolean => Value::Boolean(number != 0.0),
        DataType::Float64 => Value::Double(number),
        DataType::Float32 if let Value::Integer(integer) = *value => Value::Float(integer as f32),
        DataType::Float32 => Value::Float(number as f32),
        DataType::Decimal128(..) if !number.is_finite() => Value::Null,
        DataType::Decimal128(_, scale) if is_binary => {
            Value::Decimal(decimal::parse(&format!("{number:e}"), scale.into())?, scale)
        }
        DataType::Decimal128(_, scale) => Value::Decimal(
            decimal::at_scale(value.decimal(), scale.into(), Rounding::HalfUp)?,
            scale,
        ),
        DataType::Timestamp(..) if is_binary => Value::Instant(truncated(number * 1e6)?),
        DataType::Timestamp(..) => Value::Instant(
            decimal::at_scale(value.decimal(), 6, Rounding::Down)?
                .try_into()
                .ok()?,
        ),
        _ if is_binary => Value::Integer(truncated(number)?),
        _ => Value::Integer(
            decimal::at_scale(value.decimal(), 0, Rounding::Down)?
                .try_into()
                .ok()?,
        ),
    })
}

fn truncated(number: f64) -> Option<i64> {
    (number.abs() <= i64::MAX as f64).then_some(number as i64)
}

pub(super) fn from_text(text: &str, to: &DataType, zone: Tz) -> Option<Value<'static>> {
    let bare = trimmed(text);
    // Java takes a suffix for the type of a number.
    let number = || {
        bare.strip_suffix(['d', 'D', 'f', 'F'])
            .filter(|rest| !rest.ends_with(char::is_alphabetic))
            .unwrap_or(bare)
    };
    Some(match *to {
        DataType::Binary => text.as_bytes().to_vec().into(),
        DataType::Boolean => match bare.to_lowercase().as_str() {
            "t" | "true" | "y" | "yes" | "1" => true.into(),
            "f" | "false" | "n" | "no" | "0" => false.into(),
            _ => return None,
        },
        DataType::Float32 => Value::Float(number().parse().ok()?),
        DataType::Float64 => Value::Double(number().parse().ok()?),
        DataType::Decimal128(_, scale) => {
            Value::Decimal(decimal::parse(bare, scale.into())?, scale)
        }
        DataType::Date32 => time::date_value(time::parse_date(bare)?),
        DataType::Timestamp(..) => {
            let (clock, stated) = time::parse_timestamp(bare)?;
            of_clock(clock, to, stated.unwrap_or(Zone::Named(zone))).ok()?
        }
        _ => Value::Integer(bare.parse().ok()?),
    })
}

pub(super) fn to_text(value: &Value<'_>, zone: Tz) -> Result<String, String> {
    let joined = |items: &[Value<'_>]| -> Result<String, String> {
        let texts = items.iter().map(|item| to_text(item, zone));
        Ok(texts.collect::<Result<Vec<_>, _>>()?.join(", "))
    };
    Ok(match value {
        Value::Null => "null".into(),
        Value::Boolean(flag) => flag.to_string(),
        Value::Float(number) => java_number(&format!("{number:e}")),
        Value::Double(number) => java_number(&format!("{number:e}")),
        Value::Decimal(digits, scale) => decimal::to_text(*digits, *scale),
        Value::Text(text) => text.to_string(),
        // Spark would keep such bytes in a string, which Arrow cannot.
        Value::Bytes(bytes) => str::from_utf8(bytes)
            .map_err(|_| "the bytes are not UTF-8")?
            .into(),
        Value::Date(_) => clock_of(value, zone)?.format("%Y-%m-%d").to_string(),
        Value::Instant(_) | Value::Local(_) => time::timestamp_text(clock_of(value, zone)?),
        Value::List(items) => format!("[{}]", joined(items)?),
        Value::Struct(fields) => format!("{{{}}}", joined(fields)?),
        Value::Map(entries) => {
            let mut texts = Vec::new();
            for (key, value) in entries {
                texts.push(format!(
                    "{} -> {}",
                    to_text(key, zone)?,
                    to_text(value, zone)?
                ));
            }
            format!("{{{}}}", texts.join(", "))
        }
        Value::Integer(_) | Value::Months(_) | Value::Days(_) | Value::Micros(_) => {
            value.integer().to_string()
        }
    })
}

/// A float as Java writes it, from Rust's form with an exponent.
pub(super) fn java_number(scientific: &str) -> String {
    let Some((mantissa, exponent)) = scientific.split_once('e') else {
        return scientific.replace("inf", "Infinity");
    };
    let exponent: i32 = exponent.parse().unwrap_or(0);
    let sign = if mantissa.starts_with('-') { "-" } else { "" };
    let digits = mantissa.replace(['-', '.'], "");
    let with_point = |whole: usize| {
        let padded = format!("{digits:0<width$}", width = whole + 1);
        format!("{sign}{}.{}", &padded[..whole], &padded[whole..])
    };
    match exponent {
        0..7 => with_point(exponent as usize + 1),
        -3..0 => format!(
            "{sign}0.{}{digits}",
            "0".repeat(exponent.unsigned_abs() as usize - 1)
        ),
        _ => format!("{}E{exponent}", with_point(1)),
    }
}
