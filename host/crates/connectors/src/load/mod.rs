//! What loading means, for Delta, Iceberg and databases alike.
//!
//! A [`LoadType`] says what becomes of the rows that are there, and a [`TableTarget`] which columns
//! a table has afterwards. A merge spools its [`MergeSource`], joins that with the old rows, and an
//! [`Outcome`] makes the new ones.

mod join;
mod outcome;
mod source;
mod target;
mod types;

use airlock_dataflow::{Failure, Spool};
use arrow::datatypes::{DataType, Field, Schema};

pub use self::join::FILE_COLUMN;
pub(crate) use self::outcome::Edits;
pub use self::outcome::Outcome;
pub use self::source::MergeSource;
pub use self::target::{TableTarget, Types};
pub(crate) use self::types::stored;
pub use self::types::stored_with;
pub use crate::files::writer_budget;

/// The name of a last, boolean column of a merge's source that says to delete the row's key. It is
/// not stored.
pub const DELETE_FLAG: &str = "_airlock_delete";
/// In a slowly changing dimension, the day from which a row holds.
pub const START: &str = "effective_start_date";
/// The day on which it ceased to.
pub const END: &str = "effective_end_date";
/// Whether it still does.
pub const IS_CURRENT: &str = "is_current";
/// The end of a current row: 9999-12-31.
pub const OPEN_END: i32 = 2_932_896;
/// They say when a row was loaded, so a new value is no change to a dimension.
pub const LOAD_COLUMNS: [&str; 3] = ["load_timestamp", "data_date", "utc_data_date"];

/// What a write does to the rows that are there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoadType {
    /// Replaces them all.
    Overwrite,
    /// Keeps them.
    Append,
    /// There must be no table.
    ErrorIfExists,
    /// Replaces those of the partitions that arrive.
    PartitionOverwrite,
    /// Replaces those of the keys that arrive.
    Merge,
    /// Closes those of the keys that arrive changed.
    Scd2,
}

impl LoadType {
    /// Each with its names in `load_type`.
    pub const NAMED: [(&'static str, Self); 7] = [
        ("overwrite", Self::Overwrite),
        ("append", Self::Append),
        ("error_if_exists", Self::ErrorIfExists),
        ("partition_overwrite", Self::PartitionOverwrite),
        ("merge", Self::Merge),
        ("scd2", Self::Scd2),
        ("full_dump", Self::Overwrite),
    ];

    /// Its name in `load_type`.
    pub fn name(self) -> &'static str {
        Self::NAMED[self as usize].0
    }

    /// Whether it matches rows by `merge_keys`.
    pub fn is_keyed(self) -> bool {
        matches!(self, Self::Merge | Self::Scd2)
    }
}

/// What becomes of the target's rows whose keys a merge's source does not have.
#[derive(Clone)]
pub enum Vanished {
    /// They stay.
    Kept,
    /// They are deleted, if their values in the spool's columns are one of its distinct rows.
    Among(Spool),
    /// They are deleted.
    Deleted,
}

fn history_columns() -> [Field; 3] {
    [
        (START, DataType::Date32),
        (END, DataType::Date32),
        (IS_CURRENT, DataType::Boolean),
    ]
    .map(|(name, data_type)| Field::new(name, data_type, true))
}

/// The columns that a write of `input` gives the table.
pub fn columns_of(input: &Schema, load_type: LoadType) -> Schema {
    let added = if load_type == LoadType::Scd2 {
        history_columns().to_vec()
    } else {
        Vec::new()
    };
    let own = input.fields().iter().filter(|field| {
        field.name() != DELETE_FLAG && added.iter().all(|added| added.name() != field.name())
    });
    Schema::new(
        own.map(|field| field.as_ref().clone())
            .chain(added.clone())
            .collect::<Vec<_>>(),
    )
}

/// Words a value that the table cannot take.
pub fn unstorable(violation: airlock_contract::Violation) -> Failure {
    Failure::of_violation("its input does not fit the table", violation)
}
