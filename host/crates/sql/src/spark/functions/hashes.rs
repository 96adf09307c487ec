//! Digests, and the hashes that Spark buckets rows by.

use arrow::datatypes::DataType;
use datafusion::functions::crypto;
use datafusion_spark::function::hash;

use crate::spark::definition::{Definition, library, row};
use crate::spark::types;
use crate::spark::value::Value;

const SEED: u32 = 42;

pub(super) const DEFINITIONS: &[Definition] = &[
    library("md5(binary) -> string", crypto::md5),
    library("sha1 sha(binary) -> string", hash::sha1),
    library("sha2(binary, int) -> string", hash::sha2),
    library("crc32(binary) -> bigint", hash::crc32),
    library("xxhash64(any, any...) -> bigint", hash::xxhash64),
    row("hash(any, any...) -> int", |row| {
        let hash = row
            .all()
            .enumerate()
            .try_fold(SEED, |seed, (place, value)| {
                murmur(value, row.type_of(place), seed)
            })?;
        Ok(hash.cast_signed().into())
    })
    .seeing_nulls(),
];

/// Spark's Murmur3 of `value`. No library has it, as Spark mixes the last bytes in one by one.
fn murmur(value: &Value<'_>, data_type: &DataType, seed: u32) -> Result<u32, String> {
    let of_long = |number: i64| of_bytes(&number.to_le_bytes(), seed);
    Ok(match (value, data_type) {
        (Value::Null, _) => seed,
        (Value::Boolean(flag), _) => of_bytes(&u32::from(*flag).to_le_bytes(), seed),
        (Value::Float(number), _) => of_bytes(
            &if number.is_nan() {
                f32::NAN
            } else {
                number + 0.0
            }
            .to_le_bytes(),
            seed,
        ),
        (Value::Double(number), _) => of_bytes(
            &if number.is_nan() {
                f64::NAN
            } else {
                number + 0.0
            }
            .to_le_bytes(),
            seed,
        ),
        (Value::Decimal(digits, _), DataType::Decimal128(..=18, _)) => of_long(*digits as i64),
        (Value::Decimal(digits, _), _) => {
            // The fewest bytes that hold it with its sign.
            let sign_bits = if *digits < 0 {
                digits.leading_ones()
            } else {
                digits.leading_zeros()
            };
            of_bytes(&digits.to_be_bytes()[(sign_bits as usize - 1) / 8..], seed)
        }
        (Value::Text(_) | Value::Bytes(_), _) => of_bytes(value.bytes(), seed),
        (Value::List(items), DataType::List(item)) => items
            .iter()
            .try_fold(seed, |seed, value| murmur(value, item.data_type(), seed))?,
        (Value::Struct(values), DataType::Struct(fields)) => values
            .iter()
            .zip(fields)
            .try_fold(seed, |seed, (value, field)| {
                murmur(value, field.data_type(), seed)
            })?,
        (_, DataType::Int64 | DataType::Timestamp(..)) => of_long(value.integer()),
        (Value::Integer(_) | Value::Date(_), _) => {
            of_bytes(&(value.integer() as i32).to_le_bytes(), seed)
        }
        _ => return Err(format!("{} has no hash", types::name(data_type))),
    })
}

fn of_bytes(bytes: &[u8], seed: u32) -> u32 {
    let (words, last_bytes) = bytes.as_chunks::<4>();
    let words = words.iter().map(|word| u32::from_le_bytes(*word));
    let last_bytes = last_bytes
        .iter()
        .map(|byte| i32::from(byte.cast_signed()).cast_unsigned());
    let mut hash = seed;
    for word in words.chain(last_bytes) {
        hash ^= word
            .wrapping_mul(0xcc9e_2d51)
            .rotate_left(15)
            .wrapping_mul(0x1b87_3593);
        hash = hash
            .rotate_left(13)
            .wrapping_mul(5)
            .wrapping_add(0xe654_6b64);
    }
    hash ^= bytes.len() as u32;
    hash = (hash ^ (hash >> 16)).wrapping_mul(0x85eb_ca6b);
    hash = (hash ^ (hash >> 13)).wrapping_mul(0xc2b2_ae35);
    hash ^ (hash >> 16)
}
