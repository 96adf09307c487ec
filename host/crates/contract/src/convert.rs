use std::sync::Arc;

use airlock_values::instant_in;
use arrow::array::{
    Array, ArrayRef, AsArray, Int64Array, ListArray, MapArray, StructArray, UInt32Array,
    make_array, new_null_array,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{CastOptions, cast_with_options, take};
use arrow::datatypes::{DataType, FieldRef, Fields, TimeUnit};
use arrow::error::ArrowError;
use arrow::util::display::array_value_to_string;
use chrono::DateTime;
use chrono_tz::Tz;

use crate::type_name;

/// A value that the wanted type cannot hold.
#[derive(Debug)]
pub struct Unconvertible {
    /// Its index in the array, if that is known.
    pub row: Option<usize>,
    /// Why.
    pub reason: String,
}

impl From<ArrowError> for Unconvertible {
    fn from(error: ArrowError) -> Self {
        Self {
            row: None,
            reason: error.to_string(),
        }
    }
}

/// A value as messages show it.
pub fn value_text(array: &dyn Array, row: usize) -> String {
    if array
        .logical_nulls()
        .is_some_and(|nulls| nulls.is_null(row))
    {
        return "null".into();
    }
    airlock_text::quoted(
        &array_value_to_string(array, row).unwrap_or_else(|error| error.to_string()),
    )
}

/// Brings `array` to the type `to` without changing a value; nothing is copied if it is there
/// already.
///
/// Struct fields match by name, and those that `array` lacks are null. A timestamp with no zone is
/// read in `zone`.
pub fn convert(array: &ArrayRef, to: &DataType, zone: Tz) -> Result<ArrayRef, Unconvertible> {
    use DataType::*;
    match (array.data_type(), to) {
        (from, _) if from == to => Ok(Arc::clone(array)),
        (Null, _) => Ok(new_null_array(to, array.len())),
        (Dictionary(..), _) => {
            let dictionary = array.as_any_dictionary();
            convert(
                &take(dictionary.values(), dictionary.keys(), None)?,
                to,
                zone,
            )
        }
        (RunEndEncoded(_, values), _) => {
            convert(&strict_cast(array, values.data_type())?, to, zone)
        }
        (
            LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _),
            List(_),
        ) => convert(&strict_cast(array, &List(Arc::clone(item)))?, to, zone),
        (List(_), List(item)) => {
            let list = array.as_list::<i32>();
            let (offsets, values) = children(list.offsets(), list.values(), item, zone)?;
            Ok(Arc::new(ListArray::try_new(
                Arc::clone(item),
                offsets,
                values,
                list.nulls().cloned(),
            )?))
        }
        (Map(..), Map(entry, sorted)) => map(array.as_map(), entry, *sorted, zone),
        (Struct(_), Struct(fields)) => structure(array.as_struct(), fields, zone),
        (Timestamp(from, named), Timestamp(unit, to_zone)) => {
            let scaled = rescale(array, per_second(*from), per_second(*unit), to)?;
            let local = named.is_none() && to_zone.is_some() && zone != Tz::UTC;
            relabel(
                &if local {
                    localize(&scaled, per_second(*unit), zone)
                } else {
                    scaled
                },
                to,
            )
        }
        (Time64(from), Time64(unit)) => relabel(
            &rescale(array, per_second(*from), per_second(*unit), to)?,
            to,
        ),
        (Date64, Date32) => rescale(array, 86_400_000, 1, to).and_then(|_| strict_cast(array, to)),
        _ => strict_cast(array, to),
    }
}

fn strict_cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef, Unconvertible> {
    let options = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    cast_with_options(array, to, &options).map_err(|error| {
        let lenient = arrow::compute::cast(array, to).ok();
        match lenient
            .and_then(|cast| (0..array.len()).find(|&row| cast.is_null(row) && array.is_valid(row)))
        {
            Some(row) => Unconvertible {
                row: Some(row),
                reason: format!("{} cannot hold it", type_name(to)),
            },
            None => error.into(),
        }
    })
}

/// Converts the part of `values` that `offsets` cover.
fn children(
    offsets: &OffsetBuffer<i32>,
    values: &ArrayRef,
    item: &FieldRef,
    zone: Tz,
) -> Result<(OffsetBuffer<i32>, ArrayRef), Unconvertible> {
    let first = offsets[0] as usize;
    let last = offsets[offsets.len() - 1] as usize;
    let parent =
        |child: usize| offsets.partition_point(|offset| *offset as usize <= first + child) - 1;
    let values =
        convert(&values.slice(first, last - first), item.data_type(), zone).map_err(|error| {
            Unconvertible {
                row: error.row.map(parent),
                ..error
            }
        })?;
    Ok((OffsetBuffer::from_lengths(offsets.lengths()), values))
}

fn map(
    map: &MapArray,
    entry: &FieldRef,
    sorted: bool,
    zone: Tz,
) -> Result<ArrayRef, Unconvertible> {
    // Writers disagree on what a key and a value are called, so they match by position.
    let DataType::Struct(names) = entry.data_type() else {
        return strict_cast(&(Arc::new(map.clone()) as _), entry.data_type());
    };
    let renamed = map
        .entries()
        .fields()
        .iter()
        .zip(names)
        .map(|(field, to)| field.as_ref().clone().with_name(to.name()));
    let entries: ArrayRef = Arc::new(StructArray::try_new(
        renamed.collect(),
        map.entries().columns().to_vec(),
        None,
    )?);
    let (offsets, entries) = children(map.offsets(), &entries, entry, zone)?;
    Ok(Arc::new(MapArray::try_new(
        Arc::clone(entry),
        offsets,
        entries.as_struct().clone(),
        map.nulls().cloned(),
        sorted,
    )?))
}

fn structure(array: &StructArray, fields: &Fields, zone: Tz) -> Result<ArrayRef, Unconvertible> {
    let mut columns = Vec::new();
    for field in fields {
        columns.push(match array.column_by_name(field.name()) {
            Some(column) if column.data_type() == field.data_type() => Arc::clone(column),
            // What stands under a null struct is no value, and must not be judged.
            Some(column) => convert(&masked(column, array.nulls())?, field.data_type(), zone)?,
            None => new_null_array(field.data_type(), array.len()),
        });
    }
    let nulls = array.nulls().cloned();
    let converted = StructArray::try_new_with_length(fields.clone(), columns, nulls, array.len())?;
    Ok(Arc::new(converted))
}

fn masked(array: &ArrayRef, nulls: Option<&NullBuffer>) -> Result<ArrayRef, ArrowError> {
    match nulls.filter(|nulls| nulls.null_count() > 0) {
        Some(nulls) => take(
            array,
            &UInt32Array::new((0..array.len() as u32).collect(), Some(nulls.clone())),
            None,
        ),
        None => Ok(Arc::clone(array)),
    }
}

fn per_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    }
}

/// The 64-bit counts in `array`, in another unit. Arrow's own cast would round.
fn rescale(
    array: &ArrayRef,
    from: i64,
    to: i64,
    wanted: &DataType,
) -> Result<Int64Array, Unconvertible> {
    let as_numbers = array.to_data().into_builder().data_type(DataType::Int64);
    let counts = Int64Array::from(as_numbers.build()?);
    if from == to {
        return Ok(counts);
    }
    let is_finer = from < to;
    // A value that would change becomes null, which is how it is found below.
    let scaled: Int64Array = if is_finer {
        counts.unary_opt(|count| count.checked_mul(to / from))
    } else {
        let divisor = from / to;
        counts.unary_opt(|count| (count % divisor == 0).then(|| count / divisor))
    };
    let lost = (0..counts.len()).find(|&row| scaled.is_null(row) && counts.is_valid(row));
    if lost.is_none() {
        return Ok(scaled);
    }
    let wanted = type_name(wanted);
    let reason = if is_finer {
        format!("it is out of the range of a {wanted}")
    } else {
        format!("a {wanted} is not that precise; round it first, with SQL's date_trunc")
    };
    Err(Unconvertible { row: lost, reason })
}

fn localize(counts: &Int64Array, per_second: i64, zone: Tz) -> Int64Array {
    counts.unary(|count| {
        let second = count.div_euclid(per_second);
        let instant = DateTime::from_timestamp(second, 0)
            .and_then(|local| instant_in(zone, local.naive_utc()));
        count.saturating_add(instant.map_or(0, |instant| instant.timestamp() - second) * per_second)
    })
}

fn relabel(counts: &Int64Array, to: &DataType) -> Result<ArrayRef, Unconvertible> {
    Ok(make_array(
        counts
            .to_data()
            .into_builder()
            .data_type(to.clone())
            .build()?,
    ))
}

#[cfg(test)]
mod tests {
    use arrow::array::{TimestampNanosecondArray, TimestampSecondArray};
    use arrow::datatypes::TimestampMicrosecondType;

    use super::*;
    use crate::timestamp;

    #[test]
    fn a_timestamp_is_never_rounded() {
        let array: ArrayRef = Arc::new(TimestampNanosecondArray::from(vec![
            Some(1_000),
            None,
            Some(1_001),
        ]));
        assert_eq!(
            convert(&array, &timestamp(), Tz::UTC).unwrap_err().row,
            Some(2)
        );
        assert_eq!(
            convert(&array.slice(0, 2), &timestamp(), Tz::UTC)
                .unwrap()
                .null_count(),
            1
        );
    }

    #[test]
    fn a_timestamp_with_no_zone_is_read_in_the_given_one() {
        let array: ArrayRef = Arc::new(TimestampSecondArray::from(vec![7 * 3_600]));
        let converted = convert(&array, &timestamp(), Tz::Asia__Bangkok).unwrap();
        assert_eq!(
            converted
                .as_primitive::<TimestampMicrosecondType>()
                .value(0),
            0
        );
    }
}
