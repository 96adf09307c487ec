//! A query with the tables that it reads.

use airlock_sql::{Planned, Query};
use datafusion::common::TableReference;

use crate::TableRef;

/// A query, and what each of its tables is.
pub struct BoundQuery {
    /// As it was written.
    pub query: Query,
    /// As it fits its tables.
    pub planned: Planned,
    /// Its tables, in the order in which it was planned with them.
    pub relations: Vec<(TableReference, Relation)>,
}

/// What a query reads.
pub enum Relation {
    /// The step's input at this place.
    Input(usize),
    /// A stored table.
    Table(Box<TableRef>),
}
