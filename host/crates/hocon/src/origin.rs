use std::fmt;
use std::sync::Arc;

pub(crate) struct Source {
    pub(crate) name: String,
    pub(crate) text: String,
}

/// Where a key or value was written.
#[derive(Clone)]
pub struct Origin {
    source: Arc<Source>,
    start: usize,
    end: usize,
    /// The text that a list or an object was parsed from, where that may be wanted as it was.
    pub(crate) spelling: Option<Arc<str>>,
}

impl Origin {
    pub(crate) fn new(source: &Arc<Source>, start: usize, end: usize) -> Self {
        Self {
            source: Arc::clone(source),
            start,
            end,
            spelling: None,
        }
    }

    /// The origin of something that was not written in a file, such as a command-line flag.
    pub fn named(name: &str) -> Self {
        Self::new(
            &Arc::new(Source {
                name: name.to_owned(),
                text: String::new(),
            }),
            0,
            0,
        )
    }

    /// The line, from 1.
    pub fn line(&self) -> usize {
        self.source.text[..self.start].matches('\n').count() + 1
    }

    /// Whether it is a place in a file that nowhere has `text`, which so must have been put
    /// together.
    pub fn lacks(&self, text: &str) -> bool {
        !self.source.text.is_empty() && !self.source.text.contains(text)
    }

    pub(crate) fn through(&self, last: &Origin) -> Origin {
        Self::new(&self.source, self.start, last.end.max(self.end))
    }

    fn line_start(&self) -> usize {
        self.source.text[..self.start]
            .rfind('\n')
            .map_or(0, |end| end + 1)
    }

    /// The line as written, with the offending text underlined.
    pub(crate) fn excerpt(&self) -> Option<String> {
        const CONTEXT: usize = 100;
        let text = &self.source.text;
        let line_end = text[self.start..]
            .find('\n')
            .map_or(text.len(), |length| self.start + length);
        let line = &text[self.line_start()..line_end];
        if line.trim().is_empty() {
            return None;
        }
        // Redacting moves the columns, and cutting the line first could leave half a password.
        let redacted = airlock_text::redact(line);
        let number = self.line().to_string();
        if redacted != line {
            return Some(format!(
                " {number} | {}",
                airlock_text::shortened(&redacted, 3 * CONTEXT)
            ));
        }
        let from = text
            .ceil_char_boundary(self.start.saturating_sub(CONTEXT))
            .max(self.line_start());
        let to = text.floor_char_boundary(self.start + CONTEXT).min(line_end);
        let indent = " ".repeat(text[from..self.start].chars().count());
        let marks = "^".repeat(text[self.start..self.end.min(to)].chars().count().max(1));
        let gutter = " ".repeat(number.len());
        Some(format!(
            " {number} | {}\n {gutter} | {indent}{marks}",
            text[from..to].replace('\t', " ")
        ))
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.source.text.is_empty() {
            return f.write_str(&self.source.name);
        }
        let column = self.source.text[self.line_start()..self.start]
            .chars()
            .count()
            + 1;
        write!(f, "{}:{}:{column}", self.source.name, self.line())
    }
}

impl fmt::Debug for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
