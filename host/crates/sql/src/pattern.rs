use airlock_hocon::{Fault, Value};
use regex::Regex;

const POSIX: [&str; 13] = [
    "Lower", "Upper", "ASCII", "Alpha", "Digit", "Alnum", "Punct", "Graph", "Print", "Blank",
    "Cntrl", "XDigit", "Space",
];

/// A Java regular expression, in which `\d`, `\w`, `\s` and `\p{Alpha}` are ASCII, and `\Q…\E`
/// quotes.
pub fn java_regex(value: &Value) -> Result<Regex, Fault> {
    let compiled = compile(&translate(&value.string()?));
    compiled.map_err(|reason| value.fault(format!("this pattern is not supported: {reason}")))
}

/// Gives Java's escapes their meaning.
pub(crate) fn translate(text: &str) -> String {
    let mut translated = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('\\') {
        translated.push_str(before);
        let Some(letter) = after.chars().next() else {
            rest = "\\";
            break;
        };
        rest = &after[letter.len_utf8()..];
        let negation = if letter.is_ascii_uppercase() { "^" } else { "" };
        let posix = POSIX.iter().find_map(|name| {
            Some((
                name,
                rest.strip_prefix('{')?
                    .strip_prefix(name)?
                    .strip_prefix('}')?,
            ))
        });
        translated += &match (letter, posix) {
            ('d' | 'D', _) => format!("[[:{negation}digit:]]"),
            ('w' | 'W', _) => format!("[[:{negation}word:]]"),
            ('s' | 'S', _) => format!("[[:{negation}space:]]"),
            ('p' | 'P', Some((name, after))) => {
                rest = after;
                format!("[[:{negation}{}:]]", name.to_lowercase())
            }
            ('Q', _) => {
                let (quoted, after) = rest.split_once("\\E").unwrap_or((rest, ""));
                rest = after;
                regex::escape(quoted)
            }
            ('<' | '>', _) => letter.into(),
            _ => format!("\\{letter}"),
        };
    }
    translated + rest
}

/// The error is the reason alone.
pub(crate) fn compile(translated: &str) -> Result<Regex, String> {
    Regex::new(translated).map_err(|error| {
        let told = error.to_string();
        told.rsplit("error: ").next().unwrap_or_default().into()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classes_mean_what_they_do_in_java() {
        let regex = |text: &str| {
            java_regex(&Value::from_json(
                &text.into(),
                &airlock_hocon::Origin::named(""),
            ))
        };
        let digits = regex(r"^[\d-]+\Q.*\E\p{Alpha}\\d$").unwrap();
        assert!(
            digits.is_match(r"1-2.*a\d")
                && !digits.is_match(r"๑.*a\d")
                && !digits.is_match(r"1.*é\d")
        );
        assert!(
            regex("(?<=a)b")
                .unwrap_err()
                .message
                .contains("look-around")
        );
    }
}
