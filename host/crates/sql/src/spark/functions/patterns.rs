//! `LIKE`, and functions on Java's regular expressions.

use std::ops::Range;

use arrow::datatypes::DataType;
use datafusion::common::plan_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{Expr, lit};

use super::maps::new_map;
use crate::spark::definition::{Computed, Definition, plan, row, template};
use crate::spark::java_regex::{JavaRegex, Match};
use crate::spark::kernel::{Row, within_limit};
use crate::spark::planner::{Context, literal_text, not_literal};

pub(super) const DEFINITIONS: &[Definition] = &[
    plan("like(string, string, string?)", like),
    template("ilike(any, any)", "like(lower($1), lower($2))"),
    template("ilike(any, any, any)", "like(lower($1), lower($2), $3)"),
    row("_like_pattern(string, string) -> string", |row| {
        Ok(with_backslashes(row.text(0), row.text(1))?.into())
    }),
    row(
        "rlike regexp regexp_like(string, regex) -> boolean",
        |row| Ok(row.regex(1)?.is_match(row.text(0)).into()),
    ),
    row("regexp_count(string, regex) -> int", |row| {
        Ok(row.regex(1)?.matches(row.text(0)).count().into())
    }),
    row("regexp_instr(string, regex, int?) -> int", |row| {
        let start = row
            .regex(1)?
            .matches(row.text(0))
            .next()
            .map(|found| whole(&found).start);
        Ok(start
            .map_or(0, |start| row.text(0)[..start].encode_utf16().count() + 1)
            .into())
    }),
    row("regexp_extract(string, regex, int?) -> string", |row| {
        Ok(extracted(row, 1)?.pop().unwrap_or("").into())
    }),
    row(
        "regexp_extract_all(string, regex, int?) -> array<string>",
        |row| Ok(extracted(row, usize::MAX)?.into_iter().collect()),
    ),
    template(
        "regexp_substr(any, any)",
        "nullif(regexp_extract($1, $2, 0), '')",
    ),
    row(
        "regexp_replace(string, regex, string, int?) -> string",
        replace,
    ),
    row("split(string, regex, int?) -> array<string>", |row| {
        Ok(split(
            row.text(0),
            row.text(1),
            &*row.regex(1)?,
            row.integer_or(2, -1),
        )
        .into_iter()
        .collect())
    }),
    template("str_to_map(any)", "str_to_map($1, ',', ':')"),
    template("str_to_map(any, any)", "str_to_map($1, $2, ':')"),
    row(
        "str_to_map(string, regex, regex) -> map<string, string>",
        |row| {
            let between_pairs = row.regex(1)?;
            let within_pair = row.regex(2)?;
            let pairs = split(row.text(0), row.text(1), &between_pairs, -1).into_iter();
            let pairs = pairs.map(|pair| split(pair, row.text(2), &within_pair, 2));
            new_map(pairs.map(|pair| (pair.first().copied().into(), pair.get(1).copied().into())))
        },
    ),
];

fn like(context: &Context<'_>, arguments: Vec<Expr>) -> Result<Expr> {
    let escape = arguments
        .get(2)
        .map_or(Some("\\"), literal_text)
        .ok_or_else(|| not_literal("the escape character"))?;
    if escape.chars().count() != 1 {
        return plan_err!("ESCAPE takes one character");
    }
    let pattern = match literal_text(&arguments[1]) {
        Some(pattern) => lit(with_backslashes(pattern, escape).map_err(DataFusionError::Plan)?),
        None => context.apply("_like_pattern", vec![arguments[1].clone(), lit(escape)])?,
    };
    Ok(context
        .cast(arguments[0].clone(), &DataType::Utf8)?
        .like(pattern))
}

/// A pattern of `LIKE` with Arrow's one escape character.
fn with_backslashes(pattern: &str, escape: &str) -> Result<String, String> {
    let mut translated = String::new();
    let mut rest = pattern.chars();
    while let Some(mut c) = rest.next() {
        let is_escaped = escape.starts_with(c);
        if is_escaped {
            let next = rest
                .next()
                .filter(|next| "%_".contains(*next) || *next == c);
            c = next.ok_or(
                "in a pattern of LIKE, the escape character must come before `%`, `_` or itself",
            )?;
        }
        if c == '\\' || (is_escaped && "%_".contains(c)) {
            translated.push('\\');
        }
        translated.push(c);
    }
    Ok(translated)
}

fn whole(found: &Match) -> Range<usize> {
    found[0].clone().unwrap_or_default()
}

/// The wanted group of up to `most` matches.
fn extracted<'a>(row: &Row<'a>, most: usize) -> Result<Vec<&'a str>, String> {
    let text = row.text(0);
    let regex = row.regex(1)?;
    let wanted = usize::try_from(row.integer_or(2, 1)).unwrap_or(usize::MAX);
    let group = |found: Match| {
        let range = found
            .get(wanted)
            .ok_or("the pattern has no such group; 0 is the whole match")?;
        Ok(&text[range.clone().unwrap_or_default()])
    };
    regex.matches(text).take(most).map(group).collect()
}

fn replace<'a>(row: &Row<'a>) -> Computed<'a> {
    let regex = row.regex(1)?;
    let skipped = usize::try_from(row.integer_or(3, 1) - 1)
        .map_err(|_| "the place to start at counts from 1")?;
    let start = row
        .text(0)
        .char_indices()
        .nth(skipped)
        .map(|(start, _)| start);
    let Some(start) = start.or((skipped == 0).then_some(0)) else {
        return Ok(row.text(0).into());
    };
    let (before, text) = row.text(0).split_at(start);
    let mut replaced = before.to_owned();
    let mut copied = 0;
    for found in regex.matches(text) {
        replaced += &text[copied..whole(&found).start];
        expand(row.text(2), &regex, &found, text, &mut replaced)?;
        within_limit(1, replaced.len())?;
        copied = whole(&found).end;
    }
    Ok((replaced + &text[copied..]).into())
}

/// Adds `replacement` to `to`, with groups for `$1` and `${name}`. A backslash takes the meaning
/// from the next character.
fn expand(
    replacement: &str,
    regex: &JavaRegex,
    found: &Match,
    text: &str,
    to: &mut String,
) -> Result<(), String> {
    let mut rest = replacement.chars().peekable();
    while let Some(c) = rest.next() {
        if c != '$' {
            to.push(if c == '\\' {
                rest.next().ok_or("the replacement ends in a backslash")?
            } else {
                c
            });
            continue;
        }
        let group = match rest.next() {
            Some('{') => {
                regex.group_named(&String::from_iter(rest.by_ref().take_while(|c| *c != '}')))
            }
            Some(first) if let Some(number) = first.to_digit(10) => {
                // A further digit counts only if there is such a group.
                let mut number = number as usize;
                while let Some(digit) = rest.peek().and_then(|next| next.to_digit(10))
                    && number * 10 + (digit as usize) < regex.group_count()
                {
                    number = number * 10 + digit as usize;
                    rest.next();
                }
                Some(number)
            }
            _ => None,
        };
        let range = group
            .and_then(|group| found.get(group))
            .ok_or("a `$` in the replacement names no group; write `\\\\$` for the sign")?;
        *to += &text[range.clone().unwrap_or_default()];
    }
    Ok(())
}

/// Into at most `limit` parts, if that is above zero.
fn split<'t>(text: &'t str, pattern: &str, regex: &JavaRegex, limit: i64) -> Vec<&'t str> {
    let most_cuts = usize::try_from(limit - 1).unwrap_or(usize::MAX);
    if pattern.is_empty() && !text.is_empty() {
        // Spark 4.0 drops what is past the limit here.
        return text
            .split_inclusive(|_| true)
            .take(most_cuts.saturating_add(1))
            .collect();
    }
    let mut parts = Vec::new();
    let mut start = 0;
    let cuts = regex.matches(text).map(|found| whole(&found));
    for cut in cuts.filter(|cut| cut.end > 0).take(most_cuts) {
        parts.push(&text[start..cut.start]);
        start = cut.end;
    }
    parts.push(&text[start..]);
    parts
}
