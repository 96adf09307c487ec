//! Which types Spark brings together, and to which, in its ANSI mode.

use airlock_contract::{list_of, map_of, timestamp};
use arrow::datatypes::DataType::{self, *};

use super::types::{self, DAYS, LOCAL, MICROS, entry_of, is_datetime, is_interval, struct_of};

/// The precision and scale of a decimal, or of one that holds any value of an integer type.
pub(super) fn digits_of(data_type: &DataType) -> Option<(i32, i32)> {
    Some(match data_type {
        Int8 => (3, 0),
        Int16 => (5, 0),
        Int32 => (10, 0),
        Int64 => (20, 0),
        Decimal128(precision, scale) => ((*precision).into(), (*scale).into()),
        _ => return None,
    })
}

/// The type that all of `found` become. A text counts as another type only if it `may_be_text`.
pub(super) fn common(found: &[DataType], may_be_text: bool) -> Result<DataType, String> {
    found.iter().try_fold(Null, |so_far, next| {
        wider(&so_far, next, may_be_text).ok_or_else(|| {
            format!(
                "{} and {} have no common type; cast one of them",
                types::name(&so_far),
                types::name(next)
            )
        })
    })
}

pub(super) fn wider(left: &DataType, right: &DataType, may_be_text: bool) -> Option<DataType> {
    Some(match (left, right) {
        _ if left == right => left.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (Utf8, other) | (other, Utf8) if may_be_text => text_beside(other)?,
        _ if left.is_integer() && right.is_integer() => {
            std::cmp::max_by_key(left, right, |found| found.primitive_width()).clone()
        }
        _ if let (Some(left), Some(right)) = (digits_of(left), digits_of(right)) => {
            wider_decimal(left, right)
        }
        _ if left.is_numeric() && right.is_numeric() => Float64,
        _ if is_datetime(left) && is_datetime(right) => match [left, right].contains(&&timestamp())
        {
            true => timestamp(),
            false => LOCAL,
        },
        (&DAYS, &MICROS) | (&MICROS, &DAYS) => MICROS,
        (List(left), List(right)) => {
            list_of(wider(left.data_type(), right.data_type(), may_be_text)?)
        }
        (Struct(left), Struct(right)) if left.len() == right.len() => {
            let fields = left.iter().zip(right).map(|(left, right)| {
                let is_same = left.name().eq_ignore_ascii_case(right.name());
                let data_type =
                    wider(left.data_type(), right.data_type(), may_be_text).filter(|_| is_same)?;
                Some((left.name().clone(), data_type))
            });
            struct_of(fields.collect::<Option<Vec<_>>>()?)
        }
        _ => {
            let left = entry_of(left)?;
            let right = entry_of(right)?;
            map_of(
                wider(left.0, right.0, false)?,
                wider(left.1, right.1, may_be_text)?,
            )
        }
    })
}

/// What a text and `other` both become.
fn text_beside(other: &DataType) -> Option<DataType> {
    match other {
        _ if other.is_integer() => Some(Int64),
        _ if other.is_numeric() => Some(Float64),
        _ if other.is_nested() || is_interval(other) => None,
        _ => Some(other.clone()),
    }
}

/// Past 38 digits, those of the fraction give way.
fn wider_decimal(
    (left_precision, left_scale): (i32, i32),
    (right_precision, right_scale): (i32, i32),
) -> DataType {
    let whole = (left_precision - left_scale).max(right_precision - right_scale);
    let scale = left_scale.max(right_scale).min(38 - whole);
    Decimal128((whole + scale) as u8, scale as i8)
}

/// Whether a function that takes `to` takes `from` as well.
pub(super) fn casts_implicitly(from: &DataType, to: &DataType) -> bool {
    let is_flat = |found: &DataType| !found.is_nested() && !is_interval(found);
    match (from, to) {
        (Null, _) => true,
        (Utf8, other) | (other, Utf8) => is_flat(other),
        (&DAYS, &MICROS) => true,
        (List(from), List(to)) => from == to || casts_implicitly(from.data_type(), to.data_type()),
        _ => {
            from == to
                || (from.is_numeric() && to.is_numeric())
                || (is_datetime(from) && is_datetime(to))
        }
    }
}

/// Whether `CAST` takes `from` to `to`.
pub(super) fn casts_explicitly(from: &DataType, to: &DataType) -> bool {
    let is_instant = |found: &DataType| *found == timestamp();
    match (from, to) {
        _ if from == to => true,
        // How Spark writes an interval depends on the units that it was written with.
        (_, Utf8) => !types::contains(from, |found| {
            is_interval(found) || matches!(found, Time32(_) | Time64(_))
        }),
        (Boolean, other) | (other, Boolean) if other.is_numeric() => true,
        (&DAYS, other) if other.is_integer() => true,
        _ if (from.is_numeric() && is_instant(to)) || (is_instant(from) && to.is_numeric()) => true,
        (List(from), List(to)) => casts_explicitly(from.data_type(), to.data_type()),
        (Struct(from), Struct(to)) => {
            let mut pairs = from.iter().zip(to);
            from.len() == to.len()
                && pairs.all(|(from, to)| casts_explicitly(from.data_type(), to.data_type()))
        }
        _ if let (Some(from), Some(to)) = (entry_of(from), entry_of(to)) => {
            casts_explicitly(from.0, to.0) && casts_explicitly(from.1, to.1)
        }
        _ => casts_implicitly(from, to),
    }
}

/// Whether Arrow's own cast gives what Spark's does, for every value.
pub(super) fn is_plain_widening(from: &DataType, to: &DataType) -> bool {
    match (from, digits_of(from), digits_of(to)) {
        (Null, ..) => true,
        (Decimal128(..), ..) if !to.is_decimal() => false,
        (_, Some((precision, scale)), Some((to_precision, to_scale))) => {
            to_scale >= scale && to_precision - to_scale >= precision - scale
        }
        _ => *to == Float64 && (from.is_integer() || *from == Float32),
    }
}
