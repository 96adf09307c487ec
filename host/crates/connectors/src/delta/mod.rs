//! Delta Lake tables.
//!
//! A [`Table`] is one version of a table, to be scanned or asked for its changes. A [`crate::load::TableTarget`] writes one.
//! `deltalake` reads the log and the data files; writing, merging and committing are done here, so that every load type
//! stages first, spills, syncs to disk, and checks its watermarks against the very version that it follows.

mod changes;
mod commit;
mod data;
mod file_layout;
mod history;
mod layout;
mod merge;
mod names;
mod scan;
mod shared;
mod splits;
mod stats;
mod table;
mod target;

mod upkeep;

pub use self::changes::{CHANGE_TYPE, Changes};
pub use self::commit::{Mark, Stamp};
pub use self::history::Commit;
pub use self::names::{table_name, table_path};
pub use self::table::{At, Table};
pub use self::upkeep::Vacuumed;
