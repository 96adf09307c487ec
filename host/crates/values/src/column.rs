use std::borrow::Cow;
use std::sync::Arc;

use arrow_array::builder::{BinaryBuilder, BooleanBuilder, PrimitiveBuilder, StringBuilder};
use arrow_array::types::{
    Date32Type, Decimal128Type, Float32Type, Float64Type, Int32Type, Int64Type,
    Time64MicrosecondType, TimestampMicrosecondType,
};
use arrow_array::{ArrayRef, ArrowPrimitiveType};
use arrow_schema::{DataType, TimeUnit};
use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::{NaiveTime, Timelike};
use chrono_tz::Tz;

use crate::number::{plain, scaled, special};
use crate::usual::{Short, iso_date};
use crate::{DateOrder, DatePattern, DecimalMark, Moment, type_name};

/// How a column writes its values. What is left open is read from each value, where that allows
/// only one reading.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Spelling {
    /// The decimal mark.
    pub decimal: Option<DecimalMark>,
    /// Whether `1.234` may be a thousand and more. Otherwise a dot is a decimal point until that is
    /// disproved.
    pub dots_in_doubt: bool,
    /// The order of day and month.
    pub order: Option<DateOrder>,
    /// The pattern of dates.
    pub date: Option<DatePattern>,
    /// The pattern of timestamps.
    pub timestamp: Option<DatePattern>,
    /// The zone of timestamps that name none.
    pub zone: Tz,
}

/// A cell that is not of its column's type.
#[derive(Clone, Debug, PartialEq)]
pub struct BadCell {
    /// Its index among the cells.
    pub index: usize,
    /// Its value, and what is wrong.
    pub reason: String,
}

pub(crate) const WHICH_MARK: &str = "could have a decimal mark or a thousands separator; set the option `decimal` to \".\" or \",\"";
pub(crate) const WHICH_ORDER: &str = "could have the day or the month first; set the option `dateFormat` (or \
                                      `timestampFormat`), for example to \"dd/MM/yyyy\" or \"MM/dd/yyyy\"";

/// The reason, where there is more to say than that the text is not of the type.
type Parsed<T> = Result<T, Option<Cow<'static, str>>>;

/// The one thing that both readings can mean.
fn agreed<T: PartialEq>(first: Option<T>, second: Option<T>, doubt: &'static str) -> Parsed<T> {
    match (first, second) {
        (Some(first), Some(second)) if first != second => Err(Some(doubt.into())),
        (first, second) => first.or(second).ok_or(None),
    }
}

#[inline(always)]
fn trimmed(cell: &str) -> &str {
    match cell.as_bytes() {
        [b'!'..=b'~'] | [b'!'..=b'~', .., b'!'..=b'~'] => cell,
        _ => cell.trim(),
    }
}

impl Spelling {
    fn number<'a>(&self, text: &'a str) -> Parsed<Cow<'a, str>> {
        match self.decimal {
            Some(mark) => plain(text, mark).ok_or(None),
            None if !self.dots_in_doubt && !text.contains(',') => {
                plain(text, DecimalMark::Point).ok_or(None)
            }
            None => agreed(
                plain(text, DecimalMark::Point),
                plain(text, DecimalMark::Comma),
                WHICH_MARK,
            ),
        }
    }

    fn exact<T: TryFrom<i128>>(&self, text: &str, scale: i8, limit: i128) -> Parsed<T> {
        let value = scaled(&self.number(text)?, scale).filter(|value| value.abs() <= limit);
        value
            .and_then(|value| value.try_into().ok())
            .ok_or(Some("has more digits than the type holds".into()))
    }

    #[inline(always)]
    fn whole<T: TryFrom<i128> + From<i32> + std::str::FromStr>(&self, text: &str) -> Parsed<T> {
        match Short::read(text.as_bytes()) {
            Some(short) if short.fraction == 0 => Ok((short.digits as i32).into()),
            _ => text.parse().or_else(|_| self.exact(text, 0, i128::MAX)),
        }
    }

    #[inline(always)]
    fn float(&self, text: &str) -> Parsed<f64> {
        let point = self
            .decimal
            .map_or(!self.dots_in_doubt, |mark| mark == DecimalMark::Point);
        Short::read(text.as_bytes())
            .filter(|_| point)
            .map_or_else(|| self.any_float(text, point), |short| Ok(short.value()))
    }

    fn any_float(&self, text: &str, point: bool) -> Parsed<f64> {
        let direct = point.then(|| text.parse::<f64>().ok()).flatten();
        if let Some(value) = direct
            .filter(|value| value.is_finite())
            .or_else(|| special(text))
        {
            return Ok(value);
        }
        self.number(text)?
            .parse()
            .ok()
            .filter(|value: &f64| value.is_finite())
            .ok_or(None)
    }

    fn moment(&self, text: &str, pattern: Option<&DatePattern>) -> Parsed<Moment> {
        let has_dash_after_year = text.as_bytes().get(4) == Some(&b'-');
        if let Some(pattern) = pattern {
            let mut moment = pattern.parse(text);
            // A file's one pattern must not rule out another column in ISO 8601.
            if moment.is_none() && has_dash_after_year && !pattern.text().starts_with("yyyy-") {
                moment = Moment::parse(text, DateOrder::DayFirst);
            }
            return moment.ok_or_else(|| {
                Some(format!("does not fit the pattern {}", pattern.text()).into())
            });
        }
        match self.order {
            Some(order) => Moment::parse(text, order).ok_or(None),
            // With the year first, either order gives the same.
            None if has_dash_after_year && text.bytes().take(4).all(|b| b.is_ascii_digit()) => {
                Moment::parse(text, DateOrder::DayFirst).ok_or(None)
            }
            None => agreed(
                Moment::parse(text, DateOrder::DayFirst),
                Moment::parse(text, DateOrder::MonthFirst),
                WHICH_ORDER,
            ),
        }
    }

    #[inline(always)]
    fn date(&self, text: &str) -> Parsed<i32> {
        iso_date(text.as_bytes())
            .filter(|_| self.date.is_none())
            .map_or_else(|| self.any_date(text), Ok)
    }

    fn any_date(&self, text: &str) -> Parsed<i32> {
        let moment = self.moment(text, self.date.as_ref())?;
        if self.date.is_none() && moment.time.is_some_and(|time| time != NaiveTime::MIN) {
            return Err(Some(
                "has a time of day, which a date would lose; read it as a timestamp".into(),
            ));
        }
        moment.date.map(Date32Type::from_naive_date).ok_or(None)
    }

    fn time(&self, text: &str) -> Parsed<i64> {
        let time = Moment::parse(text, DateOrder::DayFirst)
            .filter(|moment| moment.date.is_none())
            .and_then(|m| m.time);
        time.map(|t| {
            i64::from(t.num_seconds_from_midnight()) * 1_000_000 + i64::from(t.nanosecond() / 1_000)
        })
        .ok_or(None)
    }
}

fn boolean(text: &str) -> Parsed<bool> {
    let among = |words: [&str; 5]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    if among(["true", "t", "yes", "y", "1"]) {
        Ok(true)
    } else {
        among(["false", "f", "no", "n", "0"])
            .then_some(false)
            .ok_or(None)
    }
}

/// Cells on their way into an array.
struct Cells<'b, I> {
    cells: I,
    to: &'b DataType,
    on_bad: &'b mut dyn FnMut(BadCell) -> Result<(), BadCell>,
}

impl<'a, I: Iterator<Item = Option<&'a str>>> Cells<'_, I> {
    fn each<T>(
        self,
        parse: impl Fn(&str) -> Parsed<T>,
        mut push: impl FnMut(Option<T>),
    ) -> Result<(), BadCell> {
        for (index, cell) in self.cells.enumerate() {
            let text = cell.map(trimmed).filter(|text| !text.is_empty());
            match text.map(&parse).transpose() {
                Ok(value) => push(value),
                Err(reason) => {
                    let reason = reason
                        .unwrap_or_else(|| format!("is not a valid {}", type_name(self.to)).into());
                    let reason = format!(
                        "{} {reason}",
                        airlock_text::quoted(cell.unwrap_or_default())
                    );
                    (self.on_bad)(BadCell { index, reason })?;
                    push(None);
                }
            }
        }
        Ok(())
    }

    fn primitives<T: ArrowPrimitiveType>(
        self,
        parse: impl Fn(&str) -> Parsed<T::Native>,
    ) -> Result<ArrayRef, BadCell> {
        let mut builder = PrimitiveBuilder::<T>::with_capacity(self.cells.size_hint().0)
            .with_data_type(self.to.clone());
        self.each(parse, |value| builder.append_option(value))?;
        Ok(Arc::new(builder.finish()))
    }
}

/// Reads `cells` as the contract type `to`, which is not nested. No value is rounded or cut.
///
/// Except in a `string` column, cells are trimmed and a blank one is null. `binary` is Base64.
/// `on_bad` hears of each cell that cannot be read: it gives the cell back to stop, or accepts it
/// as null.
pub fn parse_column<'a>(
    cells: impl Iterator<Item = Option<&'a str>>,
    to: &DataType,
    spelling: &Spelling,
    on_bad: &mut dyn FnMut(BadCell) -> Result<(), BadCell>,
) -> Result<ArrayRef, BadCell> {
    let cells = Cells { cells, to, on_bad };
    match to {
        DataType::Utf8 => {
            let mut builder = StringBuilder::with_capacity(cells.cells.size_hint().0, 4_096);
            builder.extend(cells.cells);
            Ok(Arc::new(builder.finish()))
        }
        DataType::Boolean => {
            let mut builder = BooleanBuilder::new();
            cells.each(boolean, |value| builder.append_option(value))?;
            Ok(Arc::new(builder.finish()))
        }
        DataType::Binary => {
            let mut builder = BinaryBuilder::new();
            cells.each(from_base64, |value| builder.append_option(value))?;
            Ok(Arc::new(builder.finish()))
        }
        DataType::Int32 => cells.primitives::<Int32Type>(|text| spelling.whole(text)),
        DataType::Int64 => cells.primitives::<Int64Type>(|text| spelling.whole(text)),
        DataType::Float64 => cells.primitives::<Float64Type>(|text| spelling.float(text)),
        DataType::Float32 => cells.primitives::<Float32Type>(|text| {
            let value = spelling.float(text)?;
            Some(value as f32)
                .filter(|narrow| narrow.is_finite() == value.is_finite())
                .ok_or(None)
        }),
        DataType::Decimal128(precision, scale) => {
            let limit = 10i128.pow(u32::from(*precision)) - 1;
            cells.primitives::<Decimal128Type>(|text| spelling.exact(text, *scale, limit))
        }
        DataType::Date32 => cells.primitives::<Date32Type>(|text| spelling.date(text)),
        DataType::Time64(TimeUnit::Microsecond) => {
            cells.primitives::<Time64MicrosecondType>(|text| spelling.time(text))
        }
        DataType::Timestamp(TimeUnit::Microsecond, _) => cells
            .primitives::<TimestampMicrosecondType>(|text| {
                spelling
                    .moment(text, spelling.timestamp.as_ref())?
                    .microseconds(spelling.zone)
                    .ok_or(None)
            }),
        _ => {
            let mut count = 0;
            cells.each(|_| Parsed::<()>::Err(None), |_| count += 1)?;
            Ok(arrow_array::new_null_array(to, count))
        }
    }
}

fn from_base64(text: &str) -> Parsed<Vec<u8>> {
    let decoded = BASE64_STANDARD.decode(text);
    decoded.map_err(|_| Some("is not Base64".into()))
}

#[cfg(test)]
mod tests {
    use arrow_array::cast::AsArray;

    use super::*;

    fn parse(cells: &[&str], to: &str) -> Result<ArrayRef, BadCell> {
        parse_column(
            cells.iter().copied().map(Some),
            &crate::parse_type(to).unwrap(),
            &Spelling::default(),
            &mut Err,
        )
    }

    #[test]
    fn values_with_one_reading_are_read() {
        let array = parse(&[" 1,5", "1,234.5", "1.234,5", "", "1e3"], "double").unwrap();
        let values: Vec<_> = array.as_primitive::<Float64Type>().iter().collect();
        assert_eq!(
            values,
            [Some(1.5), Some(1234.5), Some(1234.5), None, Some(1000.0)]
        );
    }

    #[test]
    fn nothing_is_guessed_or_rounded() {
        let cases = [
            ("1,234", "double", "`decimal`"),
            ("03/04/2024", "date", "`dateFormat`"),
            ("1.5", "long", "digits"),
            ("3000000000", "integer", "digits"),
            ("1.005", "decimal(5,2)", "digits"),
            ("1e39", "float", "not a valid float"),
            ("2024-01-01 10:00", "date", "time of day"),
        ];
        for (text, to, word) in cases {
            let bad = parse(&["", text], to).unwrap_err();
            assert!(
                bad.index == 1 && bad.reason.contains(text) && bad.reason.contains(word),
                "{bad:?}"
            );
        }
    }
}
