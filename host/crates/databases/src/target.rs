use airlock_connectors::load::LoadType;

use crate::TableName;

/// A table to be written, and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Target {
    /// Its name.
    pub table: TableName,
    /// What becomes of its rows.
    pub load_type: LoadType,
    /// The columns that tell rows apart.
    pub merge_keys: Vec<String>,
    /// The columns whose values `partition_overwrite` replaces.
    pub partition_columns: Vec<String>,
    /// Whether new columns are added.
    pub merge_schema: bool,
}

impl Target {
    /// A target with no settings but these.
    pub fn new(table: TableName, load_type: LoadType) -> Self {
        Self {
            table,
            load_type,
            merge_keys: Vec::new(),
            partition_columns: Vec::new(),
            merge_schema: false,
        }
    }
}
