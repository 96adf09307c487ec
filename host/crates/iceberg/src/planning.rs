//! Which of a snapshot's files a scan has to read.

use std::collections::HashSet;
use std::sync::Arc;

use airlock_connectors::files::{ColumnRange, Skipper};
use airlock_dataflow::{Comparison, Failure, Pushdown, Result};
use apache_avro::types::Value;
use arrow::datatypes::{Field, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use iceberg::spec::{ManifestContentType, ManifestFile, TableMetadata, Transform};

use crate::avro::integer;
use crate::columns::Columns;
use crate::files::Files;
use crate::manifest::{Entry, Manifest, id};
use crate::partitions::{Partition, PartitionColumn, partition_columns, read_partition};
use crate::values::{from_bytes, plain_type};

/// What a file holds.
pub(crate) enum Content {
    Rows,
    /// Files' names, and the numbers of their deleted rows.
    Positions,
    /// A deletion vector at this offset, with this many bytes.
    Vector(u64, u64),
    /// Values of the fields with these ids, whose rows are deleted.
    Keys(Vec<i32>),
}

/// A file of a snapshot.
pub(crate) struct ListedFile {
    pub(crate) path: String,
    pub(crate) bytes: u64,
    pub(crate) content: Content,
    pub(crate) sequence: i64,
    pub(crate) spec_id: i32,
    pub(crate) spec: Arc<[PartitionColumn]>,
    pub(crate) partition: Partition,
    /// The one data file whose rows it deletes, if its entry says so.
    pub(crate) referenced: Option<String>,
}

impl ListedFile {
    fn new(entry: &Entry, spec_id: i32, spec: &Arc<[PartitionColumn]>) -> Result<Self> {
        let path = entry.text(id::PATH).unwrap_or_default();
        let format = entry
            .text(id::FORMAT)
            .unwrap_or_default()
            .to_ascii_uppercase();
        let vector = entry
            .count(id::CONTENT_OFFSET)
            .zip(entry.count(id::CONTENT_BYTES));
        let content = match (
            entry.count(id::CONTENT).unwrap_or(0),
            format.as_str(),
            vector,
        ) {
            _ if entry.get(id::KEY_METADATA).is_some() => {
                return Err(Failure::new(format!(
                    "{path} is encrypted, which Airlock does not read"
                )));
            }
            (0, "PARQUET", _) => Content::Rows,
            (1, "PARQUET", _) => Content::Positions,
            (1, "PUFFIN", Some((offset, bytes))) => Content::Vector(offset, bytes),
            (2, "PARQUET", _) => Content::Keys(
                entry
                    .items(id::EQUALITY_IDS)
                    .iter()
                    .filter_map(integer)
                    .map(|id| id as i32)
                    .collect(),
            ),
            _ => {
                return Err(Failure::new(format!(
                    "{path} is {format}, and Airlock reads only Parquet"
                )));
            }
        };
        Ok(Self {
            path: path.into(),
            bytes: entry.count(id::BYTES).unwrap_or(0),
            content,
            sequence: entry.sequence,
            spec_id,
            spec: Arc::clone(spec),
            partition: read_partition(entry.partition(), spec)?,
            referenced: entry.text(id::REFERENCED_FILE).map(str::to_owned),
        })
    }
}

pub(crate) struct Planner {
    metadata: Arc<TableMetadata>,
    columns: Arc<Columns>,
    files: Files,
    skipper: Skipper,
    equalities: Vec<Comparison>,
    /// If it is known, only these data files are read.
    only: Option<Arc<HashSet<String>>>,
}

impl Planner {
    pub(crate) fn new(
        metadata: &Arc<TableMetadata>,
        columns: &Arc<Columns>,
        schema: &SchemaRef,
        files: &Files,
        pushdown: &Pushdown,
        only: Option<Arc<HashSet<String>>>,
    ) -> Self {
        let mut equalities = pushdown.comparisons();
        equalities.retain(|term| {
            term.operator == Operator::Eq
                && schema
                    .field_with_name(&term.column)
                    .is_ok_and(|field| *field.data_type() == term.value.data_type())
        });
        Self {
            metadata: Arc::clone(metadata),
            columns: Arc::clone(columns),
            files: files.clone(),
            skipper: Skipper::new(schema, pushdown),
            equalities,
            only,
        }
    }

    /// The files of a manifest that may hold a wanted row, or delete one.
    pub(crate) async fn files_of(self: Arc<Self>, listed: ManifestFile) -> Result<Vec<ListedFile>> {
        let spec_id = listed.partition_spec_id;
        let spec = self
            .metadata
            .partition_spec_by_id(spec_id)
            .ok_or_else(|| Failure::new(format!("it has no partition spec {spec_id}")))?;
        let spec: Arc<[PartitionColumn]> = partition_columns(spec, &self.columns).into();
        let is_data = listed.content == ManifestContentType::Data;
        if is_data {
            let mut manifests = vec![&listed];
            self.retain_partitions(&mut manifests, &spec, |listed, place| {
                summarized_range(listed, &spec, place)
            });
            if manifests.is_empty() {
                return Ok(Vec::new());
            }
        }

        let mut entries = Manifest::read(&listed, &self.files).await?.entries;
        if is_data {
            entries.retain(|entry| {
                self.only
                    .as_ref()
                    .is_none_or(|only| only.contains(entry.text(id::PATH).unwrap_or_default()))
            });
            self.skipper.retain(&mut entries, |entry, field| {
                self.measured_range(entry, field)
            });
        }
        let files = entries
            .iter()
            .map(|entry| ListedFile::new(entry, spec_id, &spec));
        let mut files = files.collect::<Result<Vec<_>>>()?;
        if is_data {
            self.retain_partitions(&mut files, &spec, |file, place| {
                match &file.partition[place] {
                    // Writers have lost the values of fields whose names they did not escape.
                    value if value.is_null() => ColumnRange::default(),
                    value => ColumnRange::of_constant(value.clone()),
                }
            });
        }
        Ok(files)
    }

    /// What an entry's metrics say of a column.
    fn measured_range(&self, entry: &Entry, field: &Field) -> ColumnRange {
        let Some(column) = self.columns.id_of(field.name()) else {
            return ColumnRange::default();
        };
        let [min, max] = [id::LOWER_BOUNDS, id::UPPER_BOUNDS].map(|bounds| {
            match entry.metric(bounds, column)? {
                Value::Bytes(bytes) => from_bytes(bytes, field.data_type()),
                _ => None,
            }
        });
        let nulls = entry.metric(id::NULL_COUNTS, column).and_then(integer);
        ColumnRange {
            min,
            max,
            has_no_nulls: nulls == Some(0),
            has_only_nulls: nulls.is_some() && nulls == entry.get(id::ROWS).and_then(integer),
        }
    }

    /// Keeps the `items` that may hold a wanted row, given the `range` of each field of `spec` in
    /// them.
    fn retain_partitions<T>(
        &self,
        items: &mut Vec<T>,
        spec: &[PartitionColumn],
        range: impl Fn(&T, usize) -> ColumnRange,
    ) {
        for (place, column) in spec.iter().enumerate() {
            let is_source = |name: &str| self.columns.id_of(name) == Some(column.field.source_id);
            self.skipper
                .retain(items, |item, field| match is_source(field.name()) {
                    true => column.source_range(&range(item, place), field.data_type()),
                    false => ColumnRange::default(),
                });
            let is_bucket = matches!(column.field.transform, Transform::Bucket(_));
            for term in self
                .equalities
                .iter()
                .filter(|term| is_bucket && is_source(&term.column))
            {
                let Some(bucket) = bucket_of(column, &term.value) else {
                    continue;
                };
                items.retain(|item| {
                    let ColumnRange { min, max, .. } = range(item, place);
                    !(min.is_some_and(|min| min > bucket) || max.is_some_and(|max| max < bucket))
                });
            }
        }
    }
}

fn bucket_of(column: &PartitionColumn, value: &ScalarValue) -> Option<ScalarValue> {
    let buckets = column.compute(&value.to_array().ok()?).ok()?;
    ScalarValue::try_from_array(&buckets, 0).ok()
}

/// What the manifest list says of the field of `spec` at `place`.
fn summarized_range(listed: &ManifestFile, spec: &[PartitionColumn], place: usize) -> ColumnRange {
    let summaries = listed
        .partitions
        .as_ref()
        .filter(|summaries| summaries.len() == spec.len());
    let Some(summary) = summaries
        .map(|summaries| &summaries[place])
        .filter(|summary| !summary.contains_null)
    else {
        return ColumnRange::default();
    };
    let data_type = plain_type(&spec[place].own_type);
    ColumnRange {
        min: summary
            .lower_bound
            .as_ref()
            .and_then(|bytes| from_bytes(bytes, &data_type)),
        max: summary
            .upper_bound
            .as_ref()
            .and_then(|bytes| from_bytes(bytes, &data_type)),
        ..ColumnRange::default()
    }
}
