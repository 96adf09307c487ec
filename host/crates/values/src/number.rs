//! Numbers with either decimal mark, and with or without marks between thousands.

use std::borrow::Cow;

/// What stands between the whole part and the fraction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DecimalMark {
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

/// `text` in the form `-1234.5e6`, if it is a number written with `mark`.
pub(crate) fn plain(text: &str, mark: DecimalMark) -> Option<Cow<'_, str>> {
    let (decimal, thousands) = if mark == DecimalMark::Point {
        ('.', ',')
    } else {
        (',', '.')
    };
    let unsigned = text.strip_prefix(['-', '+', '−']).unwrap_or(text);
    let mantissa = match unsigned.split_once(['e', 'E']) {
        Some((_, exponent)) if !is_exponent(exponent) => return None,
        Some((mantissa, _)) => mantissa,
        None => unsigned,
    };
    let (whole, fraction) = mantissa.split_once(decimal).unwrap_or((mantissa, ""));
    if !is_all_digits(fraction) || whole.len() + fraction.len() == 0 {
        return None;
    }
    let separator = whole.chars().find(|c| !c.is_ascii_digit());
    if let Some(separator) = separator {
        let is_known = separator == thousands || " \u{a0}\u{202f}\u{2009}'’".contains(separator);
        if !is_known || !is_grouped_by_three(whole, separator) {
            return None;
        }
    }
    let has_comma = mark == DecimalMark::Comma && whole.len() < mantissa.len();
    if separator.is_none() && !text.starts_with('−') && !has_comma {
        return Some(Cow::Borrowed(text));
    }
    let respelled = text.chars().filter_map(|c| match c {
        '−' => Some('-'),
        _ if c == decimal => Some('.'),
        _ => (Some(c) != separator).then_some(c),
    });
    Some(Cow::Owned(respelled.collect()))
}

fn is_all_digits(text: &str) -> bool {
    text.bytes().all(|b| b.is_ascii_digit())
}

fn is_exponent(text: &str) -> bool {
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
    !digits.is_empty() && is_all_digits(digits)
}

/// `separator` is the first character of `whole` that is no digit.
fn is_grouped_by_three(whole: &str, separator: char) -> bool {
    let mut groups = whole.split(separator);
    let first = groups.next().unwrap_or_default();
    let starts_well = (1..=3).contains(&first.len()) && !first.starts_with('0');
    starts_well && groups.all(|group| group.len() == 3 && is_all_digits(group))
}

/// A plain number times 10^`scale`, unless that drops a digit or overflows.
pub(crate) fn scaled(plain: &str, scale: i8) -> Option<i128> {
    let (mantissa, exponent) = plain.split_once(['e', 'E']).unwrap_or((plain, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let fraction = fraction.trim_end_matches('0');
    let mut digits = whole
        .bytes()
        .chain(fraction.bytes())
        .filter(u8::is_ascii_digit);
    let value = digits.try_fold(0i128, |value, digit| {
        value.checked_mul(10)?.checked_add(i128::from(digit - b'0'))
    })?;
    let shift = i64::from(exponent.parse::<i32>().ok()?) + i64::from(scale) - fraction.len() as i64;
    let power = 10i128.checked_pow(shift.unsigned_abs().try_into().ok()?)?;
    let value = if shift >= 0 {
        value.checked_mul(power)?
    } else {
        (value % power == 0).then(|| value / power)?
    };
    Some(if plain.starts_with('-') {
        -value
    } else {
        value
    })
}

fn significant_digits(plain: &str) -> String {
    let mantissa = plain.split(['e', 'E']).next().unwrap_or_default();
    let digits: String = mantissa.chars().filter(char::is_ascii_digit).collect();
    digits.trim_matches('0').to_owned()
}

/// Whether the double that is nearest to a number such as `-1234.5e6` shows all its digits again.
pub fn fits_double(plain: &str) -> bool {
    /// A double keeps any number of so many digits, and is told from its neighbours by two more.
    const SAFE_DIGITS: usize = f64::DIGITS as usize;
    let Some(value) = plain.parse().ok().filter(|value: &f64| value.is_finite()) else {
        return false;
    };
    if value.is_normal() && plain.len() <= SAFE_DIGITS {
        return true;
    }
    let digits = significant_digits(plain);
    if digits.len() > SAFE_DIGITS + 2 {
        return false;
    }
    // Programs write either the fewest digits that tell a double, or a fixed number of them.
    let places = digits.len().saturating_sub(1);
    significant_digits(&format!("{value:e}")) == digits
        || significant_digits(&format!("{value:.places$e}")) == digits
}

/// Not-a-number and the infinities.
pub(crate) fn special(text: &str) -> Option<f64> {
    text.parse()
        .ok()
        .filter(|value: &f64| !value.is_finite() && !text.bytes().any(|b| b.is_ascii_digit()))
}

#[cfg(test)]
mod tests {
    use super::DecimalMark::*;
    use super::*;

    #[test]
    fn marks_are_removed_only_where_they_belong() {
        assert_eq!(plain("1,234,567.5", Point).unwrap(), "1234567.5");
        assert_eq!(plain("−1 234,5", Comma).unwrap(), "-1234.5");
        for text in [
            "1,23",
            "0,123",
            "1234,567",
            "1,234 567",
            "",
            ".",
            "1e",
            "1.2.3",
        ] {
            assert_eq!(plain(text, Point), None, "{text}");
        }
    }

    #[test]
    fn a_double_fits_only_if_no_digit_is_lost() {
        for text in [
            "0",
            "-0.0",
            "0.1",
            "0.10000000000000001",
            "0.30000000000000004",
            "1.0e16",
            "5e-324",
        ] {
            assert!(fits_double(text), "{text}");
        }
        for text in [
            "99999999999999.99",
            "9007199254740993.0",
            "0.123456789012345678",
            "1e-999",
            "1e999",
        ] {
            assert!(!fits_double(text), "{text}");
        }
    }

    #[test]
    fn scaling_never_rounds() {
        assert_eq!(
            [
                scaled("-1.50", 1),
                scaled("1.2e3", 0),
                scaled("1.25", 1),
                scaled("1e99", 0)
            ],
            [Some(-15), Some(1200), None, None]
        );
    }
}
