//! Data for a schema, to try a component on.

use airlock_contract::{Contract, Tz};
use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Fields};
use serde_json::{Value as Json, json};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Flavour {
    Empty,
    Ordinary,
    Nulls,
    Extremes,
}

pub(crate) const FLAVOURS: [(&str, Flavour); 4] = [
    ("no rows", Flavour::Empty),
    ("ordinary values", Flavour::Ordinary),
    ("nulls", Flavour::Nulls),
    ("extreme values", Flavour::Extremes),
];

fn extremes(data_type: &DataType) -> Vec<Json> {
    let listed = match data_type {
        DataType::Utf8 => json!([
            "",
            " ",
            "\0",
            "é😀กขค\u{202e}",
            "'\"\\\n\t",
            "x".repeat(100_000)
        ]),
        DataType::Binary => json!(["AA==", "//79", "/".repeat(100_000)]),
        DataType::Int32 => json!([0, -1, i32::MIN, i32::MAX]),
        DataType::Int64 => json!([0, -1, i64::MIN, i64::MAX]),
        DataType::Float32 => json!([0.0, -0.0, "NaN", "inf", "-inf", f32::MAX, 1e-45]),
        DataType::Float64 => json!([0.0, -0.0, "NaN", "inf", "-inf", f64::MAX, 5e-324]),
        DataType::Decimal128(precision, scale) => {
            json!(["0", "", "-"].map(|sign| if sign == "0" {
                "0".into()
            } else {
                format!("{sign}{}e-{scale}", "9".repeat(usize::from(*precision)))
            }))
        }
        DataType::Date32 => json!(["0001-01-01", "1969-12-31", "2024-02-29", "9999-12-31"]),
        DataType::Time64(_) => json!(["00:00:00", "23:59:59.999999"]),
        DataType::Timestamp(..) => {
            json!([
                "0001-01-01T00:00:00Z",
                "1969-12-31T23:59:59.999999Z",
                "9999-12-31T23:59:59.999999Z"
            ])
        }
        _ => json!([true, false]),
    };
    listed.as_array().cloned().unwrap_or_default()
}

/// Values repeat, so that a component that remembers them shows it.
fn ordinary(data_type: &DataType, row: usize) -> Json {
    let n = row * 7 % 11;
    match data_type {
        DataType::Utf8 => format!("Value {n}").into(),
        DataType::Binary => format!("AAA{}", n % 10).into(),
        DataType::Boolean => n.is_multiple_of(2).into(),
        DataType::Decimal128(_, scale) => format!("{}e-{scale}", n % 10).into(),
        DataType::Date32 => format!("2024-01-{:02}", n + 1).into(),
        DataType::Time64(_) => format!("{n:02}:30:00").into(),
        DataType::Timestamp(..) => format!("2024-01-01T{n:02}:00:00Z").into(),
        _ => (n + 1).into(),
    }
}

fn value(field: &Field, flavour: Flavour, row: usize, depth: usize) -> Json {
    // The first row is all null; later ones have their nulls further in, or none.
    if flavour == Flavour::Nulls && field.is_nullable() && row % 4 == depth % 4 {
        return Json::Null;
    }
    // Only the outermost lists have several items, or a deep type would have very many.
    let items = 0..if depth == 0 { row % 3 } else { 1 };
    match field.data_type() {
        DataType::List(item) => items
            .map(|index| value(item, flavour, row + index, depth + 1))
            .collect(),
        DataType::Struct(fields) => object(fields, flavour, row, depth + 1),
        DataType::Map(entry, _) if let DataType::Struct(pair) = entry.data_type() => {
            let keys = items
                .clone()
                .map(|index| map_key(pair[0].data_type(), index));
            let values = items.map(|index| value(&pair[1], flavour, row + index, depth + 1));
            keys.zip(values).collect()
        }
        scalar if flavour == Flavour::Extremes => extremes(scalar)
            .into_iter()
            .cycle()
            .nth(row)
            .unwrap_or_default(),
        scalar => ordinary(scalar, row),
    }
}

fn object(fields: &Fields, flavour: Flavour, row: usize, depth: usize) -> Json {
    fields
        .iter()
        .map(|field| (field.name().clone(), value(field, flavour, row, depth)))
        .collect()
}

pub(crate) fn generate(
    fields: &Fields,
    flavour: Flavour,
) -> Result<RecordBatch, airlock_formats::Error> {
    let count = [0, 40, 12, 14][flavour as usize];
    let rows: Vec<String> = (0..count)
        .map(|row| object(fields, flavour, row, 0).to_string())
        .collect();
    airlock_formats::batch_from_rows(
        &rows,
        &Contract {
            fields: fields.clone(),
            ..Contract::default()
        },
        Tz::UTC,
    )
}

/// In JSON, a key of any type is text.
fn map_key(data_type: &DataType, index: usize) -> String {
    match ordinary(data_type, index) {
        Json::String(text) => text,
        other => other.to_string(),
    }
}
