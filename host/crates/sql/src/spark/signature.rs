//! What a function takes and gives, as its definition writes it:
//! `lpad(string, int, string?) -> string`.
//!
//! Other names of the function come first, with a blank between. A parameter with `?` may be left
//! out, and one with `...` stands for any number of them. Beside Spark's types, it may be:
//!
//! - `any`, `numeric` or `integral`, which keep the argument's type;
//! - a capital letter, for the type that all its places have in common;
//! - `regex`, `format` or `parse_format`: a text that is checked at once if it is a literal.
//!
//! A result of `$1` has the type of the first argument.

use std::collections::HashMap;

use airlock_contract::{list_of, map_of};
use arrow::datatypes::DataType;

use super::coercion::{casts_implicitly, wider};
use super::java_regex::JavaRegex;
use super::time;
use super::types::{self, DAYS, MICROS, MONTHS, entry_of, item_of};

type Check = fn(&str) -> Result<(), String>;

#[derive(Debug)]
enum Pattern {
    Exactly(DataType),
    Checked(Check),
    Any,
    Numeric,
    Integral,
    Variable(char),
    Array(Box<Pattern>),
    Map(Box<Pattern>, Box<Pattern>),
    FirstArgument,
}

#[derive(Debug)]
pub(super) struct Signature {
    pub(super) names: Vec<&'static str>,
    /// As they are written.
    pub(super) parameter_text: &'static str,
    parameters: Vec<Pattern>,
    required: usize,
    repeats_last: bool,
    result: Option<Pattern>,
}

/// How a call fits a signature.
pub(super) struct Fit {
    /// What each argument is cast to.
    pub(super) arguments: Vec<DataType>,
    pub(super) result: Option<DataType>,
}

/// `text` in pieces, at the commas that are in no angle brackets.
fn split(text: &str) -> impl Iterator<Item = &str> {
    let mut depth = 0;
    let pieces = text.split(move |c| {
        depth += i32::from(c == '<' || c == '(') - i32::from(c == '>' || c == ')');
        c == ',' && depth == 0
    });
    pieces.map(str::trim).filter(|piece| !piece.is_empty())
}

impl Pattern {
    fn parse(text: &str) -> Option<Self> {
        if let Some(inner) = text.strip_suffix('>') {
            let (kind, inner) = inner.split_once('<')?;
            let mut parts = split(inner).map(|part| Self::parse(part).map(Box::new));
            return Some(match kind {
                "array" => Self::Array(parts.next()??),
                _ => Self::Map(parts.next()??, parts.next()??),
            });
        }
        Some(match text {
            "any" => Self::Any,
            "numeric" => Self::Numeric,
            "integral" => Self::Integral,
            "$1" => Self::FirstArgument,
            "regex" => Self::Checked(|text| JavaRegex::new(text).map(drop)),
            "format" => Self::Checked(|text| time::format_pattern(text).map(drop)),
            "parse_format" => Self::Checked(|text| time::parse_pattern(text).map(drop)),
            "months" => Self::Exactly(MONTHS),
            "days" => Self::Exactly(DAYS),
            "micros" => Self::Exactly(MICROS),
            _ if text.len() == 1 => Self::Variable(text.chars().next()?),
            _ => Self::Exactly(types::parse(text).ok()?),
        })
    }

    /// Widens the variables in it, so that they hold what `found` has in their places.
    fn bind(&self, found: &DataType, variables: &mut HashMap<char, DataType>) -> Option<()> {
        match self {
            Self::Variable(name) => {
                let so_far = variables.entry(*name).or_insert(DataType::Null);
                *so_far = wider(so_far, found, false)?;
            }
            _ if found.is_null() => {}
            Self::Array(item) => item.bind(item_of(found)?, variables)?,
            Self::Map(key, value) => {
                let (found_key, found_value) = entry_of(found)?;
                key.bind(found_key, variables)?;
                value.bind(found_value, variables)?;
            }
            _ => {}
        }
        Some(())
    }

    /// The type that an argument of type `found` is to have. Unless it `may_cast`, that is its own,
    /// but for nulls and variables.
    fn resolve(
        &self,
        found: &DataType,
        variables: &HashMap<char, DataType>,
        may_cast: bool,
    ) -> Option<DataType> {
        let is_open = found.is_null() || (may_cast && *found == DataType::Utf8);
        match self {
            Self::Exactly(wanted) => {
                let fits = found == wanted
                    || found.is_null()
                    || (may_cast && casts_implicitly(found, wanted));
                fits.then(|| wanted.clone())
            }
            Self::Checked(_) => Self::Exactly(DataType::Utf8).resolve(found, variables, may_cast),
            Self::Any | Self::FirstArgument => Some(found.clone()),
            Self::Numeric if is_open => Some(DataType::Float64),
            Self::Numeric => found.is_numeric().then(|| found.clone()),
            Self::Integral if found.is_null() => Some(DataType::Int32),
            Self::Integral => found.is_integer().then(|| found.clone()),
            Self::Variable(name) => Some(variables.get(name).cloned().unwrap_or(DataType::Null)),
            Self::Array(item) => item
                .resolve(
                    item_of(found).unwrap_or(&DataType::Null),
                    variables,
                    may_cast,
                )
                .map(list_of),
            Self::Map(key, value) => {
                let (found_key, found_value) =
                    entry_of(found).unwrap_or((&DataType::Null, &DataType::Null));
                Some(map_of(
                    key.resolve(found_key, variables, may_cast)?,
                    value.resolve(found_value, variables, may_cast)?,
                ))
            }
        }
    }
}

impl Signature {
    pub(super) fn parse(text: &'static str) -> Option<Self> {
        let (call, result) = match text.rsplit_once(" -> ") {
            Some((call, result)) => (call, Some(Pattern::parse(result)?)),
            None => (text, None),
        };
        let (names, parameter_text) = call.strip_suffix(')')?.split_once('(')?;
        let parameters = split(parameter_text)
            .map(|parameter| Pattern::parse(parameter.trim_end_matches(['?', '.'])));
        Some(Self {
            names: names.split(' ').collect(),
            parameter_text,
            parameters: parameters.collect::<Option<_>>()?,
            required: split(parameter_text)
                .filter(|parameter| !parameter.ends_with(['?', '.']))
                .count(),
            repeats_last: parameter_text.ends_with("..."),
            result,
        })
    }

    pub(super) fn takes(&self, count: usize) -> bool {
        count >= self.required && (self.repeats_last || count <= self.parameters.len())
    }

    fn parameter(&self, place: usize) -> &Pattern {
        &self.parameters[place.min(self.parameters.len() - 1)]
    }

    pub(super) fn fit(&self, found: &[DataType], may_cast: bool) -> Option<Fit> {
        if !self.takes(found.len()) {
            return None;
        }
        let mut variables = HashMap::new();
        for (place, found) in found.iter().enumerate() {
            self.parameter(place).bind(found, &mut variables)?;
        }
        let mut arguments = Vec::new();
        for (place, found) in found.iter().enumerate() {
            arguments.push(self.parameter(place).resolve(found, &variables, may_cast)?);
        }
        let result = self.result.as_ref().and_then(|result| match result {
            Pattern::FirstArgument => arguments.first().cloned(),
            other => other.resolve(&DataType::Null, &variables, false),
        });
        Some(Fit { arguments, result })
    }

    /// Checks a literal text that is the argument at `place`.
    pub(super) fn check_literal(&self, place: usize, text: &str) -> Result<(), String> {
        match self.parameter(place) {
            Pattern::Checked(check) => check(text),
            _ => Ok(()),
        }
    }
}
