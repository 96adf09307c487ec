//! Airlock's column types, and their values as people write them.
//!
//! [`parse_type`] and [`type_name`] translate between contract types and Arrow's. [`parse_column`]
//! turns text cells into an array of one of them, exactly or not at all, following a [`Spelling`].
//! A [`Profile`] finds the type and spelling that every cell of a column agrees on. [`DatePattern`]
//! reads and writes Java's date patterns. A [`Replacer`] replaces the matches of a regular
//! expression in a column. The crate also compiles to WebAssembly, so that components read values
//! as the host does.

mod column;
mod match_ends;
mod match_starts;
mod moment;
mod number;
mod pattern;
mod profile;
mod replacement;
mod replacer;
mod step_table;
mod type_text;
mod usual;
mod zone;

pub use chrono_tz::Tz;
pub use column::{BadCell, Spelling, parse_column};
pub use moment::{DateOrder, Moment};
pub use number::{DecimalMark, fits_double};
pub use pattern::DatePattern;
pub use profile::Profile;
pub use replacement::replacement_template;
pub use replacer::{Occurrences, Replacer};
pub use type_text::{list_of, map_of, parse_type, timestamp, type_name};
pub use zone::instant_in;
