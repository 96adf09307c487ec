//! Files that delete rows of others: by their positions, by a deletion vector, or by their keys.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use airlock_connectors::files::{DataFile, RowNumbers, StoredField, read_deletion_vector};
use airlock_dataflow::{Failure, Pushdown, Result};
use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Int64Type};
use arrow::row::{RowConverter, Rows, SortField};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use iceberg::spec::Transform;
use tokio::sync::OnceCell;

use crate::columns::{Columns, member};
use crate::files::Files;
use crate::partitions::Partition;
use crate::planning::{Content, ListedFile};

/// The spec's ids of the two columns of a file of positions.
const PATH_ID: i32 = 2_147_483_546;
const POSITION_ID: i32 = 2_147_483_545;

/// A delete file. It is read once, however many data files it is for.
struct DeleteFile {
    listed: ListedFile,
    positions: OnceCell<HashMap<String, RowNumbers>>,
    keys: OnceCell<Arc<DeletedKeys>>,
}

/// Which data files a delete file may be for.
#[derive(PartialEq, Eq, Hash)]
enum Reach {
    All,
    Partition(i32, Partition),
    File(String),
}

/// The delete files of a snapshot.
pub(crate) struct Deletes {
    by_reach: HashMap<Reach, Vec<DeleteFile>>,
    columns: Arc<Columns>,
    files: Files,
}

impl Deletes {
    pub(crate) fn new(listed: Vec<ListedFile>, columns: &Arc<Columns>, files: &Files) -> Self {
        let mut by_reach: HashMap<Reach, Vec<DeleteFile>> = HashMap::new();
        for listed in listed {
            let reach = match &listed.referenced {
                Some(path) => Reach::File(path.clone()),
                None if listed
                    .spec
                    .iter()
                    .all(|column| column.field.transform == Transform::Void) =>
                {
                    Reach::All
                }
                None => Reach::Partition(listed.spec_id, listed.partition.clone()),
            };
            by_reach.entry(reach).or_default().push(DeleteFile {
                listed,
                positions: OnceCell::new(),
                keys: OnceCell::new(),
            });
        }
        Self {
            by_reach,
            columns: Arc::clone(columns),
            files: files.clone(),
        }
    }

    /// Those that may be for `data`, and are not older.
    fn reaching(&self, data: &ListedFile) -> Vec<&DeleteFile> {
        let reaches = [
            Reach::All,
            Reach::Partition(data.spec_id, data.partition.clone()),
            Reach::File(data.path.clone()),
        ];
        let all = reaches
            .iter()
            .filter_map(|reach| self.by_reach.get(reach))
            .flatten();
        all.filter(|delete| delete.listed.sequence >= data.sequence)
            .collect()
    }

    /// The rows of `data` that are deleted by their numbers.
    pub(crate) async fn rows_of(&self, data: &ListedFile) -> Result<RowNumbers> {
        let mut rows = RowNumbers::new();
        for delete in self.reaching(data) {
            match delete.listed.content {
                Content::Vector(offset, bytes) => {
                    rows |= read_deletion_vector(
                        &self.files.locate(&delete.listed.path)?,
                        offset,
                        bytes,
                    )
                    .await?
                }
                Content::Positions => {
                    let positions = delete
                        .positions
                        .get_or_try_init(|| self.read_positions(&delete.listed))
                        .await?;
                    if let Some(own) = positions.get(&data.path) {
                        rows |= own;
                    }
                }
                Content::Rows | Content::Keys(_) => {}
            }
        }
        Ok(rows)
    }

    /// The keys that are deleted from `data`. Those of its own commit are not: they made room for
    /// it.
    pub(crate) async fn keys_of(&self, data: &ListedFile) -> Result<Vec<Arc<DeletedKeys>>> {
        let mut all = Vec::new();
        for delete in self.reaching(data) {
            if let Content::Keys(ids) = &delete.listed.content
                && delete.listed.sequence > data.sequence
            {
                all.push(Arc::clone(
                    delete
                        .keys
                        .get_or_try_init(|| self.read_keys(&delete.listed, ids))
                        .await?,
                ));
            }
        }
        Ok(all)
    }

    async fn batches(
        &self,
        listed: &ListedFile,
        columns: &[StoredField],
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let file = DataFile::new(self.files.locate(&listed.path)?, listed.bytes);
        let splits = file.splits(columns, &Pushdown::default()).await?;
        Ok(
            stream::iter(Vec::from_iter(splits.iter().map(|split| split.read())))
                .flatten()
                .boxed(),
        )
    }

    async fn read_positions(&self, listed: &ListedFile) -> Result<HashMap<String, RowNumbers>> {
        let columns = [
            ("file_path", DataType::Utf8, PATH_ID),
            ("pos", DataType::Int64, POSITION_ID),
        ]
        .map(|(name, data_type, id)| {
            let mut column = StoredField::new(&Arc::new(Field::new(name, data_type, false)));
            column.id = Some(id);
            column
        });
        let mut positions: HashMap<String, RowNumbers> = HashMap::new();
        let mut batches = self.batches(listed, &columns).await?;
        while let Some(batch) = batches.try_next().await? {
            let paths = batch.column(0).as_string::<i32>();
            for (row, position) in batch
                .column(1)
                .as_primitive::<Int64Type>()
                .values()
                .iter()
                .enumerate()
            {
                positions
                    .entry(paths.value(row).into())
                    .or_default()
                    .insert(*position as u64);
            }
        }
        Ok(positions)
    }

    async fn read_keys(&self, listed: &ListedFile, ids: &[i32]) -> Result<Arc<DeletedKeys>> {
        if ids.is_empty() {
            return Err(Failure::new(format!(
                "{} deletes rows by their keys, and names no key",
                listed.path
            )));
        }
        let readers = ids.iter().map(|id| self.columns.reader_of(*id));
        let (columns, paths): (Vec<_>, Vec<_>) = readers.collect::<Result<_>>()?;
        let mut types = Vec::new();
        for (column, path) in columns.iter().zip(&paths) {
            let key = path
                .iter()
                .fold(column, |field, place| &field.children[*place]);
            types.push(SortField::new(key.field.data_type().clone()));
        }
        let mut deleted = DeletedKeys {
            columns,
            paths,
            converter: RowConverter::new(types)?,
            keys: HashSet::new(),
        };
        let mut batches = self.batches(listed, &deleted.columns).await?;
        while let Some(batch) = batches.try_next().await? {
            let keys = deleted.keys_in(&batch)?;
            deleted
                .keys
                .extend(keys.iter().map(|key| key.data().into()));
        }
        Ok(Arc::new(deleted))
    }
}

/// The keys of one file of equality deletes.
pub(crate) struct DeletedKeys {
    /// What has to be read of a data file, for each field of the key.
    pub(crate) columns: Vec<StoredField>,
    /// The way to the field in each of those.
    paths: Vec<Vec<usize>>,
    converter: RowConverter,
    keys: HashSet<Box<[u8]>>,
}

impl DeletedKeys {
    fn keys_in(&self, batch: &RecordBatch) -> Result<Rows> {
        let mut keys = Vec::new();
        for (column, path) in self.columns.iter().zip(&self.paths) {
            keys.push(member(
                batch.column(batch.schema_ref().index_of(column.field.name())?),
                path,
            )?);
        }
        Ok(self.converter.convert_columns(&keys)?)
    }

    /// The rows of `batch` that are not deleted. Null equals null here.
    pub(crate) fn remove_from(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let keys = self.keys_in(batch)?;
        let stays: BooleanArray = keys
            .iter()
            .map(|key| !self.keys.contains(key.data()))
            .collect();
        Ok(arrow::compute::filter_record_batch(batch, &stays)?)
    }
}
