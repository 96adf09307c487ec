//! What the engine knows of a component without running it.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_connectors::files::Originals;
use airlock_connectors::load::TableTarget;
use airlock_connectors::{FoundFile, Location};
use arrow::datatypes::SchemaRef;

use crate::{Arrivals, BoundQuery, Divisible, Lineage, Promise, TableRef};

/// A source or a transformation. Each default is the one that is safe for any step.
#[derive(Clone, Default)]
pub struct Description {
    /// Whether any row could fail it, so that it must see all even if its consumer has had enough.
    pub judges_rows: bool,
    /// The schema of the rows that it sets aside, if they go to quarantine.
    pub quarantine_schema: Option<SchemaRef>,
    /// How often it reads each input. One that is not listed is read once.
    pub input_reads: Vec<Reads>,
    /// Whether a second reader may scan it again, instead of its rows being kept.
    pub rescan: Rescan,
    /// What changes when the data that it reads from outside the pipeline does.
    pub data_version: DataVersion,
    /// How its work can be shared among executors.
    pub distribution: Distribution,
    /// The tables that each executor's task reads whole.
    pub broadcast_tables: Vec<TableRef>,
    /// What it reads incrementally.
    pub follows: Option<Follows>,
    /// Which input rows its rows depend on.
    pub lineage: Lineage,
    /// Whether a sink could take some of its columns straight from a source's files.
    pub carrying: Carrying,
    /// What goes into and out of each of its sandboxes.
    pub crossings: Vec<Crossing>,
}

/// A step's part in getting columns from Parquet files to a sink without decoding them. One that
/// has a part gives its rows' addresses when its plan is asked for them.
#[derive(Clone, Default)]
pub enum Carrying {
    /// It has none.
    #[default]
    Nothing,
    /// It is a source whose rows are in these files.
    From(Arc<dyn Originals>),
    /// It keeps the order of its main input's rows, and repeats none. For each output column that
    /// merely repeats one of that input, this has the input's.
    Through(HashMap<String, String>),
}

/// A sink.
#[derive(Clone)]
pub struct SinkDescription {
    /// The only columns that it needs; none stands for all.
    pub columns: Option<Vec<String>>,
    /// Whether it heeds [`crate::SinkContext::carried`].
    pub takes_carried_columns: bool,
    /// Why executors cannot write its files.
    pub why_not_shared: Option<&'static str>,
    /// What later components will find once it has committed.
    pub promise: Option<Promise>,
    /// Whether committing the same rows twice would repeat them.
    pub appends: bool,
    /// Its Delta table.
    pub table: Option<TableTarget>,
    /// The schema of the rows that it sets aside, if they go to quarantine.
    pub quarantine_schema: Option<SchemaRef>,
    /// What goes into its sandbox.
    pub crossings: Vec<Crossing>,
}

impl Default for SinkDescription {
    fn default() -> Self {
        Self {
            columns: None,
            takes_carried_columns: false,
            why_not_shared: Some("this kind of sink has one writer"),
            promise: None,
            appends: false,
            table: None,
            quarantine_schema: None,
            crossings: Vec::new(),
        }
    }
}

/// How often a step reads one of its inputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reads {
    /// This often at most.
    Times(usize),
    /// In each round of a recursive query.
    Repeatedly,
}

/// Whether a source can be scanned again, cheaply and with the same rows.
#[derive(Clone, Default)]
pub enum Rescan {
    /// It cannot.
    #[default]
    Never,
    /// It is one version of a table.
    Always,
    /// Unless a sink replaces one of these files.
    UnlessReplaced(Vec<Location>),
}

/// The version of what a step reads from outside the pipeline.
#[derive(Clone, Debug)]
pub enum DataVersion {
    /// It changes when the data does. Targets store a hash of it, so its spelling must not change.
    Known(String),
    /// The data may have changed at any time.
    EverChanging,
}

/// That of a step that reads nothing from outside.
impl Default for DataVersion {
    fn default() -> Self {
        Self::Known(String::new())
    }
}

impl DataVersion {
    /// What changes when any of `files` does.
    pub fn of_files(files: &[FoundFile]) -> Self {
        let lines = files
            .iter()
            .map(|file| format!("{} {} {:?}", file.location.url(), file.size, file.modified));
        let listing = lines.collect::<Vec<_>>().join("\n");
        Self::Known(airlock_sandbox::digest_of(listing.as_bytes()))
    }

    /// What changes when any of `tables` does.
    pub fn of_tables<'a>(tables: impl IntoIterator<Item = &'a TableRef>) -> Self {
        let versions = tables.into_iter().map(TableRef::pinned_version);
        versions
            .collect::<Option<String>>()
            .map_or(Self::EverChanging, Self::Known)
    }

    /// A text that is the same only for the same data.
    pub fn text(&self) -> String {
        match self {
            Self::Known(version) => version.clone(),
            Self::EverChanging => uuid::Uuid::new_v4().to_string(),
        }
    }
}

/// How a component's work can be shared among executors.
#[derive(Clone)]
pub enum Distribution {
    /// It cannot, for this reason.
    Client(String),
    /// Each reads some pieces.
    Pieces(Arc<dyn Divisible>),
    /// Each takes any of the main input's rows, and all of the other inputs.
    Rows,
    /// Each takes all the rows of some values of these columns.
    Keys(Vec<String>),
    /// Ballista plans it, if it can.
    Query(Arc<BoundQuery>),
}

impl Default for Distribution {
    fn default() -> Self {
        Self::Client("this kind of component is not split".into())
    }
}

/// What a source reads incrementally.
#[derive(Clone)]
pub enum Follows {
    /// A Delta table's change feed.
    Changes {
        /// The table, up to the version that is to be read.
        table: Box<TableRef>,
        /// The stated `keys`.
        keys: Vec<String>,
    },
    /// Something that only grows.
    Arrivals(Arc<dyn Arrivals>),
}

/// The columns that cross the wall of one sandbox.
#[derive(Clone, Debug)]
pub struct Crossing {
    /// The guest's name, as its manifest has it.
    pub guest: String,
    /// What it sees of each input.
    pub reads: Vec<Vec<String>>,
    /// What it gives.
    pub makes: Vec<String>,
}
