use std::time::Duration;

/// The amount times `unit`, exactly if the amount is whole.
fn scaled(amount: &str, unit: u128) -> Option<u128> {
    if let Ok(whole) = amount.parse::<u128>() {
        return whole.checked_mul(unit);
    }
    let amount: f64 = amount
        .parse()
        .ok()
        .filter(|n: &f64| n.is_finite() && *n >= 0.0)?;
    Some((amount * unit as f64).round() as u128)
}

fn amount_and_unit(text: &str) -> (&str, &str) {
    let text = text.trim();
    let amount = text.trim_end_matches(char::is_alphabetic);
    (amount.trim(), &text[amount.len()..])
}

/// Reads a duration such as `1.5 hours`, up to a hundred years. A bare number is milliseconds.
pub fn parse_duration(text: &str) -> Option<Duration> {
    const SECOND: u128 = 1_000_000_000;
    let (amount, unit) = amount_and_unit(text);
    let nanoseconds = match if unit.len() > 2 {
        unit.trim_end_matches('s')
    } else {
        unit
    } {
        "ns" | "nano" | "nanosecond" => 1,
        "us" | "micro" | "microsecond" => 1_000,
        "" | "ms" | "milli" | "millisecond" => 1_000_000,
        "s" | "sec" | "second" => SECOND,
        "m" | "min" | "minute" => 60 * SECOND,
        "h" | "hour" => 3_600 * SECOND,
        "d" | "day" => 86_400 * SECOND,
        "w" | "week" => 604_800 * SECOND,
        _ => return None,
    };
    let total = scaled(amount, nanoseconds).filter(|total| *total <= 36_525 * 86_400 * SECOND)?;
    Some(Duration::from_nanos(total as u64))
}

/// Reads a size such as `256MiB`. `kB` and `MB` count in thousands; `K`, `Ki` and `KiB` in 1,024s.
pub fn parse_size(text: &str) -> Option<u64> {
    let (amount, unit) = amount_and_unit(text);
    let mut unit = unit.to_ascii_lowercase();
    if unit.ends_with("bytes") {
        unit.pop();
    }
    scaled(amount, bytes_in(&unit)?)?.try_into().ok()
}

/// `unit` is in lower case, and in the singular. As HOCON says, a bare letter is a power of two.
fn bytes_in(unit: &str) -> Option<u128> {
    const DECIMAL: [&str; 8] = [
        "kilo", "mega", "giga", "tera", "peta", "exa", "zetta", "yotta",
    ];
    const BINARY: [&str; 8] = [
        "kibi", "mebi", "gibi", "tebi", "pebi", "exbi", "zebi", "yobi",
    ];
    if matches!(unit, "" | "b" | "byte") {
        return Some(1);
    }
    let prefix = unit.strip_suffix("byte");
    for (power, (decimal, binary)) in (1..).zip(DECIMAL.into_iter().zip(BINARY)) {
        let after_letter = unit.strip_prefix(&decimal[..1]);
        if after_letter == Some("b") || prefix == Some(decimal) {
            return Some(u128::pow(1000, power));
        }
        if matches!(after_letter, Some("" | "i" | "ib")) || prefix == Some(binary) {
            return Some(u128::pow(1024, power));
        }
    }
    None
}

/// A size as one would write it in a file: `256MiB`, `1.5GiB`.
pub fn format_size(bytes: u64) -> String {
    let units = [
        ("TiB", 1u64 << 40),
        ("GiB", 1 << 30),
        ("MiB", 1 << 20),
        ("KiB", 1 << 10),
    ];
    match units.into_iter().find(|(_, size)| bytes >= *size) {
        Some((unit, size)) if bytes.is_multiple_of(size) => format!("{}{unit}", bytes / size),
        Some((unit, size)) => format!("{:.1}{unit}", bytes as f64 / size as f64),
        None => format!("{bytes}B"),
    }
}

/// A duration as one would write it in a file: `250ms`, `1.5s`, `12h`.
pub fn format_duration(duration: Duration) -> String {
    match duration.as_millis() {
        millis @ 0..1_000 => format!("{millis}ms"),
        millis if millis.is_multiple_of(3_600_000) => format!("{}h", millis / 3_600_000),
        millis if millis.is_multiple_of(1_000) => format!("{}s", millis / 1_000),
        _ => format!("{:.1}s", duration.as_secs_f64()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_follow_the_specification() {
        assert_eq!(
            parse_duration("1.5 hours"),
            Some(Duration::from_secs(5_400))
        );
        assert_eq!(parse_duration("250"), Some(Duration::from_millis(250)));
        assert_eq!(parse_duration("3 micros"), Some(Duration::from_micros(3)));
        assert_eq!(
            [
                parse_size("1kB"),
                parse_size("1K"),
                parse_size("2 mebibytes")
            ],
            [1000, 1024, 2 << 20].map(Some)
        );
        assert_eq!(
            [parse_size("-1"), parse_size("1ZB"), parse_size("MB")],
            [None; 3]
        );
        assert_eq!(
            [
                parse_duration("-1s"),
                parse_duration("1e30d"),
                parse_duration("1 fortnight")
            ],
            [None; 3]
        );
    }
}
