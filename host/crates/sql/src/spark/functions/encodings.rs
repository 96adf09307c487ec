//! Between bytes and text, and the parts of URLs.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use datafusion_spark::function::{math, url};
use regex::Regex;

use crate::spark::definition::{Computed, Definition, library, plan, row, template};
use crate::spark::kernel::Row;
use crate::spark::planner::{Context, literal_text};
use crate::spark::value::Value;

/// Spark breaks base 64 into lines of this length, as mail does.
const LINE: usize = 76;

const BASE_64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

pub(super) const DEFINITIONS: &[Definition] = &[
    row("base64(binary) -> string", |row| {
        let lines = row
            .bytes(0)
            .chunks(LINE / 4 * 3)
            .map(|bytes| BASE_64.encode(bytes));
        Ok(Vec::from_iter(lines).join("\r\n").into())
    }),
    row("unbase64(string) -> binary", |row| {
        from_base_64(&row.text(0).replace(
            |c: char| !c.is_ascii_alphanumeric() && !"+/=".contains(c),
            "",
        ))
    }),
    row("hex(bigint) -> string", |row| {
        Ok(format!("{:X}", row.integer(0)).into())
    }),
    row("hex(binary) -> string", |row| {
        Ok(hex::encode_upper(row.bytes(0)).into())
    }),
    row("hex(string) -> string", |row| {
        Ok(hex::encode_upper(row.bytes(0)).into())
    }),
    library("unhex(string) -> binary", math::unhex),
    library("bin(bigint) -> string", math::bin),
    row("conv(string, int, int) -> string", convert_base),
    template("to_binary(any)", "to_binary($1, 'hex')"),
    template("try_to_binary(any)", "try_to_binary($1, 'hex')"),
    row("to_binary(string, string) -> binary", to_binary),
    row("try_to_binary(string, string) -> binary", to_binary).lenient(),
    plan("encode(string, string)", |context, arguments| {
        in_utf8(context, "_encode", arguments)
    }),
    plan("decode(binary, string)", |context, arguments| {
        in_utf8(context, "_decode", arguments)
    }),
    row("_encode(string) -> binary", |row| Ok(row.bytes(0).into())),
    row("_decode(binary) -> string", utf8),
    row("is_valid_utf8(binary) -> boolean", |row| {
        Ok(utf8(row).is_ok().into())
    }),
    row("validate_utf8(binary) -> string", utf8),
    row("try_validate_utf8(binary) -> string", utf8).lenient(),
    row("make_valid_utf8(binary) -> string", |row| {
        Ok(Value::Text(String::from_utf8_lossy(row.bytes(0))))
    }),
    library("url_encode(string) -> string", url::url_encode),
    library("url_decode(string) -> string", url::url_decode),
    library("try_url_decode(string) -> string", url::try_url_decode),
    row("parse_url(string, string, string?) -> string", parse_url),
    row(
        "try_parse_url(string, string, string?) -> string",
        parse_url,
    )
    .lenient(),
];

fn from_base_64(text: &str) -> Computed<'static> {
    Ok(BASE_64
        .decode(text)
        .map_err(|_| "it is not base 64")?
        .into())
}

fn to_binary<'a>(row: &Row<'a>) -> Computed<'a> {
    let text = row.text(0);
    match row.text(1).to_lowercase().as_str() {
        "utf-8" | "utf8" => Ok(text.as_bytes().into()),
        "base64" => from_base_64(&text.replace(char::is_whitespace, "")),
        "hex" => Ok(hex::decode("0".repeat(text.len() % 2) + text)
            .map_err(|_| "it is not hexadecimal")?
            .into()),
        _ => Err("the format must be 'hex', 'base64' or 'utf-8'".into()),
    }
}

fn in_utf8(context: &Context<'_>, kernel: &str, mut arguments: Vec<Expr>) -> Result<Expr> {
    let charset = arguments.pop();
    if !charset
        .as_ref()
        .and_then(literal_text)
        .is_some_and(|name| name.eq_ignore_ascii_case("utf-8"))
    {
        return plan_err!("`{}` is supported for 'utf-8' alone", &kernel[1..]);
    }
    context.apply(kernel, arguments)
}

fn utf8<'a>(row: &Row<'a>) -> Computed<'a> {
    Ok(str::from_utf8(row.bytes(0))
        .map_err(|_| "the bytes are not UTF-8")?
        .into())
}

/// The number has 64 bits. It is written with a sign only for a base below zero.
fn convert_base<'a>(row: &Row<'a>) -> Computed<'a> {
    let text = row.text(0).trim_matches(' ');
    let from = row.integer(1);
    let to = row.integer(2);
    if text.is_empty() || !(2..=36).contains(&from) || !(2..=36).contains(&to.abs()) {
        return Ok(Value::Null);
    }
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let mut digits = unsigned.chars().map_while(|c| c.to_digit(from as u32));
    let number = digits.try_fold(0_u64, |so_far, digit| {
        so_far.checked_mul(from as u64)?.checked_add(digit.into())
    });
    let mut number = number.ok_or("overflow: the number does not fit 64 bits")?;
    let has_top_bit = number.cast_signed() < 0;
    let is_negative = text.starts_with('-') || (to < 0 && has_top_bit);
    if is_negative && to > 0 {
        number = if has_top_bit {
            u64::MAX
        } else {
            number.wrapping_neg()
        };
    } else if to < 0 && has_top_bit {
        number = number.wrapping_neg();
    }

    let base = to.unsigned_abs();
    let quotients = std::iter::successors(Some(number), |rest| {
        Some(rest / base).filter(|rest| *rest > 0)
    });
    let mut written =
        Vec::from_iter(quotients.filter_map(|rest| char::from_digit((rest % base) as u32, 36)));
    written.extend((is_negative && to < 0).then_some('-'));
    Ok(String::from_iter(written.iter().rev())
        .to_uppercase()
        .into())
}

/// As Java's `URI` has them: as they are written. A library for browsers' URLs would normalize
/// them.
fn parse_url<'a>(row: &Row<'a>) -> Computed<'a> {
    static URL: LazyLock<Regex> = LazyLock::new(|| {
        let scheme = r"(?:(?P<PROTOCOL>[A-Za-z][A-Za-z0-9+.-]*):)?";
        let rest = r"(?://(?P<AUTHORITY>[^/?#]*))?(?P<FILE>(?P<PATH>[^?#]*)(?:\?(?P<QUERY>[^#]*))?)(?:#(?P<REF>[^#]*))?";
        Regex::new(&format!("^{scheme}{rest}$")).expect("it is valid")
    });
    static SERVER: LazyLock<Regex> = LazyLock::new(|| {
        let label = "[A-Za-z0-9](?:[A-Za-z0-9-]*[A-Za-z0-9])?";
        let last_label = "[A-Za-z](?:[A-Za-z0-9-]*[A-Za-z0-9])?";
        let host = format!(
            r"(?:{label}\.)+{last_label}\.?|{label}|[0-9]{{1,3}}(?:\.[0-9]{{1,3}}){{3}}|\[[0-9A-Fa-f:.]+\]"
        );
        Regex::new(&format!(
            "^(?:(?P<USERINFO>[^@]*)@)?(?P<HOST>{host})(?::[0-9]*)?$"
        ))
        .expect("it is valid")
    });
    let text = row.text(0);
    let name = row.text(1);
    let is_escape = |after: &str| {
        after
            .get(..2)
            .is_some_and(|digits| digits.chars().all(|c| c.is_ascii_hexdigit()))
    };
    let is_foreign = |c: char| c.is_whitespace() || c.is_control() || "\"<>\\^`{|}".contains(c);
    let is_valid = !text.contains(is_foreign) && text.split('%').skip(1).all(is_escape);
    let url = URL
        .captures(text)
        .filter(|_| is_valid)
        .ok_or("it is not a URL; `try_parse_url` gives null instead")?;

    let authority = url.name("AUTHORITY").map(|found| found.as_str());
    let is_opaque =
        url.name("PROTOCOL").is_some() && authority.is_none() && !url["PATH"].starts_with('/');
    let part = match name {
        "HOST" | "USERINFO" => {
            authority.and_then(|authority| SERVER.captures(authority)?.name(name))
        }
        "PATH" | "QUERY" | "FILE" if is_opaque => None,
        _ => url
            .name(name)
            .filter(|found| name != "AUTHORITY" || !found.is_empty()),
    };
    let part = part.map(|found| found.as_str());
    let Some(key) = row.optional(2) else {
        return Ok(part.into());
    };
    let mut pairs = part
        .filter(|_| name == "QUERY")
        .into_iter()
        .flat_map(|query| query.split('&'));
    Ok(pairs
        .find_map(|pair| pair.strip_prefix(key.text())?.strip_prefix('='))
        .into())
}
