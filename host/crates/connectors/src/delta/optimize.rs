//! `host table optimize`: the same rows, in other files.

use std::collections::HashSet;
use std::sync::Arc;

use airlock_dataflow::{
    BatchSource, Failure, Pushdown, Result, Rows, SortColumn, Workspace, sorted,
};
use arrow::array::{ArrayRef, BinaryArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use arrow::row::{RowConverter, SortField};
use indexmap::IndexMap;
use serde_json::json;

use super::actions::{Action, FileAction};
use super::data::{DataFiles, Written};
use super::layout::Layout;
use super::transaction::{Transaction, listed, overtaken};
use super::{At, Table};

/// A file of this size is not worth joining with others.
const LARGE_FILE_BYTES: u64 = 100 << 20;
/// Of each value, that decide where a row is on the Z curve.
const CURVE_BYTES: usize = 16;

impl Table {
    /// Joins small files, or with `zorder_by` clusters all by those columns. Gives how many files
    /// were removed and added.
    pub async fn optimize(
        &self,
        zorder_by: &[String],
        workspace: &Workspace,
    ) -> Result<(u64, u64)> {
        let layout = Layout::of(self)?;
        let curve = self.curve_columns(zorder_by)?;
        let old = self.files_to_rewrite(&layout, !curve.is_empty())?;
        if old.is_empty() {
            return Ok((0, 0));
        }
        let mut rows = self
            .scan_files(old.clone(), workspace)
            .open(&Pushdown::default());
        if !curve.is_empty() {
            rows = clustered(rows, &self.metadata.partition_columns, curve, workspace)?;
        }
        let files = DataFiles::new(&self.location, layout.schema(), &layout, workspace)?;
        let new = files.write_all(rows).await?;
        crate::until_committed(&self.location, || {
            self.swap_files(&old, &new, &layout, zorder_by)
        })
        .await?;
        Ok((old.len() as u64, new.adds.len() as u64))
    }

    fn curve_columns(&self, names: &[String]) -> Result<Vec<Vec<String>>> {
        let schema = self.schema();
        let mut paths = Vec::new();
        for name in names {
            if self.metadata.partition_columns.contains(name) {
                return Err(Failure::new(format!(
                    "`{name}` is a partition column, so files cannot be clustered by it"
                )));
            }
            let path = match schema.fields().find(name) {
                Some(_) => vec![name.clone()],
                None => name.split('.').map(str::to_owned).collect(),
            };
            column_at(&RecordBatch::new_empty(Arc::clone(&schema)), &path)?;
            paths.push(path);
        }
        Ok(paths)
    }

    /// Partition by partition.
    fn files_to_rewrite(&self, layout: &Layout, takes_all: bool) -> Result<Vec<FileAction>> {
        let mut partitions: IndexMap<_, Vec<FileAction>> = IndexMap::new();
        for file in self
            .files
            .iter()
            .filter(|file| takes_all || file.size < Some(LARGE_FILE_BYTES))
        {
            partitions
                .entry(layout.partition_of(file)?)
                .or_default()
                .push(file.clone());
        }
        Ok(partitions
            .into_values()
            .filter(|files| takes_all || files.len() > 1)
            .flatten()
            .collect())
    }

    /// One attempt to commit. Others may have added files meanwhile, but none of the `old` may have
    /// gone.
    async fn swap_files(
        &self,
        old: &[FileAction],
        new: &Written,
        layout: &Layout,
        zorder_by: &[String],
    ) -> Result<Option<String>> {
        let table = Self::open(&self.location, At::Latest).await?;
        let live: HashSet<_> = table.files.iter().map(FileAction::key).collect();
        if !Layout::of(&table)?.takes_files_of(layout)
            || !old.iter().all(|file| live.contains(&file.key()))
        {
            return Err(overtaken("changed", &self.location));
        }
        let mut transaction = Transaction::new(
            &self.location,
            Some(&table),
            "OPTIMIZE",
            json!({"zOrderBy": listed(zorder_by)}),
        );
        transaction.set_metrics(&[
            ("numFilesRemoved", old.len() as u64),
            ("numFilesAdded", new.adds.len() as u64),
        ]);
        transaction
            .actions
            .extend(old.iter().map(|file| file.removal(false)));
        for file in &new.adds {
            transaction.actions.push(Action::Add(FileAction {
                data_change: false,
                ..file.clone()
            }));
        }
        Ok(transaction
            .commit(&[new])
            .await?
            .map(|version| version.to_string()))
    }
}

/// A column, or a field of a struct.
fn column_at(batch: &RecordBatch, path: &[String]) -> Result<ArrayRef> {
    let mut found = batch.column_by_name(&path[0]);
    for name in &path[1..] {
        found = found
            .and_then(|column| arrow::array::AsArray::as_struct_opt(column)?.column_by_name(name));
    }
    found
        .cloned()
        .ok_or_else(|| Failure::new(format!("there is no column `{}`", path.join("."))))
}

/// `rows` by partition, and within each along the Z curve of the columns at `paths`. They get a
/// last column for that.
fn clustered(
    rows: Rows,
    partitions: &[String],
    paths: Vec<Vec<String>>,
    workspace: &Workspace,
) -> Result<Rows> {
    let mut fields = rows.schema().fields().to_vec();
    let mut by = Vec::new();
    for name in partitions {
        by.push(SortColumn::new(rows.schema().index_of(name)?, false));
    }
    by.push(SortColumn::new(fields.len(), false));
    // No column of a user's has this name.
    fields.push(Arc::new(Field::new("\0", DataType::Binary, false)));
    let schema = Arc::new(Schema::new(fields));
    let placed = rows.par_map_batches(
        workspace.parallelism(),
        &Arc::clone(&schema),
        move |batch, _| {
            let mut columns = batch.columns().to_vec();
            columns.push(Arc::new(curve_positions(&batch, &paths)?));
            Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
        },
    );
    sorted(placed, &by, workspace)
}

/// For each row, the bits of its values in their sortable form, taken in turn.
fn curve_positions(batch: &RecordBatch, paths: &[Vec<String>]) -> Result<BinaryArray> {
    let mut positions = vec![vec![0_u8; CURVE_BYTES * paths.len()]; batch.num_rows()];
    for (turn, path) in paths.iter().enumerate() {
        let column = column_at(batch, path)?;
        let converter = RowConverter::new(vec![SortField::new(column.data_type().clone())])?;
        for (position, value) in positions
            .iter_mut()
            .zip(&converter.convert_columns(&[column])?)
        {
            let bytes = value.data();
            for bit in 0..bytes.len().min(CURVE_BYTES) * 8 {
                let place = bit * paths.len() + turn;
                position[place / 8] |= (bytes[bit / 8] >> (7 - bit % 8) & 1) << (7 - place % 8);
            }
        }
    }
    Ok(BinaryArray::from_iter_values(positions))
}
