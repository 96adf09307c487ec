//! Schema contracts on Arrow data.
//!
//! A [`Contract`] lists the fields that data must have. Binding it to a schema, before any row
//! moves, gives either a [`Mismatch`] or an [`Enforcer`], which brings each batch to the declared
//! types and finds each [`Violation`]. [`parse_type`] and [`type_name`] translate between contract
//! types and Arrow's; [`canonical`] and [`convert`] give each contract type its one plain Arrow
//! layout.

mod contract;
mod convert;
mod enforcer;
mod mismatch;
mod widening;

pub use airlock_values::{list_of, map_of, parse_type, timestamp, type_name};
pub use chrono_tz::Tz;
pub use contract::{Contract, DESCRIPTION_KEY, ExtraColumns, describe_fields, read_type};
pub use convert::{Unconvertible, convert, value_text};
pub use enforcer::{Enforcer, Violation};
pub use mismatch::{Difference, Mismatch, text_table};
pub use widening::{canonical, fits, is_marked_for, mark_for_double};
