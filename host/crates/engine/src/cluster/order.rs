//! What a client asks of executors, and what they answer. It lasts no longer than a job.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use airlock_connectors::{Part, SentSchema};
use airlock_dataflow::{Cause, Failure, FailureKind};
use airlock_report::ComponentReport;
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use chrono::{DateTime, NaiveDate, Utc};
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

/// A last column that numbers rows as they were before a shuffle.
pub(super) const POSITION: &str = "_airlock_position";

/// What all tasks of a run know.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Setting {
    /// The pipeline's file, which relative paths start from. It is not read.
    pub(super) file: PathBuf,
    /// Its root, without components.
    pub(super) pipeline: Json,
    pub(super) exchange: String,
    pub(super) run_id: String,
    pub(super) date: NaiveDate,
    pub(super) dated: bool,
    pub(super) now: DateTime<Utc>,
    pub(super) memory: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Order {
    pub(super) setting: Setting,
    /// None if the task's parts are only read, into the plan above it.
    pub(super) chain: Option<Chain>,
}

/// Components that each stream into the next.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Chain {
    /// Those that stand in for others, and then the chain's own.
    pub(super) components: Vec<Json>,
    /// The rows of the stand-ins that are the same for all tasks, by name.
    pub(super) side_inputs: HashMap<String, (SentSchema, Vec<Part>)>,
    pub(super) head: Head,
    /// The columns that are wanted of the last; none stands for all.
    pub(super) columns: Option<Vec<String>>,
    /// If the last is a sink, the folder of its shared write.
    pub(super) folder: Option<PathBuf>,
    pub(super) digests: HashMap<String, String>,
    /// The definitions of the functions that its components call, by name.
    pub(super) functions: HashMap<String, Json>,
    pub(super) versions: HashMap<String, u64>,
    pub(super) quarantines: HashMap<String, SentSchema>,
}

/// Where a task's own rows come from.
#[derive(Serialize, Deserialize)]
pub(super) enum Head {
    /// The first component reads the task's pieces, which have this in common.
    Pieces(Json),
    /// The task's parts stand in for this component.
    Parts(String, SentSchema),
    /// So do the rows of the plan below.
    Plan(String, SentSchema),
}

impl Default for Head {
    fn default() -> Self {
        Self::Pieces(Json::Null)
    }
}

/// The row of a leaf: a task's number, and its pieces or parts.
pub(super) type Task = (u64, Vec<Json>);

/// What one component did in one task.
#[derive(Serialize, Deserialize)]
pub(super) struct TaskAccount {
    pub(super) report: ComponentReport,
    pub(super) set_aside: Vec<Part>,
    /// What each check on the whole table has kept, by its number.
    pub(super) kept: Vec<(usize, SentSchema, Vec<Part>)>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Receipt {
    pub(super) task: Option<u64>,
    pub(super) executor: String,
    pub(super) accounts: Vec<TaskAccount>,
    pub(super) parts: Vec<Part>,
    /// A sink's.
    pub(super) written: Json,
}

pub(super) fn receipt_schema() -> SchemaRef {
    static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
        Arc::new(Schema::new(vec![Field::new(
            "receipt",
            DataType::LargeUtf8,
            false,
        )]))
    });
    Arc::clone(&SCHEMA)
}

/// The tasks or the receipts in `batches`.
pub(super) fn texts_in(batches: &[RecordBatch]) -> impl Iterator<Item = &str> {
    batches
        .iter()
        .flat_map(|batch| batch.column(0).as_string_opt::<i64>())
        .flatten()
        .flatten()
}

/// A task's failure. Ballista passes on only a text that it has wrapped and escaped, so this
/// travels within that.
#[derive(Serialize, Deserialize)]
pub(super) struct TaskFailure {
    message: String,
    component: Option<String>,
    passes: bool,
    #[serde(default)]
    kind: FailureKind,
    /// What the components had found by then.
    pub(super) reports: Vec<ComponentReport>,
}

impl TaskFailure {
    const OPENING: &str = "<airlock:";

    pub(super) fn sealed(
        failure: Failure,
        reports: Vec<ComponentReport>,
        executor: &str,
    ) -> Failure {
        let message = airlock_text::redact(&format!(
            "{} (on the executor at {executor})",
            failure.message
        ));
        let sealed = Self {
            message,
            component: failure.component,
            passes: failure.cause == Cause::Transient,
            kind: failure.kind,
            reports,
        };
        Failure::new(format!(
            "{}{}>",
            Self::OPENING,
            BASE64_URL_SAFE_NO_PAD.encode(serde_json::json!(sealed).to_string())
        ))
    }

    pub(super) fn within(failure: &Failure) -> Option<Self> {
        let (sealed, _) = failure
            .message
            .split_once(Self::OPENING)?
            .1
            .split_once('>')?;
        serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(sealed).ok()?).ok()
    }

    pub(super) fn failure(&self) -> Failure {
        let cause = if self.passes {
            Cause::Transient
        } else {
            Cause::Permanent
        };
        let mut failure = Failure::new(&self.message)
            .caused_by(cause)
            .of_kind(self.kind);
        failure.component = self.component.clone();
        failure
    }
}
