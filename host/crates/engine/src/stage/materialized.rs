//! Outputs that are computed once and read several times.

use std::sync::Arc;

use airlock_connectors::{Exchange, Part};
use airlock_dataflow::{BatchSource, Pushdown, Rows, Spool};
use arrow::datatypes::SchemaRef;

/// A component's whole output, in the columns that anybody reads.
#[derive(Clone)]
pub(crate) enum Materialized {
    /// Made on this machine.
    Spool(Spool),
    /// Made by executors.
    Parts(Parts),
}

impl Materialized {
    pub(super) fn into_source(self) -> Arc<dyn BatchSource> {
        match self {
            Self::Spool(spool) => Arc::new(spool),
            Self::Parts(parts) => Arc::new(parts),
        }
    }
}

/// Rows in the run's exchange.
#[derive(Clone)]
pub(crate) struct Parts {
    pub(crate) exchange: Exchange,
    pub(crate) schema: SchemaRef,
    pub(crate) parts: Vec<Part>,
}

impl BatchSource for Parts {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        self.exchange
            .read(self.parts.clone(), &pushdown.project(&self.schema))
    }

    fn size(&self) -> Option<u64> {
        Some(self.parts.iter().map(|part| part.bytes).sum())
    }
}
