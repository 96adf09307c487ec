//! What takes the place of stored data while a component is planned.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_connectors::Location;
use airlock_dataflow::BatchSource;
use airlock_formats::Format;
use arrow::datatypes::SchemaRef;

/// Data that a sink will have written.
#[derive(Clone)]
pub struct Promise {
    /// Where.
    pub location: Location,
    /// Not known of a Wasm sink's file.
    pub schema: Option<SchemaRef>,
    /// That of plain files.
    pub format: Option<Format>,
}

/// Rows that take the place of stored tables in a preview or a test.
#[derive(Clone, Default)]
pub struct StandIns {
    /// By the address of the table's [`airlock_project::Dataset`].
    pub tables: HashMap<String, Arc<dyn BatchSource>>,
    /// Whether no stored table may be read.
    pub is_sealed: bool,
}
