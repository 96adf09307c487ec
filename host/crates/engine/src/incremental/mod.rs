//! Incremental loads. The rule: after any history of the sources, the target equals a full recomputation.
//!
//! At planning, `design` proves from the steps' lineage how a target can keep that rule, or refuses it. Before each
//! attempt, `load` reads the watermarks from the target's own log and works out what each source has to read:
//! from a table's change feed, or from the `arrivals` of a source that only grows.

mod arrivals;
mod design;
mod ingested_files;
mod load;
mod marks;

use airlock_connectors::Location;
use airlock_connectors::delta::Table;
use airlock_dataflow::Result;

pub(crate) use self::arrivals::{Arrivals, Arrived, Position};
pub(crate) use self::design::{Design, designs};
pub(crate) use self::ingested_files::new_files;
pub(crate) use self::load::{Load, has_news, prepare};

/// A source that reads a table incrementally.
#[async_trait::async_trait]
pub(crate) trait Source: Send + Sync {
    /// The stated `keys`.
    fn keys(&self) -> &[String];

    fn location(&self) -> &Location;

    /// The version to read up to.
    async fn table(&self) -> Result<Table>;
}
