//! A table's metadata file. The library knows only a part of what one may hold, so the rest is
//! passed on from the old file to the new.

use std::io::{Read, Write};
use std::sync::Arc;

use airlock_dataflow::{Context, Result};
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use iceberg::spec::{MAIN_BRANCH, TableMetadata};
use serde_json::{Value as Json, json};

use crate::files::Files;

const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];
/// The lists that a write only adds to, each with the key of its entries' ids.
const GROWING_LISTS: [(&str, &str); 4] = [
    ("schemas", "schema-id"),
    ("partition-specs", "spec-id"),
    ("sort-orders", "order-id"),
    ("snapshots", "snapshot-id"),
];

/// A table as it is, or as it is to be made.
#[derive(Clone)]
pub(crate) struct Version {
    pub(crate) metadata: TableMetadata,
    /// None if the table is yet to be made.
    pub(crate) file: Option<String>,
    /// As it is stored; null if it is not.
    stored: Arc<Json>,
}

impl Version {
    pub(crate) fn draft(metadata: TableMetadata) -> Self {
        Self {
            metadata,
            file: None,
            stored: Arc::default(),
        }
    }

    pub(crate) fn of(stored: Json, file: String) -> Result<Self> {
        let metadata =
            serde_json::from_value(with_live_sources(stored.clone())).at("its metadata")?;
        Ok(Self {
            metadata,
            file: Some(file),
            stored: Arc::new(stored),
        })
    }

    pub(crate) async fn read(file: String, files: &Files) -> Result<Self> {
        let mut bytes = files.locate(&file)?.read().await?.to_vec();
        if bytes.starts_with(GZIP_MAGIC) {
            let packed = std::mem::take(&mut bytes);
            GzDecoder::new(packed.as_slice())
                .read_to_end(&mut bytes)
                .at(&file)?;
        }
        let stored = serde_json::from_slice(&bytes).at(&file)?;
        Self::of(stored, file.clone()).at(file)
    }

    /// Gives the void ones among a spec's `fields` the sources that they have always had.
    pub(crate) fn restore_sources(&self, fields: &mut Json) {
        let fields = fields.as_array_mut().into_iter().flatten();
        for field in fields.filter(|field| field["transform"] == "void") {
            let mut known =
                entries(&self.stored["partition-specs"]).flat_map(|spec| entries(&spec["fields"]));
            if let Some(known) = known.find(|known| known["field-id"] == field["field-id"]) {
                field["source-id"] = known["source-id"].clone();
            }
        }
    }

    /// Writes the metadata that follows it to `file`.
    pub(crate) async fn write_next(
        &self,
        next: &TableMetadata,
        file: &str,
        files: &Files,
    ) -> Result<()> {
        let mut next = passed_on(&self.stored, serde_json::to_value(next).at(file)?);
        for spec in next["partition-specs"].as_array_mut().into_iter().flatten() {
            let mut stored = entries(&self.stored["partition-specs"]);
            match stored.find(|known| known["spec-id"] == spec["spec-id"]) {
                Some(known) => spec["fields"] = known["fields"].clone(),
                None => self.restore_sources(&mut spec["fields"]),
            }
        }
        if next.get("partition-spec").is_some() {
            let default = entries(&next["partition-specs"])
                .find(|spec| spec["spec-id"] == next["default-spec-id"]);
            next["partition-spec"] = default
                .map(|spec| spec["fields"].clone())
                .unwrap_or_default();
        }
        let mut bytes = next.to_string().into_bytes();
        if file.ends_with(".gz.metadata.json") {
            let mut packer = GzEncoder::new(Vec::new(), Default::default());
            packer.write_all(&bytes)?;
            bytes = packer.finish()?;
        }
        files.new_file(file).at(file)?.write(bytes.into()).await
    }
}

fn entries(list: &Json) -> impl Iterator<Item = &Json> {
    list.as_array().into_iter().flatten()
}

/// The library wants each void partition field to have a column of its own that is still there, and
/// no column's name. Other tools' tables need not, so it is shown such fields. A void field's value
/// is null whatever its source.
fn with_live_sources(mut stored: Json) -> Json {
    let schema = entries(&stored["schemas"])
        .find(|schema| schema["schema-id"] == stored["current-schema-id"]);
    let columns = Vec::from_iter(entries(&schema.unwrap_or(&stored["schema"])["fields"]).cloned());
    let specs = stored
        .get_mut("partition-specs")
        .and_then(Json::as_array_mut);
    for spec in specs.into_iter().flatten() {
        let fields = spec.get_mut("fields").and_then(Json::as_array_mut);
        let void = fields
            .into_iter()
            .flatten()
            .filter(|field| field["transform"] == "void");
        let sources = columns
            .iter()
            .filter(|column| column["type"].is_string())
            .cycle();
        for (field, source) in void.zip(sources) {
            field["source-id"] = source["id"].clone();
            if columns.iter().any(|column| column["name"] == field["name"]) {
                let name = field["name"].as_str().unwrap_or_default();
                field["name"] = format!("{name}_{}", field["field-id"]).into();
            }
        }
    }
    stored
}

/// `new`, with all that the `old` metadata has and a write does not change.
fn passed_on(old: &Json, mut new: Json) -> Json {
    let Some(members) = old.as_object() else {
        return new;
    };
    for (key, value) in members {
        if new.get(key).is_none() {
            new[key] = value.clone();
        }
    }
    for (list, id) in GROWING_LISTS
        .into_iter()
        .filter(|(list, _)| old[list].is_array())
    {
        let added = entries(&new[list])
            .filter(|entry| entries(&old[list]).all(|known| known[id] != entry[id]));
        new[list] = entries(&old[list]).chain(added).cloned().collect();
    }
    if old["refs"].is_object() {
        let current = new["current-snapshot-id"].as_i64().filter(|id| *id != -1);
        new["refs"] = old["refs"].clone();
        if let Some(id) = current {
            new["refs"][MAIN_BRANCH]["snapshot-id"] = json!(id);
            new["refs"][MAIN_BRANCH]["type"] = json!("branch");
        }
    }
    new
}
