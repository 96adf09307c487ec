//! What the values of a column have shown of its type.

use airlock_contract::list_of;
use airlock_values::Profile;
use arrow::datatypes::{DataType, Field};
use indexmap::IndexMap;

/// Fields in a survey, nested ones included.
pub(crate) const MOST_FIELDS: usize = 4_096;

#[derive(Clone, Debug, Default)]
pub(crate) enum InferredType {
    /// Only nulls so far.
    #[default]
    Unknown,
    /// Cells of a text file.
    Cells(Profile),
    Typed(DataType),
    /// JSON numbers, and which types hold them all.
    Numbers {
        long: bool,
        double: bool,
    },
    List(Box<InferredType>),
    Object(IndexMap<String, InferredType>),
}

impl InferredType {
    /// Values of different kinds are kept as text.
    pub(crate) fn merge(&mut self, other: InferredType) {
        match (&mut *self, other) {
            (_, Self::Unknown) => {}
            (Self::Unknown, other) => *self = other,
            (Self::Cells(profile), Self::Cells(other)) => profile.merge(other),
            (Self::Typed(known), Self::Typed(other)) if *known == other => {}
            (
                Self::Numbers { long, double },
                Self::Numbers {
                    long: also_long,
                    double: also_double,
                },
            ) => {
                *long = *long && also_long;
                *double = *double && also_double;
            }
            (Self::List(item), Self::List(other)) => item.merge(*other),
            (Self::Object(fields), Self::Object(others)) => {
                others
                    .into_iter()
                    .for_each(|(name, other)| fields.entry(name).or_default().merge(other));
            }
            _ => *self = Self::Typed(DataType::Utf8),
        }
    }

    pub(crate) fn fields(&self) -> usize {
        match self {
            Self::List(item) => item.fields(),
            Self::Object(fields) => 1 + fields.values().map(Self::fields).sum::<usize>(),
            _ => 1,
        }
    }

    pub(crate) fn data_type(&self, all_strings: bool) -> DataType {
        match self {
            Self::List(item) => list_of(item.data_type(all_strings)),
            Self::Object(fields) if !fields.is_empty() => DataType::Struct(
                fields
                    .iter()
                    .map(|(name, shape)| Field::new(name, shape.data_type(all_strings), true))
                    .collect(),
            ),
            _ if all_strings => DataType::Utf8,
            Self::Typed(known) => known.clone(),
            Self::Numbers { long: true, .. } => DataType::Int64,
            Self::Numbers { double: true, .. } => DataType::Float64,
            _ => DataType::Utf8,
        }
    }
}
