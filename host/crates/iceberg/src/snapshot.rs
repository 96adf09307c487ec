//! A new snapshot: its manifests, their list, and its summary.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use airlock_dataflow::{Context, Failure, Result};
use iceberg::spec::{
    FormatVersion, ManifestContentType, ManifestFile, ManifestListWriter, Operation, Snapshot,
    SnapshotRef, Summary, TableMetadata,
};
use iceberg::table::Table;
use iceberg::{Runtime, TableIdent};

use crate::columns::Columns;
use crate::files::Files;
use crate::manifest::{Entry, Manifest, NewFile, Status, id, summary_of};
use crate::partitions::{Partition, PartitionColumn, partition_columns, read_partition};

/// Which of the table's files go.
pub(crate) enum Removal {
    Nothing,
    Everything,
    /// Of the current partitioning.
    Partitions(HashSet<Partition>),
    Files(Arc<HashSet<String>>),
}

/// What a total is called, and what adds to it and takes from it.
const TOTALS: [[&str; 3]; 6] = [
    ["total-records", "added-records", "deleted-records"],
    ["total-data-files", "added-data-files", "deleted-data-files"],
    ["total-files-size", "added-files-size", "removed-files-size"],
    [
        "total-delete-files",
        "added-delete-files",
        "removed-delete-files",
    ],
    [
        "total-position-deletes",
        "added-position-deletes",
        "removed-position-deletes",
    ],
    [
        "total-equality-deletes",
        "added-equality-deletes",
        "removed-equality-deletes",
    ],
];

/// The manifests of `snapshot` that have a live file.
pub(crate) async fn manifests_of(
    metadata: &TableMetadata,
    snapshot: &SnapshotRef,
    files: &Files,
) -> Result<Vec<ManifestFile>> {
    // The library's reader hangs on a table, whose name it does not use.
    let name = TableIdent::from_strs(["any", "name"]).at("its metadata")?;
    let table = Table::builder()
        .metadata(metadata.clone())
        .file_io(files.io())
        .runtime(Runtime::current());
    let table = table.identifier(name).build().at("its metadata")?;
    let list = table
        .manifest_list_reader(snapshot)
        .load()
        .await
        .at(snapshot.manifest_list())?;
    let live = list
        .entries()
        .iter()
        .filter(|listed| listed.has_added_files() || listed.has_existing_files());
    Ok(live.cloned().collect())
}

struct Draft<'a> {
    /// With the new schema and partitioning, and still the old snapshot.
    table: &'a TableMetadata,
    files: &'a Files,
    id: i64,
    partition_columns: Vec<PartitionColumn>,
    /// The figures of the summary, by name.
    counts: HashMap<&'static str, u64>,
}

impl Draft<'_> {
    fn new_path(&self, prefix: &str) -> Result<String> {
        let folder = self.table.metadata_location().at("its metadata")?;
        Ok(format!("{folder}/{prefix}{}.avro", uuid::Uuid::new_v4()))
    }

    fn count(&mut self, name: &'static str, more: Option<u64>) {
        *self.counts.entry(name).or_default() += more.unwrap_or(0);
    }

    /// Writes `manifest`, which is of the kind and the partitions that `like` says.
    async fn write(&self, manifest: Manifest, like: ManifestFile) -> Result<ManifestFile> {
        let listed = ManifestFile {
            manifest_path: self.new_path("")?,
            sequence_number: self.table.next_sequence_number(),
            added_snapshot_id: self.id,
            ..like
        };
        manifest
            .write(listed, self.table.format_version(), self.files)
            .await
    }

    async fn add(&mut self, added: &[NewFile]) -> Result<ManifestFile> {
        let mut entries = Vec::new();
        for file in added {
            self.count("added-data-files", Some(1));
            self.count("added-records", Some(file.rows));
            self.count("added-files-size", Some(file.bytes));
            entries.push(Entry::added(
                file,
                &self.partition_columns,
                self.id,
                self.table.next_sequence_number(),
            ));
        }
        let summaries = (0..self.partition_columns.len()).map(|place| summary_of(added, place));
        let like = ManifestFile {
            partition_spec_id: self.table.default_partition_spec_id(),
            content: ManifestContentType::Data,
            partitions: Some(summaries.collect()),
            manifest_path: String::new(),
            manifest_length: 0,
            sequence_number: 0,
            min_sequence_number: 0,
            added_snapshot_id: 0,
            added_files_count: None,
            existing_files_count: None,
            deleted_files_count: None,
            added_rows_count: None,
            existing_rows_count: None,
            deleted_rows_count: None,
            key_metadata: None,
            first_row_id: None,
        };
        self.write(
            Manifest::new(self.table, &self.partition_columns, entries),
            like,
        )
        .await
    }

    fn goes(&self, entry: &Entry, removal: &Removal) -> Result<bool> {
        Ok(match removal {
            Removal::Nothing => false,
            Removal::Everything => true,
            Removal::Files(paths) => entry
                .text(id::PATH)
                .is_some_and(|path| paths.contains(path)),
            Removal::Partitions(arrived) => {
                arrived.contains(&read_partition(entry.partition(), &self.partition_columns)?)
            }
        })
    }

    fn count_removed(&mut self, entry: &Entry) {
        let [files, rows] = match entry.count(id::CONTENT) {
            None | Some(0) => ["deleted-data-files", "deleted-records"],
            Some(1) => ["removed-delete-files", "removed-position-deletes"],
            Some(_) => ["removed-delete-files", "removed-equality-deletes"],
        };
        self.count(files, Some(1));
        self.count(rows, entry.count(id::ROWS));
        self.count("removed-files-size", entry.count(id::BYTES));
    }

    /// `listed` as it is, or written again with the files that go marked as deleted. Files of
    /// deleted rows stay until everything goes: they apply only to data files older than
    /// themselves.
    async fn carry(&mut self, listed: ManifestFile, removal: &Removal) -> Result<ManifestFile> {
        match removal {
            Removal::Everything => {}
            Removal::Nothing => return Ok(listed),
            _ if listed.content != ManifestContentType::Data => return Ok(listed),
            Removal::Partitions(_)
                if listed.partition_spec_id != self.table.default_partition_spec_id() =>
            {
                return Err(Failure::new(
                    "it has files of an earlier partitioning; `load_type: overwrite` rewrites them all",
                ));
            }
            _ => {}
        }
        let mut manifest = Manifest::read(&listed, self.files).await?;
        let mut is_changed = false;
        for entry in &mut manifest.entries {
            if self.goes(entry, removal)? {
                self.count_removed(entry);
                entry.status = Status::Deleted;
                entry.snapshot = self.id;
                is_changed = true;
            }
        }
        if is_changed {
            self.write(manifest, listed).await
        } else {
            Ok(listed)
        }
    }

    async fn write_list(&self, manifests: Vec<ManifestFile>, path: &str) -> iceberg::Result<()> {
        let output = self.files.io().new_output(path)?.writer().await?;
        let parent = self.table.current_snapshot_id();
        let mut writer = match self.table.format_version() {
            FormatVersion::V1 => ManifestListWriter::v1(output, self.id, parent),
            _ => ManifestListWriter::v2(output, self.id, parent, self.table.next_sequence_number()),
        };
        writer.add_manifests(manifests.into_iter())?;
        writer.close().await?;
        Ok(())
    }

    /// Its own counts, and each total that the parent has.
    fn figures(&self) -> HashMap<String, String> {
        let mut figures = self.counts.clone();
        for [total, more, fewer] in TOTALS {
            let before = match self.table.current_snapshot() {
                Some(parent) => parent
                    .summary()
                    .additional_properties
                    .get(total)
                    .and_then(|text| text.parse::<u64>().ok()),
                None => Some(0),
            };
            let [more, fewer] =
                [more, fewer].map(|name| self.counts.get(name).copied().unwrap_or(0));
            let now = before.and_then(|before| before.checked_add(more)?.checked_sub(fewer));
            figures.extend(now.map(|now| (total, now)));
        }
        figures
            .into_iter()
            .map(|(name, figure)| (name.into(), figure.to_string()))
            .collect()
    }
}

/// The snapshot that follows the table's current one. None if it would change nothing.
pub(crate) async fn next_snapshot(
    table: &TableMetadata,
    files: &Files,
    added: &[NewFile],
    removal: &Removal,
    mut properties: HashMap<String, String>,
) -> Result<Option<Snapshot>> {
    let columns = Columns::new(table, table.current_schema())?;
    let mut draft = Draft {
        table,
        files,
        id: (uuid::Uuid::new_v4().as_u64_pair().1 >> 1) as i64,
        partition_columns: partition_columns(table.default_partition_spec(), &columns),
        counts: HashMap::new(),
    };
    let mut manifests = Vec::new();
    if !added.is_empty() {
        manifests.push(draft.add(added).await?);
    }
    if let Some(parent) = table.current_snapshot() {
        for listed in manifests_of(table, parent, files).await? {
            manifests.push(draft.carry(listed, removal).await?);
        }
    }
    let operation = match (
        added.is_empty(),
        draft.counts.contains_key("removed-files-size"),
    ) {
        (true, false) => return Ok(None),
        (false, false) => Operation::Append,
        (true, true) => Operation::Delete,
        (false, true) => Operation::Overwrite,
    };
    let list = draft.new_path(&format!("snap-{}-", draft.id))?;
    draft.write_list(manifests, &list).await.at(&list)?;
    properties.extend(draft.figures());
    let snapshot = Snapshot::builder()
        .with_snapshot_id(draft.id)
        .with_parent_snapshot_id(table.current_snapshot_id())
        .with_sequence_number(table.next_sequence_number())
        .with_timestamp_ms(
            chrono::Utc::now()
                .timestamp_millis()
                .max(table.last_updated_ms()),
        )
        .with_manifest_list(list)
        .with_summary(Summary {
            operation,
            additional_properties: properties,
        })
        .with_schema_id(table.current_schema_id());
    Ok(Some(snapshot.build()))
}
