//! Finding a column's type and spelling from its cells.

use arrow_schema::{DataType, TimeUnit};

use crate::column::{WHICH_MARK, WHICH_ORDER};
use crate::number::{fits_double, plain, special};
use crate::usual::{Short, iso_date};
use crate::{DateOrder, DecimalMark, Moment, Spelling, timestamp};

const BOOLEAN: u16 = 1;
const TIME: u16 = 1 << 1;
/// Each of these has a twin in the next bit: the same with a decimal comma, or with the month
/// first.
const LONG: u16 = 1 << 2;
const DOUBLE: u16 = 1 << 4;
const DATE: u16 = 1 << 6;
const TIMESTAMP: u16 = 1 << 8;
/// An IPv4 address, which may also be a number with dots between its thousands.
const ADDRESS: u16 = 1 << 10;
const ANY: u16 = (1 << 11) - 1;

const fn both(reading: u16) -> u16 {
    reading | reading << 1
}

/// Whether `cell` is plainly a whole number or, if `fractions` are known, one with a point. `noted`
/// tells that a cell with two readings is known already.
#[inline(always)]
fn is_usual_number(cell: &[u8], fractions: bool, noted: bool) -> bool {
    let cell = cell.strip_prefix(b"-").unwrap_or(cell);
    let digits = |part: &[u8]| part.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let (whole, fraction) = match Short::read(cell) {
        Some(short) => (short.whole, short.fraction),
        None => match cell.split_at(digits(cell)) {
            (whole, []) => (whole.len(), 0),
            (whole, [b'.', rest @ ..]) if !rest.is_empty() && digits(rest) == rest.len() => {
                (whole.len(), rest.len())
            }
            _ => return false,
        },
    };
    // With three digits after it, the point might stand between thousands.
    (cell.len() <= 15 && whole > 0 && (whole == 1) | (cell[0] != b'0'))
        && (fraction == 0 || fractions && (fraction != 3 || whole > 3 || noted))
}

/// The readings that all cells seen so far allow without losing anything.
#[derive(Clone, Debug)]
pub struct Profile {
    possible: u16,
    seen_value: bool,
    /// The first cell that means one thing or another, by decimal mark or date order.
    ambiguous: Option<String>,
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            possible: ANY,
            seen_value: false,
            ambiguous: None,
        }
    }
}

impl Profile {
    /// Takes cells into account. The usual ones are passed over, as observing them would change
    /// nothing.
    pub fn observe_all<'a>(&mut self, mut cells: impl Iterator<Item = &'a str>, stated: &Spelling) {
        let has_patterns = stated.date.is_some() || stated.timestamp.is_some();
        while self.possible != 0 {
            let only =
                |readings: u16| self.seen_value && !has_patterns && self.possible & !readings == 0;
            let unusual = if only(both(LONG) | both(DOUBLE)) {
                let fractions = only(DOUBLE);
                let noted = self.ambiguous.is_some();
                cells.find(|cell| !is_usual_number(cell.as_bytes(), fractions, noted))
            } else if only(both(DATE) | both(TIMESTAMP)) {
                cells.find(|cell| iso_date(cell.as_bytes()).is_none())
            } else {
                cells.next()
            };
            let Some(cell) = unusual else { return };
            self.observe(cell, stated);
        }
    }

    /// Takes a cell into account. `stated` holds the user's patterns.
    pub fn observe(&mut self, cell: &str, stated: &Spelling) {
        let text = if self.possible == 0 {
            return;
        } else {
            cell.trim()
        };
        if text.is_empty() {
            return;
        }
        if special(text).is_some() {
            self.possible &= both(DOUBLE);
            return;
        }
        self.seen_value = true;
        let mut readings = 0;
        if self.possible & (both(LONG) | both(DOUBLE)) != 0 {
            readings |= self.as_number(text);
        }
        if self.possible & (TIME | both(DATE) | both(TIMESTAMP)) != 0 {
            readings |= self.as_moment(text, stated);
        }
        if text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false") {
            readings |= BOOLEAN;
        }
        self.possible &= readings;
    }

    fn as_number(&mut self, text: &str) -> u16 {
        if text.len() <= 15 && text.bytes().all(|b| b.is_ascii_digit()) {
            return if has_leading_zero(text) {
                0
            } else {
                both(LONG) | both(DOUBLE)
            };
        }
        let point = plain(text, DecimalMark::Point);
        let comma = plain(text, DecimalMark::Comma);
        self.note(text, point.is_some() && comma.is_some() && point != comma);
        let with_point = point.as_deref().map_or(0, number_readings);
        let with_comma = comma.as_deref().map_or(0, number_readings);
        let is_address = point.is_none() && text.parse::<std::net::Ipv4Addr>().is_ok();
        with_point | with_comma << 1 | (u16::from(is_address) * ADDRESS)
    }

    fn as_moment(&mut self, text: &str, stated: &Spelling) -> u16 {
        let mut by_pattern = 0;
        for (pattern, reading) in [(&stated.date, DATE), (&stated.timestamp, TIMESTAMP)] {
            if pattern.as_ref().is_some_and(|p| p.parse(text).is_some()) {
                by_pattern |= both(reading);
            }
        }
        if by_pattern != 0 || text.bytes().all(|b| b.is_ascii_digit()) {
            return by_pattern;
        }
        let day_first = Moment::parse(text, DateOrder::DayFirst);
        let month_first = Moment::parse(text, DateOrder::MonthFirst);
        self.note(
            text,
            day_first.is_some() && month_first.is_some() && day_first != month_first,
        );
        // A time alone has no order of day and month, and so only one bit.
        let second_readings = moment_readings(month_first, text, stated) & !TIME;
        moment_readings(day_first, text, stated) | second_readings << 1
    }

    /// Whether all values so far have `reading`: in its first spelling, in its second, or in
    /// either.
    fn allows(&self, reading: u16, is_first: Option<bool>) -> bool {
        let bits = match is_first {
            Some(true) => reading,
            Some(false) => reading << 1,
            None => both(reading),
        };
        self.seen_value && self.possible & bits != 0
    }

    fn note(&mut self, text: &str, ambiguous: bool) {
        if ambiguous && self.ambiguous.is_none() {
            self.ambiguous = Some(text.to_owned());
        }
    }

    /// Takes the cells that `later` saw into account.
    pub fn merge(&mut self, later: Profile) {
        self.possible &= later.possible;
        self.seen_value |= later.seen_value;
        self.ambiguous = self.ambiguous.take().or(later.ambiguous);
    }

    /// Whether the cells allow only the first of the twin `readings`, or only the second.
    fn leans(&self, readings: u16) -> Option<bool> {
        let first = self.possible & readings != 0;
        let second = self.possible & (readings << 1) != 0;
        (first != second).then_some(first)
    }

    /// The decimal mark, if the cells prove it.
    pub fn decimal(&self) -> Option<DecimalMark> {
        if self.has_only_addresses() {
            return None;
        }
        self.leans(LONG | DOUBLE).map(|first| {
            if first {
                DecimalMark::Point
            } else {
                DecimalMark::Comma
            }
        })
    }

    /// Whether there are cells, and each is an IPv4 address.
    pub fn has_only_addresses(&self) -> bool {
        self.seen_value && self.possible & ADDRESS != 0
    }

    /// The order of day and month, if the cells prove it.
    pub fn order(&self) -> Option<DateOrder> {
        self.leans(DATE | TIMESTAMP).map(|first| {
            if first {
                DateOrder::DayFirst
            } else {
                DateOrder::MonthFirst
            }
        })
    }

    /// Whether any cell was not blank.
    pub fn has_values(&self) -> bool {
        self.seen_value || self.possible != ANY
    }

    /// The first cell that has two readings.
    pub fn ambiguous(&self) -> Option<&str> {
        self.ambiguous.as_deref()
    }

    /// The narrowest type that holds every cell in `spelling`. The error says what is ambiguous,
    /// and what to set.
    pub fn data_type(&self, spelling: &Spelling) -> Result<DataType, String> {
        let point = spelling.decimal.map(|mark| mark == DecimalMark::Point);
        let day_first = spelling.order.map(|order| order == DateOrder::DayFirst);
        if self.allows(BOOLEAN, Some(true)) {
            return Ok(DataType::Boolean);
        }
        if self.allows(TIME, Some(true)) {
            return Ok(DataType::Time64(TimeUnit::Microsecond));
        }
        // The narrower type comes first.
        let candidates = [
            (DATE, DataType::Date32, day_first, WHICH_ORDER),
            (TIMESTAMP, timestamp(), day_first, WHICH_ORDER),
            (LONG, DataType::Int64, point, WHICH_MARK),
            (DOUBLE, DataType::Float64, point, WHICH_MARK),
        ];
        for (reading, data_type, stated, question) in candidates {
            if !self.allows(reading, stated) {
                continue;
            }
            return match (&self.ambiguous, stated) {
                (Some(cell), None) => Err(format!("{} {question}", airlock_text::quoted(cell))),
                _ => Ok(data_type),
            };
        }
        Ok(DataType::Utf8)
    }
}

fn has_leading_zero(digits: &str) -> bool {
    digits.len() > 1 && digits.starts_with('0')
}

/// The types that hold all of a number, which is spelled as Rust reads it.
fn number_readings(plain: &str) -> u16 {
    let mantissa = plain
        .split_once(['e', 'E'])
        .map_or(plain, |(mantissa, _)| mantissa);
    let has_exponent = mantissa.len() < plain.len();
    let digits = mantissa.trim_start_matches(['-', '+']);
    let whole = digits.split_once('.').map_or(digits, |(whole, _)| whole);
    let has_fraction = whole.len() < digits.len();

    // A leading zero or the plus of a phone number is part of the value, and so is every digit of a
    // code such as 12E45.
    let is_phone = plain.starts_with('+') && !has_fraction;
    let is_code = has_exponent && !has_fraction && !plain.contains(['-', '+']);
    if has_leading_zero(whole) || is_phone || is_code {
        return 0;
    }
    // A long whole number is likelier an id than a quantity.
    let is_double = (whole.len() <= 15 || has_fraction) && fits_double(plain);
    let is_long = plain.parse::<i64>().is_ok();
    (u16::from(is_long) * LONG) | (u16::from(is_double) * DOUBLE)
}

/// The types that hold `moment`, which is `text` read with no pattern.
fn moment_readings(moment: Option<Moment>, text: &str, stated: &Spelling) -> u16 {
    // Beside a stated pattern, only ISO 8601 counts.
    let is_iso = text.as_bytes().get(4) == Some(&b'-');
    match moment {
        // With no seconds, 12:30 may be a score or a duration.
        Some(Moment { date: None, .. }) => u16::from(text.matches(':').count() == 2) * TIME,
        Some(Moment { time: None, .. }) if is_iso || stated.date.is_none() => DATE | TIMESTAMP,
        Some(Moment { time: Some(_), .. }) if is_iso || stated.timestamp.is_none() => TIMESTAMP,
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn profile_of(cells: &[&str]) -> Profile {
        let mut profile = Profile::default();
        profile.observe_all(cells.iter().copied(), &Spelling::default());
        profile
    }

    fn infer(cells: &[&str]) -> Result<String, String> {
        let profile = profile_of(cells);
        let spelling = Spelling {
            decimal: profile.decimal(),
            order: profile.order(),
            ..Spelling::default()
        };
        profile
            .data_type(&spelling)
            .map(|found| crate::type_name(&found))
    }

    #[test]
    fn inference_loses_nothing() {
        let cases: [(&[&str], &str); 13] = [
            (&["1", "", "-2"], "long"),
            (&["1", "1.5", "NaN", "1e-5"], "double"),
            (&["1", "01234"], "string"),
            (&["+4930123"], "string"),
            (&["12E3"], "string"),
            (&["1234567890123456789"], "long"),
            (&["1234567890123456789", "0.5"], "string"),
            (&["12345678901234567890"], "string"),
            (&["1,234", "1,5"], "double"),
            (&["03/04/2024", "13/04/2024"], "date"),
            (&["2024-01-01", "2024-01-01T10:00"], "timestamp"),
            (&["TRUE", "false"], "boolean"),
            (&["Nan", ""], "string"),
        ];
        for (cells, want) in cases {
            assert_eq!(infer(cells).as_deref(), Ok(want), "{cells:?}");
        }
    }

    #[test]
    fn the_quick_test_changes_no_profile() {
        let cells = "0 -0 7 -7 07 -07 1. 1.5 -0.25 00.5 1.234 0.234 1234.567 1,5 1.2.3 - 999999999999999 2024-02-29 2023-02-29 0000-01-01 13/04/2024";
        let cells = cells.split(' ').collect::<Vec<_>>();
        let stated = Spelling::default();
        for pair in cells
            .iter()
            .flat_map(|first| cells.iter().map(move |second| [*first, *second]))
        {
            let mut slow = Profile::default();
            pair.iter().for_each(|cell| slow.observe(cell, &stated));
            assert_eq!(
                format!("{:?}", profile_of(&pair)),
                format!("{slow:?}"),
                "{pair:?}"
            );
        }
    }

    #[test]
    fn what_is_ambiguous_names_the_option() {
        assert!(infer(&["7", "1,234"]).unwrap_err().contains("`decimal`"));
        assert!(infer(&["03/04/2024"]).unwrap_err().contains("`dateFormat`"));
    }
}
