//! Secrets are remembered for the whole process, so that every writer of text can remove them
//! without being handed any.

use std::sync::{PoisonError, RwLock};

const MASK: &str = "[redacted]";

/// Longest first, so that a secret that contains another is removed whole.
static SECRETS: RwLock<Vec<String>> = RwLock::new(Vec::new());

/// Makes [`redact`] remove `value` from now on: as it is, line by line, and escaped as JSON, Rust
/// or a URL would.
pub fn remember_secret(value: &str) {
    // A library's message may show it escaped, within a URL, or one line of it.
    let debug = format!("{value:?}");
    let escaped = &debug[1..debug.len() - 1];
    let mut forms = vec![value.to_owned(), escaped.to_owned(), percent_encoded(value)];
    let long_lines = value.lines().map(str::trim).filter(|line| line.len() >= 8);
    forms.extend(long_lines.map(str::to_owned));

    let mut secrets = SECRETS.write().unwrap_or_else(PoisonError::into_inner);
    for form in forms {
        if !form.trim().is_empty() && !secrets.contains(&form) {
            secrets.push(form);
        }
    }
    // A secret that holds another must be replaced before it.
    secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
}

fn percent_encoded(value: &str) -> String {
    let mut encoded = String::new();
    for byte in value.bytes() {
        if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            encoded.push(char::from(byte));
        } else {
            encoded += &format!("%{byte:02X}");
        }
    }
    encoded
}

/// The length in bytes of the longest remembered secret: how far past a cut one has to look to
/// recognize it.
pub fn longest_secret() -> usize {
    SECRETS
        .read()
        .unwrap_or_else(PoisonError::into_inner)
        .first()
        .map_or(0, String::len)
}

/// Removes remembered secrets, and passwords and signatures in URLs.
pub fn redact(text: &str) -> String {
    let secrets = SECRETS.read().unwrap_or_else(PoisonError::into_inner);
    let mut clean = String::with_capacity(text.len());
    let mut rest = text;
    while let Some(c) = rest.chars().next() {
        let hidden = std::iter::once(MASK)
            .chain(secrets.iter().map(String::as_str))
            .find(|s| rest.starts_with(s));
        clean.push_str(if hidden.is_some() {
            MASK
        } else {
            &rest[..c.len_utf8()]
        });
        rest = &rest[hidden.map_or(c.len_utf8(), str::len)..];
    }
    without_url_secrets(&clean)
}

fn without_url_secrets(text: &str) -> String {
    let mut clean = String::with_capacity(text.len());
    let mut rest = text;
    while let Some(scheme_end) = rest.find("://") {
        let (before, after) = rest.split_at(scheme_end + 3);
        let (url, after) = after.split_at(
            after
                .find(|c: char| c.is_whitespace() || "\"`".contains(c))
                .unwrap_or(after.len()),
        );
        clean.push_str(before);
        clean.push_str(&url_without_secrets(url));
        rest = after;
    }
    clean + rest
}

/// `url` is what follows the scheme. People paste passwords unescaped, so one may hold `/`, `@` or
/// `?`.
fn url_without_secrets(url: &str) -> String {
    let url = without_password(url).unwrap_or_else(|| url.to_owned());
    let Some((address, query)) = url.split_once('?') else {
        return url;
    };
    let parameters = Vec::from_iter(query.split('&').map(parameter_without_secret));
    format!("{address}?{}", parameters.join("&"))
}

/// None if `url` has no password.
fn without_password(url: &str) -> Option<String> {
    let (login, host) = url.rsplit_once('@')?;
    let (user, password) = login.split_once(':')?;
    // The `@` may be in the path, as in `host:5000/name@digest`.
    let before_slash = password.split_once('/').map(|(before, _)| before);
    let is_port = before_slash.is_some_and(|port| port.parse::<u16>().is_ok());
    (!user.contains('/') && !is_port).then(|| format!("{user}:{MASK}@{host}"))
}

fn parameter_without_secret(parameter: &str) -> String {
    const SENSITIVE: [&str; 6] = ["password", "pwd", "secret", "token", "sig", "key"];
    if let Some((key, _)) = parameter.split_once('=') {
        let lower_key = key.to_ascii_lowercase();
        if SENSITIVE.iter().any(|word| lower_key.contains(word)) {
            return format!("{key}={MASK}");
        }
    }
    parameter.to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_go_in_each_spelling() {
        remember_secret("s3\"cr/et");
        assert_eq!(
            redact("a s3\"cr/et s3\\\"cr/et s3%22cr%2Fet"),
            "a [redacted] [redacted] [redacted]"
        );
    }

    #[test]
    fn passwords_go_from_urls() {
        assert_eq!(
            redact("at pg://u:p@/x@db/a?password=b&c=d."),
            "at pg://u:[redacted]@db/a?password=[redacted]&c=d."
        );
        for plain in [
            "oci://localhost:5000/a@sha256:00",
            "abfss://box@account/x",
            "oci://r/a:1@sha256:00",
        ] {
            assert_eq!(redact(plain), plain);
        }
    }
}
