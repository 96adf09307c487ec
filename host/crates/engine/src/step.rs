//! What the plan asks of a component, be it built in or Wasm.

use std::sync::Arc;

use airlock_connectors::load::TableTarget;
use airlock_connectors::{Location, SharedWrite, Staged};
use airlock_dataflow::{BatchSource, Failure, Pushdown, Result, Rows};
use arrow::datatypes::SchemaRef;

use crate::cluster::Spread;
use crate::run::Site;

/// Input columns, each with its input's number; or why there are none.
pub(crate) type Lineage = Result<Vec<(usize, String)>, String>;

/// A source or a transformation.
pub(crate) trait Step: Send + Sync {
    fn schema(&self) -> SchemaRef;

    /// Its output, with at least what is demanded.
    fn open(
        self: Arc<Self>,
        inputs: Vec<Arc<dyn BatchSource>>,
        pushdown: Pushdown,
        site: Site,
    ) -> Rows;

    /// How its work can be shared among executors.
    fn spread(&self) -> Spread<'_> {
        Spread::Client("this kind of component is not split".into())
    }

    /// The tables that it reads whole, in each task.
    fn boundaries(&self) -> Vec<&crate::builtins::TableRef> {
        Vec::new()
    }

    /// How often it opens input number `input`. More than once makes the input be spooled.
    fn openings(&self, _input: usize) -> usize {
        1
    }

    /// Whether any row could fail it, so that it must see all even if its consumer has had enough.
    fn judges_rows(&self) -> bool {
        false
    }

    /// The schema of the rows that it sets aside, if they go to quarantine.
    fn quarantines(&self) -> Option<SchemaRef> {
        None
    }

    /// About how many bytes it reads from outside the pipeline.
    fn size(&self) -> Option<u64> {
        None
    }

    /// What changes when the data that it reads from outside the pipeline does.
    fn data_version(&self) -> String {
        String::new()
    }

    /// Its table, if it reads that incrementally.
    fn incremental(&self) -> Option<&dyn crate::incremental::Source> {
        None
    }

    /// What it follows, if that only grows.
    fn arrivals(&self) -> Option<&dyn crate::incremental::Arrivals> {
        None
    }

    /// Whether it only chooses among rows of one key, as a merge does from one load to the next.
    fn picks_rows(&self) -> bool {
        false
    }

    /// Columns of all `tracked` inputs such that its rows with some value in `column` depend only on their rows with that value.
    fn lineage(&self, _column: &str, _tracked: &[bool]) -> Lineage {
        Err("its rows may depend on any of its input".into())
    }

    /// Whether more rows in the `tracked` inputs only ever add rows, those that they give on their own.
    fn only_adds(&self, _tracked: &[bool]) -> bool {
        false
    }
}

#[async_trait::async_trait]
pub(crate) trait Sink: Send + Sync {
    /// Takes all of `rows`, where nobody sees them yet.
    async fn stage(&self, rows: Rows, site: &Site) -> Result<Box<dyn Staged>>;

    /// Why executors cannot write its files.
    fn why_not_shared(&self) -> Option<&'static str> {
        Some("this kind of sink has one writer")
    }

    /// Starts a write whose files executors make.
    async fn share(&self, _site: &Site) -> Result<Box<dyn SharedWrite>> {
        Err(Failure::new("it has one writer"))
    }

    /// Writes `rows` for the shared write whose folder is `within`, and gives the receipt.
    async fn write_share(
        &self,
        _within: Option<&std::path::Path>,
        _rows: Rows,
        _site: &Site,
    ) -> Result<serde_json::Value> {
        Err(Failure::new("it has one writer"))
    }

    /// What later components will find once it has committed.
    fn promise(&self) -> Option<Promise>;

    /// Whether committing the same rows twice would repeat them.
    fn appends(&self) -> bool {
        false
    }

    /// Its Delta table.
    fn table(&self) -> Option<&TableTarget> {
        None
    }

    fn quarantines(&self) -> Option<SchemaRef> {
        None
    }
}

/// Rows that stand in for a component.
pub(crate) struct Given(pub(crate) Arc<dyn BatchSource>);

impl Step for Given {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn open(self: Arc<Self>, _: Vec<Arc<dyn BatchSource>>, pushdown: Pushdown, _: Site) -> Rows {
        self.0.open(&pushdown)
    }
}

/// Data that a sink will have written.
#[derive(Clone)]
pub(crate) struct Promise {
    pub(crate) location: Location,
    /// Not known of a Wasm sink's file.
    pub(crate) schema: Option<SchemaRef>,
    pub(crate) format: Option<airlock_formats::Format>,
}

#[derive(Clone)]
pub(crate) enum Action {
    Step(Arc<dyn Step>),
    Sink(Arc<dyn Sink>),
}

/// The version of data that may have changed at any time.
pub(crate) fn ever_changing() -> String {
    uuid::Uuid::new_v4().to_string()
}

/// What changes when any of `files` does.
pub(crate) fn files_version(files: &[airlock_connectors::FoundFile]) -> String {
    let listed: Vec<String> = files
        .iter()
        .map(|file| format!("{} {} {:?}", file.location.url(), file.size, file.modified))
        .collect();
    airlock_sandbox::digest_of(listed.join("\n").as_bytes())
}
