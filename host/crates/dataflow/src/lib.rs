//! Streams of Arrow batches on any number of threads and within a memory budget, on DataFusion.
//!
//! A [`BatchSource`] is a queue of [`Split`]s, and [`scan`] makes it the leaf of a plan. A [`View`]
//! plans itself for the [`Pushdown`] of whoever reads it, and an [`Operator`] puts work of ours
//! into a plan. [`execute`] optimizes the whole, and gives [`Rows`]: one stream, in order where the
//! plan has one.
//!
//! A [`Workspace`] holds a run's memory pool, spill folder and [`Parallelism`], and makes the
//! DataFusion sessions that draw on them. A [`Spool`] keeps rows to be read again, on disk if they
//! are many. Everything fails with a [`Failure`].

mod address;
mod compat;
mod failure;
mod functions;
mod growth;
mod key_changes;
mod operator;
mod ordering;
mod parallelism;
mod pool;
mod pushdown;
mod regexp_replace;
mod repeats;
mod row_wise;
mod rows;
mod rules;
mod scan;
mod sort;
mod source;
mod split;
mod spool;
mod task;
mod view;
mod workspace;

pub use address::{ROW_ADDRESS, RowAddress, RowAddresses};
#[expect(deprecated)]
pub use compat::{Demand, Feed, cores, feed_of, in_order, in_parallel, use_one_core};
pub use failure::{Cause, Context, Failure, FailureKind, Result};
pub use functions::scalar_functions;
pub use growth::check_result_size;
pub use key_changes::KeyChanges;
pub use operator::Operator;
pub use ordering::{execute, optimize};
pub use parallelism::Parallelism;
pub use pushdown::{Comparison, Pushdown, replace_columns};
pub use repeats::{Repeats, repeats};
pub use rows::{Rows, bytes_of};
pub use scan::{pushdown_of, scan, scan_of};
pub use sort::{SortColumn, sorted};
pub use source::{BatchSource, SetAside, empty_source, source_of, statistics_by_size};
pub use split::{Split, Splits};
pub use spool::{Spool, SpoolWriter};
pub use task::{Task, ahead, blocking, blocking_iter, give_way, on_thread};
pub use view::{View, select, table_of, table_of_view, view_of};
pub use workspace::{Workspace, quote_name};

/// A plan of DataFusion's operators and ours.
pub type PhysicalPlan = std::sync::Arc<dyn datafusion::physical_plan::ExecutionPlan>;
