//! Reading the rows of some of a table's files.

use std::sync::Arc;

use airlock_dataflow::{
    BatchSource, Context, Parallelism, Pushdown, Result, RowAddresses, Rows, Split, Splits,
    Workspace, statistics_by_size,
};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::stats::{Precision, Statistics};
use futures::future::BoxFuture;
use futures::{Stream, StreamExt, stream};

use super::Table;
use super::actions::{FileAction, locate};
use super::partitions::parse_value;
use super::skipping::{candidates, stats_of};
use crate::files::{
    DataFile, FileRows, Original, Originals, RowChoice, StoredField, is_worth_copying,
    splits_of_files,
};

/// About how many stored bytes a row group has.
const SPLIT_BYTES: u64 = 8 << 20;
/// Files whose statistics the number of rows is estimated from.
const SAMPLED_FILES: usize = 256;

#[derive(Clone)]
pub(super) struct Scan {
    table: Table,
    files: Arc<Vec<FileAction>>,
    /// For each file, the only rows that are read.
    wanted_rows: Option<Arc<Vec<FileRows>>>,
    schema: SchemaRef,
    parallelism: Parallelism,
}

/// What one reading of a table's files wants of each.
pub(super) struct FileReader {
    pub(super) table: Table,
    columns: Vec<StoredField>,
    pushdown: Pushdown,
    /// The run's, in bytes.
    memory: usize,
}

impl FileReader {
    pub(super) fn new(
        table: &Table,
        wanted: &Schema,
        pushdown: &Pushdown,
        parallelism: Parallelism,
    ) -> Arc<Self> {
        let columns = wanted
            .fields()
            .iter()
            .map(|field| table.columns.reader(field));
        Arc::new(Self {
            table: table.clone(),
            columns: columns.collect(),
            pushdown: pushdown.clone(),
            memory: parallelism.memory(),
        })
    }

    /// The file of `action`, with its partition values. Those are the action's own, as the table
    /// may have been partitioned otherwise since.
    pub(super) fn file(&self, action: &FileAction) -> Result<DataFile> {
        let location = locate(&self.table.location, &action.path)?;
        let mut file = DataFile::new(location, action.size.unwrap_or_default());
        file.memory = self.memory;
        for StoredField { field, .. } in &self.columns {
            let name = self.table.columns.physical_name(field.name());
            if let Some(text) = action
                .partition_values
                .as_ref()
                .and_then(|values| values.get(name))
            {
                let value = parse_value(text.as_deref(), field).at(&file.location)?;
                file.constants.insert(field.name().clone(), value);
            }
        }
        Ok(file)
    }

    pub(super) async fn splits(&self, file: DataFile) -> Result<Vec<Split>> {
        file.splits(&self.columns, &self.pushdown).await
    }

    async fn live_rows(self: Arc<Self>, scan: Scan, number: usize) -> Result<Vec<Split>> {
        let action = &scan.files[number];
        let mut file = self.file(action)?;
        file.number = number;
        file.wanted_rows = scan.wanted_rows.map(|rows| rows[number].clone());
        file.rows = RowChoice::AllBut(action.deleted_rows(&self.table.location).await?);
        self.splits(file).await
    }
}

impl Table {
    /// Its rows. A pushdown's filters rule out partitions, files, row groups and pages.
    pub async fn scan(&self, workspace: &Workspace) -> Result<Arc<dyn BatchSource>> {
        Ok(Arc::new(
            self.scan_files(Arc::clone(&self.files), workspace),
        ))
    }

    /// The files that the addresses of [`Self::scan`]'s rows point into, unless they are too small
    /// to copy from.
    pub fn originals(&self, workspace: &Workspace) -> Option<Arc<dyn Originals>> {
        let scan = self.scan_files(Arc::clone(&self.files), workspace);
        scan.is_worth_copying().then(|| Arc::new(scan) as _)
    }

    /// The rows of some of its files, in their order.
    pub(super) fn scan_files(
        &self,
        files: impl Into<Arc<Vec<FileAction>>>,
        workspace: &Workspace,
    ) -> Scan {
        Scan {
            table: self.clone(),
            files: files.into(),
            wanted_rows: None,
            schema: self.schema(),
            parallelism: workspace.parallelism(),
        }
    }
}

impl Scan {
    /// The same, which lists its rows' addresses as a column.
    pub(super) fn with_addresses(mut self) -> Self {
        self.schema = RowAddresses::added_to(&self.schema);
        self
    }

    /// The same, which gives only the `wanted` rows of each file, if they are known.
    pub(super) fn of_rows(&self, wanted: Option<Vec<FileRows>>) -> Self {
        Self {
            wanted_rows: wanted.map(Arc::new),
            ..self.clone()
        }
    }

    /// For each of its files in turn, which rows are in the table.
    pub(super) fn live_rows(&self) -> impl Stream<Item = Result<RowChoice>> + Send + use<> {
        let files = Arc::clone(&self.files);
        let location = self.table.location.clone();
        stream::iter(0..files.len()).then(move |number| {
            let file = files[number].clone();
            let location = location.clone();
            async move { Ok(RowChoice::AllBut(file.deleted_rows(&location).await?)) }
        })
    }

    fn sizes(&self) -> impl Iterator<Item = u64> {
        self.files.iter().map(|file| file.size.unwrap_or_default())
    }

    pub(super) fn is_worth_copying(&self) -> bool {
        self.estimated_rows()
            .is_some_and(|rows| is_worth_copying(rows, self.files.len()))
    }

    /// None if a file has no statistics.
    pub(super) fn estimated_rows(&self) -> Option<usize> {
        let step = self.files.len().div_ceil(SAMPLED_FILES).max(1);
        let counts = self
            .files
            .iter()
            .step_by(step)
            .map(|file| stats_of(file)["numRecords"].as_f64());
        Some((counts.sum::<Option<f64>>()? * step as f64) as usize)
    }
}

impl BatchSource for Scan {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        self.read(pushdown, self.parallelism)
    }

    fn splits(&self, pushdown: &Pushdown, parallelism: Parallelism) -> Splits {
        let wanted = pushdown.project(&self.schema);
        let reader = FileReader::new(&self.table, &wanted, pushdown, parallelism);
        let scan = self.clone();
        let places = candidates(&self.files, &self.table.columns, pushdown).into_iter();
        let opened =
            places.map(move |place| Ok(Arc::clone(&reader).live_rows(scan.clone(), place)));
        splits_of_files(&wanted, stream::iter(opened))
    }

    fn split_count(&self) -> usize {
        self.sizes()
            .map(|bytes| bytes.div_ceil(SPLIT_BYTES) as usize)
            .fold(0, usize::saturating_add)
    }

    fn size(&self) -> Option<u64> {
        // Parquet is packed to about a quarter.
        Some(self.sizes().fold(0, u64::saturating_add).saturating_mul(4))
    }

    fn statistics(&self) -> Statistics {
        let guessed = statistics_by_size(&self.schema, self.size());
        match self.estimated_rows() {
            Some(rows) => guessed.with_num_rows(Precision::Inexact(rows)),
            None => guessed,
        }
    }
}

impl Originals for Scan {
    fn columns(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open_file(&self, number: usize) -> BoxFuture<'_, Result<Original>> {
        let all = Pushdown::default();
        let reader = FileReader::new(&self.table, &self.schema, &all, self.parallelism);
        Box::pin(async move {
            let file = reader.file(&self.files[number])?;
            file.into_original(reader.columns.clone()).await
        })
    }
}
