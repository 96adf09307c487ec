//! A column takes the type that its target expects, where that loses nothing.
//!
//! Inference gives the narrowest type for today's records. On a day when a column is empty or all
//! whole, that is not the type of the table which earlier days made.

use airlock_contract::{canonical, list_of, timestamp};
use airlock_values::{Profile, Spelling};
use arrow::datatypes::{DataType, Field};

use crate::inferred_type::InferredType;

/// The type for values of `shape`, of which `inferred` is the narrowest.
pub(crate) fn nearest_type(
    shape: &InferredType,
    inferred: DataType,
    expected: &DataType,
    spelling: &Spelling,
) -> DataType {
    let expected = canonical(expected);
    let is_held = match (shape, &inferred, &expected) {
        (InferredType::List(item), DataType::List(own), DataType::List(wanted)) => {
            return list_of(nearest_type(
                item,
                own.data_type().clone(),
                wanted.data_type(),
                spelling,
            ));
        }
        (InferredType::Object(shapes), DataType::Struct(own), DataType::Struct(wanted)) => {
            let fields = own.iter().zip(shapes.values()).map(|(field, shape)| {
                let own = field.data_type().clone();
                let nearest = match wanted.find(field.name()) {
                    Some((_, wanted)) => nearest_type(shape, own, wanted.data_type(), spelling),
                    None => own,
                };
                Field::new(field.name(), nearest, true)
            });
            return DataType::Struct(fields.collect());
        }
        (InferredType::Unknown, ..) | (_, _, DataType::Utf8) => true,
        (InferredType::Cells(profile), ..) if !profile.has_values() => true,
        (InferredType::Cells(profile), DataType::Int64, DataType::Float64) => {
            allows_fractions(profile, spelling)
        }
        (InferredType::Numbers { double, .. }, _, DataType::Float64) => *double,
        // These are parsed exactly, or refused.
        (_, DataType::Int64, DataType::Int32) => true,
        (_, DataType::Int64 | DataType::Float64, DataType::Decimal128(..)) => true,
        (_, DataType::Date32, wanted) => *wanted == timestamp(),
        _ => false,
    };
    if is_held { expected } else { inferred }
}

/// Whether the column would be of doubles, had it one fraction.
fn allows_fractions(profile: &Profile, spelling: &Spelling) -> bool {
    let mut profile = profile.clone();
    profile.observe("5e-1", spelling);
    profile.data_type(spelling) == Ok(DataType::Float64)
}
