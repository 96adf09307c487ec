//! Spark's tokens. Its texts have backslash escapes and either kind of quote, and its numbers have
//! suffixes.

use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan};

use crate::diagnostics::syntax_error;

/// The longer ones first.
const SIGNS: [(&str, Token); 29] = [
    ("<=>", Token::Spaceship),
    ("<=", Token::LtEq),
    (">=", Token::GtEq),
    ("<>", Token::Neq),
    ("!=", Token::Neq),
    ("==", Token::Eq),
    ("=>", Token::RArrow),
    ("->", Token::Arrow),
    ("||", Token::StringConcat),
    ("::", Token::DoubleColon),
    ("<", Token::Lt),
    (">", Token::Gt),
    ("=", Token::Eq),
    ("+", Token::Plus),
    ("-", Token::Minus),
    ("*", Token::Mul),
    ("/", Token::Div),
    ("%", Token::Mod),
    ("&", Token::Ampersand),
    ("|", Token::Pipe),
    ("^", Token::Caret),
    ("~", Token::Tilde),
    ("!", Token::ExclamationMark),
    ("(", Token::LParen),
    (")", Token::RParen),
    ("[", Token::LBracket),
    ("]", Token::RBracket),
    (",", Token::Comma),
    (":", Token::Colon),
];

/// Operators that sqlparser does not have, or binds otherwise.
const OWN_OPERATORS: [&str; 3] = [">>>", ">>", "<<"];

const NUMBER_SUFFIXES: [&str; 6] = ["L", "S", "Y", "D", "F", "BD"];

pub(crate) fn tokens(text: &str) -> Result<Vec<TokenWithSpan>, ParserError> {
    Lexer::new(text, false).all()
}

/// The tokens of one of our own texts, in which `$1` stands for an argument. They have no places.
pub(super) fn template_tokens(text: &str) -> Result<Vec<TokenWithSpan>, ParserError> {
    let tokens = Lexer::new(text, true).all()?;
    Ok(tokens
        .into_iter()
        .map(|token| TokenWithSpan::wrap(token.token))
        .collect())
}

struct Lexer<'a> {
    rest: &'a str,
    place: Location,
    has_placeholders: bool,
}

fn is_word_part(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

impl<'a> Lexer<'a> {
    fn new(text: &'a str, has_placeholders: bool) -> Self {
        Self {
            rest: text,
            place: Location::new(1, 1),
            has_placeholders,
        }
    }

    fn all(mut self) -> Result<Vec<TokenWithSpan>, ParserError> {
        let mut tokens: Vec<TokenWithSpan> = Vec::new();
        loop {
            self.skip_blanks()?;
            if self.rest.is_empty() {
                return Ok(tokens);
            }
            let start = self.place;
            let token = self.token(tokens.last().map(|last| &last.token))?;
            match (tokens.last_mut().map(|last| &mut last.token), token) {
                // Texts side by side are one, so 'it''s' has no quote in it.
                (Some(Token::SingleQuotedString(earlier)), Token::SingleQuotedString(more)) => {
                    *earlier += &more
                }
                (_, token) => tokens.push(TokenWithSpan::at(token, start, self.place)),
            }
        }
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        for c in taken.chars() {
            self.place = match c {
                '\n' => Location::new(self.place.line + 1, 1),
                _ => Location::new(self.place.line, self.place.column + 1),
            };
        }
        self.rest = rest;
        taken
    }

    fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest.find(|c| !belongs(c)).unwrap_or(self.rest.len()))
    }

    fn eat(&mut self, start: &str) -> bool {
        let is_there = self.rest.starts_with(start);
        if is_there {
            self.take(start.len());
        }
        is_there
    }

    fn next_char(&mut self) -> Option<char> {
        let next = self.rest.chars().next()?;
        self.take(next.len_utf8());
        Some(next)
    }

    /// Hints are comments: they change no result.
    fn skip_blanks(&mut self) -> Result<(), ParserError> {
        loop {
            self.take_while(char::is_whitespace);
            let start = self.place;
            if self.eat("--") {
                self.take_while(|c| c != '\n');
                continue;
            }
            let mut depth = usize::from(self.eat("/*"));
            if depth == 0 {
                return Ok(());
            }
            while depth > 0 {
                if self.eat("/*") {
                    depth += 1;
                } else if self.eat("*/") {
                    depth -= 1;
                } else if self.next_char().is_none() {
                    return Err(syntax_error(start, "this comment is not closed"));
                }
            }
        }
    }

    fn token(&mut self, last: Option<&Token>) -> Result<Token, ParserError> {
        let start = self.place;
        let mut ahead = self.rest.chars();
        let first = ahead.next().unwrap_or_default();
        let starts_fraction = first == '.' && ahead.next().is_some_and(|c| c.is_ascii_digit());
        match first {
            '\'' | '"' => return self.text(true).map(Token::SingleQuotedString),
            '`' => return self.quoted_name(),
            '$' if self.has_placeholders => {
                return Ok(Token::Placeholder(
                    self.take_while(|c| c == '$' || c.is_ascii_digit()).into(),
                ));
            }
            _ if first.is_ascii_digit() || starts_fraction => return self.number(),
            _ if is_word_part(first) => return self.word(last),
            _ => {}
        }
        if let Some(operator) = OWN_OPERATORS
            .into_iter()
            .find(|operator| self.eat(operator))
        {
            return Ok(Token::CustomBinaryOperator(operator.into()));
        }
        let mut signs = SIGNS
            .into_iter()
            .chain([(".", Token::Period), (";", Token::SemiColon)]);
        let found = signs
            .find(|(sign, _)| self.eat(sign))
            .map(|(_, token)| token);
        found.ok_or_else(|| syntax_error(start, format!("Spark's SQL has no `{first}`")))
    }

    fn word(&mut self, last: Option<&Token>) -> Result<Token, ParserError> {
        let word = self.take_while(is_word_part);
        let quotes = ['\'', '"'];
        Ok(match word.to_ascii_lowercase().as_str() {
            _ if last == Some(&Token::Period) => Token::make_word(word, None),
            "r" if self.rest.starts_with(quotes) => Token::SingleQuotedString(self.text(false)?),
            "x" if self.rest.trim_start().starts_with(quotes) => {
                self.take_while(char::is_whitespace);
                Token::HexStringLiteral(self.text(false)?)
            }
            "div" => Token::CustomBinaryOperator("div".into()),
            _ => Token::make_word(word, None),
        })
    }

    fn quoted_name(&mut self) -> Result<Token, ParserError> {
        let start = self.place;
        let mut name = String::new();
        self.take(1);
        loop {
            name += self.take_while(|c| c != '`');
            if self.eat("``") {
                name.push('`');
            } else if self.eat("`") {
                return Ok(Token::make_word(&name, Some('`')));
            } else {
                return Err(syntax_error(start, "this name has no closing backtick"));
            }
        }
    }

    /// With its suffix in upper case.
    fn number(&mut self) -> Result<Token, ParserError> {
        let start = self.place;
        let mut digits = self.take_while(|c| c.is_ascii_digit()).to_owned();
        if self.eat(".") {
            digits = format!("{digits}.{}", self.take_while(|c| c.is_ascii_digit()));
        }
        if let Some(exponent) = self.rest.strip_prefix(['e', 'E']) {
            let unsigned = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
            if unsigned.starts_with(|c: char| c.is_ascii_digit()) {
                digits += self.take(self.rest.len() - unsigned.len());
                digits += self.take_while(|c| c.is_ascii_digit());
            }
        }
        let suffix = self.take_while(is_word_part);
        let upper = suffix.to_ascii_uppercase();
        if upper.is_empty() || NUMBER_SUFFIXES.contains(&upper.as_str()) {
            return Ok(Token::Number(digits.to_ascii_uppercase() + &upper, false));
        }
        if digits.contains('.') {
            return Err(syntax_error(
                start,
                format!("a number cannot end in `{suffix}`"),
            ));
        }
        Ok(Token::make_word(&(digits + suffix), None))
    }

    fn text(&mut self, has_escapes: bool) -> Result<String, ParserError> {
        let start = self.place;
        let quote = self.next_char();
        let mut units = Vec::new();
        loop {
            match self.next_char() {
                None => return Err(syntax_error(start, "this text has no closing quote")),
                next if next == quote => return Ok(String::from_utf16_lossy(&units)),
                Some('\\') if has_escapes => units.extend(self.escape()),
                Some(c) => units.extend_from_slice(c.encode_utf16(&mut [0; 2])),
            }
        }
    }

    /// What follows a backslash, in UTF-16: two escapes may make one character.
    fn escape(&mut self) -> Vec<u16> {
        for (start, digits, radix) in [("u", 4, 16), ("U", 8, 16), ("0", 2, 8), ("1", 2, 8)] {
            let code = self
                .rest
                .strip_prefix(start)
                .and_then(|rest| rest.get(..digits));
            let code = code.filter(|code| code.chars().all(|c| c.is_digit(radix)));
            if let Some(code) = code.and_then(|code| u32::from_str_radix(code, radix).ok()) {
                self.take(1 + digits);
                let code = if start == "1" { code + 64 } else { code };
                return match char::from_u32(code) {
                    Some(c) => c.encode_utf16(&mut [0; 2]).to_vec(),
                    None => vec![code as u16],
                };
            }
        }
        let meant = match self.next_char() {
            Some('0') => "\0".into(),
            Some('b') => "\u{8}".into(),
            Some('n') => "\n".into(),
            Some('r') => "\r".into(),
            Some('t') => "\t".into(),
            Some('Z') => "\u{1a}".into(),
            // These stay escaped, for LIKE.
            Some(c @ ('%' | '_')) => format!("\\{c}"),
            other => String::from_iter(other),
        };
        meant.encode_utf16().collect()
    }
}
