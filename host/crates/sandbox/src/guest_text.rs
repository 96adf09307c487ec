//! What a guest writes, made safe to show.

use airlock_text::{longest_secret, printable, redact, shortened};

/// Bytes kept of one log line, error message or reason.
pub(crate) const TEXT_SIZE: usize = 4_096;

/// How much of a text has to be seen to show its start safely.
pub(crate) fn window() -> usize {
    TEXT_SIZE + longest_secret()
}

/// A guest's text as the user may see it. Lines after the first are indented.
pub(crate) fn tamed(text: &str) -> String {
    let was_cut = text.len() >= window();
    // Escapes go first: they could be used to split a secret.
    let mut clean = redact(&printable(&redact(
        &text[..text.floor_char_boundary(window())],
    )));
    if was_cut {
        // The end may be the start of a secret.
        clean.truncate(clean.floor_char_boundary(clean.len().saturating_sub(longest_secret())));
        clean.push('…');
    }
    shortened(clean.trim_end(), TEXT_SIZE).replace('\n', "\n    ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_of_a_secret_survives_an_escape_or_a_cut() {
        airlock_text::remember_secret("correct-horse-battery");
        assert_eq!(
            tamed("correct-\u{1b}[0mhorse-battery\nerror: x"),
            "[redacted]\n    error: x"
        );
        for padding in 0..21 {
            assert!(
                !tamed(&("x".repeat(padding) + &"correct-horse-battery".repeat(400)))
                    .contains("co")
            );
        }
    }
}
