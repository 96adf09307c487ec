//! From one type to another: exactly, or not at all.

use airlock_contract::{Tz, canonical, convert, fits, timestamp, type_name};
use airlock_dataflow::{Failure, Result};
use airlock_step::as_text;
use airlock_values::{Spelling, parse_column};
use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::DataType;

use super::chain::Bad;
use super::moments;

/// Fails if no value of one type could become the other.
pub(super) fn check(from: &DataType, to: &DataType) -> Result<(), String> {
    use DataType::*;
    let plain = canonical(from);
    let possible = match (&plain, to) {
        _ if fits(from, to) => true,
        (_, Utf8) => true,
        (Utf8, _) => !to.is_nested(),
        (Date32 | Timestamp(..), Date32 | Timestamp(..))
        | (Timestamp(..), Time64(_))
        | (Int32 | Int64, Date32) => true,
        _ => (plain.is_numeric() || plain == Boolean) && (to.is_numeric() || *to == Boolean),
    };
    if possible {
        Ok(())
    } else {
        Err(format!(
            "{} cannot be converted to {}",
            type_name(from),
            type_name(to)
        ))
    }
}

/// Whether [`to_type`] can find a bad value in a column of type `from`.
pub(super) fn may_reject(from: &DataType, to: &DataType) -> bool {
    !fits(from, to) && *to != DataType::Utf8
}

pub(super) fn to_type(
    array: &ArrayRef,
    to: &DataType,
    zone: Tz,
    bad: &mut Bad,
) -> Result<ArrayRef> {
    let from = canonical(array.data_type());
    match (&from, to) {
        (
            DataType::Date32 | DataType::Timestamp(..),
            DataType::Date32 | DataType::Timestamp(..) | DataType::Time64(_),
        ) if from != *to => moments::retype(array, to, zone),
        _ if fits(&from, to) && (from != timestamp() || array.data_type() == to) => {
            convert(array, to, zone).map_err(|error| Failure::new(error.reason))
        }
        (DataType::Timestamp(..), DataType::Timestamp(..)) => moments::retype(array, to, zone),
        (_, DataType::Utf8) => as_text(array),
        (DataType::Utf8, DataType::Binary) | (DataType::Boolean, _) => {
            Ok(arrow::compute::cast(array, to)?)
        }
        _ => by_way_of_text(array, to, zone, bad),
    }
}

fn by_way_of_text(array: &ArrayRef, to: &DataType, zone: Tz, bad: &mut Bad) -> Result<ArrayRef> {
    let spelling = Spelling {
        zone,
        ..Spelling::default()
    };
    let texts = as_text(array)?;
    let parsed = parse_column(
        texts.as_string::<i32>().iter(),
        to,
        &spelling,
        &mut |cell| {
            // There are no such options here: steps do that work.
            let reason = match cell.reason.split_once("; set the option") {
                Some((doubt, _)) => {
                    format!("{doubt}; say which with `regexp_replace` or `to_date`")
                }
                None => cell.reason,
            };
            bad.push((cell.index, reason));
            Ok(())
        },
    );
    parsed.map_err(|cell| Failure::new(cell.reason))
}
