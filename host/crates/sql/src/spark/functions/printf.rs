//! `format_string`, for Java's `%s`, `%d`, `%f` and `%x`.
//!
//! That of datafusion-spark rounds a double's binary value, where Java rounds its shortest digits.

use std::sync::LazyLock;

use arrow::datatypes::DataType;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::Expr;
use regex::{Captures, Regex};

use super::rounding::grouped;
use crate::spark::decimal::{self, Rounding};
use crate::spark::definition::{Computed, Definition, plan, row};
use crate::spark::kernel::Row;
use crate::spark::planner::{Context, literal_text, not_literal};
use crate::spark::value::Value;
use crate::spark::{cast, types};

pub(super) const DEFINITIONS: &[Definition] = &[
    plan("format_string printf(string, any...)", check),
    row("_format_string(string, any...) -> string", format).seeing_nulls(),
];

/// Anything from a `%` on. What lacks a `kind` is not supported.
static FIELD: LazyLock<Regex> = LazyLock::new(|| {
    let field = r"(?:(?P<place>[1-9][0-9]?)\$)?(?P<flags>[-+0,]*)(?P<width>[0-9]{1,4})?(?:\.(?P<digits>[0-9]{1,2}))?";
    Regex::new(&format!("%(?:{field}(?P<kind>[sdfxX%n]))?")).expect("it is valid")
});

fn number(field: &Captures<'_>, part: &str) -> Option<usize> {
    field.name(part)?.as_str().parse().ok()
}

/// Each field, with the place of its argument if it takes one.
fn fields(pattern: &str) -> impl Iterator<Item = (Captures<'_>, Option<usize>)> {
    let mut next = 1..;
    FIELD.captures_iter(pattern).map(move |field| {
        let takes_one = field
            .name("kind")
            .is_some_and(|kind| !"%n".contains(kind.as_str()));
        let place = takes_one.then(|| number(&field, "place").or_else(|| next.next()));
        (field, place.flatten())
    })
}

fn check(context: &Context<'_>, arguments: Vec<Expr>) -> Result<Expr> {
    let pattern = literal_text(&arguments[0]).ok_or_else(|| not_literal("the format"))?;
    let found = context.types_of(&arguments)?;
    for (field, place) in fields(pattern) {
        let kind = field.name("kind").map(|kind| kind.as_str());
        let argument = place.and_then(|place| found.get(place));
        // Spark would show a date as its count of days.
        let fits = match (kind, argument) {
            (Some("%" | "n"), _) | (_, Some(DataType::Null)) => true,
            (Some("s"), Some(found)) => {
                found.is_numeric() || matches!(found, DataType::Utf8 | DataType::Boolean)
            }
            (Some("f"), Some(found)) => found.is_floating(),
            (Some(_), Some(found)) => found.is_integer(),
            _ => false,
        };
        if !fits {
            let found = argument.map_or("no argument".into(), types::name);
            return Err(DataFusionError::Plan(format!(
                "`{}` with {found} is not supported; there are %s, %d and %x for integers, and %f for doubles",
                &field[0]
            )));
        }
    }
    context.apply("_format_string", arguments)
}

fn format<'a>(row: &Row<'a>) -> Computed<'a> {
    let pattern = row.text(0);
    let mut text = String::new();
    let mut copied = 0;
    for (field, place) in fields(pattern) {
        text += &pattern[copied..field.get_match().start()];
        copied = field.get_match().end();
        text += &match place {
            Some(place) => padded(&field, shown(&field, row, place)?, row.value(place)),
            None if &field["kind"] == "n" => "\n".into(),
            None => "%".into(),
        };
    }
    Ok((text + &pattern[copied..]).into())
}

fn shown(field: &Captures<'_>, row: &Row<'_>, place: usize) -> Result<String, String> {
    let value = row.value(place);
    let digits = number(field, "digits");
    let (unsigned, places) = match &field["kind"] {
        kind if kind == "s" || value.is_null() => {
            let text = String::from_iter(
                cast::to_text(value, row.zone())?
                    .chars()
                    .take(digits.unwrap_or(usize::MAX)),
            );
            return Ok(if kind == "X" {
                text.to_uppercase()
            } else {
                text
            });
        }
        "d" => (value.integer().unsigned_abs().to_string(), 0),
        "f" if !value.double().is_finite() => return cast::to_text(value, row.zone()),
        "f" => {
            let places = digits.unwrap_or(6);
            let (exact, scale) =
                decimal::parse_exactly(&format!("{:e}", value.double().abs())).unwrap_or_default();
            let kept = scale.clamp(0, places as i32);
            let rounded = decimal::rescale(exact, scale, kept, Rounding::HalfUp)
                .and_then(|digits| digits.to_i128());
            (
                decimal::to_text(
                    rounded.ok_or("the number has more than 38 digits")?,
                    kept as i8,
                ),
                places,
            )
        }
        kind => {
            let unused_bits = 64 - 8 * row.type_of(place).primitive_width().unwrap_or(8);
            let bits = value.integer().cast_unsigned() << unused_bits >> unused_bits;
            return Ok(if kind == "X" {
                format!("{bits:X}")
            } else {
                format!("{bits:x}")
            });
        }
    };
    let is_negative = value.double().is_sign_negative();
    let mut text = grouped(&unsigned, places, is_negative);
    if !field["flags"].contains(',') {
        text.retain(|c| c != ',');
    }
    if field["flags"].contains('+') && !is_negative {
        text.insert(0, '+');
    }
    Ok(text)
}

fn padded(field: &Captures<'_>, text: String, value: &Value<'_>) -> String {
    let width = number(field, "width").unwrap_or(0);
    if field["flags"].contains('-') {
        return format!("{text:<width$}");
    }
    if !field["flags"].contains('0') || value.is_null() || !value.double().is_finite() {
        return format!("{text:>width$}");
    }
    let (sign, digits) = text.split_at(usize::from(text.starts_with(['+', '-'])));
    format!("{sign}{digits:0>0$}", width.saturating_sub(sign.len()))
}
