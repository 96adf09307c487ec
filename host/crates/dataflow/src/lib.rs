//! Ordered streams of Arrow batches within a memory budget, on DataFusion.
//!
//! Every edge of a pipeline is one ordered stream, [`Rows`]; work is spread over cores inside each step, with
//! [`in_parallel`] and [`in_order`]. A [`BatchSource`] opens rows on pushdown, and is a table to DataFusion. A [`Spool`] keeps
//! rows to be read again, on disk if they are many. A [`Workspace`] holds a run's memory pool and spill folder, and
//! makes the DataFusion sessions that draw on them. Everything fails with a [`Failure`].

mod compat;
mod failure;
mod functions;
mod parallel;
mod pool;
mod repeats;
mod rows;
mod sort;
mod source;
mod spool;
mod workspace;

#[expect(deprecated)]
pub use compat::{Demand, Feed, feed_of};
pub use failure::{Cause, Context, Failure, Result};
pub use functions::scalar_functions;
pub use parallel::{Task, ahead, blocking, cores, in_order, in_parallel, on_thread, use_one_core};
pub use repeats::{Repeats, repeats};
pub use rows::{Rows, bytes_of};
pub use sort::{SortColumn, sorted};
pub use source::{BatchSource, Comparison, Pushdown, scan_of, source_of, table_of};
pub use spool::{Spool, SpoolWriter};
pub use workspace::{Workspace, quote_name};
