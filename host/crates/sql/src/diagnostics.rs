//! Errors that show their place in the SQL.

use airlock_dataflow::Failure;
use datafusion::common::{Diagnostic, Span};
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan};

use crate::case;

/// Characters of a long line that are shown on each side of a place.
const CONTEXT: usize = 60;

/// How sqlparser ends a message that has a place.
const PLACE: &str = " at Line: ";

/// An error in the SQL at `place`.
pub(crate) fn error_at(place: Location, message: impl Into<String>) -> DataFusionError {
    let message = message.into();
    let span = Span::try_from_sqlparser_span(place.span_to(place));
    DataFusionError::Plan(message.clone()).with_diagnostic(Diagnostic::new_error(message, span))
}

/// A syntax error at `place`.
pub(crate) fn syntax_error(place: Location, message: impl std::fmt::Display) -> ParserError {
    ParserError::ParserError(format!("{message}{place}"))
}

/// Tells a syntax error in `text`.
pub(crate) fn invalid(text: &str, error: &ParserError) -> Failure {
    let told = match error {
        ParserError::TokenizerError(told) | ParserError::ParserError(told) => told,
        ParserError::RecursionLimitExceeded => "it is nested too deeply",
    };
    let (message, place) = match told.rsplit_once(PLACE) {
        Some((message, place)) => (message, read_place(place)),
        None if told.ends_with("EOF") => (told, Some(end_of(text))),
        None => (told, None),
    };
    let message = message.replace("found: EOF", "found the end");
    let excerpt = place.map(|place| excerpt(text, place)).unwrap_or_default();
    Failure::new(format!("the SQL is not valid: {message}{excerpt}"))
}

fn read_place(text: &str) -> Option<Location> {
    let (line, column) = text.split_once(", Column: ")?;
    Some(Location::new(line.parse().ok()?, column.parse().ok()?))
}

fn end_of(text: &str) -> Location {
    let lines = text.trim_end().lines();
    let last = lines.clone().next_back().unwrap_or_default();
    Location::new(lines.count().max(1) as u64, last.chars().count() as u64 + 1)
}

/// Tells why `text`, which has these `tokens`, could not be planned.
pub(crate) fn explain(text: &str, tokens: &[TokenWithSpan], error: DataFusionError) -> Failure {
    let stated = error.diagnostic().and_then(|diagnostic| diagnostic.span);
    let stated = stated.map(|span| Location::new(span.start.line, span.start.column));
    let mut failure = case::explain(error);
    if failure.component.is_some() {
        return failure;
    }
    failure.message = plainly(&failure.message);
    if let Some(place) = stated.or_else(|| first_mention(&failure.message, tokens)) {
        failure.message += &excerpt(text, place);
    }
    failure
}

/// `message` without the trees that DataFusion prints for what it does not support.
fn plainly(message: &str) -> String {
    const NOT_JOINED: [&str; 9] = [
        "__correlated_sq",
        "__scalar_sq",
        "Exists(",
        "InSubquery(",
        "ScalarSubquery(",
        "OuterReferenceColumn(",
        "SetComparison(",
        "Correlated scalar subquery can only be used in",
        // The copy of a column that a subquery compares with the outer row.
        "no column `compared ",
    ];
    if NOT_JOINED.iter().any(|node| message.contains(node)) {
        return crate::guards::UNSUPPORTED_SUBQUERY.into();
    }
    let message = message
        .split("\nThis issue was likely")
        .next()
        .unwrap_or(message);
    let trees = [" { ", "Span(", "Literal(", "Column("];
    let Some(tree) = trees.iter().filter_map(|sign| message.find(sign)).min() else {
        return message.into();
    };
    let before = message[..tree].rsplit_once([' ', ':']).unzip().0;
    let before = before.unwrap_or("this SQL is not supported");
    before.trim_end_matches([' ', ':']).into()
}

/// Where the first name that `message` quotes is written, or else the one operator that it shows.
fn first_mention(message: &str, tokens: &[TokenWithSpan]) -> Option<Location> {
    let quoted = message.split(['\'', '`', '"']).skip(1).step_by(2);
    let called = message
        .split_whitespace()
        .filter_map(|word| Some(word.split_once('(')?.0));
    for name in quoted.chain(called) {
        let last_part = name.rsplit('.').next().unwrap_or(name);
        let found = tokens.iter().find(|token| match &token.token {
            Token::Word(word) => word.value.eq_ignore_ascii_case(last_part),
            Token::SingleQuotedString(text) => text == name,
            _ => false,
        });
        if let Some(found) = found {
            return Some(found.span.start);
        }
    }
    let mut operators = tokens.iter().filter(|token| {
        let is_sign = !matches!(token.token, Token::Word(_) | Token::Whitespace(_));
        is_sign && message.contains(&format!(" {} ", token.token))
    });
    let only = operators.next()?;
    operators.next().is_none().then_some(only.span.start)
}

/// The line of `text` at `place`, with a mark under its column.
fn excerpt(text: &str, place: Location) -> String {
    let Some(line) = text.lines().nth((place.line as usize).wrapping_sub(1)) else {
        return String::new();
    };
    let column = (place.column as usize).saturating_sub(1);
    let skipped = column.saturating_sub(CONTEXT);
    let shown = line.chars().skip(skipped).take(2 * CONTEXT);
    let shown: String = shown
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect();
    format!(
        "\nat line {}, column {} of the SQL:\n  {shown}\n  {}^",
        place.line,
        place.column,
        " ".repeat(column - skipped)
    )
}
