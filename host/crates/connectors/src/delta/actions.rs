//! The lines of a Delta log. Paths, schemas and statistics stay as their writers spelled them.

use std::collections::BTreeMap;

use airlock_dataflow::{Context, Failure, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};
use url::Url;

use super::protocol::Protocol;
use crate::Location;
use crate::files::{RowNumbers, parse_bitmap, read_deletion_vector};

pub(super) const CHANGE_FEED: &str = "delta.enableChangeDataFeed";
/// What is escaped in a path of ours.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'=')
    .remove(b'-')
    .remove(b'_')
    .remove(b'.');

/// By the columns' physical names.
pub(super) type PartitionValues = BTreeMap<String, Option<String>>;

/// A line that is written.
#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum Action {
    CommitInfo(Map<String, Json>),
    Protocol(Protocol),
    MetaData(Metadata),
    Txn(Txn),
    Add(FileAction),
    Remove(FileAction),
    Cdc(FileAction),
}

/// A line that is read. It may be of a kind that has no field here.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Line {
    pub(super) commit_info: Option<Json>,
    pub(super) meta_data: Option<Metadata>,
    pub(super) txn: Option<Txn>,
    pub(super) add: Option<FileAction>,
    pub(super) remove: Option<FileAction>,
    pub(super) cdc: Option<FileAction>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Txn {
    pub(super) app_id: String,
    pub(super) version: i64,
    pub(super) last_updated: Option<i64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(super) struct Metadata {
    pub(super) id: String,
    pub(super) name: Option<String>,
    pub(super) description: Option<String>,
    pub(super) format: Json,
    pub(super) schema_string: String,
    pub(super) partition_columns: Vec<String>,
    pub(super) created_time: Option<i64>,
    pub(super) configuration: BTreeMap<String, Option<String>>,
}

impl Metadata {
    pub(super) fn setting(&self, key: &str) -> Option<&str> {
        self.configuration.get(key)?.as_deref()
    }

    pub(super) fn set(&mut self, key: &str, value: impl ToString) {
        self.configuration
            .insert(key.into(), Some(value.to_string()));
    }

    pub(super) fn is_on(&self, key: &str) -> bool {
        self.setting(key)
            .is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }
}

/// An `add`, a `remove` or a `cdc`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(super) struct FileAction {
    /// A URI. Readers match a remove with its add by this very text.
    pub(super) path: String,
    /// An old remove may lack it, and its size.
    pub(super) partition_values: Option<PartitionValues>,
    pub(super) size: Option<u64>,
    pub(super) data_change: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) modification_time: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) deletion_timestamp: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) extended_file_metadata: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) stats: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) tags: Option<Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) deletion_vector: Option<DeletionVector>,
}

/// The URI of a path within the table.
pub(super) fn uri_of(path: &str) -> String {
    utf8_percent_encode(path, ESCAPED).to_string()
}

pub(super) fn decoded(uri: &str) -> String {
    percent_decode_str(uri).decode_utf8_lossy().into_owned()
}

/// Whether `uri` does not start at the table's folder.
pub(super) fn is_absolute(uri: &str) -> bool {
    uri.starts_with('/') || Url::parse(uri).is_ok_and(|url| url.path().starts_with('/'))
}

/// The file that the log of `table` calls `uri`.
pub(super) fn locate(table: &Location, uri: &str) -> Result<Location> {
    match Url::parse(uri) {
        _ if !is_absolute(uri) => table.join(decoded(uri).trim_start_matches("./")),
        Ok(url) => table.in_same_store(Some(&url), &decoded(url.path())),
        Err(_) => table.in_same_store(None, &decoded(uri)),
    }
}

impl FileAction {
    /// What tells it from every other file of a version.
    pub(super) fn key(&self) -> (&str, Option<(&str, Option<u64>)>) {
        let vector = self.deletion_vector.as_ref();
        (
            &self.path,
            vector.map(|vector| (vector.path_or_inline_dv.as_str(), vector.offset)),
        )
    }

    /// The action that takes this file out of the table.
    pub(super) fn removal(&self, data_change: bool) -> Action {
        Action::Remove(Self {
            data_change,
            deletion_timestamp: Some(chrono::Utc::now().timestamp_millis()),
            extended_file_metadata: Some(true),
            modification_time: None,
            stats: None,
            ..self.clone()
        })
    }

    pub(super) async fn deleted_rows(&self, table: &Location) -> Result<RowNumbers> {
        match &self.deletion_vector {
            Some(vector) => vector
                .rows(table)
                .await
                .at(format_args!("the deletion vector of {}", self.path)),
            None => Ok(RowNumbers::new()),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct DeletionVector {
    storage_type: String,
    path_or_inline_dv: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    offset: Option<u64>,
    size_in_bytes: u32,
    cardinality: u64,
}

impl DeletionVector {
    /// That of its file; none if it is in the log itself.
    pub(super) fn uri(&self) -> Result<Option<String>> {
        const ID_CHARACTERS: usize = 20;
        let text = &self.path_or_inline_dv;
        match self.storage_type.as_str() {
            "i" => Ok(None),
            "p" => Ok(Some(text.clone())),
            "u" => {
                let parts = text.split_at_checked(text.len().saturating_sub(ID_CHARACTERS));
                let (folder, id) =
                    parts.ok_or_else(|| Failure::new(format!("{text} is no path")))?;
                let id = uuid::Uuid::from_slice(&z85::decode(id).at(text)?).at(text)?;
                let path = format!("{folder}/deletion_vector_{id}.bin");
                Ok(Some(uri_of(path.trim_start_matches('/'))))
            }
            other => Err(Failure::new(format!(
                "its storage type `{other}` is not known"
            ))),
        }
    }

    async fn rows(&self, table: &Location) -> Result<RowNumbers> {
        /// The length and the checksum.
        const FRAME_BYTES: u64 = 8;
        let rows = match self.uri()? {
            None => parse_bitmap(&z85::decode(&self.path_or_inline_dv).map_err(Failure::new)?)?,
            // The file's first byte is its version.
            Some(uri) => {
                read_deletion_vector(
                    &locate(table, &uri)?,
                    self.offset.unwrap_or(1),
                    u64::from(self.size_in_bytes) + FRAME_BYTES,
                )
                .await?
            }
        };
        if rows.len() != self.cardinality {
            return Err(Failure::new(format!(
                "it has {} rows, and the log says {}",
                rows.len(),
                self.cardinality
            )));
        }
        Ok(rows)
    }
}
