//! Manifests. An entry that stays in the table is written again with all that it had.

use std::collections::HashMap;

use airlock_dataflow::{Context, Failure, Result, blocking};
use apache_avro::types::Value;
use datafusion::common::ScalarValue;
use iceberg::spec::{
    FieldSummary, FormatVersion, ManifestContentType, ManifestFile, TableMetadata,
};
use serde_json::{Value as Json, json};

use crate::avro::{Header, field, field_name, fields_of, integer, present, record};
use crate::files::Files;
use crate::partitions::{Partition, PartitionColumn};
use crate::values::{avro_type, to_avro, to_bytes};

/// The spec's ids of the fields of an entry, and of its `data_file`.
pub(crate) mod id {
    pub(super) const STATUS: i32 = 0;
    pub(super) const SNAPSHOT: i32 = 1;
    pub(super) const FILE: i32 = 2;
    pub(super) const SEQUENCE: i32 = 3;
    pub(super) const FILE_SEQUENCE: i32 = 4;
    pub(crate) const PATH: i32 = 100;
    pub(crate) const FORMAT: i32 = 101;
    pub(crate) const PARTITION: i32 = 102;
    pub(crate) const ROWS: i32 = 103;
    pub(crate) const BYTES: i32 = 104;
    pub(super) const BLOCK_BYTES: i32 = 105;
    pub(crate) const COLUMN_SIZES: i32 = 108;
    pub(crate) const VALUE_COUNTS: i32 = 109;
    pub(crate) const NULL_COUNTS: i32 = 110;
    pub(crate) const LOWER_BOUNDS: i32 = 125;
    pub(crate) const UPPER_BOUNDS: i32 = 128;
    pub(crate) const KEY_METADATA: i32 = 131;
    pub(super) const SPLIT_OFFSETS: i32 = 132;
    pub(crate) const CONTENT: i32 = 134;
    pub(crate) const EQUALITY_IDS: i32 = 135;
    pub(crate) const NAN_COUNTS: i32 = 137;
    pub(crate) const REFERENCED_FILE: i32 = 143;
    pub(crate) const CONTENT_OFFSET: i32 = 144;
    pub(crate) const CONTENT_BYTES: i32 = 145;
}

/// Each map by column: its id, its name, the id of its keys, and its values' type. Their id
/// follows.
const METRICS: [(i32, &str, i32, &str); 6] = [
    (id::COLUMN_SIZES, "column_sizes", 117, "long"),
    (id::VALUE_COUNTS, "value_counts", 119, "long"),
    (id::NULL_COUNTS, "null_value_counts", 121, "long"),
    (id::NAN_COUNTS, "nan_value_counts", 138, "long"),
    (id::LOWER_BOUNDS, "lower_bounds", 126, "bytes"),
    (id::UPPER_BOUNDS, "upper_bounds", 129, "bytes"),
];

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Status {
    Existing = 0,
    Added = 1,
    Deleted = 2,
}

/// A file, and when it came.
pub(crate) struct Entry {
    pub(crate) status: Status,
    pub(crate) snapshot: i64,
    pub(crate) sequence: i64,
    file_sequence: i64,
    /// Its `data_file`.
    file: Value,
}

impl Entry {
    /// None for a file that was deleted. What the entry leaves out, it inherits from `listed`.
    fn live(stored: &Value, listed: &ManifestFile) -> Result<Option<Self>> {
        let number = |id| field(stored, id).and_then(integer);
        let (Some(status), Some(file)) = (number(id::STATUS), field(stored, id::FILE)) else {
            return Err(Failure::new("it is no manifest"));
        };
        Ok((status != Status::Deleted as i64).then(|| Self {
            status: Status::Existing,
            snapshot: number(id::SNAPSHOT).unwrap_or(listed.added_snapshot_id),
            sequence: number(id::SEQUENCE).unwrap_or(listed.sequence_number),
            file_sequence: number(id::FILE_SEQUENCE)
                .or(number(id::SEQUENCE))
                .unwrap_or(listed.sequence_number),
            file: file.clone(),
        }))
    }

    pub(crate) fn added(
        file: &NewFile,
        columns: &[PartitionColumn],
        snapshot: i64,
        sequence: i64,
    ) -> Self {
        Self {
            status: Status::Added,
            snapshot,
            sequence,
            file_sequence: sequence,
            file: file.record(columns),
        }
    }

    pub(crate) fn get(&self, id: i32) -> Option<&Value> {
        field(&self.file, id)
    }

    pub(crate) fn partition(&self) -> &Value {
        self.get(id::PARTITION).unwrap_or(&Value::Null)
    }

    pub(crate) fn count(&self, id: i32) -> Option<u64> {
        integer(self.get(id)?)?.try_into().ok()
    }

    pub(crate) fn text(&self, id: i32) -> Option<&str> {
        match self.get(id)? {
            Value::String(text) => Some(text),
            _ => None,
        }
    }

    pub(crate) fn items(&self, id: i32) -> &[Value] {
        match self.get(id) {
            Some(Value::Array(items)) => items,
            _ => &[],
        }
    }

    /// What the map `id` has for a column.
    pub(crate) fn metric(&self, id: i32, column: i32) -> Option<&Value> {
        self.items(id)
            .iter()
            .find_map(|pair| match fields_of(pair) {
                [(_, key), (_, value)] if integer(key) == Some(column.into()) => present(value),
                _ => None,
            })
    }

    fn into_record(mut self) -> Value {
        // Format 1 has only data files, and says nothing of their content.
        if self.get(id::CONTENT).is_none()
            && let Value::Record(fields) = &mut self.file
        {
            fields.push((field_name(id::CONTENT), Value::Int(0)));
        }
        record([
            (id::STATUS, Value::Int(self.status as i32)),
            (id::SNAPSHOT, Value::Long(self.snapshot)),
            (id::SEQUENCE, Value::Long(self.sequence)),
            (id::FILE_SEQUENCE, Value::Long(self.file_sequence)),
            (id::FILE, self.file),
        ])
    }
}

/// A data file that a write has made.
#[derive(Clone)]
pub(crate) struct NewFile {
    pub(crate) path: String,
    pub(crate) partition: Partition,
    pub(crate) rows: u64,
    pub(crate) bytes: u64,
    /// Each with the id of its map, and that of its column.
    pub(crate) metrics: Vec<(i32, i32, Value)>,
    pub(crate) split_offsets: Vec<i64>,
}

impl NewFile {
    fn record(&self, columns: &[PartitionColumn]) -> Value {
        /// Format 1 demands the field, and says that nobody reads it.
        const BLOCK_BYTES: i64 = 64 << 20;
        let partition = columns
            .iter()
            .zip(&self.partition)
            .map(|(column, value)| (column.field.field_id, column_value(column, value)));
        let mut fields = vec![
            (id::PATH, Value::String(self.path.clone())),
            (id::FORMAT, Value::String("PARQUET".into())),
            (id::PARTITION, record(partition)),
            (id::ROWS, Value::Long(self.rows as i64)),
            (id::BYTES, Value::Long(self.bytes as i64)),
            (id::BLOCK_BYTES, Value::Long(BLOCK_BYTES)),
            (
                id::SPLIT_OFFSETS,
                Value::Array(
                    self.split_offsets
                        .iter()
                        .copied()
                        .map(Value::Long)
                        .collect(),
                ),
            ),
        ];
        for (map, _, key, _) in METRICS {
            let own = self.metrics.iter().filter(|(own, ..)| *own == map);
            let pairs = own.map(|(_, column, value)| {
                record([(key, Value::Int(*column)), (key + 1, value.clone())])
            });
            fields.push((map, Value::Array(pairs.collect())));
        }
        record(fields)
    }
}

fn column_value(column: &PartitionColumn, value: &ScalarValue) -> Value {
    match to_avro(value) {
        Value::Bytes(bytes) if avro_type(&column.own_type, "")["type"] == "fixed" => {
            Value::Fixed(bytes.len(), bytes)
        }
        other => other,
    }
}

fn required(id: i32, name: &str, kind: impl Into<Json>) -> Json {
    json!({"name": name, "type": kind.into(), "field-id": id})
}

fn optional(id: i32, name: &str, kind: impl Into<Json>) -> Json {
    json!({"name": name, "type": ["null", kind.into()], "default": null, "field-id": id})
}

fn record_type(name: &str, fields: Vec<Json>) -> Json {
    json!({"type": "record", "name": name, "fields": fields})
}

/// `name` as Iceberg's Java library escapes it, and in ASCII, which is all that Avro allows.
fn avro_name(name: &str) -> String {
    let mut escaped = String::new();
    for character in name.chars() {
        match character {
            '0'..='9' if escaped.is_empty() => escaped.extend(['_', character]),
            'a'..='z' | 'A'..='Z' | '0'..='9' | '_' => escaped.push(character),
            _ => escaped += &format!("_x{:X}", u32::from(character)),
        }
    }
    escaped
}

/// That of the `data_file` of a [`NewFile`].
fn file_type(columns: &[PartitionColumn], version: FormatVersion) -> Json {
    let partition = columns.iter().map(|PartitionColumn { field, own_type }| {
        optional(
            field.field_id,
            &avro_name(&field.name),
            avro_type(own_type, &format!("fixed_{}", field.field_id)),
        )
    });
    let mut fields = vec![
        required(id::PATH, "file_path", "string"),
        required(id::FORMAT, "file_format", "string"),
        required(
            id::PARTITION,
            "partition",
            record_type("r102", partition.collect()),
        ),
        required(id::ROWS, "record_count", "long"),
        required(id::BYTES, "file_size_in_bytes", "long"),
    ];
    if version == FormatVersion::V1 {
        fields.push(required(id::BLOCK_BYTES, "block_size_in_bytes", "long"));
    }
    for (map, name, key, kind) in METRICS {
        let pair = record_type(
            &format!("k{key}_v{}", key + 1),
            vec![
                required(key, "key", "int"),
                required(key + 1, "value", kind),
            ],
        );
        fields.push(optional(
            map,
            name,
            json!({"type": "array", "items": pair, "logicalType": "map"}),
        ));
    }
    fields.push(optional(
        id::SPLIT_OFFSETS,
        "split_offsets",
        json!({"type": "array", "items": "long", "element-id": id::SPLIT_OFFSETS + 1}),
    ));
    record_type("r2", fields)
}

/// That of an entry whose `data_file` has the type `file`.
fn entry_type(mut file: Json, version: FormatVersion) -> Json {
    let mut fields = vec![required(id::STATUS, "status", "int")];
    if version == FormatVersion::V1 {
        fields.push(required(id::SNAPSHOT, "snapshot_id", "long"));
    } else {
        fields.push(optional(id::SNAPSHOT, "snapshot_id", "long"));
        fields.push(optional(id::SEQUENCE, "sequence_number", "long"));
        fields.push(optional(id::FILE_SEQUENCE, "file_sequence_number", "long"));
        if let Some(own) = file["fields"]
            .as_array_mut()
            .filter(|own| own.iter().all(|field| field["field-id"] != id::CONTENT))
        {
            own.insert(0, required(id::CONTENT, "content", "int"));
        }
    }
    fields.push(required(id::FILE, "data_file", file));
    record_type("manifest_entry", fields)
}

/// The live entries of one manifest.
pub(crate) struct Manifest {
    /// The Avro type of their `data_file`.
    file_type: Json,
    metadata: HashMap<String, Vec<u8>>,
    pub(crate) entries: Vec<Entry>,
}

impl Manifest {
    pub(crate) async fn read(listed: &ManifestFile, files: &Files) -> Result<Self> {
        let location = files.locate(&listed.manifest_path)?;
        let bytes = location.read().await?;
        let listed = listed.clone();
        let parsed = blocking(move || {
            let mut entries = Vec::new();
            let Header { schema, metadata } = Header::read(&bytes, |stored| {
                entries.extend(Entry::live(&stored, &listed)?);
                Ok(())
            })?;
            let mut fields = schema["fields"].as_array().into_iter().flatten();
            let file = fields
                .find(|field| field["field-id"] == id::FILE)
                .ok_or_else(|| Failure::new("it is no manifest"))?;
            Ok(Self {
                file_type: file["type"].clone(),
                metadata,
                entries,
            })
        });
        parsed.await.at(location)
    }

    /// One of data files in the table's current schema and partitioning.
    pub(crate) fn new(
        table: &TableMetadata,
        columns: &[PartitionColumn],
        entries: Vec<Entry>,
    ) -> Self {
        let spec = table.default_partition_spec();
        let metadata = [
            ("schema", json!(table.current_schema().as_ref())),
            ("schema-id", json!(table.current_schema_id())),
            ("partition-spec", json!(spec.fields())),
            ("partition-spec-id", json!(spec.spec_id())),
        ];
        Self {
            file_type: file_type(columns, table.format_version()),
            metadata: metadata
                .map(|(key, value)| (key.to_owned(), value.to_string().into()))
                .into(),
            entries,
        }
    }

    /// Writes it to the path of `listed`, and gives that with its counts and its length.
    pub(crate) async fn write(
        mut self,
        mut listed: ManifestFile,
        version: FormatVersion,
        files: &Files,
    ) -> Result<ManifestFile> {
        (listed.added_files_count, listed.added_rows_count) = self.totals(Status::Added);
        (listed.existing_files_count, listed.existing_rows_count) = self.totals(Status::Existing);
        (listed.deleted_files_count, listed.deleted_rows_count) = self.totals(Status::Deleted);
        let live = self
            .entries
            .iter()
            .filter(|entry| entry.status != Status::Deleted);
        listed.min_sequence_number = live
            .map(|entry| entry.sequence)
            .min()
            .unwrap_or(listed.sequence_number);

        let content = if listed.content == ManifestContentType::Data {
            "data"
        } else {
            "deletes"
        };
        self.metadata.insert("content".into(), content.into());
        self.metadata
            .insert("format-version".into(), (version as u8).to_string().into());
        let header = Header {
            schema: entry_type(self.file_type, version),
            metadata: self.metadata,
        };
        let bytes = header.write(self.entries.into_iter().map(Entry::into_record).collect())?;
        listed.manifest_length = bytes.len() as i64;
        let location = files.new_file(&listed.manifest_path).at("a manifest")?;
        location.write(bytes.into()).await?;
        Ok(listed)
    }

    /// How many files have this status, and how many rows those have.
    fn totals(&self, status: Status) -> (Option<u32>, Option<u64>) {
        let own = self.entries.iter().filter(|entry| entry.status == status);
        (
            Some(own.clone().count() as u32),
            own.map(|entry| entry.count(id::ROWS)).sum(),
        )
    }
}

/// What a manifest list says of the partition field at `place` in `files`.
pub(crate) fn summary_of(files: &[NewFile], place: usize) -> FieldSummary {
    let mut summary = FieldSummary {
        contains_null: false,
        contains_nan: Some(false),
        lower_bound: None,
        upper_bound: None,
    };
    let mut ordered = Vec::new();
    for value in files.iter().map(|file| &file.partition[place]) {
        match to_avro(value) {
            Value::Null => summary.contains_null = true,
            Value::Float(number) if number.is_nan() => summary.contains_nan = Some(true),
            Value::Double(number) if number.is_nan() => summary.contains_nan = Some(true),
            _ => ordered.push(value),
        }
    }
    ordered.sort_by(|one, other| one.partial_cmp(other).unwrap_or(std::cmp::Ordering::Equal));
    summary.lower_bound = ordered
        .first()
        .and_then(|value| to_bytes(value))
        .map(Into::into);
    summary.upper_bound = ordered
        .last()
        .and_then(|value| to_bytes(value))
        .map(Into::into);
    summary
}
