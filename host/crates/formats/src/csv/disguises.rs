//! Columns that are read rightly, but not as their author means them.

use std::ops::{Range, RangeInclusive};

use airlock_text::quoted;

use crate::guesses::is_value;

/// Cells that are looked at.
const SAMPLE: usize = 20;
/// The years 1954 to 2064, as a spreadsheet counts days.
const SERIAL_DAYS: Range<f64> = 20_000.0..60_000.0;
const DATE_WORDS: [&str; 6] = ["date", "datetime", "datum", "day", "dob", "timestamp"];
const UNITS: &str =
    "$ € £ ¥ ₹ % °C °F USD EUR GBP CHF kg g mg t lb km m cm mm ml l s ms min h kWh kB MB GB";

/// What to tell the user of the column `name`, judged by its first `cells`.
pub(super) fn notice<'a>(name: &str, cells: impl Iterator<Item = &'a str>) -> Option<String> {
    let cells: Vec<&str> = cells.take(SAMPLE).map(str::trim).collect();
    let is_serial = |cell: &&str| cell.parse().is_ok_and(|days| SERIAL_DAYS.contains(&days));
    let unit = unit_of(cells.first()?);
    if cells.iter().all(is_serial) && names_a_date(name) {
        return Some(format!(
            "column `{name}` is read as numbers, which may be a spreadsheet's days since 1899-12-30; save them as dates, or convert them in SQL"
        ));
    }
    if cells.iter().any(|cell| plainly(cell) != *cell)
        && cells.iter().all(|cell| is_value(&plainly(cell)))
    {
        return Some(format!(
            "column `{name}` is read as text, because its numbers have wide digits, brackets or a minus at their end; convert them in SQL, or declare it a string in `output_schema`"
        ));
    }
    let unit = unit.filter(|_| cells.iter().all(|cell| unit_of(cell) == unit))?;
    Some(format!(
        "column `{name}` is read as text, because its numbers have the unit {}; take that off in SQL, or declare it a string in `output_schema`",
        quoted(unit)
    ))
}

/// `cell` in ASCII's digits, and without an accountant's marks for a negative number.
fn plainly(cell: &str) -> String {
    const WIDE: RangeInclusive<char> = '！'..='～';
    let narrow = |wide: char| char::from_u32(wide as u32 - ('！' as u32 - '!' as u32));
    let in_brackets = cell
        .strip_prefix('(')
        .and_then(|rest| rest.strip_suffix(')'));
    let bare = in_brackets.or(cell.strip_suffix('-')).unwrap_or(cell);
    bare.chars()
        .filter_map(|own| {
            if WIDE.contains(&own) {
                narrow(own)
            } else {
                Some(own)
            }
        })
        .collect()
}

fn names_a_date(name: &str) -> bool {
    let lower = name.to_lowercase();
    let mut words = lower.split(|character: char| !character.is_alphabetic());
    words.any(|word| DATE_WORDS.contains(&word)) || name.ends_with("Date") || lower.ends_with("_at")
}

/// The unit before or after the number in `cell`.
fn unit_of(cell: &str) -> Option<&'static str> {
    UNITS.split(' ').find(|unit| {
        // Letters before a number make a code, as in m3.
        let may_lead = !unit.starts_with(char::is_lowercase);
        let number = cell
            .strip_suffix(unit)
            .or(cell.strip_prefix(unit).filter(|_| may_lead));
        number.is_some_and(is_value)
    })
}
