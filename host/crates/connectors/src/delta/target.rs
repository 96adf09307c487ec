use std::sync::Arc;

use airlock_contract::Enforcer;
use airlock_dataflow::{Failure, Result, Rows, Workspace};
use arrow::datatypes::{Schema, SchemaRef};
use futures::TryStreamExt;

use super::commit::{Content, Pending};
use super::data::DataFiles;
use super::merge::{self, Source};
use super::types::stored;
use super::{Stamp, Table, Vanished};
use crate::{Location, Staged};

/// What a write does to the rows that are there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoadType {
    /// Replaces them all.
    Overwrite,
    /// Keeps them.
    Append,
    /// There must be no table.
    ErrorIfExists,
    /// Replaces those of the partitions that arrive.
    PartitionOverwrite,
    /// Replaces those of the keys that arrive.
    Merge,
    /// Closes those of the keys that arrive changed.
    Scd2,
}

impl LoadType {
    /// Each with its names in `load_type`.
    pub const NAMED: [(&'static str, Self); 7] = [
        ("overwrite", Self::Overwrite),
        ("append", Self::Append),
        ("error_if_exists", Self::ErrorIfExists),
        ("partition_overwrite", Self::PartitionOverwrite),
        ("merge", Self::Merge),
        ("scd2", Self::Scd2),
        ("full_dump", Self::Overwrite),
    ];

    /// Its name in `load_type`.
    pub fn name(self) -> &'static str {
        Self::NAMED[self as usize].0
    }

    /// Whether it matches rows by `merge_keys`.
    pub fn is_keyed(self) -> bool {
        matches!(self, Self::Merge | Self::Scd2)
    }
}

/// A table to be written, and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TableTarget {
    /// Where it is.
    pub location: Location,
    /// What becomes of its rows.
    pub load_type: LoadType,
    /// Its partition columns; if not stated, those that it has.
    pub partition_columns: Option<Vec<String>>,
    /// The columns that tell rows apart.
    pub merge_keys: Vec<String>,
    /// Whether new columns are added.
    pub merge_schema: bool,
    /// Whether it records a change feed; if not stated, as it does now.
    pub change_feed: Option<bool>,
    /// Whether small files are joined after the write.
    pub optimize: bool,
    /// The columns to cluster files by after the write.
    pub zorder_by: Vec<String>,
    /// Its comment.
    pub description: Option<String>,
    /// The columns that a new table has as NOT NULL.
    pub required: Vec<String>,
}

impl TableTarget {
    /// A target with no settings but these.
    pub fn new(location: Location, load_type: LoadType) -> Self {
        Self {
            location,
            load_type,
            partition_columns: None,
            merge_keys: Vec::new(),
            merge_schema: false,
            change_feed: None,
            optimize: false,
            zorder_by: Vec::new(),
            description: None,
            required: Vec::new(),
        }
    }

    /// Whether Delta has a type that holds every value of `data_type`.
    pub fn can_store(data_type: &arrow::datatypes::DataType) -> bool {
        stored(data_type).is_some()
    }

    /// Checks that rows of `input` can be written. Gives the schema that readers will then find.
    pub async fn check(&self, input: &Schema) -> Result<SchemaRef> {
        let layout =
            self.layout(Table::find(&self.location).await?.as_ref(), &merge::columns_of(input, self.load_type))?;
        let plain = |field: &Arc<arrow::datatypes::Field>| {
            field
                .as_ref()
                .clone()
                .with_data_type(stored(field.data_type()).unwrap_or_else(|| field.data_type().clone()))
        };
        Ok(Arc::new(Schema::new(layout.schema.fields().iter().map(plain).collect::<Vec<_>>())))
    }

    /// Takes all of `rows`, where nobody sees them yet. For a merge, their last column may be [`super::DELETE_FLAG`].
    pub async fn stage(
        &self,
        rows: Rows,
        vanished: Vanished,
        stamp: Stamp,
        workspace: &Workspace,
    ) -> Result<Box<dyn Staged>> {
        let input = merge::columns_of(rows.schema(), self.load_type);
        let table = Table::find(&self.location).await?;
        self.check_absent(table.as_ref())?;
        let layout = self.layout(table.as_ref(), &input)?;
        let content = if self.load_type.is_keyed() {
            Content::Keyed(Box::new(Source::gather(rows, self, &layout, vanished, workspace).await?))
        } else {
            let mut files = DataFiles::new(&self.location, &layout.schema, &layout, workspace)?;
            let mut rows = rows.enforce(Enforcer::new(Arc::clone(&layout.schema), workspace.zone()), unstorable);
            while let Some(batch) = rows.try_next().await? {
                files.write(&batch).await?;
            }
            Content::Files(files.finish().await?)
        };
        Ok(Box::new(Pending {
            target: self.clone(),
            input,
            staged: layout,
            content,
            stamp,
            workspace: workspace.clone(),
        }))
    }

    pub(super) fn check_absent(&self, table: Option<&Table>) -> Result<()> {
        if table.is_some() && self.load_type == LoadType::ErrorIfExists {
            return Err(Failure::new(format!(
                "the table at {} exists already, and `load_type` is error_if_exists",
                self.location
            )));
        }
        Ok(())
    }
}

pub(super) fn unstorable(violation: airlock_contract::Violation) -> Failure {
    Failure::new(format!("its input does not fit the table: {violation}"))
}
