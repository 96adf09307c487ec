//! Delta Lake tables.
//!
//! A [`Table`] is one version of a table, to be scanned or asked for its changes. A
//! [`crate::load::TableTarget`] writes one. The Delta kernel replays the log and writes
//! checkpoints. Data files and commits are read and written here, so that what another tool wrote
//! is passed on as it is, and so that every load stages first, spills, syncs to disk, and checks
//! its watermarks against the very version that it follows.

mod actions;
mod changes;
mod columns;
mod commit;
mod data;
mod evolution;
mod file_layout;
mod history;
mod layout;
mod merge;
mod names;
mod optimize;
mod own_store;
mod partitions;
mod protocol;
mod restore;
mod scan;
mod shared;
mod skipping;
mod stats;
mod table;
mod target;
mod transaction;
mod vacuum;

pub use self::changes::{CHANGE_TYPE, Changes};
pub use self::commit::{Mark, Stamp};
pub use self::history::Commit;
pub use self::names::{table_name, table_names, table_path};
pub use self::table::{At, Table};
pub use self::vacuum::Vacuumed;
