//! Java's date patterns, such as `yyyy-MM-dd'T'HH:mm:ssXXX`.

use std::fmt::Write;

use chrono::{DateTime, Datelike, NaiveDate, NaiveTime, Offset, Timelike};
use chrono_tz::Tz;

use crate::moment::{Cursor, MONTHS};
use crate::{Moment, instant_in};

const WEEKDAYS: [&str; 7] = [
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
    "Sunday",
];
const BUDDHIST_ERA: i32 = 543;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Part {
    Literal(char),
    /// A letter, and how often it is repeated.
    Field(char, usize),
    Optional(Vec<Part>),
}

/// A checked date pattern.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DatePattern {
    text: String,
    parts: Vec<Part>,
    buddhist_era: bool,
}

/// What has been read so far.
#[derive(Clone, Default)]
struct Found {
    year: Option<i32>,
    month: Option<u32>,
    day: Option<u32>,
    day_of_year: Option<u32>,
    weekday: Option<u32>,
    hour: Option<u32>,
    half_day_hour: Option<u32>,
    afternoon: bool,
    minute: Option<u32>,
    second: u32,
    microsecond: u32,
    offset: Option<i32>,
    zone: Option<Tz>,
}

impl DatePattern {
    /// Checks `text`. The error says what is not supported.
    pub fn new(text: &str) -> Result<Self, String> {
        let mut levels = vec![Vec::new()];
        let mut rest = text.chars().peekable();
        let mut quoted = false;
        while let Some(c) = rest.next() {
            let part = match c {
                '\'' if rest.next_if_eq(&'\'').is_some() => Part::Literal('\''),
                '\'' => {
                    quoted = !quoted;
                    continue;
                }
                _ if quoted => Part::Literal(c),
                '[' if levels.len() < 8 => {
                    levels.push(Vec::new());
                    continue;
                }
                ']' if levels.len() > 1 => Part::Optional(levels.pop().unwrap_or_default()),
                '[' | ']' => return Err("its square brackets do not pair up".into()),
                '%' => {
                    return Err("this is a strftime pattern; write Java's letters, such as yyyy-MM-dd HH:mm:ss".into());
                }
                _ if c.is_ascii_alphabetic() => {
                    field(c, 1 + std::iter::from_fn(|| rest.next_if_eq(&c)).count())?
                }
                _ => Part::Literal(c),
            };
            if let Some(level) = levels.last_mut() {
                level.push(part);
            }
        }
        match (levels.pop(), levels.is_empty() && !quoted) {
            (Some(parts), true) => Ok(Self {
                text: text.into(),
                parts,
                buddhist_era: false,
            }),
            _ => Err("a quote or a square bracket is not closed".into()),
        }
    }

    /// Reads years as Buddhist Era, 543 ahead of the Common Era.
    pub fn in_buddhist_era(self, buddhist_era: bool) -> Self {
        Self {
            buddhist_era,
            ..self
        }
    }

    /// The pattern as written.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Checks that reading with the pattern gives a date, or else a time of day, and nothing in
    /// doubt.
    pub fn check_readable(&self, date: bool) -> Result<(), String> {
        fn has(parts: &[Part], letters: &str) -> bool {
            parts.iter().any(|part| match part {
                Part::Field(letter, _) => letters.contains(*letter),
                Part::Optional(inner) => has(inner, letters),
                Part::Literal(_) => false,
            })
        }
        let has = |letters| has(&self.parts, letters);
        let fault = match () {
            () if date && !has("yu") => "it has no year (yyyy)",
            () if !date && !has("HkhK") => "it has no hour (HH)",
            () if has("hK") && !has("a") => {
                "hh is the hour from 1 to 12 and needs `a` for AM or PM; HH runs from 0 to 23"
            }
            () if has("m") && !has("HkhK") => "mm is minutes; the month is MM",
            () if has("D") && has("ML") => "DD is the day of the year; the day of the month is dd",
            () if has("d") && !has("ML") => "it has a day but no month (MM)",
            () if self.buddhist_era && self.parts.contains(&Part::Field('y', 2)) => {
                "a Buddhist-era year needs yyyy"
            }
            () => return Ok(()),
        };
        Err(fault.into())
    }

    /// Reads the whole of `text`.
    pub fn parse(&self, text: &str) -> Option<Moment> {
        // A time kept as a number has lost its leading zeros: 238 is 02:38.
        let numeric_time = matches!(self.text.as_str(), "HHmm" | "HHmmss") && !text.is_empty();
        let padded = numeric_time.then(|| format!("{text:0>0$}", self.text.len()));
        let mut cursor = Cursor(padded.as_deref().unwrap_or(text));
        let mut found = Found::default();
        read(&self.parts, &mut cursor, &mut found).filter(|()| cursor.0.is_empty())?;
        let date = match found.year.map(|year| {
            if self.buddhist_era {
                year - BUDDHIST_ERA
            } else {
                year
            }
        }) {
            Some(year) => Some(match found.day_of_year {
                Some(day) => NaiveDate::from_yo_opt(year, day)?,
                None => {
                    NaiveDate::from_ymd_opt(year, found.month.unwrap_or(1), found.day.unwrap_or(1))?
                }
            }),
            None => None,
        };
        if date
            .zip(found.weekday)
            .is_some_and(|(date, weekday)| date.weekday().num_days_from_monday() != weekday)
        {
            return None;
        }
        let time = match found.hour.or(found
            .half_day_hour
            .map(|hour| hour + 12 * u32::from(found.afternoon)))
        {
            Some(hour) => Some(NaiveTime::from_hms_micro_opt(
                hour,
                found.minute.unwrap_or(0),
                found.second,
                found.microsecond,
            )?),
            None => None,
        };
        let in_zone = found.zone.zip(date).and_then(|(zone, date)| {
            let local = date.and_time(time.unwrap_or_default());
            Some((local - instant_in(zone, local)?.naive_utc()).num_seconds() as i32)
        });
        Some(Moment {
            date,
            time,
            offset: found.offset.or(in_zone),
        })
    }

    /// Writes `moment` as its zone's clocks show it.
    pub fn format(&self, moment: &DateTime<Tz>) -> String {
        let mut text = String::new();
        write_parts(&self.parts, moment, &mut text);
        text
    }
}

fn field(letter: char, count: usize) -> Result<Part, String> {
    let most = match letter {
        'y' | 'u' | 'M' | 'L' | 'E' => 4,
        'd' | 'H' | 'h' | 'k' | 'K' | 'm' | 's' | 'V' | 'Q' => 2,
        'D' | 'X' | 'x' | 'Z' | 'z' => 3,
        'S' => 9,
        'a' => 1,
        'Y' => {
            return Err(
                "Y is the week-based year, which is wrong around New Year; write yyyy".into(),
            );
        }
        _ => {
            return Err(format!(
                "the letter {letter} is not supported; put literal text in single quotes, as in 'T'"
            ));
        }
    };
    if count > most {
        return Err(format!("{letter} may be repeated {most} times at most"));
    }
    Ok(Part::Field(letter, count))
}

fn read(parts: &[Part], cursor: &mut Cursor<'_>, found: &mut Found) -> Option<()> {
    for (index, part) in parts.iter().enumerate() {
        match part {
            Part::Literal(c) => cursor.eat(c.encode_utf8(&mut [0; 4])).then_some(())?,
            Part::Optional(inner) => {
                let mut ahead = *cursor;
                let mut more = found.clone();
                if read(inner, &mut ahead, &mut more).is_some() {
                    *cursor = ahead;
                    *found = more;
                }
            }
            Part::Field(letter, count) => {
                let numeric = |part: &Part| matches!(part, Part::Field(c, n) if "yudDHhkKmsS".contains(*c) || (*c == 'M' && *n < 3));
                let packed = parts.get(index + 1).is_some_and(numeric)
                    || parts[..index].last().is_some_and(numeric);
                read_field(*letter, *count, packed, cursor, found)?;
            }
        }
    }
    Some(())
}

/// A field that is `packed` against another number has its full width; others may lack a leading
/// zero.
fn read_field(
    letter: char,
    count: usize,
    packed: bool,
    cursor: &mut Cursor<'_>,
    found: &mut Found,
) -> Option<()> {
    let mut number = |most: usize| cursor.number(if packed { count } else { 1 }, most);
    match letter {
        'y' | 'u' if count == 2 => found.year = Some(2000 + cursor.number(2, 2)? as i32),
        'y' | 'u' => found.year = Some(cursor.number(4, 4)? as i32),
        'M' | 'L' if count > 2 => found.month = Some(cursor.name(&MONTHS)? + 1),
        'M' | 'L' => found.month = Some(number(2)?),
        'Q' => {
            found.month = found.month.or(Some(
                number(2).filter(|quarter| (1..=4).contains(quarter))? * 3 - 2,
            ))
        }
        'd' => found.day = Some(number(2)?),
        'D' => found.day_of_year = Some(number(3)?),
        'E' => found.weekday = Some(cursor.name(&WEEKDAYS)?),
        'H' => found.hour = Some(number(2)?),
        'k' => found.hour = Some(number(2).filter(|hour| (1..=24).contains(hour))? % 24),
        'h' => found.half_day_hour = Some(number(2).filter(|hour| (1..=12).contains(hour))? % 12),
        'K' => found.half_day_hour = Some(number(2).filter(|hour| *hour < 12)?),
        'a' => found.afternoon = cursor.afternoon()?,
        'm' => found.minute = Some(cursor.number(count, 2)?),
        's' => found.second = cursor.number(count, 2)?,
        'S' => found.microsecond = cursor.fraction(count)?,
        'X' | 'x' | 'Z' => found.offset = Some(cursor.offset()?),
        _ => {
            let ends = |c: char| !c.is_ascii_alphanumeric() && !"/_-+".contains(c);
            let (name, rest) = cursor
                .0
                .split_at(cursor.0.find(ends).unwrap_or(cursor.0.len()));
            // Abbreviations such as CST mean different zones to different people, so only ids and
            // offsets are read.
            match name.parse().ok().filter(|_| name.contains('/')) {
                Some(zone) => (found.zone, cursor.0) = (Some(zone), rest),
                None => found.offset = Some(cursor.offset()?),
            }
        }
    }
    Some(())
}

fn write_parts(parts: &[Part], moment: &DateTime<Tz>, text: &mut String) {
    for part in parts {
        match part {
            Part::Literal(c) => text.push(*c),
            Part::Optional(inner) => write_parts(inner, moment, text),
            // Writing to a string cannot fail.
            Part::Field(letter, count) => {
                write_field(*letter, *count, moment, text).unwrap_or_default()
            }
        }
    }
}

fn write_field(
    letter: char,
    count: usize,
    moment: &DateTime<Tz>,
    text: &mut String,
) -> std::fmt::Result {
    let offset = moment.offset().fix().local_minus_utc() / 60;
    let sign = if offset < 0 { '-' } else { '+' };
    let hours = offset.abs() / 60;
    let minutes = offset.abs() % 60;
    let number = match letter {
        'y' | 'u' if count == 2 => moment.year().rem_euclid(100) as u32,
        'y' | 'u' => return write!(text, "{:0count$}", moment.year()),
        'M' | 'L' if count > 2 => {
            return text.write_str(short_or_full(MONTHS[moment.month0() as usize], count));
        }
        'E' => {
            let weekday = moment.weekday().num_days_from_monday();
            return text.write_str(short_or_full(WEEKDAYS[weekday as usize], count));
        }
        'M' | 'L' => moment.month(),
        'Q' => moment.month0() / 3 + 1,
        'd' => moment.day(),
        'D' => moment.ordinal(),
        'H' => moment.hour(),
        'k' => (moment.hour() + 23) % 24 + 1,
        'h' => moment.hour12().1,
        'K' => moment.hour() % 12,
        'm' => moment.minute(),
        's' => moment.second(),
        'S' => moment.nanosecond() / 10u32.pow(9 - count as u32),
        'a' => return text.write_str(if moment.hour12().0 { "PM" } else { "AM" }),
        'V' => return text.write_str(moment.timezone().name()),
        'z' => return write!(text, "{}", moment.offset()),
        'X' if offset == 0 => return text.write_char('Z'),
        'X' | 'x' if count == 1 && minutes == 0 => return write!(text, "{sign}{hours:02}"),
        'X' | 'x' if count == 3 => return write!(text, "{sign}{hours:02}:{minutes:02}"),
        _ => return write!(text, "{sign}{hours:02}{minutes:02}"),
    };
    write!(text, "{number:0count$}")
}

/// A pattern's letter has to be there four times for the whole `name` of a month or a weekday.
fn short_or_full(name: &str, letters: usize) -> &str {
    if letters < 4 { &name[..3] } else { name }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn instant(pattern: &DatePattern, text: &str) -> Option<DateTime<Tz>> {
        Some(
            DateTime::from_timestamp_micros(pattern.parse(text)?.microseconds(Tz::UTC)?)?
                .with_timezone(&Tz::UTC),
        )
    }

    #[test]
    fn what_is_written_reads_back() {
        let moment = "2024-02-29T15:04:05.120Z"
            .parse::<DateTime<chrono::Utc>>()
            .unwrap()
            .with_timezone(&Tz::Asia__Kolkata);
        let cases = [
            ("yyyyMMddHHmmssSSSZ", "20240229203405120+0530"),
            (
                "EEE, d MMMM yy h:mm:ss.SS a XXX",
                "Thu, 29 February 24 8:34:05.12 PM +05:30",
            ),
            (
                "yyyy-DDD'T''s 'HH:mm[:ss[.SSS]] VV",
                "2024-060T's 20:34:05.120 Asia/Kolkata",
            ),
        ];
        for (pattern, text) in cases {
            let pattern = DatePattern::new(pattern).unwrap();
            assert_eq!(pattern.format(&moment), text);
            assert_eq!(instant(&pattern, text).unwrap(), moment);
        }
    }

    #[test]
    fn a_buddhist_leap_day_is_judged_in_the_common_era() {
        let pattern = DatePattern::new("dd/MM/yyyy")
            .unwrap()
            .in_buddhist_era(true);
        assert_eq!(
            instant(&pattern, "29/02/2567")
                .unwrap()
                .date_naive()
                .to_string(),
            "2024-02-29"
        );
        assert_eq!(instant(&pattern, "29/02/2568"), None);
    }

    #[test]
    fn patterns_that_would_misread_are_refused() {
        for text in [
            "YYYY-MM-dd",
            "yyyy-mm-dd",
            "yyyy-MM-DD",
            "yyyy-MM-dd hh:mm",
            "%Y",
            "yyyy-ww",
            "yyyy'",
            "yyyy[",
        ] {
            assert!(
                DatePattern::new(text)
                    .and_then(|pattern| pattern.check_readable(true))
                    .is_err(),
                "{text}"
            );
        }
    }
}
