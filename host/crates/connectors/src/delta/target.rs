//! Writing a Delta table.

use airlock_dataflow::{Result, Rows, Workspace};
use arrow::datatypes::{Schema, SchemaRef};
use uuid::Uuid;

use super::commit::{Content, Pending};
use super::data::{DataFiles, Written};
use super::layout::Layout;
use super::{Stamp, Table};
use crate::Staged;
use crate::files::{Carried, most_group_bytes, runs};
use crate::load::{MergeSource, TableTarget, Vanished, columns_of, stored};

impl TableTarget {
    /// Whether Delta has a type that holds every value of `data_type`.
    pub fn can_store(data_type: &arrow::datatypes::DataType) -> bool {
        stored(data_type).is_some()
    }

    /// Checks that rows of `input` can be written. Gives the schema that readers will then find.
    pub async fn check(&self, input: &Schema) -> Result<SchemaRef> {
        let table = Table::find(&self.location).await?;
        let layout = self.layout(
            table.as_ref(),
            &columns_of(input, self.load_type),
            Uuid::nil(),
        )?;
        Ok(layout.columns.plain())
    }

    pub(super) async fn layout_now(&self, input: &Schema, write_id: Uuid) -> Result<Layout> {
        let table = Table::find(&self.location).await?;
        self.check_absent(table.is_some())?;
        self.layout(table.as_ref(), input, write_id)
    }

    /// Takes all of `rows`, where nobody sees them yet. For a merge, their last column may be
    /// [`crate::load::DELETE_FLAG`].
    pub async fn stage(
        &self,
        rows: Rows,
        vanished: Vanished,
        stamp: Stamp,
        workspace: &Workspace,
    ) -> Result<Box<dyn Staged>> {
        let input = columns_of(rows.schema(), self.load_type);
        let write_id = Uuid::new_v4();
        let layout = self.layout_now(&input, write_id).await?;
        let content = if self.load_type.is_keyed() {
            let source = MergeSource::gather(
                rows,
                self.load_type,
                &self.merge_keys,
                layout.schema(),
                vanished,
                workspace,
            );
            Content::Keyed(Box::new(source.await?.on(stamp.date)))
        } else {
            let files = DataFiles::new(&self.location, layout.schema(), &layout, workspace)?;
            Content::Files(files.write_all(rows).await?)
        };
        Ok(self.pending(input, write_id, layout, content, stamp, workspace))
    }

    /// Whether [`Self::stage_carrying`] may be used.
    pub fn takes_carried_columns(&self) -> bool {
        !self.load_type.is_keyed()
    }

    /// Like [`Self::stage`], for rows of `schema`, which need not have the `carried` columns.
    pub async fn stage_carrying(
        &self,
        rows: Rows,
        carried: Carried,
        schema: &Schema,
        stamp: Stamp,
        workspace: &Workspace,
    ) -> Result<Box<dyn Staged>> {
        let input = columns_of(schema, self.load_type);
        let write_id = Uuid::new_v4();
        let layout = self.layout_now(&input, write_id).await?;
        let runs = runs(rows, most_group_bytes(workspace.parallelism()));
        let files = Written::of_runs(runs, carried, None, &self.location, &layout, workspace);
        let content = Content::Files(files.await?);
        Ok(self.pending(input, write_id, layout, content, stamp, workspace))
    }

    fn pending(
        &self,
        input: Schema,
        write_id: Uuid,
        staged: Layout,
        content: Content,
        stamp: Stamp,
        workspace: &Workspace,
    ) -> Box<dyn Staged> {
        Box::new(Pending {
            target: self.clone(),
            input,
            write_id,
            staged,
            content,
            stamp,
            workspace: workspace.clone(),
        })
    }
}
