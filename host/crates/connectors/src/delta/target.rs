//! Writing a Delta table.

use std::sync::Arc;

use airlock_dataflow::{Result, Rows, Workspace};
use arrow::datatypes::{Schema, SchemaRef};

use super::commit::{Content, Pending};
use super::data::DataFiles;
use super::{Stamp, Table};
use crate::Staged;
use crate::load::{MergeSource, TableTarget, Vanished, columns_of, stored};

impl TableTarget {
    /// Whether Delta has a type that holds every value of `data_type`.
    pub fn can_store(data_type: &arrow::datatypes::DataType) -> bool {
        stored(data_type).is_some()
    }

    /// Checks that rows of `input` can be written. Gives the schema that readers will then find.
    pub async fn check(&self, input: &Schema) -> Result<SchemaRef> {
        let layout = self.layout(
            Table::find(&self.location).await?.as_ref(),
            &columns_of(input, self.load_type),
        )?;
        let plain = |field: &Arc<arrow::datatypes::Field>| {
            field.as_ref().clone().with_data_type(
                stored(field.data_type()).unwrap_or_else(|| field.data_type().clone()),
            )
        };
        Ok(Arc::new(Schema::new(
            layout.schema.fields().iter().map(plain).collect::<Vec<_>>(),
        )))
    }

    pub(super) async fn layout_now(&self, input: &Schema) -> Result<super::layout::Layout> {
        let table = Table::find(&self.location).await?;
        self.check_absent(table.is_some())?;
        self.layout(table.as_ref(), input)
    }

    /// Takes all of `rows`, where nobody sees them yet. For a merge, their last column may be [`crate::load::DELETE_FLAG`].
    pub async fn stage(
        &self,
        rows: Rows,
        vanished: Vanished,
        stamp: Stamp,
        workspace: &Workspace,
    ) -> Result<Box<dyn Staged>> {
        let input = columns_of(rows.schema(), self.load_type);
        let layout = self.layout_now(&input).await?;
        let content = if self.load_type.is_keyed() {
            Content::Keyed(Box::new(
                MergeSource::gather(
                    rows,
                    self.load_type,
                    &self.merge_keys,
                    &layout.schema,
                    vanished,
                    workspace,
                )
                .await?,
            ))
        } else {
            let files = DataFiles::new(&self.location, &layout.schema, &layout, workspace)?;
            Content::Files(files.write_all(rows).await?)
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
}
