//! Sources that only grow, and cannot be read again by key: a topic, a folder, a table's rows by a
//! cursor.

use std::sync::Arc;

use airlock_connectors::Location;
use airlock_dataflow::{BatchSource, Result, Workspace};
use futures::future::BoxFuture;

/// What has come to a source.
pub struct Arrived {
    /// The new rows.
    pub source: Arc<dyn BatchSource>,
    /// Whether there are any.
    pub any: bool,
    /// Whether more was left for the next time.
    pub more: bool,
}

/// A source that only grows.
pub trait Arrivals: Send + Sync {
    /// What it reads. If that changes, its marks mean nothing.
    fn identity(&self) -> String;

    /// Whether a sink that cannot keep marks simply gets all rows.
    fn is_optional(&self) -> bool {
        false
    }

    /// What has come since `position`, which it moves on.
    fn since<'a>(
        &'a self,
        position: &'a mut Position<'_>,
        workspace: &'a Workspace,
    ) -> BoxFuture<'a, Result<Arrived>>;
}

/// The numbers that one target keeps, in its own commits, for one source.
#[async_trait::async_trait]
pub trait SourceMarks: Send + Sync {
    /// What the last commit recorded under `name`.
    async fn get(&mut self, name: &str) -> Result<Option<i64>>;

    /// Has the next commit record `value`.
    async fn set(&mut self, name: &str, value: i64) -> Result<()>;

    /// A folder within the target for what is too large for a mark.
    fn folder(&self) -> Result<Location>;
}

/// How far a target has read a source.
pub struct Position<'a> {
    /// The source's marks.
    pub marks: &'a mut dyn SourceMarks,
    /// Whether the target has nothing of this source, or is to forget what it has.
    pub is_first: bool,
    /// Whether it is only asked if anything has come.
    pub is_glance: bool,
}

impl Position<'_> {
    /// The mark `name`, unless it is to be forgotten.
    pub async fn get(&mut self, name: &str) -> Result<Option<i64>> {
        if self.is_first {
            return Ok(None);
        }
        self.marks.get(name).await
    }
}
