//! Reading the Parquet files of a table, for Delta and Iceberg alike.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use airlock_contract::Enforcer;
use airlock_dataflow::{Context, Pushdown, Result, RowAddresses, Split, Splits, Task};
use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::ScalarValue;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};

use super::int96::with_int96_as_microseconds;
use super::original::Original;
use super::parquet_scan::{FOOTERS_AHEAD, ParquetFile, footer_with};
use super::pruning::{Pruner, Selected};
use super::{FileRows, RowChoice, StoredField};
use crate::{FoundFile, Location};

/// One of a table's data files, and what its table knows of it.
#[non_exhaustive]
pub struct DataFile {
    /// Where it is.
    pub location: Location,
    /// Its size in bytes.
    pub size: u64,
    /// Which of its rows count.
    pub rows: RowChoice,
    /// Columns that have one value in all its rows, whatever it holds. By name.
    pub constants: HashMap<String, ScalarValue>,
    /// Values for columns that it lacks. By name.
    pub fallbacks: HashMap<String, ScalarValue>,
    /// The run's memory in bytes, which no row may exceed.
    pub memory: usize,
    /// Its place among the table's files, for its rows' addresses.
    pub number: usize,
    /// The only rows that are wanted, if they are known.
    pub(crate) wanted_rows: Option<FileRows>,
}

/// Where a column's values come from in one file.
struct Origin {
    column: StoredField,
    /// Its name in the file; none if it has its default in all rows.
    stored_as: Option<String>,
}

impl DataFile {
    /// One of which all rows count.
    pub fn new(location: Location, size: u64) -> Self {
        Self {
            location,
            size,
            rows: RowChoice::default(),
            constants: HashMap::new(),
            fallbacks: HashMap::new(),
            memory: usize::MAX,
            number: 0,
            wanted_rows: None,
        }
    }

    /// A split for each row group that the filters of `pushdown` leave. Their batches have
    /// `columns`.
    pub async fn splits(self, columns: &[StoredField], pushdown: &Pushdown) -> Result<Vec<Split>> {
        let may_skip_pages = !pushdown.filters.is_empty() || self.wanted_rows.is_some();
        let footer = self.footer(may_skip_pages).await?;
        let reader = self.reader(columns, &footer);
        let pruner = pruner(&reader.origins, footer.schema(), pushdown);
        let selected = match (&self.wanted_rows, pruner) {
            (Some(rows), _) => rows.select(&footer),
            (None, Some(pruner)) => pruner.select(&footer),
            (None, None) => Selected::all(&footer),
        };
        let selected = self.rows.narrow(selected, &footer);
        Ok(selected.into_iter().map(|own| reader.split(own)).collect())
    }

    /// The file as the original of the table's `columns`.
    pub(crate) async fn into_original(self, columns: Vec<StoredField>) -> Result<Original> {
        let footer = self.footer(true).await?;
        let mut stored_as = HashMap::new();
        for column in &columns {
            let origin = self.origin(column, footer.schema());
            let name = column.field.name().clone();
            stored_as.extend(origin.stored_as.map(|stored| (name, stored)));
        }
        Ok(Original {
            file: self.found(),
            footer: footer.clone(),
            stored_as,
            decode: Box::new(move |wanted, selected| {
                let mut columns = columns.clone();
                columns.retain(|column| wanted.wants(column.field.name()));
                self.reader(&columns, &footer).split(selected)
            }),
        })
    }

    fn found(&self) -> FoundFile {
        FoundFile {
            location: self.location.clone(),
            size: self.size,
            modified: UNIX_EPOCH,
            partitions: Vec::new(),
            part: 0..usize::MAX,
            members: Vec::new(),
        }
    }

    async fn footer(&self, with_page_index: bool) -> Result<ArrowReaderMetadata> {
        // A writer's own Arrow schema may lack the ids, and the table's schema decides anyway.
        let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
        let footer = footer_with(&self.found(), options, with_page_index).await;
        footer
            .and_then(with_int96_as_microseconds)
            .at(&self.location)
    }

    fn reader(&self, columns: &[StoredField], footer: &ArrowReaderMetadata) -> Arc<Reader> {
        let origins: Vec<Origin> = columns
            .iter()
            .map(|column| self.origin(column, footer.schema()))
            .collect();
        let read = Pushdown::of_columns(
            origins
                .iter()
                .filter_map(|origin| origin.stored_as.as_ref()),
        );
        let file = ParquetFile {
            file: self.found(),
            number: self.number,
            footer: footer.clone(),
            enforcer: Enforcer::new(read.project(footer.schema()), Default::default()),
            memory: self.memory,
        };
        let fields = columns.iter().map(|column| Arc::clone(&column.field));
        Arc::new(Reader {
            schema: Arc::new(Schema::new(Vec::from_iter(fields))),
            origins,
            file: Arc::new(file),
        })
    }

    fn origin(&self, column: &StoredField, stored: &Schema) -> Origin {
        let name = column.field.name();
        if column.field == RowAddresses::field() {
            return Origin {
                column: column.clone(),
                stored_as: Some(name.clone()),
            };
        }
        let constant = self.constants.get(name);
        let place = column
            .place_in(stored.fields())
            .filter(|_| constant.is_none());
        let mut column = column.clone();
        column.default = constant
            .or(self.fallbacks.get(name))
            .cloned()
            .or(column.default);
        Origin {
            column,
            stored_as: place.map(|place| stored.field(place).name().clone()),
        }
    }
}

/// For the filters on columns that the file holds in the table's very type.
fn pruner(origins: &[Origin], stored: &SchemaRef, pushdown: &Pushdown) -> Option<Pruner> {
    let filters = pushdown.filters_through(|name| {
        let origin = origins
            .iter()
            .find(|origin| origin.column.field.name() == name)?;
        let own = stored.field_with_name(origin.stored_as.as_ref()?).ok()?;
        let is_same =
            own.data_type() == origin.column.field.data_type() && !own.data_type().is_nested();
        is_same.then(|| own.name().clone())
    });
    Pruner::new(stored, &filters)
}

struct Reader {
    schema: SchemaRef,
    origins: Vec<Origin>,
    file: Arc<ParquetFile>,
}

impl Reader {
    fn split(self: &Arc<Self>, selected: Selected) -> Split {
        let reader = Arc::clone(self);
        let stored = self.file.split(selected);
        stored.map(move |batch| reader.convert(&batch?).at(&reader.file.file.location))
    }

    fn convert(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let mut columns = Vec::new();
        for Origin { column, stored_as } in &self.origins {
            columns.push(
                match stored_as
                    .as_ref()
                    .and_then(|name| batch.column_by_name(name))
                {
                    Some(stored) => column.read(stored)?,
                    None => column.absent(batch.num_rows())?,
                },
            );
        }
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(&self.schema),
            columns,
            &options,
        )?)
    }
}

/// The splits of several files, in their order. Each is opened a little ahead of its turn.
pub fn splits_of_files<F>(
    schema: &SchemaRef,
    files: impl Stream<Item = Result<F>> + Send + 'static,
) -> Splits
where
    F: Future<Output = Result<Vec<Split>>> + Send + 'static,
{
    let opened = files.map(|open| Task::spawn(async move { open?.await }));
    let splits = opened
        .buffered(FOOTERS_AHEAD)
        .map_ok(|splits| stream::iter(splits).map(Ok));
    Splits::new(schema, splits.try_flatten())
}
