//! Running components on Ballista.
//!
//! Each step says how it can be [`Spread`]. `dispatch` joins those that work row by row into a chain, and `submit` runs it as
//! one job. Each task plans the chain again from the components' definitions (`order`), so that an executor runs the
//! same code, contracts and checks as the client would, under its own policy (`worker`). A task leaves its rows in the
//! run's exchange as `parts`, and gives only a receipt, which Ballista delivers once however often the task was run.
//! A query that joins or groups is an ordinary Ballista plan from parts to parts.

mod definitions;
mod dispatch;
mod order;
mod parts;
mod submit;
mod worker;

use std::collections::HashMap;
use std::sync::Arc;

use airlock_connectors::{Division, Exchange};
use airlock_dataflow::{BatchSource, Result};
use arrow::datatypes::SchemaRef;
use chrono::{DateTime, Utc};
use datafusion::common::TableReference;
use serde_json::Value as Json;

pub(crate) use self::definitions::holds_secret;
pub(crate) use self::dispatch::Dispatcher;
pub(crate) use self::parts::{OnCluster, Parts};
pub(crate) use self::worker::Executor;
use crate::builtins::TableRef;
use airlock_sql::{Planned, Query};

/// How a component's work can be shared among executors.
pub(crate) enum Spread<'a> {
    /// It cannot, for this reason.
    Client(String),
    /// Each reads some pieces.
    Pieces(&'a dyn Divisible),
    /// Each takes any of the main input's rows, and all of the other inputs.
    Rows,
    /// Each takes all the rows of some values of these columns.
    Keys(Vec<String>),
    /// Ballista plans it. Each of its tables is an input or a stored one.
    Query(&'a Query, &'a Planned, &'a [(TableReference, Relation)]),
}

pub(crate) enum Relation {
    Input(usize),
    Table(Box<TableRef>),
}

#[async_trait::async_trait]
pub(crate) trait Divisible: Send + Sync {
    /// Its pieces, and the version of each table that they are of, by URL.
    async fn divide(&self) -> Result<(Division, HashMap<String, u64>)>;
}

/// What an executor plans a task with, beside the pipeline.
#[derive(Clone)]
pub(crate) struct Assignment {
    /// Rows that stand in for components, by name.
    pub(crate) given: HashMap<String, Arc<dyn BatchSource>>,
    /// What the source is to read: what its pieces have in common, and those of this task.
    pub(crate) pieces: Option<(Json, Vec<Json>)>,
    /// The versions of tables that the client sees, by URL.
    pub(crate) versions: HashMap<String, u64>,
    /// The columns of each component's quarantine table.
    pub(crate) quarantines: HashMap<String, SchemaRef>,
    pub(crate) now: DateTime<Utc>,
    pub(crate) spill: std::path::PathBuf,
}

/// Where an executor finds components: the digest that each module's name stands for, and the files under the digests.
pub(crate) type Shipment = (HashMap<String, String>, Exchange);
