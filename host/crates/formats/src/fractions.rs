//! Times that are finer than a `timestamp`, as SQL Server and .NET write them with seven digits.
//!
//! Inference leaves such a column as text. One that is declared is cut to the microsecond.

use std::ops::Range;

use airlock_values::{BadCell, Spelling, parse_column};
use arrow::array::ArrayRef;
use arrow::datatypes::DataType;

use crate::Options;

/// Digits after a second's point that a `timestamp` or a `time` holds.
const KEPT_DIGITS: usize = 6;
/// Cells of a chunk that a warning is looked for in.
const SAMPLE: usize = 200;

fn has_time(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(..) | DataType::Time64(_))
}

/// Where `cell` has digits past the microsecond, unless all are zeros.
fn excess(cell: &str) -> Option<Range<usize>> {
    let bytes = cell.as_bytes();
    // The seconds and their point look like `:SS.`.
    let point = bytes
        .windows(4)
        .position(|seconds| matches!(seconds, [b':', b'0'..=b'5', b'0'..=b'9', b'.' | b',']))?
        + 3;
    let digits = bytes[point + 1..]
        .iter()
        .take_while(|byte| byte.is_ascii_digit());
    let range = point + 1 + KEPT_DIGITS..point + 1 + digits.count();
    let is_lost = bytes.get(range.clone())?.iter().any(|digit| *digit != b'0');
    is_lost.then_some(range)
}

/// Zeros take the place of the excess, so that the cell still fits a pattern such as `SSSSSSS`.
fn without_excess(cell: &str) -> String {
    let mut text = cell.to_owned();
    if let Some(range) = excess(cell) {
        text.replace_range(range.clone(), &"0".repeat(range.len()));
    }
    text
}

/// Like [`parse_column`], but it cuts times to the microsecond.
pub(crate) fn parse_cells<'a>(
    cells: impl Iterator<Item = Option<&'a str>> + Clone,
    to: &DataType,
    spelling: &Spelling,
    on_bad: &mut dyn FnMut(BadCell) -> Result<(), BadCell>,
) -> Result<ArrayRef, BadCell> {
    if !has_time(to) {
        return parse_column(cells, to, spelling, on_bad);
    }
    // Most columns have no excess, and are not copied.
    parse_column(cells.clone(), to, spelling, &mut Err).or_else(|_| {
        let cut: Vec<Option<String>> = cells.map(|cell| cell.map(without_excess)).collect();
        parse_column(cut.iter().map(Option::as_deref), to, spelling, on_bad)
    })
}

/// What to tell the user if the first `cells` of the column `name` are that fine.
pub(crate) fn notice<'a>(
    name: &str,
    cells: impl Iterator<Item = &'a str>,
    options: &Options,
) -> Option<String> {
    let declared = options.declared.fields.find(name);
    let is_cut = declared.is_some_and(|(_, field)| has_time(field.data_type()));
    if !is_cut && (declared.is_some() || !options.infers_types()) {
        return None;
    }
    let fine = cells.take(SAMPLE).find(|cell| excess(cell).is_some())?;
    if is_cut {
        return Some(format!(
            "column `{name}` has times finer than a microsecond, which are cut to that; declare it a string to keep all digits"
        ));
    }
    crate::guesses::is_value(&without_excess(fine)).then(|| format!(
        "column `{name}` is read as text, because its times are finer than a microsecond; declare its type in `output_schema` to cut them to that"
    ))
}
