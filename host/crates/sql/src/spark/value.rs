//! One value of any of Spark's types.

use std::borrow::Cow;
use std::cmp::Ordering;

use arrow::datatypes::DataType;

use super::{decimal, types};

#[derive(Clone, Debug, Default)]
pub(super) enum Value<'a> {
    #[default]
    Null,
    Boolean(bool),
    /// Of any width.
    Integer(i64),
    Float(f32),
    Double(f64),
    /// Its digits, and how many of them are after the point.
    Decimal(i128, i8),
    Text(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
    /// Days since 1970.
    Date(i32),
    /// Microseconds since 1970 in UTC.
    Instant(i64),
    /// Microseconds since 1970 on a clock of no zone.
    Local(i64),
    Months(i32),
    Days(i32),
    Micros(i64),
    List(Vec<Value<'a>>),
    Map(Vec<(Value<'a>, Value<'a>)>),
    Struct(Vec<Value<'a>>),
}

macro_rules! values_from {
    ($($from:ty => $variant:ident),* $(,)?) => {$(
        impl<'a> From<$from> for Value<'a> {
            fn from(value: $from) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

values_from!(
    bool => Boolean,
    i32 => Integer,
    u32 => Integer,
    i64 => Integer,
    f64 => Double,
    &'a str => Text,
    String => Text,
    &'a [u8] => Bytes,
    Vec<u8> => Bytes,
);

impl From<usize> for Value<'_> {
    fn from(count: usize) -> Self {
        Self::Integer(count as i64)
    }
}

impl<'a, T: Into<Value<'a>>> From<Option<T>> for Value<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl<'a, T: Into<Value<'a>>> FromIterator<T> for Value<'a> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }
}

/// Each accessor is for a value whose type a signature has settled. Of another, it gives zero or
/// nothing.
impl<'a> Value<'a> {
    pub(super) fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub(super) fn is_true(&self) -> bool {
        matches!(self, Self::Boolean(true))
    }

    /// An integer, or the count that a date, a time or an interval is.
    pub(super) fn integer(&self) -> i64 {
        match *self {
            Self::Integer(count)
            | Self::Instant(count)
            | Self::Local(count)
            | Self::Micros(count) => count,
            Self::Date(count) | Self::Months(count) | Self::Days(count) => count.into(),
            _ => 0,
        }
    }

    /// The double that is nearest to a number.
    pub(super) fn double(&self) -> f64 {
        match *self {
            Self::Double(number) => number,
            Self::Float(number) => number.into(),
            Self::Decimal(digits, scale) => decimal::to_double(digits, scale),
            _ => self.integer() as f64,
        }
    }

    /// The digits and the scale of a decimal or an integer.
    pub(super) fn decimal(&self) -> (i128, i8) {
        match *self {
            Self::Decimal(digits, scale) => (digits, scale),
            _ => (self.integer().into(), 0),
        }
    }

    pub(super) fn text(&self) -> &str {
        match self {
            Self::Text(text) => text,
            _ => "",
        }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            other => other.text().as_bytes(),
        }
    }

    /// The items of a list, or the fields of a struct.
    pub(super) fn items(&self) -> &[Value<'a>] {
        match self {
            Self::List(items) | Self::Struct(items) => items,
            _ => &[],
        }
    }

    pub(super) fn entries(&self) -> &[(Value<'a>, Value<'a>)] {
        match self {
            Self::Map(entries) => entries,
            _ => &[],
        }
    }

    /// About the bytes that it holds.
    pub(super) fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Text(_) | Self::Bytes(_) => self.bytes().len(),
                Self::List(items) | Self::Struct(items) => items.iter().map(Self::weight).sum(),
                Self::Map(entries) => entries
                    .iter()
                    .map(|(key, value)| key.weight() + value.weight())
                    .sum(),
                _ => 0,
            }
    }

    /// Itself, if it is within the range of `data_type`.
    pub(super) fn within(self, data_type: &DataType) -> Result<Self, String> {
        let fits = match (&self, data_type) {
            (Self::Integer(number), DataType::Int8) => i8::try_from(*number).is_ok(),
            (Self::Integer(number), DataType::Int16) => i16::try_from(*number).is_ok(),
            (Self::Integer(number), DataType::Int32) => i32::try_from(*number).is_ok(),
            (Self::Decimal(digits, _), DataType::Decimal128(precision, _)) => {
                digits.unsigned_abs() < 10_u128.pow((*precision).into())
            }
            _ => true,
        };
        if fits {
            Ok(self)
        } else {
            Err(overflow(data_type))
        }
    }
}

pub(super) fn overflow(data_type: &DataType) -> String {
    format!(
        "overflow: the result does not fit the type {}",
        types::name(data_type)
    )
}

/// Spark's order of two values of one type: null is the least, NaN is the greatest number and
/// equals itself, and the zeros are equal.
impl Ord for Value<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Null, _) | (_, Self::Null) => other.is_null().cmp(&self.is_null()),
            (Self::Boolean(own), _) => own.cmp(&other.is_true()),
            (Self::Float(_) | Self::Double(_), _) => {
                let own = self.double();
                let other = other.double();
                own.partial_cmp(&other)
                    .unwrap_or(own.is_nan().cmp(&other.is_nan()))
            }
            (Self::Decimal(own, _), _) => own.cmp(&other.decimal().0),
            (Self::Text(_) | Self::Bytes(_), _) => self.bytes().cmp(other.bytes()),
            (Self::List(own) | Self::Struct(own), _) => own[..].cmp(other.items()),
            (Self::Map(own), _) => own[..].cmp(other.entries()),
            _ => self.integer().cmp(&other.integer()),
        }
    }
}

impl PartialOrd for Value<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Value<'_> {}
