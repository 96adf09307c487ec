//! What a run did: a [`Report`] with a [`ComponentReport`] for each component. It serializes as
//! JSON, and [`Report::to_html`] makes a page of it.

mod backfill;
mod html;
mod redaction;

use chrono::{DateTime, NaiveDate, Utc};
use serde::{Deserialize, Serialize};

pub use self::redaction::redact_json;

const FORMAT: u32 = 1;

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RunStatus {
    /// Nothing failed.
    Success,
    /// Some sink committed, and something failed.
    PartialSuccess,
    /// Something failed, and nothing was committed.
    Failure,
}

/// What became of a component.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ComponentStatus {
    /// It did all that it had to.
    Success,
    /// It failed.
    Failed,
    /// It did not run, or not to its end.
    #[default]
    Skipped,
    /// An earlier run had done its work.
    Resumed,
    /// It is at work; only a watcher sees this.
    Running,
}

fn name_of(status: impl Serialize) -> String {
    serde_json::to_value(status)
        .ok()
        .and_then(|name| name.as_str().map(str::to_owned))
        .unwrap_or_default()
}

impl std::fmt::Display for RunStatus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&name_of(self))
    }
}

impl std::fmt::Display for ComponentStatus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&name_of(self))
    }
}

/// The outcome of a quality check.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// Its `type`.
    #[serde(rename = "type")]
    pub check_type: String,
    /// What it demands.
    pub description: String,
    /// Its `on_fail`.
    pub on_fail: String,
    /// Whether nothing has failed it.
    pub passed: bool,
    /// Whether it saw every row.
    pub complete: bool,
    /// How many rows failed it.
    pub failed_rows: u64,
    /// A few of them.
    pub samples: Vec<serde_json::Value>,
    /// What was found, for a check on the whole table.
    pub found: Option<String>,
}

/// One of the pipeline's `functions`, which a component's SQL calls.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FunctionReport {
    /// What SQL calls it.
    pub name: String,
    /// Its `module`.
    pub module: String,
    /// The digest of its Wasm.
    pub digest: Option<String>,
    /// Who signed that.
    pub signer: Option<String>,
}

/// A file, a table or a topic, as OpenLineage names it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DatasetName {
    /// Its server or store, such as `postgres://db:5432`.
    pub namespace: String,
    /// Its name there.
    pub name: String,
}

impl DatasetName {
    /// `name` in `namespace`.
    pub fn new(namespace: impl Into<String>, name: impl Into<String>) -> Self {
        Self {
            namespace: namespace.into(),
            name: name.into(),
        }
    }
}

/// What a component did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ComponentReport {
    /// Its name.
    pub name: String,
    /// What became of it.
    pub status: ComponentStatus,
    /// Rows of its inputs; for a source, rows read.
    pub rows_in: u64,
    /// About how many rows a source will read, if that is known. Only a watcher sees it.
    #[serde(skip)]
    pub rows_expected: Option<u64>,
    /// Rows that it passed on or wrote.
    pub rows_out: u64,
    /// Rows that checks or `on_reject` left out.
    pub rows_dropped: u64,
    /// Rows that went to quarantine.
    pub rows_quarantined: u64,
    /// How often it was started.
    pub attempts: usize,
    /// From its start to its end. Components that stream into one another overlap.
    pub duration_ms: u64,
    /// When it started, from the start of the run.
    pub started_ms: u64,
    /// Where it ran: `local` or `cluster`.
    pub ran_on: String,
    /// Why it ran on the client, in a run on a cluster.
    pub why_local: Option<String>,
    /// The addresses of the executors that ran it.
    pub executors: Vec<String>,
    /// Why it failed.
    pub error: Option<String>,
    /// What it was that failed: `contract`, `check`, `guest`, `query`, `data`, `storage`, `memory`
    /// or `other`.
    #[serde(default)]
    pub error_kind: Option<String>,
    /// Its quality checks.
    pub checks: Vec<CheckReport>,
    /// What a sink committed, or why a component was skipped.
    pub note: Option<String>,
    /// `source`, `transformation` or `sink`.
    pub component_type: String,
    /// Its module.
    pub module: String,
    /// The digest of its Wasm.
    pub digest: Option<String>,
    /// The trusted key that signed that, or `airlock` for a standard component.
    pub signer: Option<String>,
    /// The functions that its SQL calls.
    #[serde(default)]
    pub functions: Vec<FunctionReport>,
    /// The components that it takes rows from or waits for.
    pub depends_on: Vec<String>,
    /// Its layer.
    pub layer: Option<String>,
    /// What it is for.
    pub description: Option<String>,
    /// Its labels.
    pub tags: Vec<String>,
    /// The columns of its output; for a sink, of its input.
    pub schema: serde_json::Value,
    /// The pipeline's contract on its input.
    pub input_schema: Option<serde_json::Value>,
    /// The pipeline's contract on its output.
    pub output_schema: Option<serde_json::Value>,
    /// The file or table that it reads or writes.
    pub dataset: Option<String>,
    /// The table's name, if it has one.
    #[serde(default)]
    pub table: Option<String>,
    /// All that it reads or writes outside the pipeline, by OpenLineage's names.
    #[serde(default)]
    pub lineage: Vec<DatasetName>,
}

impl ComponentReport {
    /// Why it failed, after its name.
    pub fn named_error(&self) -> Option<String> {
        Some(format!(
            "component `{}`: {}",
            self.name,
            self.error.as_ref()?
        ))
    }

    /// In a run on a cluster, where it ran, in words.
    pub fn place(&self) -> Option<String> {
        let executors = || {
            format!(
                "on {}",
                airlock_text::counted(self.executors.len(), "executor")
            )
        };
        let client = self
            .why_local
            .as_ref()
            .map(|reason| format!("on the client: {reason}"));
        client.or_else(|| (!self.executors.is_empty()).then(executors))
    }

    /// Adds what the same component did with `other` rows.
    pub fn add(&mut self, other: Self) {
        self.rows_in += other.rows_in;
        self.rows_out += other.rows_out;
        self.rows_dropped += other.rows_dropped;
        self.rows_quarantined += other.rows_quarantined;
        self.duration_ms += other.duration_ms;
        self.executors.extend(other.executors);
        self.executors.sort();
        self.executors.dedup();
        for (check, other) in self.checks.iter_mut().zip(other.checks) {
            check.passed = check.passed && other.passed;
            check.complete = check.complete || other.complete;
            check.failed_rows += other.failed_rows;
            check.found = check.found.take().or(other.found);
            check.samples.extend(other.samples);
            check.samples.truncate(CheckReport::SAMPLES);
        }
    }
}

impl CheckReport {
    /// Failing rows that it shows.
    pub const SAMPLES: usize = 5;

    /// That of a check which has seen no row yet.
    pub fn new(check_type: &str, description: &str, on_fail: &str) -> Self {
        Self {
            check_type: check_type.into(),
            description: description.into(),
            on_fail: on_fail.into(),
            passed: true,
            ..Self::default()
        }
    }
}

/// An earlier run of the same pipeline.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PastRun {
    /// Its id.
    pub run_id: String,
    /// When it started.
    pub started_at: DateTime<Utc>,
    /// How it ended.
    pub status: RunStatus,
    /// How long it took.
    pub total_duration_ms: u64,
    /// See [`Report::quality_score`].
    pub quality_score: Option<f64>,
}

/// What a run did. No secret is in it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// The version of this format.
    pub format: u32,
    /// The pipeline's name.
    pub pipeline: String,
    /// The run's id.
    pub run_id: String,
    /// How it ended.
    pub status: RunStatus,
    /// How long it took, planning included.
    pub total_duration_ms: u64,
    /// The pipeline's version.
    pub version: Option<String>,
    /// What the pipeline is for.
    pub description: Option<String>,
    /// The pipeline's labels.
    pub tags: Vec<String>,
    /// The environment.
    pub environment: Option<String>,
    /// The tenant.
    pub tenant: Option<String>,
    /// The run's date.
    pub date: NaiveDate,
    /// When it started.
    pub started_at: DateTime<Utc>,
    /// What failed that was no component: a required hook, a signal, the time limit.
    pub error: Option<String>,
    /// The share of quality checks that passed, from 0 to 100, if any was decided.
    pub quality_score: Option<f64>,
    /// How many there were, in `mode: streaming`. The components' counts are their sums.
    pub micro_batches: Option<u64>,
    /// What is still broken after it: components whose last run did not succeed, and failed days of
    /// its backfill.
    #[serde(default)]
    pub unresolved: Vec<String>,
    /// The components, in the file's order.
    pub components: Vec<ComponentReport>,
    /// In the report of a whole backfill, that of each day which ran.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub days: Vec<Report>,
    /// In the report of a whole backfill, the days that did not run.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub days_not_run: Vec<NaiveDate>,
    /// The last runs, oldest first, ending with this one.
    #[serde(skip)]
    pub history: Vec<PastRun>,
}

impl From<&Report> for PastRun {
    fn from(report: &Report) -> Self {
        Self {
            run_id: report.run_id.clone(),
            started_at: report.started_at,
            status: report.status,
            total_duration_ms: report.total_duration_ms,
            quality_score: report.quality_score,
        }
    }
}

impl Report {
    /// That of a run which starts now, and has no components yet.
    pub fn new(pipeline: &str, run_id: String, date: NaiveDate) -> Self {
        Self {
            format: FORMAT,
            pipeline: pipeline.into(),
            run_id,
            status: RunStatus::Success,
            total_duration_ms: 0,
            version: None,
            description: None,
            tags: Vec::new(),
            environment: None,
            tenant: None,
            date,
            started_at: Utc::now(),
            error: None,
            quality_score: None,
            micro_batches: None,
            unresolved: Vec::new(),
            components: Vec::new(),
            days: Vec::new(),
            days_not_run: Vec::new(),
            history: Vec::new(),
        }
    }

    /// Every failure, each with the name of its component.
    pub fn errors(&self) -> Vec<String> {
        let failed = self
            .components
            .iter()
            .filter_map(ComponentReport::named_error);
        failed.chain(self.error.clone()).collect()
    }

    /// The share of the decided checks that passed, from 0 to 100.
    pub fn score(&self) -> Option<f64> {
        let decided: Vec<_> = self
            .components
            .iter()
            .flat_map(|c| &c.checks)
            .filter(|check| check.complete || !check.passed)
            .collect();
        (!decided.is_empty()).then(|| {
            100.0 * decided.iter().filter(|check| check.passed).count() as f64
                / decided.len() as f64
        })
    }
}
