//! Dates and times in the spellings that need no pattern.

use chrono::{NaiveDate, NaiveTime, TimeDelta};
use chrono_tz::Tz;

use crate::instant_in;

/// What `03/04/2024` means.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DateOrder {
    /// 3 April.
    DayFirst,
    /// 4 March.
    MonthFirst,
}

/// What a text says of a point in time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Moment {
    /// The date, if it has one.
    pub date: Option<NaiveDate>,
    /// The time of day, if it has one.
    pub time: Option<NaiveTime>,
    /// Seconds east of UTC, if it says.
    pub offset: Option<i32>,
}

pub(crate) const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];

impl Moment {
    /// Microseconds since 1970 in UTC; `zone` applies where there is no offset.
    pub fn microseconds(&self, zone: Tz) -> Option<i64> {
        let local = self.date?.and_time(self.time.unwrap_or_default());
        let instant = match self.offset {
            Some(offset) => local
                .checked_sub_signed(TimeDelta::seconds(offset.into()))?
                .and_utc(),
            None => instant_in(zone, local)?,
        };
        Some(instant.timestamp_micros())
    }

    pub(crate) fn parse(text: &str, order: DateOrder) -> Option<Self> {
        let mut cursor = Cursor(text);
        if text.bytes().take(3).any(|b| b == b':') {
            let time = cursor.time()?;
            return cursor.0.is_empty().then_some(Self {
                time: Some(time),
                ..Self::default()
            });
        }
        let date = Some(cursor.date(order)?);
        if cursor.0.is_empty() {
            return Some(Self {
                date,
                ..Self::default()
            });
        }
        (cursor.eat("T") || cursor.eat(", ") || cursor.eat(" ")).then_some(())?;
        let time = Some(cursor.time()?);
        cursor.eat(" ");
        let offset = if cursor.0.is_empty() {
            None
        } else {
            Some(cursor.offset()?)
        };
        cursor.0.is_empty().then_some(Self { date, time, offset })
    }
}

/// The text that is still to be read.
#[derive(Clone, Copy)]
pub(crate) struct Cursor<'a>(pub(crate) &'a str);

impl Cursor<'_> {
    /// Skips `word`, in any letter case, if it is next.
    pub(crate) fn eat(&mut self, word: &str) -> bool {
        let found = self
            .0
            .get(..word.len())
            .is_some_and(|next| next.eq_ignore_ascii_case(word));
        if found {
            self.0 = &self.0[word.len()..];
        }
        found
    }

    fn digits_ahead(&self) -> usize {
        self.0.bytes().take_while(u8::is_ascii_digit).count()
    }

    /// `most` is 9 at most.
    pub(crate) fn number(&mut self, least: usize, most: usize) -> Option<u32> {
        let length = self.digits_ahead().min(most);
        let (digits, rest) = self.0.split_at(length);
        (length >= least).then(|| {
            self.0 = rest;
            digits
                .bytes()
                .fold(0, |value, digit| value * 10 + u32::from(digit - b'0'))
        })
    }

    /// Up to `most` digits after a second's point, as microseconds; none if there is more than that
    /// to them.
    pub(crate) fn fraction(&mut self, most: usize) -> Option<u32> {
        let length = self.digits_ahead().min(most);
        let nanoseconds = self.number(1, most)? * 10u32.pow(9 - length as u32);
        nanoseconds
            .is_multiple_of(1_000)
            .then_some(nanoseconds / 1_000)
    }

    /// The index of the next of `names`, written out or in three letters.
    pub(crate) fn name(&mut self, names: &[&str]) -> Option<u32> {
        names
            .iter()
            .position(|name| self.eat(name) || self.eat(&name[..3]))
            .map(|index| index as u32)
    }

    pub(crate) fn afternoon(&mut self) -> Option<bool> {
        if self.eat("PM") {
            Some(true)
        } else {
            self.eat("AM").then_some(false)
        }
    }

    pub(crate) fn offset(&mut self) -> Option<i32> {
        let universal = self.eat("Z") || self.eat("UTC") || self.eat("GMT");
        let sign = match () {
            () if self.eat("+") => 1,
            () if self.eat("-") => -1,
            () => return universal.then_some(0),
        };
        let hours = self.number(1, 2).filter(|hours| *hours <= 18)?;
        let minutes = if self.eat(":") {
            self.number(2, 2)?
        } else {
            self.number(2, 2).unwrap_or(0)
        };
        (minutes < 60).then_some(sign * (hours * 3_600 + minutes * 60) as i32)
    }

    fn separator(&mut self) -> Option<&'static str> {
        ["-", "/", ".", " "].into_iter().find(|mark| self.eat(mark))
    }

    fn date(&mut self, order: DateOrder) -> Option<NaiveDate> {
        let (year, month, day) = match self.digits_ahead() {
            8 => (self.number(4, 4)?, self.number(2, 2)?, self.number(2, 2)?),
            4 => {
                let year = self.number(4, 4)?;
                let mark = self.separator().filter(|mark| *mark != " ")?;
                let month = self.number(1, 2)?;
                (year, month, self.eat(mark).then(|| self.number(1, 2))??)
            }
            0 => {
                let month = self.name(&MONTHS)? + 1;
                let day = self.eat(" ").then(|| self.number(1, 2))??;
                (
                    (self.eat(", ") || self.eat(" ")).then(|| self.number(4, 4))??,
                    month,
                    day,
                )
            }
            _ => {
                let first = self.number(1, 2)?;
                let mark = self.separator()?;
                let named = self.name(&MONTHS).map(|index| index + 1);
                let second = named.or_else(|| self.number(1, 2).filter(|_| mark != " "))?;
                let year = self.eat(mark).then(|| self.number(4, 4))??;
                // Nobody writes the month first with dots.
                let day_first = named.is_some() || mark == "." || order == DateOrder::DayFirst;
                if day_first {
                    (year, second, first)
                } else {
                    (year, first, second)
                }
            }
        };
        NaiveDate::from_ymd_opt(year as i32, month, day)
    }

    fn time(&mut self) -> Option<NaiveTime> {
        let mut hour = self.number(1, 2)?;
        let minute = self.eat(":").then(|| self.number(2, 2))??;
        let second = if self.eat(":") { self.number(2, 2)? } else { 0 };
        let microsecond = if self.eat(".") || self.eat(",") {
            self.fraction(9)?
        } else {
            0
        };
        let mut ahead = *self;
        let _ = ahead.eat(" ") || ahead.eat("\u{202f}");
        if let Some(afternoon) = ahead.afternoon() {
            *self = ahead;
            hour = (1..=12)
                .contains(&hour)
                .then_some(hour % 12 + 12 * u32::from(afternoon))?;
        }
        NaiveTime::from_hms_micro_opt(hour, minute, second, microsecond)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Option<String> {
        let micros = Moment::parse(text, DateOrder::MonthFirst)?.microseconds(Tz::UTC)?;
        Some(
            chrono::DateTime::from_timestamp_micros(micros)?
                .naive_utc()
                .to_string(),
        )
    }

    #[test]
    fn common_spellings_agree() {
        for text in [
            "2024-03-04",
            "2024/3/4",
            "20240304",
            "3/4/2024",
            "04.03.2024",
            "4 Mar 2024",
            "4-MAR-2024",
            "March 4, 2024",
        ] {
            assert_eq!(read(text).as_deref(), Some("2024-03-04 00:00:00"), "{text}");
        }
        for text in [
            "2024-03-04T13:05",
            "3/4/2024 1:05 PM",
            "2024-03-04 15:05:00.000+02:00",
            "2024-03-04 13:05:00 UTC",
        ] {
            assert_eq!(read(text).as_deref(), Some("2024-03-04 13:05:00"), "{text}");
        }
        for text in [
            "2023-02-29",
            "3/4/24",
            "2024-03-04 24:00",
            "2024-03-04T00:00:00.0000001",
            "2024-03-04x",
        ] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
