//! The names that earlier releases offered.

use std::sync::Arc;

/// The earlier name of [`BatchSource`]. A trait's alias cannot be marked as deprecated.
pub use crate::BatchSource as Feed;
use crate::{BatchSource, Cause, Pushdown, Rows, Workspace};

/// The earlier name of [`Pushdown`].
#[deprecated(note = "use `Pushdown`")]
pub type Demand = Pushdown;

/// The earlier name of [`crate::source_of`].
#[deprecated(note = "use `source_of`")]
pub fn feed_of(rows: Rows) -> Arc<dyn BatchSource> {
    crate::source_of(rows)
}

#[expect(non_upper_case_globals, reason = "they stand in for variants")]
impl Cause {
    /// The earlier name of [`Cause::Permanent`].
    #[deprecated(note = "use `Cause::Permanent`")]
    pub const Lasting: Self = Self::Permanent;
    /// The earlier name of [`Cause::Transient`].
    #[deprecated(note = "use `Cause::Transient`")]
    pub const Passing: Self = Self::Transient;
    /// The earlier name of [`Cause::CommitUnknown`].
    #[deprecated(note = "use `Cause::CommitUnknown`")]
    pub const Doubt: Self = Self::CommitUnknown;
}

impl Workspace {
    /// The earlier name of [`Workspace::with_spilling_joins`].
    #[deprecated(note = "use `with_spilling_joins`")]
    pub fn frugal(&self) -> Self {
        self.with_spilling_joins()
    }
}
