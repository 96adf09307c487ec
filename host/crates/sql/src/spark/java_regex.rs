//! Java's regular expressions, with Java's line ends and Java's way through a text.

use std::ops::Range;

use regex::Regex;

use crate::pattern;

/// What Java's `.` does not match.
const LINE_ENDS: &str = r"\n\r\x{85}\x{2028}\x{2029}";

/// How the names of the groups start that stand for a `$`.
const END_GROUP: &str = "line_end_";

pub(super) struct JavaRegex {
    regex: Regex,
    /// For each of Java's groups, its number in `regex`.
    groups: Vec<usize>,
    /// Java's `$` also matches before a last line end. Without look-ahead, these groups match that
    /// line end, and a match is cut back to where one starts.
    ends: Vec<usize>,
}

/// The range of each group, from 0 for the whole.
pub(super) type Match = Vec<Option<Range<usize>>>;

impl JavaRegex {
    pub(super) fn new(text: &str) -> Result<Self, String> {
        let refusal = |reason: &str| {
            format!(
                "the pattern {} is not supported: {reason}",
                airlock_text::quoted(text)
            )
        };
        let translated = with_java_lines(&pattern::translate(text)).map_err(refusal)?;
        let regex = pattern::compile(&translated).map_err(|reason| refusal(&reason))?;
        let names = Vec::from_iter(regex.capture_names());
        let (ends, groups) = (0..names.len())
            .partition(|group| names[*group].is_some_and(|name| name.starts_with(END_GROUP)));
        Ok(Self {
            regex,
            groups,
            ends,
        })
    }

    pub(super) fn is_match(&self, text: &str) -> bool {
        self.regex.is_match(text)
    }

    /// With the whole as one.
    pub(super) fn group_count(&self) -> usize {
        self.groups.len()
    }

    pub(super) fn group_named(&self, name: &str) -> Option<usize> {
        let own = self
            .regex
            .capture_names()
            .position(|own| own == Some(name))?;
        self.groups.iter().position(|group| *group == own)
    }

    /// Unlike Rust's, Java's matches may be empty right after another.
    pub(super) fn matches<'a>(&'a self, text: &'a str) -> impl Iterator<Item = Match> + 'a {
        let mut locations = self.regex.capture_locations();
        let mut from = 0;
        std::iter::from_fn(move || {
            let rest = text.get(from..)?;
            let whole =
                self.regex
                    .captures_read_at(&mut locations, text, text.len() - rest.len())?;
            let line_ends = self.ends.iter().filter_map(|group| locations.get(*group));
            let end = line_ends
                .map(|(start, _)| start)
                .min()
                .unwrap_or(whole.end());
            from = end;
            if end == whole.start() {
                from += text[end..].chars().next().map_or(1, char::len_utf8);
            }
            let group = |group: &usize| {
                locations
                    .get(*group)
                    .map(|(start, stop)| start.min(end)..stop.min(end))
            };
            Some(self.groups.iter().map(group).collect())
        })
    }
}

/// Gives `.` and `$` Java's meaning, and refuses what Rust would read in another way.
fn with_java_lines(pattern: &str) -> Result<String, &'static str> {
    // Flags at the start hold for all of it.
    let flags = pattern
        .strip_prefix("(?")
        .and_then(|rest| rest.split_once(')'));
    let flags = flags
        .map(|(flags, _)| flags)
        .filter(|flags| flags.chars().all(|c| c.is_ascii_lowercase()))
        .unwrap_or("");
    let mut translated = String::new();
    let mut rest = pattern.chars().peekable();
    let mut class_depth = 0;
    let mut follows_quantifier = false;
    while let Some(c) = rest.next() {
        match c {
            '\\' => {
                translated.push(c);
                translated.extend(rest.next());
                // Braces after an escape name a class or a character.
                if translated.ends_with(['p', 'P', 'x']) && rest.peek() == Some(&'{') {
                    translated.extend(rest.by_ref().take_while(|c| *c != '}').chain(['}']));
                }
            }
            '[' | ']' => {
                class_depth = if c == '[' {
                    class_depth + 1
                } else {
                    (class_depth - 1).max(0)
                };
                translated.push(c);
            }
            // In a class, Rust takes two of these for an operator.
            '-' | '~' if class_depth > 0 && rest.peek() == Some(&c) => {
                return Err("write `--` or `~~` in a class with a backslash");
            }
            _ if class_depth > 0 => translated.push(c),
            '+' if follows_quantifier => return Err("it has a possessive quantifier"),
            '(' if rest.peek() == Some(&'?')
                && !translated.is_empty()
                && sets_line_flags(rest.clone()) =>
            {
                return Err("the flags `s` and `m` may only be set at its start");
            }
            '.' if !flags.contains('s') => translated += &format!("[^{LINE_ENDS}]"),
            '$' if flags.contains('m') => translated += "(?R:$)",
            '$' => {
                translated += &format!(
                    r"(?P<{END_GROUP}{}>\r\n|[{LINE_ENDS}])?\z",
                    translated.len()
                )
            }
            _ => translated.push(c),
        }
        follows_quantifier = class_depth == 0 && "*+?}".contains(c);
    }
    Ok(translated)
}

/// Whether what follows a `(` is `?` and flags among which is `s` or `m`.
fn sets_line_flags(rest: impl Iterator<Item = char>) -> bool {
    let mut flags = rest
        .skip(1)
        .take_while(|c| c.is_ascii_lowercase() || *c == '-');
    flags.any(|flag| flag == 's' || flag == 'm')
}
