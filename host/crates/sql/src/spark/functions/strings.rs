//! Functions on texts. Places count characters from 1.

use std::ops::Range;

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::functions::string as datafusion_string;
use datafusion::logical_expr::Expr;
use datafusion_spark::function::string;

use crate::spark::definition::{Computed, Definition, library, plan, row, template};
use crate::spark::kernel::{Row, within_limit};
use crate::spark::planner::Context;
use crate::spark::value::Value;

pub(super) const DEFINITIONS: &[Definition] = &[
    library("upper ucase(string) -> string", datafusion_string::upper),
    library("lower lcase(string) -> string", datafusion_string::lower),
    row("initcap(string) -> string", initcap),
    row(
        "length len char_length character_length(string) -> int",
        |row| Ok(row.text(0).chars().count().into()),
    ),
    row(
        "length len char_length character_length(binary) -> int",
        |row| Ok(row.bytes(0).len().into()),
    ),
    row("octet_length(string) -> int", |row| {
        Ok(row.bytes(0).len().into())
    }),
    row("octet_length(binary) -> int", |row| {
        Ok(row.bytes(0).len().into())
    }),
    template("bit_length(any)", "octet_length($1) * 8"),
    plan("|| concat(any...)", concat),
    row("_concat_texts(string...) -> string", |row| {
        Ok(String::from_iter(row.all().map(Value::text)).into())
    }),
    row("_concat_bytes(binary...) -> binary", |row| {
        Ok(Vec::from_iter(row.all().flat_map(Value::bytes).copied()).into())
    }),
    plan("concat_ws(string, any...)", concat_ws),
    row("_concat_ws(string, any...) -> string", join).seeing_nulls(),
    row("substring substr(string, int, int?) -> string", |row| {
        Ok(substring(
            row.text(0),
            row.integer(1),
            row.integer_or(2, i32::MAX.into()),
        )
        .into())
    }),
    row("substring substr(binary, int, int?) -> binary", |row| {
        Ok(row.bytes(0)[span(
            row.bytes(0).len(),
            row.integer(1),
            row.integer_or(2, i32::MAX.into()),
        )]
        .into())
    }),
    template("left(any, any)", "substring($1, 1, $2)"),
    row("right(string, int) -> string", |row| {
        Ok(substring(row.text(0), -row.integer(1), row.integer(1)).into())
    }),
    template("overlay(any, any, any)", "overlay($1, $2, $3, length($2))"),
    template(
        "overlay(any, any, any, any)",
        "concat(substring($1, 1, $3 - 1), $2, substring($1, $3 + if($4 < 0, length($2), $4)))",
    ),
    row(
        "substring_index(string, string, int) -> string",
        substring_index,
    ),
    row("split_part(string, string, int) -> string", split_part),
    row("locate position(string, string, int?) -> int", locate),
    template("instr(any, any)", "locate($2, $1)"),
    row("find_in_set(string, string) -> int", |row| {
        Ok(row
            .text(1)
            .split(',')
            .position(|item| item == row.text(0))
            .map_or(0, |place| place + 1)
            .into())
    }),
    row("contains(string, string) -> boolean", |row| {
        Ok(row.text(0).contains(row.text(1)).into())
    }),
    row("startswith(string, string) -> boolean", |row| {
        Ok(row.bytes(0).starts_with(row.bytes(1)).into())
    }),
    row("endswith(string, string) -> boolean", |row| {
        Ok(row.bytes(0).ends_with(row.bytes(1)).into())
    }),
    template("btrim(any)", "trim($1)"),
    template("btrim(any, any)", "trim($2, $1)"),
    row("trim(string, string?) -> string", |row| {
        trim(row, |text, unwanted| {
            text.trim_matches(|c| unwanted.contains(c))
        })
    }),
    row("ltrim(string, string?) -> string", |row| {
        trim(row, |text, unwanted| {
            text.trim_start_matches(|c| unwanted.contains(c))
        })
    }),
    row("rtrim(string, string?) -> string", |row| {
        trim(row, |text, unwanted| {
            text.trim_end_matches(|c| unwanted.contains(c))
        })
    }),
    row("lpad(string, int, string?) -> string", |row| {
        pad(row).map(|(kept, padding)| (padding + kept).into())
    }),
    row("rpad(string, int, string?) -> string", |row| {
        pad(row).map(|(kept, padding)| format!("{kept}{padding}").into())
    }),
    row("lpad(binary, int, binary?) -> binary", |row| {
        pad_bytes(row).map(|(kept, padding)| [&padding, kept].concat().into())
    }),
    row("rpad(binary, int, binary?) -> binary", |row| {
        pad_bytes(row).map(|(kept, padding)| [kept, &padding].concat().into())
    }),
    row("repeat(string, int) -> string", |row| {
        Ok(row
            .text(0)
            .repeat(within_limit(row.integer(1), row.text(0).len())?)
            .into())
    }),
    template("space(any)", "repeat(' ', $1)"),
    row("replace(string, string, string?) -> string", replace),
    row("translate(string, string, string) -> string", translate),
    row("reverse(string) -> string", |row| {
        Ok(String::from_iter(row.text(0).chars().rev()).into())
    }),
    row("ascii(string) -> int", |row| {
        Ok(row.text(0).chars().next().map_or(0, u32::from).into())
    }),
    library("char chr(bigint) -> string", string::char),
    row(
        "elt(int, string, string...) -> string",
        |row| match usize::try_from(row.integer(0)) {
            _ if row.value(0).is_null() => Ok(Value::Null),
            Ok(place @ 1..) if let Some(chosen) = row.optional(place) => Ok(chosen.clone()),
            _ => Err("there is no argument at that place".into()),
        },
    )
    .seeing_nulls(),
    row(
        "mask(string, string?, string?, string?, string?) -> string",
        mask,
    )
    .seeing_nulls(),
    row("levenshtein(string, string, int?) -> int", |row| {
        let distance = strsim::levenshtein(row.text(0), row.text(1)) as i64;
        Ok(if distance > row.integer_or(2, i64::MAX) {
            -1
        } else {
            distance
        }
        .into())
    }),
    library("soundex(string) -> string", string::soundex),
    library("luhn_check(string) -> boolean", string::luhn_check),
    row("uuid() -> string", |_| {
        Ok(uuid::Uuid::new_v4().to_string().into())
    })
    .volatile(),
];

fn concat(context: &Context<'_>, parts: Vec<Expr>) -> Result<Expr> {
    let found = context.types_of(&parts)?;
    let kernel = match &found[..] {
        _ if found.iter().any(DataType::is_nested) => "_concat_arrays",
        [_, ..] if found.iter().all(|part| *part == DataType::Binary) => "_concat_bytes",
        _ => "_concat_texts",
    };
    context.apply(kernel, parts)
}

fn concat_ws(context: &Context<'_>, parts: Vec<Expr>) -> Result<Expr> {
    let mut texts = Vec::new();
    for part in parts {
        let to = match context.type_of(&part)? {
            DataType::List(_) => airlock_contract::list_of(DataType::Utf8),
            _ => DataType::Utf8,
        };
        texts.push(context.cast(part, &to)?);
    }
    context.apply("_concat_ws", texts)
}

fn join<'a>(row: &Row<'a>) -> Computed<'a> {
    let parts = row.all().skip(1).flat_map(|part| match part {
        Value::List(items) => &items[..],
        text => std::slice::from_ref(text),
    });
    let parts = Vec::from_iter(parts.filter(|part| !part.is_null()).map(Value::text));
    within_limit(parts.len() as i64, row.text(0).len())?;
    Ok((!row.value(0).is_null())
        .then(|| parts.join(row.text(0)))
        .into())
}

/// Only a blank starts a word.
fn initcap<'a>(row: &Row<'a>) -> Computed<'a> {
    let mut text = String::new();
    for word in row.text(0).to_lowercase().split_inclusive(' ') {
        let mut rest = word.chars();
        let mut capital = rest.next().into_iter().flat_map(char::to_uppercase);
        text.extend(capital.next());
        text.extend(capital.flat_map(char::to_lowercase).chain(rest));
    }
    Ok(text.into())
}

/// Which of `size` units are taken. A place of 0 is the first, and one below that counts from the
/// end.
fn span(size: usize, place: i64, length: i64) -> Range<usize> {
    let start = match place {
        1.. => place - 1,
        0 => 0,
        _ => size as i64 + place,
    };
    let first = start.clamp(0, size as i64);
    first as usize..(start + length).clamp(first, size as i64) as usize
}

fn substring(text: &str, place: i64, length: i64) -> &str {
    if text.is_ascii() {
        return &text[span(text.len(), place, length)];
    }
    let starts = Vec::from_iter(
        text.char_indices()
            .map(|(start, _)| start)
            .chain([text.len()]),
    );
    let taken = span(starts.len() - 1, place, length);
    &text[starts[taken.start]..starts[taken.end]]
}

/// Delimiters may overlap one another.
fn substring_index<'a>(row: &Row<'a>) -> Computed<'a> {
    let text = row.text(0);
    let delimiter = row.text(1);
    let count = row.integer(2);
    if delimiter.is_empty() || count == 0 {
        return Ok("".into());
    }
    let mut places = text
        .char_indices()
        .map(|(place, _)| place)
        .filter(|place| text[*place..].starts_with(delimiter));
    let skipped = count.unsigned_abs() as usize - 1;
    let found = match count {
        1.. => places.nth(skipped).map(|place| &text[..place]),
        _ => places
            .nth_back(skipped)
            .map(|place| &text[place + delimiter.len()..]),
    };
    Ok(found.unwrap_or(text).into())
}

fn split_part<'a>(row: &Row<'a>) -> Computed<'a> {
    let parts = match row.text(1) {
        "" => vec![row.text(0)],
        delimiter => row.text(0).split(delimiter).collect(),
    };
    let place = match row.integer(2) {
        0 => return Err("parts count from 1".into()),
        place @ 1.. => place - 1,
        from_end => parts.len() as i64 + from_end,
    };
    let part = usize::try_from(place)
        .ok()
        .and_then(|place| parts.get(place).copied());
    Ok(part.unwrap_or("").into())
}

fn locate<'a>(row: &Row<'a>) -> Computed<'a> {
    let wanted = row.text(0);
    let from = row.integer_or(2, 1);
    let rest = substring(row.text(1), from, i32::MAX.into());
    Ok(match rest.find(wanted) {
        _ if from < 1 => 0,
        _ if wanted.is_empty() => 1,
        Some(place) => from + rest[..place].chars().count() as i64,
        None => 0,
    }
    .into())
}

/// With two arguments, the first is the characters to take off.
fn trim<'a>(row: &Row<'a>, take_off: fn(&'a str, &str) -> &'a str) -> Computed<'a> {
    Ok(match row.optional(1) {
        Some(text) => take_off(text.text(), row.text(0)),
        None => take_off(row.text(0), " "),
    }
    .into())
}

/// What is kept of the text, and its padding.
fn pad<'a>(row: &Row<'a>) -> Result<(&'a str, String), String> {
    let width = within_limit(row.integer(1), 4)?;
    let kept = substring(row.text(0), 1, width as i64);
    let padding = row
        .text_or(2, " ")
        .chars()
        .cycle()
        .take(width - kept.chars().count());
    Ok((kept, padding.collect()))
}

fn pad_bytes<'a>(row: &Row<'a>) -> Result<(&'a [u8], Vec<u8>), String> {
    let width = within_limit(row.integer(1), 1)?;
    let kept = &row.bytes(0)[..width.min(row.bytes(0).len())];
    let padding = row
        .optional(2)
        .map_or(&[0][..], Value::bytes)
        .iter()
        .cycle()
        .take(width - kept.len());
    Ok((kept, padding.copied().collect()))
}

fn replace<'a>(row: &Row<'a>) -> Computed<'a> {
    let text = row.text(0);
    let old = row.text(1);
    let new = row.text_or(2, "");
    if old.is_empty() {
        return Ok(text.into());
    }
    within_limit(text.matches(old).count() as i64, new.len())?;
    Ok(text.replace(old, new).into())
}

fn translate<'a>(row: &Row<'a>) -> Computed<'a> {
    let translated =
        row.text(0)
            .chars()
            .filter_map(|c| match row.text(1).chars().position(|old| old == c) {
                Some(place) => row.text(2).chars().nth(place),
                None => Some(c),
            });
    Ok(String::from_iter(translated).into())
}

/// The others are what upper case, lower case, digits and the rest become. Null keeps them.
fn mask<'a>(row: &Row<'a>) -> Computed<'a> {
    let mut masks = [Some('X'), Some('x'), Some('n'), None];
    for (mask, given) in masks.iter_mut().zip(row.all().skip(1)) {
        if !given.is_null() && given.text().chars().count() != 1 {
            return Err("a mask must be one character".into());
        }
        *mask = given.text().chars().next();
    }
    let masked = row.text(0).chars().map(|c| {
        let kind = [c.is_uppercase(), c.is_lowercase(), c.is_numeric()]
            .iter()
            .position(|is| *is);
        masks[kind.unwrap_or(3)].unwrap_or(c)
    });
    Ok((!row.value(0).is_null())
        .then(|| String::from_iter(masked))
        .into())
}
