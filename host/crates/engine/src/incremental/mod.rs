//! Incremental loads. The rule: after any history of the sources, the target equals a full recomputation.
//!
//! At planning, `design` proves from the steps' lineage how a target can keep that rule, or refuses it. Before each
//! attempt, `load` reads the watermarks from the target's own log and works out what each source has to read.

mod design;
mod load;

use airlock_connectors::delta::Table;
use airlock_dataflow::Result;

pub(crate) use self::design::{Design, designs};
pub(crate) use self::load::{Load, prepare};

/// A source that reads a table incrementally.
#[async_trait::async_trait]
pub(crate) trait Source: Send + Sync {
    /// The stated `keys`.
    fn keys(&self) -> &[String];

    /// The version to read up to.
    async fn table(&self) -> Result<Table>;
}
