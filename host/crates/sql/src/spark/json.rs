//! JSON as Spark reads it.
//!
//! serde_json would not do: Spark takes single quotes, control characters in texts and repeated
//! keys, ignores what follows the first value, and needs the digits of each number as they are
//! written.

use super::cast::java_number;

const MOST_NESTING: usize = 256;

pub(super) struct Json<'a> {
    /// As it is written.
    pub(super) source: &'a str,
    pub(super) kind: Kind<'a>,
}

pub(super) enum Kind<'a> {
    Null,
    Boolean(bool),
    Number,
    Text(String),
    Array(Vec<Json<'a>>),
    Object(Vec<(String, Json<'a>)>),
}

pub(super) fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

impl<'a> Json<'a> {
    /// The first value of `text`.
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        Reader {
            rest: text,
            depth: 0,
        }
        .value()
    }

    pub(super) fn is_integer(&self) -> bool {
        matches!(self.kind, Kind::Number) && !self.source.contains(['.', 'e', 'E'])
    }

    /// With no blanks, and with fractions as Java writes doubles.
    pub(super) fn compact(&self) -> String {
        match &self.kind {
            Kind::Text(text) => quoted(text),
            Kind::Number if !self.is_integer() => {
                java_number(&format!("{:e}", self.source.parse().unwrap_or(f64::NAN)))
            }
            Kind::Array(items) => format!(
                "[{}]",
                Vec::from_iter(items.iter().map(Self::compact)).join(",")
            ),
            Kind::Object(members) => {
                let members = members
                    .iter()
                    .map(|(key, value)| format!("{}:{}", quoted(key), value.compact()));
                format!("{{{}}}", Vec::from_iter(members).join(","))
            }
            _ => self.source.into(),
        }
    }

    /// A text without its quotes, none for null, and anything else as JSON.
    pub(super) fn unquoted(&self) -> Option<String> {
        match &self.kind {
            Kind::Null => None,
            Kind::Text(text) => Some(text.clone()),
            _ => Some(self.compact()),
        }
    }
}

struct Reader<'a> {
    rest: &'a str,
    depth: usize,
}

impl<'a> Reader<'a> {
    fn skip_blanks(&mut self) {
        self.rest = self.rest.trim_start_matches([' ', '\t', '\n', '\r']);
    }

    fn eat(&mut self, sign: char) -> bool {
        self.skip_blanks();
        self.rest
            .strip_prefix(sign)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn value(&mut self) -> Option<Json<'a>> {
        self.skip_blanks();
        let start = self.rest;
        let kind = if self.eat('[') {
            Kind::Array(self.list(']', Self::value)?)
        } else if self.eat('{') {
            Kind::Object(self.list('}', Self::member)?)
        } else if self.rest.starts_with(['"', '\'']) {
            Kind::Text(self.text()?)
        } else {
            self.word()?
        };
        let source = &start[..start.len() - self.rest.len()];
        Some(Json { source, kind })
    }

    fn member(&mut self) -> Option<(String, Json<'a>)> {
        self.skip_blanks();
        let key = self.text()?;
        self.eat(':').then_some(())?;
        Some((key, self.value()?))
    }

    fn list<T>(&mut self, end: char, item: fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        self.depth += 1;
        let mut items = Vec::new();
        while !self.eat(end) {
            (self.depth <= MOST_NESTING && (items.is_empty() || self.eat(','))).then_some(())?;
            items.push(item(self)?);
        }
        self.depth -= 1;
        Some(items)
    }

    fn word(&mut self) -> Option<Kind<'a>> {
        let end = self
            .rest
            .find(|c: char| !c.is_ascii_alphanumeric() && !"+-.".contains(c));
        let (word, rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        self.rest = rest;
        match word {
            "null" => Some(Kind::Null),
            "true" | "false" => Some(Kind::Boolean(word == "true")),
            _ => serde_json::from_str::<serde::de::IgnoredAny>(word)
                .ok()
                .map(|_| Kind::Number),
        }
    }

    fn text(&mut self) -> Option<String> {
        let mut rest = self.rest.chars();
        let quote = rest.next().filter(|quote| "\"'".contains(*quote))?;
        let mut units = Vec::new();
        loop {
            let next = match rest.next()? {
                c if c == quote => break,
                '\\' => match rest.next()? {
                    'u' => {
                        units.push(
                            u16::from_str_radix(&String::from_iter(rest.by_ref().take(4)), 16)
                                .ok()?,
                        );
                        continue;
                    }
                    'b' => '\u{8}',
                    'f' => '\u{c}',
                    'n' => '\n',
                    'r' => '\r',
                    't' => '\t',
                    c @ ('"' | '\'' | '\\' | '/') => c,
                    _ => return None,
                },
                c => c,
            };
            units.extend_from_slice(next.encode_utf16(&mut [0; 2]));
        }
        self.rest = rest.as_str();
        Some(String::from_utf16_lossy(&units))
    }
}
