//! What a lone cell looks like.

use airlock_values::{Profile, Spelling};
use arrow::datatypes::DataType;

pub(crate) fn is_typed<'a>(cells: impl Iterator<Item = &'a str>) -> bool {
    let mut profile = Profile::default();
    cells.for_each(|cell| profile.observe(cell, &Spelling::default()));
    profile.data_type(&Spelling::default()) != Ok(DataType::Utf8)
}

/// A year often heads a column.
pub(crate) fn is_value(cell: &str) -> bool {
    is_typed([cell].into_iter())
        && !cell
            .trim()
            .parse()
            .is_ok_and(|year: u16| (1900..2200).contains(&year))
}
