//! Finds a file's delimiter and header in its first lines.

use std::cmp::Reverse;

use super::dialect::{Dialect, Misplaced, line_length};
use super::records::Records;
use crate::guesses::{is_typed, is_value};
use crate::inference::match_all;
use crate::{Options, Table};

/// Records that are looked at, and how far down the header may be.
const SAMPLE: usize = 200;
const LOWEST_HEADER: usize = 30;

pub(crate) struct Header {
    pub(super) dialect: Dialect,
    pub(crate) names: Vec<String>,
    /// The columns whose header cell is empty.
    pub(crate) unnamed: Vec<usize>,
    /// Cells that a record must have: a header's trailing delimiter adds none.
    pub(crate) least_width: usize,
    pub(crate) notice: Option<String>,
    /// Whether the file's writer quotes only where it must, so that `""` is an empty text and no
    /// null.
    pub(crate) quotes_sparingly: bool,
    written: Vec<String>,
}

/// The first lines, read in one dialect.
struct Sample<'a> {
    bytes: &'a [u8],
    dialect: Dialect,
    records: Records<'a>,
    /// The records that are not blank.
    rows: Vec<usize>,
}

/// Whether `cell` is a usual stand-in for null.
pub(crate) fn is_placeholder(cell: &str) -> bool {
    const PLACEHOLDERS: [&str; 9] = ["na", "n/a", "#n/a", "null", "none", "nan", "-", "\\n", "?"];
    PLACEHOLDERS
        .iter()
        .any(|known| cell.trim().eq_ignore_ascii_case(known))
}

/// Whether `cell` could stand in a column of numbers or dates.
fn could_be_data(cell: &str) -> bool {
    cell.is_empty() || is_placeholder(cell) || is_typed([cell].into_iter())
}

fn lines_length(bytes: &[u8], lines: u64) -> usize {
    (0..lines).fold(0, |length, _| length + line_length(&bytes[length..]))
}

impl<'a> Sample<'a> {
    fn new(bytes: &'a [u8], dialect: Dialect) -> Option<Self> {
        let records = Records::parse(bytes, &dialect).ok()?;
        let rows = (0..records.len())
            .filter(|row| !records.is_blank(*row))
            .take(SAMPLE)
            .collect();
        Some(Self {
            bytes,
            dialect,
            records,
            rows,
        })
    }

    fn filled(&self, index: usize) -> usize {
        self.records
            .cells(self.rows[index])
            .filter(|cell| !cell.trim().is_empty())
            .count()
    }

    fn width(&self, index: usize) -> usize {
        self.records.width(self.rows[index])
    }

    fn names(&self, index: usize) -> Vec<&str> {
        self.records
            .cells(self.rows[index])
            .map(|cell| cell.trim().trim_start_matches('\u{feff}'))
            .collect()
    }

    /// The columns that hold numbers or dates below `index`.
    fn typed_below(&self, index: usize) -> impl Iterator<Item = usize> {
        (0..self.width(index)).filter(move |column| {
            let below = self.rows[index + 1..].iter();
            is_typed(below.map(|row| self.records.cell(*row, *column)))
        })
    }

    /// How many lines come before the row at `index`.
    fn lines_before(&self, index: usize) -> u64 {
        self.records
            .lines_before(self.rows[index], self.bytes, &self.dialect)
    }

    /// The same, with the row's own.
    fn lines_through(&self, index: usize) -> u64 {
        self.records
            .lines_through(self.rows[index], self.bytes, &self.dialect)
    }

    fn first_filled(&self, index: usize) -> Option<usize> {
        self.names(index).iter().position(|cell| !cell.is_empty())
    }

    /// Whether the row at `index` has a blank after each delimiter.
    fn is_padded(&self, index: usize) -> bool {
        let later = self.records.cells(self.rows[index]).skip(1);
        let mut filled = later.filter(|cell| !cell.is_empty()).peekable();
        filled.peek().is_some() && filled.all(|cell| cell.starts_with(' '))
    }

    /// Whether what stands above `index` is a title and not a header, or data, that the rest fails
    /// to match.
    fn follows_title(&self, index: usize) -> bool {
        let narrower = (0..index).all(|above| {
            self.filled(above) < self.filled(index) || self.width(above) != self.width(index)
        });
        let fitting = (index..self.rows.len())
            .filter(|below| self.width(*below) == self.width(index))
            .count();
        let wide = self.filled(index) >= 2 && fitting * 2 > self.rows.len() - index;
        if !(narrower && wide) || self.names(index).into_iter().any(is_value) {
            return false;
        }
        let set_apart = self.lines_before(index) > self.lines_through(index - 1);
        let comments = (0..index).all(|above| {
            self.names(above)[0].starts_with('#') && self.width(above) != self.width(index)
        });
        let typed = self.typed_below(index).next().is_some();
        // A lone cell further right may be a header whose first column, an index, has no name.
        let may_be_centred = typed && self.filled(index) >= 3;
        let lone_cells = (0..index).all(|above| {
            self.filled(above) == 1
                && (self.first_filled(above) <= self.first_filled(index) || may_be_centred)
        });
        let unlike_a_table = (0..index)
            .all(|above| self.width(above) != self.width(index) || self.filled(above) <= 2);
        comments
            || (set_apart && (lone_cells || (typed && unlike_a_table)))
            || (lone_cells && (typed || self.filled(index) >= 3))
    }

    /// Whether the line above the header at `index` is as likely the header of one column, whose
    /// cells hold the delimiter. Had that been a comma, its writer would have quoted them.
    fn may_be_one_column(&self, index: usize) -> bool {
        if index != 1 || self.width(0) != 1 || self.dialect.delimiter == b',' {
            return false;
        }
        let title = self.names(0)[0];
        let is_like_a_name = title.starts_with(char::is_alphabetic)
            && (title.starts_with(char::is_lowercase) || !title.contains(' '));
        let title_end = self
            .records
            .lines_through(self.rows[0], self.bytes, &self.dialect);
        let is_adjacent = self
            .records
            .lines_before(self.rows[1], self.bytes, &self.dialect)
            == title_end;
        is_like_a_name && is_adjacent && self.typed_below(1).next().is_none()
    }

    /// Which of `rows` is the header, and how many declared columns it names.
    fn header(&self, options: &Options) -> (usize, usize) {
        let searched = if options.header == Some(false) || options.skip_rows.is_some() {
            1
        } else {
            LOWEST_HEADER
        };
        let candidates = 0..self.rows.len().min(searched);
        let declared = declared_names(options);
        // Of rows with as many declared names, the first wins.
        let best = candidates.clone().map(|index| {
            let places = match_all(&declared, &self.names(index));
            (places.iter().flatten().count(), Reverse(index))
        });
        if let Some((count, Reverse(index))) = best.max()
            && count > 0
            && (index == 0 || count == declared.len())
        {
            return (index, count);
        }
        let below_title = candidates.skip(1).find(|index| self.follows_title(*index));
        (below_title.unwrap_or(0), 0)
    }

    /// The better a dialect fits, the greater.
    fn score(&self, options: &Options) -> impl Ord + use<> {
        let (index, named) = self.header(options);
        let fitting = (index..self.rows.len())
            .filter(|below| self.width(*below) == self.width(index))
            .count();
        (
            named,
            self.width(index) > 1,
            fitting * 10 / (self.rows.len() - index),
            Reverse(index),
            self.width(index),
        )
    }
}

impl Header {
    /// The header of a file that starts with `start`, and how many bytes come before the data. None
    /// if it is blank.
    pub(crate) fn find(
        start: &[u8],
        ended: bool,
        delimiter: Option<u8>,
        options: &Options,
    ) -> Result<Option<(Self, usize)>, Misplaced> {
        let whole = if ended {
            start.len()
        } else {
            memchr::memrchr2(b'\n', b'\r', start).map_or(0, |end| end + 1)
        };
        let blank = whole - start[..whole].trim_ascii_start().len();
        let bytes = &start[..blank + lines_length(&start[blank..whole], 2 * SAMPLE as u64)];
        let quote = options.quote.unwrap_or(Some(b'"'));
        let escape = options.escape;
        let comment = options.comment;
        let dialects = delimiter
            .as_ref()
            .map_or(&b"|\t;,"[..], std::slice::from_ref)
            .iter();
        let samples = dialects.filter_map(|&delimiter| {
            Sample::new(
                bytes,
                Dialect {
                    delimiter,
                    quote,
                    escape,
                    comment,
                    padded: false,
                },
            )
        });
        // Of equals, the last wins: the comma.
        let Some(mut sample) = samples
            .filter(|sample| !sample.rows.is_empty())
            .max_by_key(|sample| sample.score(options))
        else {
            return if ended {
                Ok(None)
            } else {
                Err((0, "no header was found in the first 1MiB".into()))
            };
        };
        let (index, named) = sample.header(options);
        if delimiter.is_none() && named == 0 && sample.may_be_one_column(index) {
            let first = airlock_text::quoted(sample.names(0)[0]);
            let advice =
                "set the option `skipRows: 1` for a title, or `delimiter: \",\"` for one column";
            return Err((
                0,
                format!("{first} may be a title, or the header of one column; {advice}"),
            ));
        }
        if sample.is_padded(index) {
            let dialect = Dialect {
                padded: true,
                ..sample.dialect
            };
            let padded = Sample::new(bytes, dialect);
            sample = padded
                .filter(|padded| padded.rows.len() > index)
                .unwrap_or(sample);
        }
        let offset = lines_length(bytes, sample.lines_before(index));
        let header = Self::new(&sample, index, options).map_err(|message| (offset, message))?;
        let through = lines_length(bytes, sample.lines_through(index));
        sample
            .dialect
            .whole_records(&bytes[offset..through], true)
            .map_err(|(at, message)| (offset + at, message))?;
        let data_start = if options.header == Some(false) {
            offset
        } else {
            through
        };
        Ok(Some((header, data_start)))
    }

    fn new(sample: &Sample<'_>, index: usize, options: &Options) -> Result<Self, String> {
        let declared = declared_names(options);
        let dialect = sample.dialect;
        let written = sample.names(index);
        if options.header == Some(false) {
            let names: Vec<String> = (0..written.len())
                .map(|at| {
                    declared
                        .get(at)
                        .map_or(format!("_c{at}"), |name| (*name).to_owned())
                })
                .collect();
            return Ok(Self {
                dialect,
                least_width: names.len(),
                names,
                unnamed: Vec::new(),
                notice: None,
                quotes_sparingly: false,
                written: Vec::new(),
            });
        }
        let places = match_all(&declared, &written);
        let typed: Vec<usize> = sample.typed_below(index).collect();
        let mut above_values = typed.iter().map(|column| written[*column]);
        let like_data = above_values.clone().any(is_value) && above_values.all(could_be_data);
        if options.header.is_none() && like_data && places.iter().all(Option::is_none) {
            let text = airlock_text::quoted(&written.join(", "));
            return Err(format!(
                "{text} looks like data, not like a header; set the option `header` to false or true"
            ));
        }
        let mut names = Vec::new();
        for (at, cell) in written.iter().enumerate() {
            names.push(match places.iter().position(|place| *place == Some(at)) {
                Some(field) => declared[field].to_owned(),
                None if cell.is_empty() => format!("_c{at}"),
                None => (*cell).to_owned(),
            });
        }
        let mut seen = std::collections::HashSet::new();
        if let Some(twice) = names.iter().find(|name| !seen.insert(*name)) {
            let advice = "rename one, or set the options `header: false` and `skipRows` and name the columns in `output_schema`";
            return Err(format!(
                "the header has {} twice; {advice}",
                airlock_text::quoted(twice)
            ));
        }
        let title = (index > 0).then(|| airlock_text::quoted(sample.names(0)[0]));
        let notice = title.map(|title| {
            format!(
                "the lines above the header, from {title}, are skipped; to choose the header's \
                 line, set the option `skipRows`"
            )
        });
        let mut named = (0..written.len()).filter(|column| !written[*column].is_empty());
        let has_bare_name =
            named.any(|column| !sample.records.is_quoted(sample.rows[index], column));
        // With one column, `""` is also how a null is kept from being an empty line.
        let quotes_sparingly = written.len() > 1 && has_bare_name;
        Ok(Self {
            dialect,
            names,
            quotes_sparingly,
            unnamed: (0..written.len())
                .filter(|at| written[*at].is_empty())
                .collect(),
            least_width: written
                .iter()
                .rposition(|cell| !cell.is_empty())
                .map_or(0, |last| last + 1),
            notice,
            written: written.into_iter().map(str::to_owned).collect(),
        })
    }

    /// For each column of `table`, its place in this header.
    pub(crate) fn places_of(&self, table: &Table) -> Vec<Option<usize>> {
        let fields = table.schema.fields().iter();
        let known: Vec<&str> = fields.map(|field| field.name().as_str()).collect();
        let names: Vec<&str> = self.names.iter().map(String::as_str).collect();
        match_all(&known, &names)
    }

    /// A quick test of a record's `first` cell, that it is neither blank nor the header again.
    #[inline]
    pub(crate) fn is_plainly_data(&self, first: &str) -> bool {
        let own = self
            .written
            .first()
            .and_then(|name| name.as_bytes().first());
        first
            .as_bytes()
            .first()
            .is_some_and(|byte| byte.is_ascii_graphic() && Some(byte) != own)
    }

    /// Files that were joined end to end have their header again.
    pub(crate) fn is_repeated_by<'a>(&self, cells: impl Iterator<Item = &'a str>) -> bool {
        cells
            .map(|cell| cell.trim().trim_start_matches('\u{feff}'))
            .eq(&self.written)
    }
}

fn declared_names(options: &Options) -> Vec<&str> {
    let fields = options.declared.fields.iter();
    fields.map(|field| field.name().as_str()).collect()
}
