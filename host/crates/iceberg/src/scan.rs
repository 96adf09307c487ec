//! Reading one snapshot.

use std::collections::HashSet;
use std::sync::Arc;

use airlock_connectors::files::{DataFile, RowChoice, StoredField, splits_of_files};
use airlock_connectors::load::FILE_COLUMN;
use airlock_dataflow::{
    BatchSource, Context, Parallelism, Pushdown, Result, Rows, Split, Splits, statistics_by_size,
};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::stats::{Precision, Statistics};
use futures::{StreamExt, TryStreamExt, stream};
use iceberg::spec::{SnapshotRef, TableMetadata, Transform};

use crate::bridge::plain_schema;
use crate::columns::Columns;
use crate::deletes::Deletes;
use crate::files::Files;
use crate::planning::{Content, ListedFile, Planner};
use crate::snapshot::manifests_of;

/// About how many stored bytes a row group has.
const SPLIT_BYTES: u64 = 8 << 20;
const MANIFESTS_AT_ONCE: usize = 8;

#[derive(Clone)]
pub(crate) struct Scan {
    name: String,
    metadata: Arc<TableMetadata>,
    files: Files,
    snapshot: Option<SnapshotRef>,
    columns: Arc<Columns>,
    schema: SchemaRef,
    /// If it is known, only these data files are read.
    pub(crate) only: Option<Arc<HashSet<String>>>,
}

impl Scan {
    /// The rows of `snapshot`, in the columns of the schema with the id `schema`.
    pub(crate) fn new(
        name: &str,
        metadata: &TableMetadata,
        snapshot: Option<i64>,
        schema: i32,
        files: &Files,
    ) -> Result<Self> {
        let schema = metadata
            .schema_by_id(schema)
            .unwrap_or(metadata.current_schema());
        Ok(Self {
            name: name.into(),
            metadata: Arc::new(metadata.clone()),
            files: files.clone(),
            snapshot: snapshot.and_then(|id| metadata.snapshot_by_id(id)).cloned(),
            columns: Arc::new(Columns::new(metadata, schema)?),
            schema: plain_schema(schema)?,
            only: None,
        })
    }

    /// The same with [`FILE_COLUMN`].
    pub(crate) fn with_file_column(mut self) -> Self {
        let file = Arc::new(Field::new(FILE_COLUMN, DataType::Utf8, true));
        self.schema = Arc::new(Schema::new([&self.schema.fields()[..], &[file]].concat()));
        self
    }

    /// A figure of the snapshot's summary.
    fn total(&self, name: &str) -> Option<u64> {
        let figures = &self.snapshot.as_ref()?.summary().additional_properties;
        figures.get(name)?.parse().ok()
    }

    async fn list_files(&self, pushdown: &Pushdown) -> Result<Vec<ListedFile>> {
        let Some(snapshot) = &self.snapshot else {
            return Ok(Vec::new());
        };
        let planner = Arc::new(Planner::new(
            &self.metadata,
            &self.columns,
            &self.schema,
            &self.files,
            pushdown,
            self.only.clone(),
        ));
        let manifests = stream::iter(manifests_of(&self.metadata, snapshot, &self.files).await?);
        let listed = manifests.map(move |listed| Arc::clone(&planner).files_of(listed));
        listed.buffered(MANIFESTS_AT_ONCE).try_concat().await
    }

    /// The data files in the order in which their rows were added, and what reads them.
    async fn plan(
        self,
        wanted: SchemaRef,
        pushdown: Pushdown,
    ) -> Result<(Vec<ListedFile>, Arc<FileReader>)> {
        let listed = self.list_files(&pushdown).await.at(&self.name)?;
        let (mut data, deletes): (Vec<_>, Vec<_>) = listed
            .into_iter()
            .partition(|file| matches!(file.content, Content::Rows));
        data.sort_by(|one, other| (one.sequence, &one.path).cmp(&(other.sequence, &other.path)));
        let columns = wanted
            .fields()
            .iter()
            .map(|field| self.columns.reader(field));
        let reader = FileReader {
            columns: columns.collect::<Result<_>>().at(&self.name)?,
            deletes: Deletes::new(deletes, &self.columns, &self.files),
            files: self.files,
            pushdown,
        };
        Ok((data, Arc::new(reader)))
    }
}

/// What one scan wants of each data file.
struct FileReader {
    columns: Vec<StoredField>,
    deletes: Deletes,
    files: Files,
    pushdown: Pushdown,
}

impl FileReader {
    async fn splits(self: Arc<Self>, listed: ListedFile, memory: usize) -> Result<Vec<Split>> {
        let deleted_keys = self.deletes.keys_of(&listed).await?;
        let mut columns = self.columns.clone();
        for key in deleted_keys.iter().flat_map(|keys| &keys.columns) {
            if columns
                .iter()
                .all(|column| column.field.name() != key.field.name())
            {
                columns.push(key.clone());
            }
        }
        let mut file = DataFile::new(self.files.locate(&listed.path)?, listed.bytes);
        file.memory = memory;
        file.rows = RowChoice::AllBut(self.deletes.rows_of(&listed).await?);
        file.constants
            .insert(FILE_COLUMN.into(), listed.path.as_str().into());
        // A file that came from a Hive table lacks its partition columns.
        for (source, value) in listed
            .spec
            .iter()
            .zip(&listed.partition)
            .filter(|(source, _)| source.field.transform == Transform::Identity)
        {
            for column in columns
                .iter()
                .filter(|column| column.id == Some(source.field.source_id))
            {
                file.fallbacks
                    .insert(column.field.name().clone(), value.clone());
            }
        }

        let splits = file.splits(&columns, &self.pushdown).await?;
        if deleted_keys.is_empty() {
            return Ok(splits);
        }
        let wanted = Vec::from_iter(0..self.columns.len());
        // The keys' own columns were added last, and go again once their rows are removed.
        let without_deleted = move |batch: Result<_>| {
            let mut kept = batch?;
            for keys in &deleted_keys {
                kept = keys.remove_from(&kept)?;
            }
            Ok(kept.project(&wanted)?)
        };
        Ok(splits
            .into_iter()
            .map(|split| split.map(without_deleted.clone()))
            .collect())
    }
}

impl BatchSource for Scan {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        self.read(pushdown, Parallelism::default())
    }

    fn splits(&self, pushdown: &Pushdown, parallelism: Parallelism) -> Splits {
        let memory = parallelism.memory();
        let wanted = pushdown.project(&self.schema);
        let planned = stream::once(self.clone().plan(Arc::clone(&wanted), pushdown.clone()));
        let opened = planned.map_ok(move |(data, reader)| {
            stream::iter(data).map(move |file| Ok(Arc::clone(&reader).splits(file, memory)))
        });
        splits_of_files(&wanted, opened.try_flatten())
    }

    fn split_count(&self) -> usize {
        let files = self.total("total-data-files").unwrap_or(1);
        let bytes = self.total("total-files-size").unwrap_or(0);
        files.max(bytes / SPLIT_BYTES) as usize
    }

    fn size(&self) -> Option<u64> {
        // Parquet is packed to about a quarter.
        Some(self.total("total-files-size")?.saturating_mul(4))
    }

    fn statistics(&self) -> Statistics {
        let guessed = statistics_by_size(&self.schema, self.size());
        match self.total("total-records") {
            Some(rows) => guessed.with_num_rows(Precision::Inexact(rows as usize)),
            None => guessed,
        }
    }
}
