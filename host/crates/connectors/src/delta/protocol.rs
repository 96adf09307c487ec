//! Which tables Airlock may read and write, and which protocol a write needs.

use airlock_dataflow::{Failure, Result};
use serde::{Deserialize, Serialize};

/// The versions from which features are listed by name.
const LISTING_READER: u32 = 3;
const LISTING_WRITER: u32 = 7;

const READER_FEATURES: [&str; 9] = [
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
];
/// Beside those of readers. Columns that are generated, or have an identity, an invariant or a
/// default, are refused where a table has one.
const WRITER_FEATURES: [&str; 10] = [
    "allowColumnDefaults",
    "appendOnly",
    "changeDataFeed",
    "checkConstraints",
    "checkpointProtection",
    "domainMetadata",
    "generatedColumns",
    "identityColumns",
    "inCommitTimestamp",
    "invariants",
];
/// Each with the older writer version from which it is implied.
const IMPLIED: [(&str, u32); 7] = [
    ("appendOnly", 2),
    ("invariants", 2),
    ("checkConstraints", 3),
    ("changeDataFeed", 4),
    ("generatedColumns", 4),
    ("columnMapping", 5),
    ("identityColumns", 6),
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Protocol {
    min_reader_version: u32,
    min_writer_version: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    reader_features: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    writer_features: Option<Vec<String>>,
}

/// That of a new table.
impl Default for Protocol {
    fn default() -> Self {
        Self {
            min_reader_version: 1,
            min_writer_version: 2,
            reader_features: None,
            writer_features: None,
        }
    }
}

fn list(features: &mut Option<Vec<String>>, feature: &str) {
    let features = features.get_or_insert_default();
    if features.iter().all(|known| known != feature) {
        features.push(feature.into());
    }
}

impl Protocol {
    pub(super) fn check_readable(&self) -> Result<()> {
        if self.min_reader_version > LISTING_READER {
            return Err(Failure::new(format!(
                "it needs Delta reader version {}, which Airlock lacks",
                self.min_reader_version
            )));
        }
        let mut features = self.reader_features.iter().flatten();
        match features.find(|feature| !READER_FEATURES.contains(&feature.as_str())) {
            Some(feature) => Err(Failure::new(format!(
                "it has the Delta feature `{feature}`, which Airlock does not read"
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        let advice = "Airlock reads such tables, but does not write them";
        if self.min_writer_version > LISTING_WRITER {
            return Err(Failure::new(format!(
                "it needs Delta writer version {}; {advice}",
                self.min_writer_version
            )));
        }
        let known = [&READER_FEATURES[..], &WRITER_FEATURES].concat();
        let mut features = self.writer_features.iter().flatten();
        match features.find(|feature| !known.contains(&feature.as_str())) {
            Some(feature) => Err(Failure::new(format!(
                "it has the Delta feature `{feature}`; {advice}"
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn has_writer_feature(&self, feature: &str) -> bool {
        match &self.writer_features {
            Some(listed) => listed.iter().any(|known| known == feature),
            None => IMPLIED
                .iter()
                .any(|(known, since)| *known == feature && *since <= self.min_writer_version),
        }
    }

    /// Whether readers heed `delta.columnMapping.mode`.
    pub(super) fn maps_columns(&self) -> bool {
        self.min_reader_version == 2
            || self
                .reader_features
                .iter()
                .flatten()
                .any(|feature| feature == "columnMapping")
    }

    pub(super) fn require_change_feed(&mut self) {
        match self.writer_features {
            Some(_) => list(&mut self.writer_features, "changeDataFeed"),
            None => self.min_writer_version = self.min_writer_version.max(4),
        }
    }

    /// Adds a feature that readers need too. What the older versions implied is then listed.
    pub(super) fn require(&mut self, feature: &str) {
        let mut implied = IMPLIED.map(|(name, _)| name).to_vec();
        implied.retain(|name| self.has_writer_feature(name));
        // Column mapping is listed for both or for neither.
        if self.maps_columns() || implied.contains(&"columnMapping") {
            list(&mut self.reader_features, "columnMapping");
            implied.push("columnMapping");
        }
        for name in implied.into_iter().chain([feature]) {
            list(&mut self.writer_features, name);
        }
        list(&mut self.reader_features, feature);
        self.min_reader_version = LISTING_READER;
        self.min_writer_version = LISTING_WRITER;
    }
}
