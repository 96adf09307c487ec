//! Dates and times as Spark reads, writes and moves them.

use std::sync::LazyLock;

use airlock_contract::Tz;
use airlock_values::{DatePattern, instant_in};
use chrono::{DateTime, Datelike, Months, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta};
use regex::Regex;

use super::value::Value;

pub(super) const SECOND: i64 = 1_000_000;
pub(super) const MINUTE: i64 = 60 * SECOND;
pub(super) const HOUR: i64 = 60 * MINUTE;
pub(super) const DAY: i64 = 24 * HOUR;

/// Abbreviations that Java takes for zones, beside those of the time zone database.
const SHORT_ZONES: [(&str, Tz); 5] = [
    ("CST", Tz::America__Chicago),
    ("CTT", Tz::Asia__Shanghai),
    ("IST", Tz::Asia__Kolkata),
    ("JST", Tz::Asia__Tokyo),
    ("PST", Tz::America__Los_Angeles),
];

pub(super) fn out_of_range() -> String {
    "the date is out of range".into()
}

#[derive(Clone, Copy)]
pub(super) enum Zone {
    Named(Tz),
    /// Seconds east of UTC.
    Fixed(i64),
}

impl Zone {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        static OFFSET: LazyLock<Regex> = LazyLock::new(|| {
            Regex::new(r"^(?:UTC|GMT|UT)?([+-])([0-9]{1,2})(?::([0-9]{1,2})|([0-9]{2}))?$")
                .expect("it is valid")
        });
        if let Some(parts) = OFFSET.captures(text) {
            let number = |group: usize| {
                parts
                    .get(group)
                    .and_then(|digits| digits.as_str().parse::<i64>().ok())
                    .unwrap_or(0)
            };
            let minutes = number(3) + number(4);
            let seconds = number(2) * 3_600 + minutes * 60;
            if minutes < 60 && seconds <= 18 * 3_600 {
                return Ok(Self::Fixed(if &parts[1] == "-" {
                    -seconds
                } else {
                    seconds
                }));
            }
        }
        let short = SHORT_ZONES
            .iter()
            .find(|(name, _)| *name == text)
            .map(|(_, zone)| *zone);
        let utc = ["Z", "UT"].contains(&text).then_some(Tz::UTC);
        let named = short.or(utc).or_else(|| text.parse().ok());
        named
            .map(Self::Named)
            .ok_or_else(|| format!("{} is not a time zone", airlock_text::quoted(text)))
    }

    /// What its clocks show at an instant.
    pub(super) fn clock(self, instant: i64) -> Result<NaiveDateTime, String> {
        let instant = DateTime::from_timestamp_micros(instant)
            .filter(|instant| instant.year().abs() < 262_000);
        let instant = instant.ok_or_else(out_of_range)?;
        Ok(match self {
            Self::Named(zone) => instant.with_timezone(&zone).naive_local(),
            Self::Fixed(seconds) => instant.naive_utc() + TimeDelta::seconds(seconds),
        })
    }

    /// When its clocks show `clock`.
    pub(super) fn instant(self, clock: NaiveDateTime) -> Result<i64, String> {
        match self {
            Self::Named(zone) => Ok(instant_in(zone, clock)
                .ok_or_else(out_of_range)?
                .timestamp_micros()),
            Self::Fixed(seconds) => Ok(micros_of(clock) - seconds * SECOND),
        }
    }
}

pub(super) fn micros_of(clock: NaiveDateTime) -> i64 {
    clock.and_utc().timestamp_micros()
}

pub(super) fn date_value(date: NaiveDate) -> Value<'static> {
    Value::Date((date - NaiveDate::default()).num_days() as i32)
}

/// What a clock in `zone` shows for a date or a timestamp.
pub(super) fn clock_of(value: &Value<'_>, zone: Tz) -> Result<NaiveDateTime, String> {
    match *value {
        Value::Instant(instant) => Zone::Named(zone).clock(instant),
        Value::Date(days) => Zone::Fixed(0).clock(i64::from(days).saturating_mul(DAY)),
        _ => Zone::Fixed(0).clock(value.integer()),
    }
}

/// The value of the same type as `like` for which a clock in `zone` shows `clock`.
pub(super) fn from_clock(
    clock: NaiveDateTime,
    like: &Value<'_>,
    zone: Tz,
) -> Result<Value<'static>, String> {
    Ok(match like {
        Value::Date(_) => date_value(clock.date()),
        Value::Local(_) => Value::Local(micros_of(clock)),
        _ => {
            // Of a time that occurs twice, it is the one with the offset that `like` has.
            let zone = Zone::Named(zone);
            let offset = micros_of(zone.clock(like.integer())?) - like.integer();
            let same_offset = micros_of(clock) - offset;
            Value::Instant(if zone.clock(same_offset)? == clock {
                same_offset
            } else {
                zone.instant(clock)?
            })
        }
    })
}

/// A day that the month lacks becomes its last.
pub(super) fn add_months(clock: NaiveDateTime, months: i64) -> Result<NaiveDateTime, String> {
    let count = Months::new(
        months
            .unsigned_abs()
            .try_into()
            .map_err(|_| out_of_range())?,
    );
    let moved = if months < 0 {
        clock.checked_sub_months(count)
    } else {
        clock.checked_add_months(count)
    };
    moved.ok_or_else(out_of_range)
}

pub(super) fn add_days(clock: NaiveDateTime, days: i64) -> Result<NaiveDateTime, String> {
    let moved = TimeDelta::try_days(days).and_then(|days| clock.checked_add_signed(days));
    moved.ok_or_else(out_of_range)
}

/// Spark drops blanks and control characters around a text that it casts.
pub(super) fn trimmed(text: &str) -> &str {
    text.trim_matches(|c: char| c <= ' ' || c == '\u{7f}')
}

/// Takes from one to `most` digits.
fn number(text: &mut &str, most: usize) -> Option<u32> {
    let length = text
        .find(|c: char| !c.is_ascii_digit())
        .unwrap_or(text.len());
    let (digits, rest) = text.split_at(length);
    *text = rest;
    digits.parse().ok().filter(|_| length <= most)
}

/// Takes `separator` and a number of one or two digits, if that separator comes.
fn part(text: &mut &str, separator: char) -> Option<Option<u32>> {
    let Some(rest) = text.strip_prefix(separator) else {
        return Some(None);
    };
    *text = rest;
    number(text, 2).map(Some)
}

/// Takes `yyyy[-m[-d]]`. Only a whole date may have more after it, past a blank or a `T`.
fn date_part(text: &str) -> Option<(NaiveDate, &str)> {
    let mut rest = text.strip_prefix(['+', '-']).unwrap_or(text);
    let length = rest.len();
    let year = i32::try_from(number(&mut rest, 6)?)
        .ok()
        .filter(|_| length - rest.len() >= 4)?;
    let month = part(&mut rest, '-')?;
    let day = part(&mut rest, '-')?;
    let year = if text.starts_with('-') { -year } else { year };
    let date = NaiveDate::from_ymd_opt(year, month.unwrap_or(1), day.unwrap_or(1))?;
    if rest.is_empty() {
        return Some((date, rest));
    }
    Some((
        date,
        rest.strip_prefix([' ', 'T']).filter(|_| day.is_some())?,
    ))
}

pub(super) fn parse_date(text: &str) -> Option<NaiveDate> {
    Some(date_part(trimmed(text))?.0)
}

/// The time that `text` shows, and the zone that it names.
pub(super) fn parse_timestamp(text: &str) -> Option<(NaiveDateTime, Option<Zone>)> {
    let (date, mut rest) = date_part(trimmed(text))?;
    if rest.is_empty() {
        return Some((date.into(), None));
    }
    let hour = number(&mut rest, 2)?;
    let minute = part(&mut rest, ':')?;
    let second = part(&mut rest, ':')?;
    let mut micros = 0;
    if let Some(fraction) = rest.strip_prefix('.').filter(|_| second.is_some()) {
        rest = fraction.trim_start_matches(|c: char| c.is_ascii_digit());
        micros = format!("{:0<6.6}", &fraction[..fraction.len() - rest.len()])
            .parse()
            .ok()?;
    }
    let zone = match rest.trim() {
        "" => None,
        name => Some(Zone::parse(name).ok().filter(|_| second.is_some())?),
    };
    let time =
        NaiveTime::from_hms_micro_opt(hour, minute.unwrap_or(0), second.unwrap_or(0), micros)?;
    Some((date.and_time(time), zone))
}

/// Its fraction has no trailing zeros.
pub(super) fn timestamp_text(clock: NaiveDateTime) -> String {
    let text = clock.format("%Y-%m-%d %H:%M:%S%.6f").to_string();
    text.trim_end_matches('0').trim_end_matches('.').into()
}

/// The letters of `pattern` that are not in quotes.
fn letters(pattern: &str) -> impl Iterator<Item = char> {
    pattern.split('\'').step_by(2).flat_map(str::chars)
}

pub(super) fn format_pattern(text: &str) -> Result<DatePattern, String> {
    let refusal = |reason: &str| {
        format!(
            "the date pattern {} cannot be used: {reason}",
            airlock_text::quoted(text)
        )
    };
    // Spark has no `u`. For `z`, Java has names of zones that we lack.
    if let Some(letter) = letters(text).find(|letter| "uz".contains(*letter)) {
        return Err(refusal(&format!("the letter {letter} is not supported")));
    }
    DatePattern::new(text).map_err(|reason| refusal(&reason))
}

pub(super) fn parse_pattern(text: &str) -> Result<DatePattern, String> {
    let pattern = format_pattern(text)?;
    let has_date = letters(text).any(|letter| "yMLdD".contains(letter));
    let readable = pattern.check_readable(has_date);
    readable.map_err(|reason| {
        format!(
            "the date pattern {} cannot be used for parsing: {reason}",
            airlock_text::quoted(text)
        )
    })?;
    Ok(pattern)
}

/// The time that `text` shows by `pattern`, and the offset that it states.
pub(super) fn parse_with(
    pattern: &DatePattern,
    text: &str,
) -> Option<(NaiveDateTime, Option<Zone>)> {
    // Our patterns take `1` for `MM`, and Spark's do not.
    let widths = ["yyyy", "MM", "dd", "HH", "mm", "ss"];
    let others = widths
        .iter()
        .fold(pattern.text().to_owned(), |rest, field| {
            rest.replacen(field, "", 1)
        });
    let is_fixed = !others.contains(|c: char| c.is_ascii_alphabetic() || "'[".contains(c));
    if is_fixed && text.len() != pattern.text().len() {
        return None;
    }
    let moment = pattern.parse(text)?;
    let clock = moment
        .date
        .unwrap_or_default()
        .and_time(moment.time.unwrap_or_default());
    Some((
        clock,
        moment.offset.map(|seconds| Zone::Fixed(seconds.into())),
    ))
}
