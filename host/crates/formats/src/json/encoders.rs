//! What Arrow's JSON writer would lose, or write in a form that is not read back.

use arrow::array::{Array, AsArray};
use arrow::datatypes::{DataType, FieldRef, Float32Type, Float64Type};
use arrow::error::ArrowError;
use arrow::json::writer::{NullableEncoder, make_encoder};
use arrow::json::{Encoder, EncoderFactory, EncoderOptions};
use base64::prelude::{BASE64_STANDARD, Engine};

/// Not-a-number and infinities as strings, binary as Base64, and maps with keys of any type.
#[derive(Debug)]
pub(crate) struct ExactValues;

struct By<F>(F);

impl<F: FnMut(usize, &mut Vec<u8>)> Encoder for By<F> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        (self.0)(row, out);
    }
}

fn float(value: impl std::fmt::Debug, finite: bool, out: &mut Vec<u8>) {
    out.extend(
        if finite {
            format!("{value:?}")
        } else {
            format!("\"{value:?}\"")
        }
        .bytes(),
    );
}

fn base64(bytes: &[u8], out: &mut Vec<u8>) {
    out.extend(format!("\"{}\"", BASE64_STANDARD.encode(bytes)).bytes());
}

impl EncoderFactory for ExactValues {
    fn make_default_encoder<'a>(
        &self,
        field: &'a FieldRef,
        array: &'a dyn Array,
        options: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let encoder: Box<dyn Encoder + 'a> = match array.data_type() {
            DataType::Float32 => {
                let values = array.as_primitive::<Float32Type>();
                Box::new(By(|row, out: &mut _| {
                    float(values.value(row), values.value(row).is_finite(), out)
                }))
            }
            DataType::Float64 => {
                let values = array.as_primitive::<Float64Type>();
                Box::new(By(|row, out: &mut _| {
                    float(values.value(row), values.value(row).is_finite(), out)
                }))
            }
            DataType::Binary => Box::new(By(move |row, out: &mut _| {
                base64(array.as_binary::<i32>().value(row), out)
            })),
            DataType::LargeBinary => Box::new(By(move |row, out: &mut _| {
                base64(array.as_binary::<i64>().value(row), out)
            })),
            DataType::BinaryView => Box::new(By(move |row, out: &mut _| {
                base64(array.as_binary_view().value(row), out)
            })),
            DataType::FixedSizeBinary(_) => Box::new(By(move |row, out: &mut _| {
                base64(array.as_fixed_size_binary().value(row), out)
            })),
            DataType::Map(..) => {
                let map = array.as_map();
                let mut keys = make_encoder(field, map.keys(), options)?;
                let mut values = make_encoder(field, map.values(), options)?;
                Box::new(By(move |row: usize, out: &mut Vec<u8>| {
                    out.push(b'{');
                    for entry in map.offsets()[row] as usize..map.offsets()[row + 1] as usize {
                        let mut key = Vec::new();
                        keys.encode(entry, &mut key);
                        if !key.starts_with(b"\"") {
                            key = serde_json::Value::from(String::from_utf8_lossy(&key))
                                .to_string()
                                .into();
                        }
                        out.extend(key.into_iter().chain([b':']));
                        if values.is_null(entry) {
                            out.extend(b"null")
                        } else {
                            values.encode(entry, out)
                        }
                        out.push(b',');
                    }
                    out.pop_if(|last| *last == b',');
                    out.push(b'}');
                }))
            }
            _ => return Ok(None),
        };
        Ok(Some(NullableEncoder::new(encoder, array.nulls().cloned())))
    }
}
