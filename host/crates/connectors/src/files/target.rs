use std::path::Path;
use std::sync::Arc;

use airlock_dataflow::{Context, Failure, Result, Rows, SortColumn, Task, Workspace, sorted};
use airlock_formats::Format;
use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::util::display::array_value_to_string;
use futures::{SinkExt, StreamExt, TryStreamExt};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Carried, StagedFiles, WriteOptions, encode_carrying, encode_with};
use crate::storage::{NULL_PARTITION, WriteBehind};
use crate::{Location, SharedWrite, Staged};

const IN_FOLDER_NAMES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// A file or a folder to be replaced.
#[derive(Clone, Debug)]
pub struct FileTarget {
    location: Location,
    options: WriteOptions,
    /// Where the partition columns are, and where the others.
    partitions: Vec<usize>,
    stored: Vec<usize>,
    is_folder: bool,
}

impl FileTarget {
    /// Checks that rows of `schema` can be written at `location`: one file if it has an extension,
    /// or else a folder.
    pub async fn new(
        location: Location,
        options: WriteOptions,
        schema: &Schema,
        partitions: Vec<usize>,
    ) -> Result<Self> {
        let stored: Vec<usize> = (0..schema.fields().len())
            .filter(|index| !partitions.contains(index))
            .collect();
        options.check(&schema.project(&stored)?)?;
        let is_folder =
            !partitions.is_empty() || !location.name().trim_start_matches('.').contains('.');
        if stored.is_empty() {
            return Err(Failure::new(
                "`partition_columns` leaves no column for the files",
            ));
        } else if let Some(nested) = partitions
            .iter()
            .map(|index| schema.field(*index))
            .find(|field| field.data_type().is_nested())
        {
            return Err(Failure::new(format!(
                "the nested column `{}` cannot be a partition column",
                nested.name()
            )));
        }
        if is_folder {
            StagedFiles::check_folder(&location).await?
        } else {
            StagedFiles::check_file(&location)?
        }
        Ok(Self {
            location,
            options,
            partitions,
            stored,
            is_folder,
        })
    }

    /// Where it is.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// Writes `rows` where nobody sees them yet.
    pub async fn stage(&self, rows: Rows, workspace: &Workspace) -> Result<Box<dyn Staged>> {
        if !self.is_folder {
            let (staged, file) = StagedFiles::file(&self.location, workspace)?;
            let file = WriteBehind::new(file);
            encode_with(rows, &self.options, file, workspace.parallelism())
                .await
                .at(&self.location)?;
            return Ok(Box::new(staged));
        }
        Ok(Box::new(
            self.fill(
                StagedFiles::folder(&self.location, workspace)?,
                "part-",
                rows,
                workspace,
            )
            .await?,
        ))
    }

    /// Whether [`Self::stage_carrying`] may be used.
    pub fn takes_carried_columns(&self) -> bool {
        self.options.format == Format::Parquet && self.partitions.is_empty()
    }

    /// Like [`Self::stage`], for rows of `schema`, which need not have the `carried` columns.
    pub async fn stage_carrying(
        &self,
        rows: Rows,
        carried: Carried,
        schema: &Schema,
        workspace: &Workspace,
    ) -> Result<Box<dyn Staged>> {
        let (staged, file) = if self.is_folder {
            let mut staged = StagedFiles::folder(&self.location, workspace)?;
            let file = staged.part(self.part_name("part-"))?;
            (staged, file)
        } else {
            let (staged, file) = StagedFiles::file(&self.location, workspace)?;
            (staged, WriteBehind::new(file))
        };
        let parallelism = workspace.parallelism();
        let written = encode_carrying(rows, carried, schema, &self.options, file, parallelism);
        written.await.at(&self.location)?;
        Ok(Box::new(staged))
    }

    fn part_name(&self, prefix: &str) -> String {
        let id = uuid::Uuid::now_v7().simple();
        format!("{prefix}{id}.{}", self.options.extension())
    }

    /// Why several processes cannot share the writing.
    pub fn why_not_shared(&self) -> Option<&'static str> {
        let remote = self
            .location
            .on_disk()
            .is_none()
            .then_some("a folder in an object store is replaced by one writer");
        (!self.is_folder)
            .then_some("one file has one writer")
            .or(remote)
    }

    /// Starts a write whose files others make.
    pub fn share(&self, workspace: &Workspace) -> Result<Box<dyn SharedWrite>> {
        Ok(Box::new(StagedFiles::folder(&self.location, workspace)?))
    }

    /// Writes `rows` for the shared write whose folder is `within`, and gives the receipt.
    pub async fn write_share(
        &self,
        within: Option<&Path>,
        rows: Rows,
        workspace: &Workspace,
    ) -> Result<serde_json::Value> {
        Ok(self
            .fill(
                StagedFiles::share(&self.location, within)?,
                "",
                rows,
                workspace,
            )
            .await?
            .receipt())
    }

    async fn fill(
        &self,
        mut staged: StagedFiles,
        prefix: &str,
        rows: Rows,
        workspace: &Workspace,
    ) -> Result<StagedFiles> {
        let name = self.part_name(prefix);
        if self.partitions.is_empty() {
            encode_with(
                rows,
                &self.options,
                staged.part(name)?,
                workspace.parallelism(),
            )
            .await
            .at(&self.location)?;
        } else {
            self.stage_partitions(rows, &name, &mut staged, workspace)
                .await
                .at(&self.location)?;
        }
        Ok(staged)
    }

    /// Sorted, so that only one file is open however many partitions there are.
    async fn stage_partitions(
        &self,
        rows: Rows,
        name: &str,
        staged: &mut StagedFiles,
        workspace: &Workspace,
    ) -> Result<()> {
        let schema: SchemaRef = Arc::new(rows.schema().project(&self.stored)?);
        let by: Vec<SortColumn> = self
            .partitions
            .iter()
            .map(|index| SortColumn::new(*index, false))
            .collect();
        let parallelism = workspace.parallelism();
        let mut rows = sorted(rows, &by, workspace)?;
        let mut open: Option<(
            String,
            futures::channel::mpsc::Sender<RecordBatch>,
            Task<WriteBehind>,
        )> = None;
        let close = async |open: Option<(String, _, Task<_>)>| match open.map(|(.., task)| task) {
            Some(task) => task.await.map(drop),
            None => Ok(()),
        };
        while let Some(batch) = rows.try_next().await? {
            for range in
                arrow::compute::partition(batch.project(&self.partitions)?.columns())?.ranges()
            {
                let folder = self.folder_of(&batch, range.start)?;
                if open.as_ref().is_none_or(|(current, ..)| *current != folder) {
                    close(open.take()).await?;
                    let (sender, receiver) = futures::channel::mpsc::channel(1);
                    let part = Rows::new(&schema, receiver.map(Ok));
                    let options = self.options.clone();
                    let file = staged.part(format!("{folder}{name}"))?;
                    open = Some((
                        folder,
                        sender,
                        Task::spawn(
                            async move { encode_with(part, &options, file, parallelism).await },
                        ),
                    ));
                }
                let part = batch.project(&self.stored)?.slice(range.start, range.len());
                if let Some((_, sender, _)) = &mut open
                    && sender.send(part).await.is_err()
                {
                    return close(open).await;
                }
            }
        }
        close(open).await
    }

    fn folder_of(&self, batch: &RecordBatch, row: usize) -> Result<String> {
        let segment = |index: &usize| {
            let column = batch.column(*index);
            let is_null = column
                .logical_nulls()
                .is_some_and(|nulls| nulls.is_null(row));
            let value = if is_null {
                NULL_PARTITION.to_owned()
            } else {
                array_value_to_string(column, row)?
            };
            let [name, value] = [batch.schema_ref().field(*index).name(), &value]
                .map(|text| utf8_percent_encode(text, IN_FOLDER_NAMES).to_string());
            Ok(format!("{name}={value}/"))
        };
        self.partitions.iter().map(segment).collect()
    }
}
