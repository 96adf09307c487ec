//! Secrets are remembered for the whole process, so that every writer of text can remove them without being handed any.

use std::sync::{PoisonError, RwLock};

const MASK: &str = "[redacted]";

/// Longest first, so that a secret that contains another is removed whole.
static SECRETS: RwLock<Vec<String>> = RwLock::new(Vec::new());

/// Makes [`redact`] remove `value` from now on: as it is, line by line, and escaped as JSON, Rust or a URL would.
pub fn remember_secret(value: &str) {
    let debug = format!("{value:?}");
    let percent = |b: u8| match b.is_ascii_alphanumeric() || b"-._~".contains(&b) {
        true => char::from(b).to_string(),
        false => format!("%{b:02X}"),
    };
    let forms = [
        value.to_owned(),
        debug[1..debug.len() - 1].to_owned(),
        value.bytes().map(percent).collect(),
    ];
    let lines = value
        .lines()
        .map(str::trim)
        .filter(|line| line.len() >= 8)
        .map(str::to_owned);
    let mut secrets = SECRETS.write().unwrap_or_else(PoisonError::into_inner);
    for form in forms.into_iter().chain(lines) {
        if !form.trim().is_empty() && !secrets.contains(&form) {
            secrets.push(form);
        }
    }
    secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
}

/// The length in bytes of the longest remembered secret: how far past a cut one has to look to recognize it.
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

/// `url` is what follows the scheme. People paste passwords unescaped, so one may hold `/`, `@` or `?`.
fn url_without_secrets(url: &str) -> String {
    let login = url
        .rsplit_once('@')
        .and_then(|(login, host)| Some((login.split_once(':')?, host)));
    let is_port = |text: &str| {
        text.split_once('/')
            .is_some_and(|(port, _)| port.parse::<u16>().is_ok())
    };
    let url = match login {
        Some(((user, password), host)) if !user.contains('/') && !is_port(password) => {
            format!("{user}:{MASK}@{host}")
        }
        _ => url.to_owned(),
    };
    let Some((address, query)) = url.split_once('?') else {
        return url;
    };
    let sensitive = |key: &str| {
        ["password", "pwd", "secret", "token", "sig", "key"]
            .iter()
            .any(|s| key.contains(s))
    };
    let pair = |pair: &str| match pair.split_once('=') {
        Some((key, _)) if sensitive(&key.to_ascii_lowercase()) => format!("{key}={MASK}"),
        _ => pair.to_owned(),
    };
    format!(
        "{address}?{}",
        query.split('&').map(pair).collect::<Vec<_>>().join("&")
    )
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
