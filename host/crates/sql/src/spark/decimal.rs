//! Decimals as digits and a scale. Whatever does not fit 38 digits gives none.

use arrow::datatypes::i256;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Rounding {
    HalfUp,
    HalfEven,
    Down,
    Floor,
    Ceiling,
}

fn power_of_ten(exponent: i32) -> Option<i256> {
    i256::from_i128(10).checked_pow(exponent.try_into().ok()?)
}

pub(super) fn divide(dividend: i256, divisor: i256, rounding: Rounding) -> Option<i256> {
    let quotient = dividend.checked_div(divisor)?;
    let remainder = dividend.checked_rem(divisor)?.checked_abs()?;
    let is_negative = dividend.is_negative() != divisor.is_negative();
    let against_half = remainder.cmp(&divisor.checked_abs()?.checked_sub(remainder)?);
    let is_odd = quotient.as_i128() % 2 != 0;
    let goes_outwards = match rounding {
        _ if remainder == i256::ZERO => false,
        Rounding::HalfUp => against_half.is_ge(),
        Rounding::HalfEven => against_half.is_gt() || (against_half.is_eq() && is_odd),
        Rounding::Down => false,
        Rounding::Floor => is_negative,
        Rounding::Ceiling => !is_negative,
    };
    match (goes_outwards, is_negative) {
        (false, _) => Some(quotient),
        (true, true) => quotient.checked_sub(i256::ONE),
        (true, false) => quotient.checked_add(i256::ONE),
    }
}

/// The digits of a number at the scale `to`, given those at `from`.
pub(super) fn rescale(digits: i256, from: i32, to: i32, rounding: Rounding) -> Option<i256> {
    if digits == i256::ZERO {
        return Some(digits);
    }
    if to >= from {
        return digits.checked_mul(power_of_ten(to.checked_sub(from)?)?);
    }
    // No number of ours has more digits than that, so a greater divisor would round it no
    // otherwise.
    divide(
        digits,
        power_of_ten(from.saturating_sub(to).min(76))?,
        rounding,
    )
}

/// Like [`rescale`], for digits that are stored.
pub(super) fn at_scale((digits, from): (i128, i8), to: i32, rounding: Rounding) -> Option<i128> {
    rescale(i256::from_i128(digits), from.into(), to, rounding)?.to_i128()
}

/// The digits and the scale of a number as Java writes one. Digits past the 70th are dropped.
pub(super) fn parse_exactly(text: &str) -> Option<(i256, i32)> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let unsigned = mantissa.strip_prefix(['+', '-']).unwrap_or(mantissa);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let all = format!("{whole}{fraction}");
    if all.is_empty() || !all.bytes().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    let significant = all.trim_start_matches('0');
    let (kept, dropped) = significant.split_at(significant.len().min(70));
    let digits = i256::from_string(&format!("0{kept}"))?;
    let scale = i32::try_from(fraction.len()).ok()? - i32::try_from(dropped.len()).ok()?;
    let digits = if mantissa.starts_with('-') {
        digits.wrapping_neg()
    } else {
        digits
    };
    Some((digits, scale.checked_sub(exponent.parse().ok()?)?))
}

/// The digits of `text` at `scale`, rounded half up.
pub(super) fn parse(text: &str, scale: i32) -> Option<i128> {
    let (digits, own_scale) = parse_exactly(text)?;
    rescale(digits, own_scale, scale, Rounding::HalfUp)?.to_i128()
}

/// With no exponent.
pub(super) fn to_text(digits: i128, scale: i8) -> String {
    let sign = if digits < 0 { "-" } else { "" };
    let scale = usize::try_from(scale).unwrap_or(0);
    let padded = format!("{:0>width$}", digits.unsigned_abs(), width = scale + 1);
    match padded.split_at(padded.len() - scale) {
        (whole, "") => format!("{sign}{whole}"),
        (whole, fraction) => format!("{sign}{whole}.{fraction}"),
    }
}

pub(super) fn to_double(digits: i128, scale: i8) -> f64 {
    // Both are exact as doubles, so their quotient is rounded once.
    if digits.unsigned_abs() < 1 << 53 && (0..=22).contains(&scale) {
        return digits as f64 / 10_u128.pow(scale.unsigned_abs().into()) as f64;
    }
    format!("{digits}e{}", -i32::from(scale))
        .parse()
        .unwrap_or(f64::NAN)
}

/// A double with the fewest digits that tell it from others, rounded to `scale` of them. As Spark
/// does, it rounds those digits, not the binary fraction.
pub(super) fn round_shortest(shortest: &str, scale: i32, rounding: Rounding) -> Option<String> {
    let (digits, own_scale) = parse_exactly(shortest)?;
    if scale >= own_scale {
        return Some(shortest.into());
    }
    Some(format!(
        "{}e{}",
        rescale(digits, own_scale, scale, rounding)?,
        scale.checked_neg()?
    ))
}
