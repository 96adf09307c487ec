use std::sync::Arc;

use crate::origin::Source;
use crate::{Fault, Origin};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Token {
    /// One of `{ } [ ] ,`.
    Mark(char),
    /// `:` or `=`.
    Assign,
    Append,
    Newline,
    Blank(String),
    Quoted(String),
    Unquoted(String),
    /// `${` or `${?`.
    Substitute {
        optional: bool,
    },
    End,
}

pub(crate) struct Lexer {
    source: Arc<Source>,
    position: usize,
}

const RESERVED: &str = "$\"{}[]:=,+#`^?!@*&\\";

fn is_blank(c: char) -> bool {
    c != '\n' && (c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1c}'..='\u{1f}'))
}

/// Whether `text` is a number in JSON's grammar, leading zeros allowed.
pub(crate) fn is_number(text: &str) -> bool {
    let digits = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit());
    let text = text.strip_prefix('-').unwrap_or(text);
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
    digits(whole)
        && digits(fraction)
        && digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent))
}

impl Lexer {
    pub(crate) fn new(source: Arc<Source>) -> Self {
        Self {
            source,
            position: 0,
        }
    }

    pub(crate) fn next(&mut self) -> Result<(Token, Origin), Fault> {
        let mut rest = &self.source.text[self.position..];
        if rest.starts_with('#') || rest.starts_with("//") {
            let length = rest.find('\n').unwrap_or(rest.len());
            self.position += length;
            rest = &rest[length..];
        }
        let (token, length) = match rest.chars().next() {
            None => (Token::End, 0),
            Some('\n') => (Token::Newline, 1),
            Some(mark @ ('{' | '}' | '[' | ']' | ',')) => (Token::Mark(mark), 1),
            Some(':' | '=') => (Token::Assign, 1),
            Some('+') if rest.starts_with("+=") => (Token::Append, 2),
            Some('$') if rest.starts_with("${?") => (Token::Substitute { optional: true }, 3),
            Some('$') if rest.starts_with("${") => (Token::Substitute { optional: false }, 2),
            Some('"') if rest.starts_with("\"\"\"") => self.triple_quoted(rest)?,
            Some('"') => self.quoted(rest)?,
            Some(c) if is_blank(c) => {
                let length = rest.find(|c| !is_blank(c)).unwrap_or(rest.len());
                (Token::Blank(rest[..length].to_owned()), length)
            }
            Some(c) if RESERVED.contains(c) || c.is_control() => {
                let fault = Fault::at(
                    &self.here(c.len_utf8()),
                    format!("{c:?} cannot stand outside quotes"),
                );
                return Err(fault.help("put the text in double quotes"));
            }
            Some('“' | '”' | '„') => {
                return Err(Fault::at(&self.here(3), "this is a typographic quote")
                    .help("use the straight quote \""));
            }
            Some(_) => unquoted(rest),
        };
        let origin = self.here(length);
        self.position += length;
        Ok((token, origin))
    }

    fn here(&self, length: usize) -> Origin {
        Origin::new(&self.source, self.position, self.position + length)
    }

    fn triple_quoted(&self, rest: &str) -> Result<(Token, usize), Fault> {
        let unclosed = || Fault::at(&self.here(3), "this \"\"\" is never closed");
        let close = rest[3..].find("\"\"\"").ok_or_else(unclosed)? + 3;
        let end = close + rest[close..].bytes().take_while(|b| *b == b'"').count();
        Ok((Token::Quoted(rest[3..end - 3].to_owned()), end))
    }

    fn quoted(&self, rest: &str) -> Result<(Token, usize), Fault> {
        let Some(length) = quoted_length(rest) else {
            let fault = Fault::at(&self.here(1), "this quote is not closed on its line");
            return Err(fault.help("close it, or use \"\"\" for text of several lines"));
        };
        // A quoted text is a JSON string, except that editors put tabs in them.
        let text = serde_json::from_str(&rest[..length].replace('\t', "\\t")).map_err(|_| {
            Fault::at(
                &self.here(length),
                "this text has an invalid escape or a control character",
            )
            .help("write a backslash as \\\\, or use \"\"\"…\"\"\", which has no escapes")
        })?;
        Ok((Token::Quoted(text), length))
    }
}

/// The bytes of the quoted text at the start of `rest`, with its quotes. None if its line ends
/// first.
fn quoted_length(rest: &str) -> Option<usize> {
    let mut is_escaped = false;
    for (index, c) in rest.char_indices().skip(1) {
        match c {
            '\n' => return None,
            '"' if !is_escaped => return Some(index + 1),
            _ => is_escaped = !is_escaped && c == '\\',
        }
    }
    None
}

fn unquoted(rest: &str) -> (Token, usize) {
    let mut characters = rest.char_indices();
    let end = characters.find(|&(index, c)| ends_unquoted(rest, index, c));
    let length = end.map_or(rest.len(), |(index, _)| index);
    (Token::Unquoted(rest[..length].to_owned()), length)
}

/// Whether the unquoted text at the start of `rest` ends before `c`, which is at `index`.
fn ends_unquoted(rest: &str, index: usize, c: char) -> bool {
    // `+` is reserved, but for the one in a number such as 1e+5.
    let is_exponent_sign = c == '+' && rest.get(..index + 2).is_some_and(is_number);
    let is_reserved = RESERVED.contains(c) && !is_exponent_sign;
    is_reserved || c.is_control() || is_blank(c) || rest[index..].starts_with("//")
}
