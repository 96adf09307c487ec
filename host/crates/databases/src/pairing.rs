//! Which column of a table takes which of the input's.

use arrow::datatypes::{DataType, Field, TimeUnit};

/// How a column changes values, beyond what its Arrow type shows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Loss {
    /// It keeps this many digits after a second's point.
    SecondDigits(usize),
    /// SQLite turns text that looks like a number into one.
    NumericAffinity,
}

impl Loss {
    /// That of a column which a driver sends in `data_type`.
    pub(crate) fn of_type(data_type: &DataType) -> Option<Self> {
        match data_type {
            DataType::Timestamp(TimeUnit::Second, _) | DataType::Time32(TimeUnit::Second) => {
                Some(Self::SecondDigits(0))
            }
            DataType::Timestamp(TimeUnit::Millisecond, _) | DataType::Time32(_) => {
                Some(Self::SecondDigits(3))
            }
            _ => None,
        }
    }
}

/// One of the input's columns, and the table's column that takes it.
pub(crate) struct Pairing {
    pub(crate) input: String,
    /// The table's name for it, and the type of its values.
    pub(crate) field: Field,
    /// Its type in SQL, if the table lacks it.
    pub(crate) new: Option<String>,
    /// The type that a staged value is cast to.
    pub(crate) native: Option<String>,
    /// Whether the input's values are nested.
    pub(crate) is_nested: bool,
    /// What the table's column would do to some values.
    pub(crate) loss: Option<Loss>,
    /// How one of its timestamps is spelled, in SQLite.
    pub(crate) example: Option<String>,
}
