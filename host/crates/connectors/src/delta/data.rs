//! A write's data files, which become part of the table only with its commit.

use std::num::NonZeroU64;
use std::sync::Arc;

use airlock_contract::{Enforcer, value_text};
use airlock_dataflow::{Context, Failure, Result, Rows, Workspace, blocking, bytes_of};
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::common::DFSchema;
use datafusion::physical_expr::PhysicalExpr;
use deltalake::datafile::writer::{DeltaWriter, WriterConfig};
use deltalake::kernel::Add;
use futures::TryStreamExt;
use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use super::layout::Layout;
use crate::Location;
use crate::load::{unstorable, writer_budget};
use crate::storage::{NULL_PARTITION, StagingFolder, create_folders, sync};

const FILE_BYTES: u64 = 128 << 20;
const GROUP_BYTES: usize = 16 << 20;

/// Closed files.
pub(super) struct Written {
    /// The table, or its folder of change files.
    folder: Location,
    /// On this machine, files wait outside the table; in an object store, one that no commit names does no harm.
    pub(super) staging: Option<Arc<StagingFolder>>,
    pub(super) adds: Vec<Add>,
    pub(super) rows: u64,
}

pub(super) struct DataFiles {
    written: Written,
    store: Arc<dyn ObjectStore>,
    schema: SchemaRef,
    partitions: Vec<String>,
    constraints: Vec<(String, Arc<dyn PhysicalExpr>)>,
    writer: Option<DeltaWriter>,
    /// Bytes given to the open files, and how many may be before they are closed.
    buffered: usize,
    budget: usize,
}

impl DataFiles {
    pub(super) fn new(
        folder: &Location,
        schema: &SchemaRef,
        layout: &Layout,
        workspace: &Workspace,
    ) -> Result<Self> {
        Self::of(Written::new(folder, None)?, schema, layout, workspace)
    }

    pub(super) fn of(
        written: Written,
        schema: &SchemaRef,
        layout: &Layout,
        workspace: &Workspace,
    ) -> Result<Self> {
        let Written {
            folder, staging, ..
        } = &written;
        let store: Arc<dyn ObjectStore> = match staging {
            Some(staging) => Arc::new(LocalFileSystem::new_with_prefix(staging.path())?),
            None => Arc::new(PrefixStore::new(folder.store(), folder.path().clone())),
        };
        let compile = |(name, sql): &(String, String)| {
            let (state, columns) = (
                workspace.state(&workspace.lean_session()?),
                DFSchema::try_from(Arc::clone(schema))?,
            );
            let compiled = state
                .create_logical_expr(sql, &columns)
                .and_then(|parsed| state.create_physical_expr(parsed, &columns));
            Ok((
                format!("`{name}` ({sql})"),
                compiled.at(format_args!(
                    "the table's constraint `{name}` cannot be checked"
                ))?,
            ))
        };
        let constraints = layout
            .constraints
            .iter()
            .map(compile)
            .collect::<Result<_>>()?;
        let (schema, partitions) = (Arc::clone(schema), layout.partitions.clone());
        let budget = writer_budget(!partitions.is_empty(), workspace);
        Ok(Self {
            written,
            store,
            schema,
            partitions,
            constraints,
            writer: None,
            buffered: 0,
            budget,
        })
    }

    pub(super) async fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        self.check(batch)?;
        let writer = self.writer.get_or_insert_with(|| {
            let properties = WriterProperties::builder()
                .set_compression(Compression::SNAPPY)
                .set_max_row_group_bytes(Some(GROUP_BYTES));
            let (indexed, _) =
                deltalake::operations::get_num_idx_cols_and_stats_columns(None, Default::default());
            let (schema, size) = (Arc::clone(&self.schema), NonZeroU64::new(FILE_BYTES));
            let config = WriterConfig::new(
                schema,
                self.partitions.clone(),
                Some(properties.build()),
                size,
                None,
                indexed,
                None,
            );
            DeltaWriter::new(Arc::clone(&self.store), config)
        });
        writer.write(batch).await.at(&self.written.folder)?;
        self.written.rows += batch.num_rows() as u64;
        self.buffered += bytes_of(batch);
        if self.buffered > self.budget {
            self.close().await
        } else {
            Ok(())
        }
    }

    fn check(&self, batch: &RecordBatch) -> Result<()> {
        for name in &self.partitions {
            let texts = batch
                .column_by_name(name)
                .and_then(|column| column.as_string_opt::<i32>());
            if let Some(text) = texts
                .into_iter()
                .flatten()
                .flatten()
                .find(|text| text.is_empty() || *text == NULL_PARTITION)
            {
                let advice = format!(
                    "make that so with SQL's NULLIF({name}, '{text}'), or put another value in its place"
                );
                return Err(Failure::new(format!(
                    "the partition column `{name}` has the value \"{text}\", which Delta reads back as null; {advice}"
                )));
            }
        }
        for (constraint, check) in &self.constraints {
            let verdicts = check.evaluate(batch)?.into_array(batch.num_rows())?;
            if let Some(row) = verdicts
                .as_boolean_opt()
                .and_then(|verdicts| verdicts.iter().position(|verdict| verdict != Some(true)))
            {
                let values: Vec<String> = batch
                    .columns()
                    .iter()
                    .take(8)
                    .map(|column| value_text(column, row))
                    .collect();
                return Err(Failure::new(format!(
                    "the row ({}) breaks the table's constraint {constraint}",
                    values.join(", ")
                )));
            }
        }
        Ok(())
    }

    async fn close(&mut self) -> Result<()> {
        self.buffered = 0;
        if let Some(writer) = self.writer.take() {
            self.written
                .adds
                .extend(writer.close().await.at(&self.written.folder)?);
        }
        Ok(())
    }

    pub(super) async fn write_all(mut self, rows: Rows, workspace: &Workspace) -> Result<Written> {
        let mut rows = rows.enforce(
            Enforcer::new(Arc::clone(&self.schema), workspace.zone()),
            unstorable,
        );
        while let Some(batch) = rows.try_next().await? {
            self.write(&batch).await?;
        }
        self.finish().await
    }

    pub(super) async fn finish(mut self) -> Result<Written> {
        self.close().await.map(|()| self.written)
    }
}

impl Written {
    /// None yet. They are a share of another process's if that stages `within` a folder.
    pub(super) fn new(folder: &Location, within: Option<&std::path::Path>) -> Result<Self> {
        let staging = |path: std::path::PathBuf| {
            within.map_or_else(
                || StagingFolder::near(&path),
                |within| StagingFolder::share(within, &path),
            )
        };
        let staging = folder
            .on_disk()
            .map(staging)
            .transpose()
            .at(folder)?
            .map(Arc::new);
        Ok(Self {
            folder: folder.clone(),
            staging,
            adds: Vec::new(),
            rows: 0,
        })
    }

    /// Moves the files into the table and onto the disk, just before the commit.
    pub(super) async fn publish(&self) -> Result<()> {
        let (Some(staging), folder) = (self.staging.clone(), self.folder.clone()) else {
            return Ok(());
        };
        let moved = blocking(move || {
            let mut folders = std::collections::BTreeSet::new();
            for entry in walkdir::WalkDir::new(staging.path()) {
                let entry = entry.at(&folder)?;
                let relative = entry
                    .path()
                    .strip_prefix(staging.path())
                    .ok()
                    .filter(|_| entry.file_type().is_file());
                let Some(relative) = relative.map(|path| {
                    path.to_string_lossy()
                        .replace(std::path::MAIN_SEPARATOR, "/")
                }) else {
                    continue;
                };
                let Some(target) = folder.join(&relative)?.on_disk() else {
                    continue;
                };
                let parent = target.parent().unwrap_or(&target).to_owned();
                sync(entry.path())?;
                create_folders(&parent)?;
                std::fs::rename(entry.path(), &target)?;
                folders.insert(parent);
            }
            Ok(folders.iter().try_for_each(|folder| sync(folder))?)
        });
        moved.await.at(&self.folder)
    }
}
