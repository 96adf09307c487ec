//! Which types stand for which without loss.

use arrow::datatypes::DataType::{self, *};
use arrow::datatypes::{Field, TimeUnit};

use crate::{list_of, map_of, timestamp};

/// The contract type that holds every value of `data_type`, in its plain layout and without
/// metadata.
///
/// Durations, intervals, unions, nulls and decimals past 38 digits have none, and stay as they are.
pub fn canonical(data_type: &DataType) -> DataType {
    match data_type {
        LargeUtf8 | Utf8View => Utf8,
        LargeBinary | BinaryView | FixedSizeBinary(_) => Binary,
        Int8 | Int16 | UInt8 | UInt16 => Int32,
        UInt32 => Int64,
        UInt64 => Decimal128(20, 0),
        Float16 => Float32,
        Date64 => Date32,
        Time32(_) | Time64(_) => Time64(TimeUnit::Microsecond),
        Timestamp(..) => timestamp(),
        Decimal32(p, s) | Decimal64(p, s) | Decimal256(p @ ..=38, s) => Decimal128(*p, *s),
        List(item)
        | LargeList(item)
        | ListView(item)
        | LargeListView(item)
        | FixedSizeList(item, _) => list_of(canonical(item.data_type())),
        Map(entry, _) => match entry.data_type() {
            Struct(pair) if pair.len() == 2 => map_of(
                canonical(pair[0].data_type()),
                canonical(pair[1].data_type()),
            ),
            _ => data_type.clone(),
        },
        Struct(fields) => Struct(
            fields
                .iter()
                .map(|f| Field::new(f.name(), canonical(f.data_type()), true))
                .collect(),
        ),
        Dictionary(_, values) => canonical(values),
        RunEndEncoded(_, values) => canonical(values.data_type()),
        other => other.clone(),
    }
}

/// The metadata key of a decimal column that a double may take.
const FOR_DOUBLE_KEY: &str = "airlock.fits_double";

/// Marks `field` as a decimal that may stand where a double is declared, or takes that mark off.
///
/// SQL marks what is a decimal only because a literal such as `1.19` met one, and was taken
/// exactly.
pub fn mark_for_double(mut field: Field, is_marked: bool) -> Field {
    if is_marked {
        field
            .metadata_mut()
            .insert(FOR_DOUBLE_KEY.into(), "true".into());
    } else {
        field.metadata_mut().remove(FOR_DOUBLE_KEY);
    }
    field
}

/// Whether `found` is a decimal with that mark, and `expected` is a double.
pub fn is_marked_for(found: &Field, expected: &DataType) -> bool {
    let is_marked = found.metadata().contains_key(FOR_DOUBLE_KEY);
    is_marked && found.data_type().is_decimal() && *expected == Float64
}

/// Whether a column of type `found` may stand where `expected` is declared.
pub fn fits(found: &DataType, expected: &DataType) -> bool {
    widens(&canonical(found), &canonical(expected))
}

fn widens(found: &DataType, expected: &DataType) -> bool {
    match (found, expected) {
        (Null, _) | (Int32, Int64 | Float64) | (Float32, Float64) => true,
        (Int32, Decimal128(p, s)) => whole_digits(p, s) >= 10,
        (Int64, Decimal128(p, s)) => whole_digits(p, s) >= 19,
        (Decimal128(p, s), Decimal128(to_p, to_s)) => {
            to_s >= s && whole_digits(to_p, to_s) >= whole_digits(p, s)
        }
        (List(found), List(expected)) | (Map(found, _), Map(expected, _)) => {
            widens(found.data_type(), expected.data_type())
        }
        (Struct(found), Struct(expected)) => {
            found.len() == expected.len() && expected.iter().all(|want| has_field_for(found, want))
        }
        _ => found == expected,
    }
}

/// The digits of a decimal before its point.
fn whole_digits(precision: &u8, scale: &i8) -> i16 {
    i16::from(*precision) - i16::from(*scale)
}

fn has_field_for(found: &arrow::datatypes::Fields, wanted: &Field) -> bool {
    let namesake = found.find(wanted.name());
    namesake.is_some_and(|(_, field)| widens(field.data_type(), wanted.data_type()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parse_type;

    #[test]
    fn only_lossless_widening_fits() {
        let fit =
            |found, expected| fits(&parse_type(found).unwrap(), &parse_type(expected).unwrap());
        assert!(
            fit("integer", "long")
                && fit("array<float>", "array<double>")
                && fit("decimal(4,1)", "decimal(6,2)")
        );
        assert!(fit("struct<a:integer,b:date>", "struct<b:date,a:long>"));
        assert!(
            !fit("long", "integer")
                && !fit("long", "double")
                && !fit("decimal(4,1)", "decimal(4,2)")
        );
        assert!(!fit("date", "timestamp") && !fit("struct<a:long,b:long>", "struct<a:long>"));
        assert!(fits(
            &Dictionary(Box::new(Int8), Box::new(LargeUtf8)),
            &Utf8
        ));
    }
}
