use std::borrow::Cow;

/// Removes terminal escape sequences, control characters other than line feed and tab, and marks
/// that reorder text.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.chars().any(steers) {
        return Cow::Borrowed(text);
    }
    let mut clean = String::with_capacity(text.len());
    let mut rest = text.chars().peekable();
    while let Some(c) = rest.next() {
        if c == '\u{1b}' && rest.next_if_eq(&'[').is_some() {
            while rest.next_if(|c| (' '..='?').contains(c)).is_some() {}
            rest.next_if(|c| ('@'..='~').contains(c));
        } else if c == '\u{1b}' && rest.next_if_eq(&']').is_some() {
            while rest.next_if(|c| !c.is_control()).is_some() {}
        } else if c == '\u{1b}' {
            rest.next_if_eq(&'\\');
        } else if !steers(c) {
            clean.push(c);
        }
    }
    Cow::Owned(clean)
}

fn steers(c: char) -> bool {
    (c.is_control() && c != '\n' && c != '\t')
        || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// At most `limit` bytes of `text`, with an ellipsis where it was cut. Redact first: a cut secret
/// is not recognized.
pub fn shortened(text: &str, limit: usize) -> Cow<'_, str> {
    if text.len() <= limit {
        return Cow::Borrowed(text);
    }
    Cow::Owned(format!("{}…", &text[..text.floor_char_boundary(limit)]))
}

/// A user's value as messages show it: short, on one line, in double quotes.
pub fn quoted(value: &str) -> String {
    let mut shown = String::new();
    // A secret that was cut could no longer be found, so it is redacted first.
    for c in shortened(&crate::redact(value), 120).chars() {
        if c.is_control() {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    format!("\"{shown}\"")
}

/// `1 row`, `2 rows`.
pub fn counted(count: impl std::fmt::Display, noun: &str) -> String {
    let count = count.to_string();
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_go_and_text_stays() {
        assert_eq!(
            printable("a\u{1b}[31;1mb\u{1b}]0;title\u{7}c\r\u{9b}\u{202e}é\n"),
            "abcé\n"
        );
        assert_eq!(shortened("ééé", 3), "é…");
        assert_eq!(quoted("a\nb"), "\"a\\nb\"");
    }
}
