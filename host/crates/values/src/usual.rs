//! The usual spellings of numbers and dates, read eight bytes at a time. Whatever they decline is
//! read the long way.

const EACH_BYTE: u64 = 0x0101_0101_0101_0101;

/// The top bit of each byte that is no ASCII digit, and perhaps of later ones.
#[inline(always)]
fn non_digits(word: u64) -> u64 {
    let values = word ^ (EACH_BYTE * b'0' as u64);
    (values.wrapping_add(EACH_BYTE * 0x76) | values) & (EACH_BYTE * 0x80)
}

/// A number of at most eight bytes: digits, with at most one point between two of them.
pub(crate) struct Short {
    /// All its digits, as one number.
    pub(crate) digits: u64,
    /// How many come before the point, and how many after it.
    pub(crate) whole: usize,
    pub(crate) fraction: usize,
}

impl Short {
    #[inline(always)]
    pub(crate) fn read(text: &[u8]) -> Option<Self> {
        let length = text.len();
        let at = |index: usize| u64::from(text[index]) << (8 * index);
        let word = match length {
            1..4 => at(0) | at(length / 2) | at(length - 1),
            4..=8 => {
                let [first, last] =
                    [text.first_chunk()?, text.last_chunk()?].map(|four| u32::from_le_bytes(*four));
                u64::from(first) | u64::from(last) << (8 * (length - 4))
            }
            _ => return None,
        };
        let marks = non_digits(word) & (u64::MAX >> (64 - 8 * length));
        let mut word = word;
        let mut whole = length;
        let mut fraction = 0;
        if marks != 0 {
            whole = marks.trailing_zeros() as usize / 8;
            fraction = length - whole - 1;
            if !marks.is_power_of_two()
                || (word >> (8 * whole)) as u8 != b'.'
                || whole == 0
                || fraction == 0
            {
                return None;
            }
            let before = (1 << (8 * whole)) - 1;
            word = word & before | (word >> 8) & !before;
        }
        // Neighbours are joined into pairs of digits, those into fours, and those into the whole.
        let ones = (word << (64 - 8 * (whole + fraction))) & (EACH_BYTE * 0x0f);
        let pairs = (ones * 10 + (ones >> 8)) & 0x00ff_00ff_00ff_00ff;
        let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
        Some(Self {
            digits: (fours & 0xffff) * 10_000 + (fours >> 32),
            whole,
            fraction,
        })
    }

    /// Both operands are exact, so the quotient is rounded just once.
    #[inline(always)]
    pub(crate) fn value(&self) -> f64 {
        self.digits as i64 as f64 / [1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7][self.fraction % 8]
    }
}

/// Days since 1970 of `yyyy-MM-dd`.
#[inline(always)]
pub(crate) fn iso_date(text: &[u8]) -> Option<i32> {
    const BEFORE_MONTH: [u32; 13] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365];
    let [a, b, c, d, b'-', e, f, b'-', g, h] = *text else {
        return None;
    };
    let word =
        Some(u64::from_le_bytes([a, b, c, d, e, f, g, h])).filter(|word| non_digits(*word) == 0)?;
    let ones = word & (EACH_BYTE * 0x0f);
    let [century, year, month, day] =
        [0, 16, 32, 48].map(|shift| u32::from(((ones * 10 + (ones >> 8)) >> shift) as u8));
    let [first, next] = *BEFORE_MONTH
        .get((month as usize).checked_sub(1)?..)?
        .first_chunk()?;
    let is_leap = || {
        if year == 0 {
            century % 4 == 0
        } else {
            year % 4 == 0
        }
    };
    if day.wrapping_sub(1) >= next - first && !((month, day) == (2, 29) && is_leap()) {
        return None;
    }
    // Counted from 400 years earlier, which keeps the leap years where they are.
    let year = century * 100 + year + 400;
    let leaps = year - u32::from(month < 3);
    Some((year * 365 + leaps / 4 - leaps / 100 + leaps / 400 + first + day) as i32 - 865_625)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_numbers_are_read_as_the_standard_library_reads_them() {
        for length in 0..=9 {
            for number in (0..5usize.pow(length)).step_by(if length > 6 { 61 } else { 1 }) {
                let text: String = (0..length)
                    .map(|place| ['0', '9', '3', '.', '/'][number / 5usize.pow(place) % 5])
                    .collect();
                let is_short = length <= 8 && !text.starts_with('.') && !text.ends_with('.');
                let wanted = text.parse::<f64>().ok().filter(|_| is_short);
                assert_eq!(
                    Short::read(text.as_bytes()).map(|short| short.value()),
                    wanted,
                    "{text}"
                );
            }
        }
        assert!(
            ["1é", "é1", "1:", "-1", "1 "]
                .iter()
                .all(|text| Short::read(text.as_bytes()).is_none())
        );
    }

    #[test]
    fn dates_are_those_of_the_calendar() {
        for year in [0, 1, 4, 100, 1900, 1969, 1970, 2000, 2023, 2024, 9999] {
            for (month, day) in (0..14).flat_map(|month| (0..33).map(move |day| (month, day))) {
                let wanted = chrono::NaiveDate::from_ymd_opt(year, month, day)
                    .map(|date| date.to_epoch_days());
                assert_eq!(
                    iso_date(format!("{year:04}-{month:02}-{day:02}").as_bytes()),
                    wanted,
                    "{year}-{month}-{day}"
                );
            }
        }
    }
}
