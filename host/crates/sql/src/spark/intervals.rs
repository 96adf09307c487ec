//! Interval literals: `INTERVAL 1 DAY 2 HOURS`, `INTERVAL '3 months'` and
//! `INTERVAL '1-6' YEAR TO MONTH`.

use arrow::datatypes::IntervalDayTime;
use datafusion::common::ScalarValue;
use datafusion::sql::sqlparser::ast::{self, Expr};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::decimal;
use super::time::{DAY, HOUR, MINUTE, SECOND};
use crate::diagnostics::syntax_error;
use crate::nodes;

/// The length of an interval, or of one of its units.
#[derive(Clone, Copy)]
pub(super) enum Length {
    Months(i64),
    Days(i64),
    Micros(i64),
}

impl Length {
    pub(super) fn of_unit(unit: &str) -> Option<Self> {
        let unit = unit.to_lowercase();
        Some(match unit.strip_suffix('s').unwrap_or(&unit) {
            "year" => Self::Months(12),
            "month" => Self::Months(1),
            "week" => Self::Days(7),
            "day" => Self::Days(1),
            "hour" => Self::Micros(HOUR),
            "minute" => Self::Micros(MINUTE),
            "second" => Self::Micros(SECOND),
            "millisecond" => Self::Micros(1_000),
            "microsecond" => Self::Micros(1),
            _ => return None,
        })
    }

    /// `amount` of `unit`. Only seconds may have a fraction.
    fn of(amount: &str, unit: &str) -> Option<Self> {
        match Self::of_unit(unit)? {
            Self::Micros(SECOND) => Some(Self::Micros(decimal::parse(amount, 6)?.try_into().ok()?)),
            unit => unit.times(amount.parse().ok()?),
        }
    }

    pub(super) fn times(self, factor: i64) -> Option<Self> {
        Some(match self {
            Self::Months(count) => Self::Months(count.checked_mul(factor)?),
            Self::Days(count) => Self::Days(count.checked_mul(factor)?),
            Self::Micros(count) => Self::Micros(count.checked_mul(factor)?),
        })
    }

    pub(super) fn micros(self) -> Option<i64> {
        match self {
            Self::Months(_) => None,
            Self::Days(count) => count.checked_mul(DAY),
            Self::Micros(count) => Some(count),
        }
    }

    /// None where months meet days, which Spark does not allow.
    fn plus(self, other: Self) -> Option<Self> {
        match (self, other) {
            (Self::Months(own), Self::Months(other)) => own.checked_add(other).map(Self::Months),
            (Self::Days(own), Self::Days(other)) => own.checked_add(other).map(Self::Days),
            _ => self
                .micros()?
                .checked_add(other.micros()?)
                .map(Self::Micros),
        }
    }

    /// As DataFusion reads it in a window's frame.
    fn text(self) -> String {
        match self {
            Self::Months(count) => format!("{count} months"),
            Self::Days(count) => format!("{count} days"),
            Self::Micros(count) => format!("{count} microseconds"),
        }
    }
}

/// The value of what [`parse`] wrote.
pub(super) fn literal(text: &str) -> Option<ScalarValue> {
    let (amount, unit) = text.split_once(' ')?;
    Some(match Length::of(amount, unit)? {
        Length::Months(count) => ScalarValue::IntervalYearMonth(Some(count.try_into().ok()?)),
        Length::Days(count) => {
            ScalarValue::IntervalDayTime(Some(IntervalDayTime::new(count.try_into().ok()?, 0)))
        }
        Length::Micros(count) => ScalarValue::DurationMicrosecond(Some(count)),
    })
}

/// What follows `INTERVAL`.
pub(super) fn parse(parser: &mut Parser<'_>) -> Result<Expr, ParserError> {
    let place = parser.peek_token_ref().span.start;
    let advice = "this interval cannot be read; write one such as INTERVAL 3 DAYS, with no months beside days";
    let length = read(parser).ok_or_else(|| syntax_error(place, advice))?;
    Ok(Expr::Interval(ast::Interval {
        value: Box::new(nodes::text(length.text())),
        leading_field: None,
        leading_precision: None,
        last_field: None,
        fractional_seconds_precision: None,
    }))
}

/// The unit that is `ahead` tokens on.
fn unit_at(parser: &Parser<'_>, ahead: usize) -> Option<String> {
    match &parser.peek_nth_token_ref(ahead).token {
        Token::Word(word) if word.quote_style.is_none() => {
            Length::of_unit(&word.value).map(|_| word.value.clone())
        }
        _ => None,
    }
}

fn is_signed(parser: &Parser<'_>) -> bool {
    matches!(parser.peek_token_ref().token, Token::Plus | Token::Minus)
}

fn read(parser: &mut Parser<'_>) -> Option<Length> {
    let mut total: Option<Length> = None;
    loop {
        let sign = if parser.peek_token_ref().token == Token::Minus {
            -1
        } else {
            1
        };
        if is_signed(parser) {
            parser.advance_token();
        }
        let (Token::Number(amount, _) | Token::SingleQuotedString(amount)) =
            parser.next_token().token
        else {
            return None;
        };
        let Some(unit) = unit_at(parser, 0) else {
            return of_words(&amount)?.times(sign);
        };
        parser.advance_token();
        if parser.parse_keyword(Keyword::TO) {
            let last = unit_at(parser, 0)?;
            parser.advance_token();
            return of_range(&amount, &unit, &last)?.times(sign);
        }

        let part = Length::of(amount.trim(), &unit)?.times(sign)?;
        total = Some(total.map_or(Some(part), |earlier| earlier.plus(part))?);
        let ahead = usize::from(is_signed(parser));
        let is_amount = matches!(
            parser.peek_nth_token_ref(ahead).token,
            Token::Number(..) | Token::SingleQuotedString(_)
        );
        if !is_amount || unit_at(parser, ahead + 1).is_none() {
            return total;
        }
    }
}

fn sum(mut parts: impl Iterator<Item = Option<Length>>) -> Option<Length> {
    let first = parts.next()??;
    parts.try_fold(first, |total, part| total.plus(part?))
}

/// `1 day 2 hours`.
fn of_words(text: &str) -> Option<Length> {
    let words = Vec::from_iter(text.split_whitespace());
    sum(words
        .chunks(2)
        .map(|pair| Length::of(pair[0], pair.get(1)?)))
}

/// `1 02:03:04`, from the unit `first` to `last`.
fn of_range(text: &str, first: &str, last: &str) -> Option<Length> {
    const UNITS: [&str; 6] = ["year", "month", "day", "hour", "minute", "second"];
    let place = |unit: &str| UNITS.iter().position(|own| own.eq_ignore_ascii_case(unit));
    let units = UNITS.get(place(first)?..=place(last)?)?;
    let text = text.trim();
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let amounts = Vec::from_iter(unsigned.split([' ', '-', ':']));
    if amounts.len() != units.len() {
        return None;
    }
    let total = sum(amounts
        .iter()
        .zip(units)
        .map(|(amount, unit)| Length::of(amount, unit)))?;
    total.times(if text.starts_with('-') { -1 } else { 1 })
}
