//! A cell of a sheet as text that loses nothing of it.

use calamine::{Data, ExcelDateTime};

/// Whole numbers below this are told apart by a double.
const EXACT_WHOLE: f64 = (1u64 << 53) as f64;
/// The day after 9999-12-31, as a spreadsheet counts.
const END_OF_DAYS: f64 = 2_958_466.0;
const MILLISECONDS_A_DAY: f64 = 86_400_000.0;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Kind {
    /// As somebody typed it, so that it is spelled in their way.
    #[default]
    Typed,
    /// A whole number, a truth value, or a date or time in ISO 8601.
    Plain,
    /// Any other number, with a point.
    Fraction,
    /// A formula that was saved without its result.
    Uncomputed,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Cell {
    pub(super) text: String,
    pub(super) kind: Kind,
}

impl Cell {
    /// None if it is empty.
    pub(super) fn of(value: Data) -> Option<Self> {
        let (text, kind) = match value {
            Data::Empty => return None,
            Data::String(text) if text.is_empty() => return None,
            Data::String(text) => (text, Kind::Typed),
            Data::Error(error) => (error.to_string(), Kind::Typed),
            Data::Int(number) => (number.to_string(), Kind::Plain),
            Data::Float(number) => return Some(Self::number(number)),
            Data::Bool(truth) => (truth.to_string(), Kind::Plain),
            Data::DateTime(moment) => match moment_text(moment) {
                Some(text) => (text, Kind::Plain),
                None => return Some(Self::number(moment.as_f64())),
            },
            Data::DateTimeIso(text) => (text, Kind::Plain),
            Data::DurationIso(text) => (clock_of_iso(&text).unwrap_or(text), Kind::Plain),
        };
        Some(Self { text, kind })
    }

    pub(super) fn uncomputed() -> Self {
        Self {
            text: "=".into(),
            kind: Kind::Uncomputed,
        }
    }

    fn number(number: f64) -> Self {
        let is_whole = number.fract() == 0.0 && number.abs() < EXACT_WHOLE;
        Self {
            text: number.to_string(),
            kind: if is_whole {
                Kind::Plain
            } else {
                Kind::Fraction
            },
        }
    }

    /// What inference sees. A stored fraction has no decimal mark, so it must not vote for one.
    pub(super) fn surveyed(&self) -> &str {
        match self.kind {
            Kind::Fraction => "5e-1",
            _ => &self.text,
        }
    }

    /// Its text to the 15 digits that a spreadsheet shows. Those after them are the noise of
    /// binary sums, as in 0.1 + 0.2.
    pub(super) fn shown(&self) -> String {
        let number = self
            .text
            .parse::<f64>()
            .ok()
            .filter(|_| self.kind == Kind::Fraction);
        let rounded = number.and_then(|number| format!("{number:.14e}").parse::<f64>().ok());
        rounded.map_or_else(|| self.text.clone(), |number| number.to_string())
    }
}

fn clock(milliseconds: u64) -> String {
    let seconds = milliseconds / 1_000;
    let whole = format!(
        "{:02}:{:02}:{:02}",
        seconds / 3_600,
        seconds / 60 % 60,
        seconds % 60
    );
    match milliseconds % 1_000 {
        0 => whole,
        rest => format!("{whole}.{rest:03}"),
    }
}

/// None if it is outside a spreadsheet's calendar.
fn moment_text(moment: ExcelDateTime) -> Option<String> {
    let days = moment.as_f64();
    if moment.is_duration() || (0.0..1.0).contains(&days) {
        let sign = if days < 0.0 { "-" } else { "" };
        return Some(format!(
            "{sign}{}",
            clock((days.abs() * MILLISECONDS_A_DAY).round() as u64)
        ));
    }
    if !(1.0..END_OF_DAYS).contains(&days) {
        return None;
    }
    let (year, month, day, hour, minute, second, millisecond) = moment.to_ymd_hms_milli();
    let date = format!("{year:04}-{month:02}-{day:02}");
    let seconds = (u64::from(hour) * 60 + u64::from(minute)) * 60 + u64::from(second);
    Some(match seconds * 1_000 + u64::from(millisecond) {
        0 => date,
        time => format!("{date} {}", clock(time)),
    })
}

/// OpenDocument writes a time as `PT10H30M00S`.
fn clock_of_iso(text: &str) -> Option<String> {
    let (hours, rest) = text.strip_prefix("PT")?.split_once('H')?;
    let (minutes, seconds) = rest.strip_suffix('S')?.split_once('M')?;
    Some(format!("{hours:0>2}:{minutes:0>2}:{seconds:0>2}"))
}
