use airlock_sandbox::Module;
use serde::{Deserialize, Serialize};

use crate::{FORMAT, Result};

/// What the name of a record's file adds to that of its component's.
pub(crate) const RECORD: &str = "vet.json";

/// How a trial ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// The component did as it should.
    Passed,
    /// It did not.
    Failed,
    /// It could not be tried.
    NotTried,
}

/// One thing that vetting tried, or could not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trial {
    /// What.
    pub name: String,
    /// How it ended.
    pub outcome: Outcome,
    /// What was seen, or why it was not tried.
    pub detail: String,
}

/// The record of a component's vetting.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Vetting {
    format: u32,
    /// The component's digest.
    pub digest: String,
    /// Its name.
    pub name: String,
    /// Its version.
    pub version: String,
    /// Its kind.
    pub kind: String,
    /// The powers that it declares.
    pub powers: Vec<String>,
    /// The interfaces that it imports.
    pub imports: Vec<String>,
    /// Whether no trial failed.
    pub passed: bool,
    /// What was and was not tried.
    pub trials: Vec<Trial>,
    /// The release that vetted it.
    pub vetted_by: String,
    /// When.
    pub vetted_at: chrono::DateTime<chrono::Utc>,
}

impl Vetting {
    /// The record of `trials` of `module`.
    pub fn new(module: &Module, trials: Vec<Trial>) -> Self {
        let manifest = module.manifest();
        Self {
            format: FORMAT,
            digest: module.digest().into(),
            name: manifest.name.clone(),
            version: manifest.version.clone(),
            kind: manifest.kind.to_string(),
            powers: manifest.powers.iter().map(ToString::to_string).collect(),
            imports: module.imports().to_vec(),
            passed: trials.iter().all(|trial| trial.outcome != Outcome::Failed),
            trials,
            vetted_by: concat!("airlock ", env!("CARGO_PKG_VERSION")).into(),
            vetted_at: chrono::SubsecRound::trunc_subsecs(chrono::Utc::now(), 0),
        }
    }

    /// Writes it beside the component at `path`, and gives its own path.
    pub fn write_beside(&self, path: &std::path::Path) -> Result<std::path::PathBuf> {
        let record = path.with_added_extension(RECORD);
        crate::write(&record, &crate::pretty(self)?).map(|()| record)
    }
}
