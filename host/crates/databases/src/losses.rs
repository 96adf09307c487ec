//! Values that a column would take without a word, and change. They are refused before they are
//! staged.

use std::sync::Arc;

use airlock_contract::{Violation, canonical, is_marked_for, value_text};
use airlock_dataflow::{Failure, Result, Rows};
use arrow::array::{ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Float64Type};

use crate::Dialect;
use crate::pairing::{Loss, Pairing};

/// Digits that SQLite keeps of a text that it turns into a REAL.
const SQLITE_DIGITS: usize = 15;

#[derive(Clone, Copy)]
enum Rule {
    NotNan,
    FitsFloat,
    FitsDouble,
    SecondDigits(usize),
    SqliteDigits,
    SqliteText,
}

impl Rule {
    fn all_for(input: &Field, pairing: &Pairing, dialect: Dialect) -> Vec<Self> {
        let from = canonical(input.data_type());
        let to = pairing.field.data_type();
        let mut rules = Vec::new();
        if dialect == Dialect::Sqlite && to.is_floating() {
            rules.push(Self::NotNan);
        }
        match to {
            _ if from == *to || is_marked_for(input, to) => {}
            DataType::Float32 => rules.push(Self::FitsFloat),
            DataType::Float64 if !from.is_floating() => rules.push(Self::FitsDouble),
            _ => {}
        }
        match pairing.loss {
            Some(Loss::SecondDigits(digits)) => rules.push(Self::SecondDigits(digits)),
            Some(Loss::NumericAffinity) if from == DataType::Utf8 && *to == DataType::Utf8 => {
                rules.push(Self::SqliteText)
            }
            Some(Loss::NumericAffinity) if !from.is_floating() && !to.is_temporal() => {
                rules.push(Self::SqliteDigits)
            }
            _ => {}
        }
        rules
    }

    fn reason(self) -> &'static str {
        match self {
            Self::NotNan => "SQLite would store it as null; convert it first, with SQL's nanvl",
            Self::FitsFloat => {
                "the column is a 4-byte float, and would round it; cast it to REAL first, or widen the column"
            }
            Self::FitsDouble => {
                "the column is a double, and would round it; cast it to DOUBLE first, or make the column a decimal"
            }
            Self::SecondDigits(_) => {
                "the column would round it; round it first, with SQL's date_trunc"
            }
            Self::SqliteDigits => {
                "SQLite would keep 15 digits of it; round it first, or declare the column TEXT"
            }
            Self::SqliteText => {
                "SQLite would convert it to a number, and so change its text; declare the column TEXT"
            }
        }
    }

    /// The first of `values` that breaks it. Those that are not even of the type are another's to
    /// refuse.
    fn first_broken(self, values: &ArrayRef) -> Result<Option<usize>> {
        if let Self::NotNan = self {
            let numbers = cast(values, &DataType::Float64)?;
            let mut numbers = numbers.as_primitive::<Float64Type>().iter();
            return Ok(numbers.position(|number| number.is_some_and(f64::is_nan)));
        }
        let texts = cast(values, &DataType::Utf8)?;
        let mut texts = texts.as_string::<i32>().iter();
        Ok(texts.position(|text| text.is_some_and(|text| !self.allows(text))))
    }

    fn allows(self, text: &str) -> bool {
        let number = text
            .trim()
            .parse::<f64>()
            .ok()
            .filter(|number| number.is_finite());
        match (self, number) {
            (Self::SecondDigits(most), _) => {
                let fraction = text.rsplit_once('.').map_or("", |(_, fraction)| fraction);
                fraction
                    .bytes()
                    .take_while(u8::is_ascii_digit)
                    .skip(most)
                    .all(|digit| digit == b'0')
            }
            (Self::NotNan, _) | (_, None) => true,
            (Self::FitsFloat, Some(number)) => {
                let narrow = number as f32;
                f64::from(narrow) == number || narrow.to_string().parse() == Ok(number)
            }
            (Self::FitsDouble, _) => airlock_values::fits_double(text.trim()),
            (Self::SqliteDigits, _) => {
                text.parse::<i64>().is_ok() || digits_of(text) <= SQLITE_DIGITS
            }
            (Self::SqliteText, Some(number)) => match text.parse::<i64>() {
                Ok(whole) => whole.to_string() == text,
                Err(_) => number.to_string() == text && digits_of(text) <= SQLITE_DIGITS,
            },
        }
    }
}

/// How many significant digits a number has.
fn digits_of(number: &str) -> usize {
    let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
    let digits: String = mantissa.chars().filter(char::is_ascii_digit).collect();
    digits.trim_matches('0').len()
}

/// `rows`, which fail at the first value that its column would change.
pub(crate) fn guarded(rows: Rows, pairings: &[Pairing], dialect: Dialect) -> Rows {
    let schema = Arc::clone(rows.schema());
    let mut rules = Vec::new();
    for (index, field) in schema
        .fields()
        .iter()
        .enumerate()
        .filter(|(_, field)| !field.data_type().is_nested())
    {
        let pairing = pairings
            .iter()
            .find(|pairing| pairing.input == *field.name());
        let own = pairing.map(|pairing| Rule::all_for(field, pairing, dialect));
        rules.extend(own.into_iter().flatten().map(|rule| (index, rule)));
    }
    rows.map_batches(&schema, move |batch, before| {
        for (index, rule) in &rules {
            let values = batch.column(*index);
            if let Some(row) = rule.first_broken(values)? {
                return Err(Failure::new(Violation {
                    column: batch.schema_ref().field(*index).name().clone(),
                    row: Some(before + row as u64 + 1),
                    reason: format!("{}: {}", value_text(values, row), rule.reason()),
                }));
            }
        }
        Ok(batch)
    })
}
