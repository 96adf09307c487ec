//! Single values: in Arrow, in a manifest's Avro, and as the bytes of a bound.
//!
//! A column may have been widened since a value was written, so each is read by what it is, and
//! then brought to the column's type.

use airlock_contract::timestamp;
use apache_avro::types::Value;
use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use iceberg::spec::{Literal, PrimitiveLiteral, PrimitiveType};
use serde_json::{Value as Json, json};

use crate::avro::integer;

/// The type that pipelines see.
pub(crate) fn plain_type(own: &PrimitiveType) -> DataType {
    match own {
        PrimitiveType::Boolean => DataType::Boolean,
        PrimitiveType::Int => DataType::Int32,
        PrimitiveType::Long => DataType::Int64,
        PrimitiveType::Float => DataType::Float32,
        PrimitiveType::Double => DataType::Float64,
        PrimitiveType::Decimal { precision, scale } => {
            DataType::Decimal128(*precision as u8, *scale as i8)
        }
        PrimitiveType::Date => DataType::Date32,
        PrimitiveType::Time => DataType::Time64(TimeUnit::Microsecond),
        PrimitiveType::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
        PrimitiveType::Timestamptz => timestamp(),
        PrimitiveType::TimestampNs => DataType::Timestamp(TimeUnit::Nanosecond, None),
        PrimitiveType::TimestamptzNs => {
            DataType::Timestamp(TimeUnit::Nanosecond, Some("+00:00".into()))
        }
        PrimitiveType::String => DataType::Utf8,
        PrimitiveType::Uuid | PrimitiveType::Fixed(_) | PrimitiveType::Binary => DataType::Binary,
    }
}

/// The fewest bytes that hold every decimal of this precision.
fn decimal_bytes(precision: u32) -> usize {
    let bits = 10_u128.pow(precision.min(38)).ilog2() + 2;
    bits.div_ceil(8) as usize
}

/// `name` is for a type that Avro wants named.
pub(crate) fn avro_type(own: &PrimitiveType, name: &str) -> Json {
    let time = |unit: &str, is_instant: bool| json!({"type": "long", "logicalType": unit, "adjust-to-utc": is_instant});
    match own {
        PrimitiveType::Boolean => json!("boolean"),
        PrimitiveType::Int => json!("int"),
        PrimitiveType::Long => json!("long"),
        PrimitiveType::Float => json!("float"),
        PrimitiveType::Double => json!("double"),
        PrimitiveType::Decimal { precision, scale } => json!({
            "type": "fixed", "name": name, "size": decimal_bytes(*precision),
            "logicalType": "decimal", "precision": precision, "scale": scale,
        }),
        PrimitiveType::Date => json!({"type": "int", "logicalType": "date"}),
        PrimitiveType::Time => json!({"type": "long", "logicalType": "time-micros"}),
        PrimitiveType::Timestamp => time("timestamp-micros", false),
        PrimitiveType::Timestamptz => time("timestamp-micros", true),
        PrimitiveType::TimestampNs => time("timestamp-nanos", false),
        PrimitiveType::TimestamptzNs => time("timestamp-nanos", true),
        PrimitiveType::String => json!("string"),
        PrimitiveType::Uuid => {
            json!({"type": "fixed", "name": name, "size": 16, "logicalType": "uuid"})
        }
        PrimitiveType::Fixed(size) => json!({"type": "fixed", "name": name, "size": size}),
        PrimitiveType::Binary => json!("bytes"),
    }
}

/// A value that is not null. None if `data_type` has no such value.
pub(crate) fn from_avro(value: &Value, data_type: &DataType) -> Option<ScalarValue> {
    Some(match (value, data_type) {
        (Value::Boolean(flag), DataType::Boolean) => (*flag).into(),
        (Value::Int(number), DataType::Int32) => (*number).into(),
        (Value::Int(days), DataType::Date32) => ScalarValue::Date32(Some(*days)),
        (_, DataType::Int64) => integer(value)?.into(),
        (Value::Long(count), DataType::Time64(_)) => ScalarValue::Time64Microsecond(Some(*count)),
        (Value::Long(count), DataType::Timestamp(TimeUnit::Microsecond, zone)) => {
            ScalarValue::TimestampMicrosecond(Some(*count), zone.clone())
        }
        (Value::Long(count), DataType::Timestamp(TimeUnit::Nanosecond, zone)) => {
            ScalarValue::TimestampNanosecond(Some(*count), zone.clone())
        }
        (Value::Float(number), DataType::Float32) => (*number).into(),
        (Value::Float(number), DataType::Float64) => f64::from(*number).into(),
        (Value::Double(number), DataType::Float64) => (*number).into(),
        (Value::String(text), DataType::Utf8) => text.as_str().into(),
        (Value::Bytes(bytes) | Value::Fixed(_, bytes), DataType::Binary) => {
            ScalarValue::Binary(Some(bytes.clone()))
        }
        (Value::Bytes(bytes) | Value::Fixed(_, bytes), DataType::Decimal128(precision, scale)) => {
            ScalarValue::Decimal128(Some(signed(bytes)?), *precision, *scale)
        }
        _ => return None,
    })
}

/// A number in two's complement, the highest byte first.
fn signed(bytes: &[u8]) -> Option<i128> {
    let sign = if *bytes.first()? >= 0x80 { 0xff } else { 0 };
    let mut whole = [sign; 16];
    whole[16_usize.checked_sub(bytes.len())?..].copy_from_slice(bytes);
    Some(i128::from_be_bytes(whole))
}

/// A bound. None if `data_type` has no such value, or if bounds of that type are not used.
pub(crate) fn from_bytes(bytes: &[u8], data_type: &DataType) -> Option<ScalarValue> {
    let value = match data_type {
        DataType::Utf8 => Value::String(String::from_utf8(bytes.to_vec()).ok()?),
        DataType::Decimal128(..) => Value::Bytes(bytes.to_vec()),
        own if own.is_integer() || own.is_temporal() => match bytes.try_into() {
            Ok(narrow) => Value::Int(i32::from_le_bytes(narrow)),
            Err(_) => Value::Long(i64::from_le_bytes(bytes.try_into().ok()?)),
        },
        _ => return None,
    };
    from_avro(&value, data_type)
}

/// A field's `initial-default`.
pub(crate) fn from_literal(literal: &Literal, data_type: &DataType) -> Option<ScalarValue> {
    let value = match literal.as_primitive_literal()? {
        PrimitiveLiteral::Boolean(flag) => Value::Boolean(flag),
        PrimitiveLiteral::Int(number) => Value::Int(number),
        PrimitiveLiteral::Long(number) => Value::Long(number),
        PrimitiveLiteral::Float(number) => Value::Float(number.0),
        PrimitiveLiteral::Double(number) => Value::Double(number.0),
        PrimitiveLiteral::String(text) => Value::String(text),
        PrimitiveLiteral::Binary(bytes) => Value::Bytes(bytes),
        PrimitiveLiteral::Int128(digits) => Value::Bytes(digits.to_be_bytes().into()),
        PrimitiveLiteral::UInt128(id) => Value::Bytes(id.to_be_bytes().into()),
        _ => return None,
    };
    from_avro(&value, data_type)
}

/// Null where `value` is, or where it has a type that Iceberg lacks.
pub(crate) fn to_avro(value: &ScalarValue) -> Value {
    match value.clone() {
        ScalarValue::Boolean(Some(flag)) => Value::Boolean(flag),
        ScalarValue::Int32(Some(number)) | ScalarValue::Date32(Some(number)) => Value::Int(number),
        ScalarValue::Int64(Some(number))
        | ScalarValue::Time64Microsecond(Some(number))
        | ScalarValue::TimestampMicrosecond(Some(number), _)
        | ScalarValue::TimestampNanosecond(Some(number), _) => Value::Long(number),
        ScalarValue::Float32(Some(number)) => Value::Float(number),
        ScalarValue::Float64(Some(number)) => Value::Double(number),
        ScalarValue::Utf8(Some(text)) => Value::String(text),
        ScalarValue::Binary(Some(bytes)) => Value::Bytes(bytes),
        ScalarValue::Decimal128(Some(digits), precision, _) => {
            let size = decimal_bytes(precision.into());
            Value::Fixed(size, digits.to_be_bytes()[16 - size..].into())
        }
        _ => Value::Null,
    }
}

/// The spec's serialization of a single value.
pub(crate) fn to_bytes(value: &ScalarValue) -> Option<Vec<u8>> {
    Some(match to_avro(value) {
        Value::Boolean(flag) => vec![flag.into()],
        Value::Int(number) => number.to_le_bytes().into(),
        Value::Long(number) => number.to_le_bytes().into(),
        Value::Float(number) => number.to_le_bytes().into(),
        Value::Double(number) => number.to_le_bytes().into(),
        Value::String(text) => text.into(),
        Value::Bytes(bytes) => bytes,
        Value::Fixed(_, digits) => {
            // A decimal has no more bytes than it needs.
            let mut shortened = (0..digits.len()).rev().map(|start| &digits[start..]);
            shortened
                .find(|short| signed(short) == signed(&digits))?
                .into()
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decimal_has_the_bytes_of_the_specs_example() {
        let decimal = |digits| ScalarValue::Decimal128(Some(digits), 9, 2);
        assert_eq!(to_bytes(&decimal(1_420)).unwrap(), [0x05, 0x8c]);
        for digits in [0, 127, 128, -128, -129, 999_999_999, -999_999_999] {
            let bytes = to_bytes(&decimal(digits)).unwrap();
            assert_eq!(
                from_bytes(&bytes, &decimal(0).data_type()),
                Some(decimal(digits))
            );
        }
        assert_eq!(
            [1, 2, 3, 9, 10, 18, 19, 38].map(decimal_bytes),
            [1, 1, 2, 4, 5, 8, 9, 16]
        );
    }
}
