//! A new snapshot: its manifests, their list, and its summary.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use iceberg::io::FileIO;
use iceberg::spec::{
    DataFile, FormatVersion, Manifest, ManifestContentType, ManifestFile, ManifestListWriter,
    ManifestWriter, ManifestWriterBuilder, Operation, PartitionSpecRef, SchemaRef, Snapshot,
    SnapshotSummaryCollector, Struct, Summary,
};
use iceberg::table::Table;
use iceberg::{Error, ErrorKind, Result};

/// Which of the table's files go.
pub(crate) enum Removal {
    Nothing,
    Everything,
    Partitions(HashSet<Struct>),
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

struct Draft<'a> {
    /// With the new schema and partitioning, and still the old snapshot.
    table: &'a Table,
    id: i64,
    io: &'a FileIO,
    summary: SnapshotSummaryCollector,
    removed: usize,
}

impl Draft<'_> {
    fn new_file(&self, prefix: &str) -> Result<iceberg::io::OutputFile> {
        let folder = self.table.metadata().metadata_location()?;
        self.io
            .new_output(format!("{folder}/{prefix}{}.avro", uuid::Uuid::new_v4()))
    }

    fn writer(
        &self,
        schema: &SchemaRef,
        spec: &PartitionSpecRef,
        content: ManifestContentType,
    ) -> Result<ManifestWriter> {
        let builder = ManifestWriterBuilder::new(
            self.new_file("")?,
            Some(self.id),
            Arc::clone(schema),
            spec.as_ref().clone(),
        );
        Ok(match (self.table.metadata().format_version(), content) {
            (FormatVersion::V1, _) => builder.build_v1(),
            (_, ManifestContentType::Data) => builder.build_v2_data(),
            (_, ManifestContentType::Deletes) => builder.build_v2_deletes(),
        })
    }

    /// `listed` as it is, or written again with the files that go marked as deleted. Files of deleted rows stay until
    /// everything goes: they apply only to data files older than themselves.
    async fn carry(&mut self, listed: ManifestFile, removal: &Removal) -> Result<ManifestFile> {
        let is_data = listed.content == ManifestContentType::Data;
        if matches!(removal, Removal::Nothing)
            || !(is_data || matches!(removal, Removal::Everything))
        {
            return Ok(listed);
        }
        let manifest: Manifest = self.table.manifest_reader().read(&listed).await?;
        let alive = || manifest.entries().iter().filter(|entry| entry.is_alive());
        let goes = |file: &DataFile| match removal {
            Removal::Partitions(arrived) => arrived.contains(file.partition()),
            Removal::Files(paths) => paths.contains(file.file_path()),
            _ => true,
        };
        if matches!(removal, Removal::Partitions(_))
            && listed.partition_spec_id != self.table.metadata().default_partition_spec_id()
        {
            let reason =
                "it has files of an earlier partitioning; `load_type: overwrite` writes all anew";
            return Err(Error::new(ErrorKind::FeatureUnsupported, reason));
        }
        if !alive().any(|entry| goes(entry.data_file())) {
            return Ok(listed);
        }
        let (schema, spec) = (
            manifest.metadata().schema(),
            Arc::new(manifest.metadata().partition_spec().clone()),
        );
        let mut writer = self.writer(schema, &spec, listed.content)?;
        for entry in alive() {
            let (file, number) = (
                entry.data_file().clone(),
                entry.sequence_number().unwrap_or(listed.sequence_number),
            );
            let file_number = entry.file_sequence_number.or(Some(number));
            if goes(&file) {
                self.removed += 1;
                self.summary
                    .remove_file(&file, Arc::clone(schema), Arc::clone(&spec));
                writer.add_delete_file(file, number, file_number)?;
            } else {
                writer.add_existing_file(
                    file,
                    entry.snapshot_id().unwrap_or(listed.added_snapshot_id),
                    number,
                    file_number,
                )?;
            }
        }
        writer.write_manifest_file().await
    }
}

/// The snapshot that follows the table's current one. None if it would change nothing.
pub(crate) async fn snapshot(
    table: &Table,
    added: &[DataFile],
    removal: &Removal,
    mut properties: HashMap<String, String>,
) -> Result<Option<Snapshot>> {
    let (metadata, parent) = (table.metadata(), table.metadata().current_snapshot());
    let (id, number) = (
        (uuid::Uuid::new_v4().as_u64_pair().1 >> 1) as i64,
        metadata.next_sequence_number(),
    );
    let mut draft = Draft {
        table,
        id,
        io: table.file_io(),
        summary: Default::default(),
        removed: 0,
    };
    let mut manifests = Vec::new();
    if !added.is_empty() {
        let (schema, spec) = (metadata.current_schema(), metadata.default_partition_spec());
        let mut writer = draft.writer(schema, spec, ManifestContentType::Data)?;
        for file in added {
            draft
                .summary
                .add_file(file, Arc::clone(schema), Arc::clone(spec));
            writer.add_file(file.clone(), number)?;
        }
        manifests.push(writer.write_manifest_file().await?);
    }
    if let Some(parent) = parent {
        let listed = table
            .manifest_list_reader(parent)
            .load()
            .await?
            .entries()
            .to_vec();
        for manifest in listed
            .into_iter()
            .filter(|manifest| manifest.has_added_files() || manifest.has_existing_files())
        {
            manifests.push(draft.carry(manifest, removal).await?);
        }
    }
    let operation = match (added.len(), draft.removed) {
        (0, 0) => return Ok(None),
        (_, 0) => Operation::Append,
        (0, _) => Operation::Delete,
        _ => Operation::Overwrite,
    };
    let (list, parent_id) = (
        draft.new_file(&format!("snap-{id}-"))?,
        metadata.current_snapshot_id(),
    );
    let mut writer = match metadata.format_version() {
        FormatVersion::V1 => ManifestListWriter::v1(list.writer().await?, id, parent_id),
        _ => ManifestListWriter::v2(list.writer().await?, id, parent_id, number),
    };
    writer.add_manifests(manifests.into_iter())?;
    writer.close().await?;
    properties.extend(draft.summary.build());
    let count = |within: &HashMap<String, String>, key: &str| {
        within.get(key).and_then(|text| text.parse::<u64>().ok())
    };
    for [total, more, fewer] in TOTALS {
        let before = parent.map_or(Some(0), |parent| {
            count(&parent.summary().additional_properties, total)
        });
        let [more, fewer] = [more, fewer].map(|key| count(&properties, key).unwrap_or(0));
        properties.extend(
            before
                .and_then(|before| (before + more).checked_sub(fewer))
                .map(|now| (total.into(), now.to_string())),
        );
    }
    let snapshot = Snapshot::builder()
        .with_snapshot_id(id)
        .with_parent_snapshot_id(parent_id)
        .with_sequence_number(number)
        .with_timestamp_ms(
            chrono::Utc::now()
                .timestamp_millis()
                .max(metadata.last_updated_ms()),
        )
        .with_manifest_list(list.location())
        .with_summary(Summary {
            operation,
            additional_properties: properties,
        })
        .with_schema_id(metadata.current_schema_id());
    Ok(Some(snapshot.build()))
}
