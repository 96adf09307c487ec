//! A write's data files, which become part of the table only with its commit.

use std::sync::Arc;

use airlock_dataflow::{Context, FailureKind, Result, Rows, Workspace, blocking};
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::Stream;

use super::actions::{FileAction, uri_of};
use super::file_layout::{DataFolder, DeltaFiles, Partition};
use super::layout::Layout;
use super::stats::{StatsColumns, stats_json};
use crate::Location;
use crate::files::{Carried, Run, TableFile, TableWriter, write_runs};
use crate::storage::{StagingFolder, create_folders, sync};

/// Closed files.
pub(super) struct Written {
    /// The table, or its folder of change files.
    folder: Location,
    /// On this machine, files wait outside the table; in an object store, one that no commit names
    /// does no harm.
    pub(super) staging: Option<Arc<StagingFolder>>,
    pub(super) adds: Vec<FileAction>,
    pub(super) rows: u64,
}

/// Files that are being written.
pub(super) struct DataFiles {
    written: Written,
    writer: TableWriter<Partition>,
    stats: StatsColumns,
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
        let stats = StatsColumns::of(layout);
        let files = DeltaFiles::new(
            written.data_folder(),
            schema,
            layout,
            stats.count,
            workspace,
        )?;
        Ok(Self {
            written,
            writer: TableWriter::new(files, workspace),
            stats,
        })
    }

    pub(super) async fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let outcome = self.writer.write(batch.clone()).await;
        self.written.located(outcome)
    }

    pub(super) async fn write_all(self, rows: Rows) -> Result<Written> {
        self.written
            .with_files(self.writer.write_all(rows).await, &self.stats)
    }

    pub(super) async fn finish(self) -> Result<Written> {
        self.written
            .with_files(self.writer.finish().await, &self.stats)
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

    /// The files of the rows of `runs`, and then of `more`, in the table at `location`.
    pub(super) async fn of_runs(
        runs: impl Stream<Item = Result<Run>> + Send + 'static,
        carried: Carried,
        more: Option<Rows>,
        location: &Location,
        layout: &Layout,
        workspace: &Workspace,
    ) -> Result<Self> {
        let written = Self::new(location, None)?;
        let stats = StatsColumns::of(layout);
        let folder = written.data_folder();
        let files = DeltaFiles::new(folder, layout.schema(), layout, stats.count, workspace)?;
        let files = write_runs(runs, carried, more, files, workspace).await;
        written.with_files(files, &stats)
    }

    fn data_folder(&self) -> DataFolder {
        match &self.staging {
            Some(staging) => DataFolder::Staging(staging.path().to_owned()),
            None => DataFolder::Table(self.folder.clone()),
        }
    }

    /// A failure of the store is told with the table's name.
    fn located<T>(&self, outcome: Result<T>) -> Result<T> {
        match outcome {
            Err(failure) if failure.kind == FailureKind::Storage => Err(failure).at(&self.folder),
            other => other,
        }
    }

    fn with_files(
        mut self,
        files: Result<Vec<TableFile<Partition>>>,
        stats: &StatsColumns,
    ) -> Result<Self> {
        // One time for all, so that a reader finds them in the order of their names.
        let now = chrono::Utc::now().timestamp_millis();
        for file in self.located(files)? {
            self.rows += file.rows;
            self.adds.push(FileAction {
                stats: Some(stats_json(file.rows, &file.columns, stats).at(&file.name)?),
                path: uri_of(&file.name),
                size: Some(file.bytes),
                partition_values: Some(file.partition.values),
                modification_time: Some(now),
                data_change: true,
                ..FileAction::default()
            });
        }
        Ok(self)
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
