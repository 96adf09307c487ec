//! Tables as they were: `VERSION AS OF`, `TIMESTAMP AS OF` and `table_changes`.
//!
//! Each such mention becomes the name of a table of its own, so that the rest of planning sees
//! only tables. That name ends as the table's does, which lets columns be qualified as usual.

use airlock_contract::Tz;
use airlock_values::{Spelling, parse_column, timestamp};
use arrow::array::AsArray;
use arrow::datatypes::TimestampMicrosecondType;
use chrono::{DateTime, Utc};
use datafusion::common::TableReference;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan};

use crate::diagnostics::syntax_error;
use crate::syntax::starts_with;

/// A moment in a table's history.
#[derive(Clone, Debug, PartialEq)]
pub enum Point {
    /// A Delta version, or the id of an Iceberg snapshot.
    Version(u64),
    /// A time, as it is written.
    Time(String),
}

/// What of a table's history is read.
#[derive(Clone, Debug, PartialEq)]
pub enum Past {
    /// Its rows at one moment.
    At(Point),
    /// Its change feed, with both ends.
    Changes {
        /// The first commit.
        from: Point,
        /// The last one, if that is not the newest.
        to: Option<Point>,
    },
}

/// A query's mention of a table's history.
#[derive(Clone, Debug)]
pub struct History {
    /// The name that it has among the query's tables.
    pub reference: TableReference,
    /// The table's own name.
    pub table: String,
    /// What is read of it.
    pub past: Past,
}

impl Point {
    /// The instant that `text` names. `zone` is for a time that names none.
    pub fn instant(text: &str, zone: Tz) -> Result<DateTime<Utc>, String> {
        let spelling = Spelling {
            zone,
            ..Spelling::default()
        };
        let cells = std::iter::once(Some(text));
        let parsed = parse_column(cells, &timestamp(), &spelling, &mut Err).ok();
        parsed
            .and_then(|parsed| {
                parsed
                    .as_primitive::<TimestampMicrosecondType>()
                    .iter()
                    .next()?
            })
            .and_then(DateTime::from_timestamp_micros)
            .ok_or_else(|| {
                let text = airlock_text::quoted(text);
                format!("{text} is not a time; write it as '2024-01-31 18:00:00'")
            })
    }

    fn read(token: Option<&TokenWithSpan>) -> Option<Self> {
        match &token?.token {
            Token::Number(digits, _) => digits.parse().ok().map(Self::Version),
            Token::SingleQuotedString(text) => Some(Self::Time(text.clone())),
            _ => None,
        }
    }
}

/// A mention of a table's history among tokens.
struct Mention {
    name: Vec<String>,
    past: Past,
    /// How many tokens it takes.
    length: usize,
}

/// Puts a table's name for each mention of a history in `tokens`.
pub(crate) fn extract(tokens: &mut Vec<TokenWithSpan>) -> Result<Vec<History>, ParserError> {
    let mut histories = Vec::new();
    let mut place = 1;
    while place < tokens.len() {
        let follows_period = tokens[place - 1].token == Token::Period;
        let rest = &tokens[place..];
        let mention = match changes(rest)? {
            _ if follows_period => None,
            None => as_of(rest)?,
            found => found,
        };
        if let Some(mention) = mention {
            let last = mention.name.last().cloned().unwrap_or_default();
            let number = histories.len().to_string();
            let name = name_tokens(&["history", &number, &last], rest[0].span);
            tokens.splice(place..place + mention.length, name);
            histories.push(History {
                reference: TableReference::full("history", number, last),
                table: mention.name.join("."),
                past: mention.past,
            });
        }
        place += 1;
    }
    Ok(histories)
}

fn name_tokens(parts: &[&str], span: Span) -> Vec<TokenWithSpan> {
    let words = parts.iter().map(|part| Token::make_word(part, Some('"')));
    let tokens = words.flat_map(|word| [Token::Period, word]).skip(1);
    tokens
        .map(|token| TokenWithSpan::new(token, span))
        .collect()
}

/// `name [FOR] VERSION AS OF 3`, or the like with a time.
fn as_of(tokens: &[TokenWithSpan]) -> Result<Option<Mention>, ParserError> {
    let mut name = Vec::new();
    let mut length = 0;
    while name.len() < 3 {
        let Some(Token::Word(word)) = tokens.get(length).map(|token| &token.token) else {
            return Ok(None);
        };
        name.push(word.value.clone());
        length += 1;
        if tokens
            .get(length)
            .is_none_or(|next| next.token != Token::Period)
        {
            break;
        }
        length += 1;
    }
    length += usize::from(starts_with(&tokens[length..], &[Keyword::FOR]));
    let [kind, rest @ ..] = &tokens[length..] else {
        return Ok(None);
    };
    let is_version = match kind.token.to_string().to_uppercase().as_str() {
        "VERSION" | "SYSTEM_VERSION" => true,
        "TIMESTAMP" | "SYSTEM_TIME" => false,
        _ => return Ok(None),
    };
    if !starts_with(rest, &[Keyword::AS, Keyword::OF]) {
        return Ok(None);
    }
    length += 3;
    length += usize::from(starts_with(&tokens[length..], &[Keyword::TIMESTAMP]));
    let point = Point::read(tokens.get(length));
    let point = point.filter(|point| matches!(point, Point::Version(_)) == is_version);
    let advice = "write VERSION AS OF 3, or TIMESTAMP AS OF '2024-01-31 18:00:00'";
    Ok(Some(Mention {
        name,
        past: Past::At(point.ok_or_else(|| syntax_error(kind.span.start, advice))?),
        length: length + 1,
    }))
}

/// `table_changes('name', from [, to])`.
fn changes(tokens: &[TokenWithSpan]) -> Result<Option<Mention>, ParserError> {
    let [first, opening, rest @ ..] = tokens else {
        return Ok(None);
    };
    let is_called = matches!(&first.token, Token::Word(word) if word.value.eq_ignore_ascii_case("table_changes"));
    if !is_called || opening.token != Token::LParen {
        return Ok(None);
    }
    let advice = "write table_changes('shop.orders', FROM) or table_changes('shop.orders', FROM, TO), with versions or times";
    let mention = changes_arguments(rest).ok_or_else(|| syntax_error(first.span.start, advice))?;
    Ok(Some(mention))
}

fn changes_arguments(tokens: &[TokenWithSpan]) -> Option<Mention> {
    let end = tokens
        .iter()
        .position(|token| token.token == Token::RParen)?;
    let mut points = Vec::new();
    for argument in tokens[..end].split(|token| token.token == Token::Comma) {
        points.push(Point::read(argument.first()).filter(|_| argument.len() == 1)?);
    }
    let (Point::Time(table), [from, to @ ..]) = points.split_first()? else {
        return None;
    };
    (to.len() <= 1).then(|| Mention {
        name: table.split('.').map(str::to_owned).collect(),
        past: Past::Changes {
            from: from.clone(),
            to: to.first().cloned(),
        },
        length: end + 3,
    })
}
