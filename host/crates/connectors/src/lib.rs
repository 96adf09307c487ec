//! Airlock's access to files, object stores and Delta tables.
//!
//! Everything starts from a [`Location`], and only a [`Storage`] makes those: that is where a
//! tenant's policy is enforced, once. [`files`] reads and writes plain files, and [`delta`] tables.
//! Writing has two steps: staging, which nobody can see, and then [`Staged::commit`].

mod catalog;
pub mod delta;
mod exchange;
pub mod files;
pub mod load;
mod storage;

use airlock_dataflow::{Cause, Failure, Result};

pub use self::catalog::{Snapshot, TableCatalog};
pub use self::exchange::{Exchange, Part, SentSchema};
pub use self::storage::{FoundFile, Location, Storage, remove_abandoned_staging};

/// Output that is written but not yet visible. Dropping it leaves the target as it was.
#[async_trait::async_trait]
pub trait Staged: Send {
    /// Makes it visible and durable. Gives a few words on what was done.
    async fn commit(self: Box<Self>) -> Result<String>;
}

/// A source in pieces that other processes can read.
pub struct Division {
    /// What they all need to know.
    pub common: serde_json::Value,
    /// Each piece and about how many bytes it has, in the order of their rows.
    pub pieces: Vec<(serde_json::Value, u64)>,
}

/// A write whose files other processes make.
pub trait SharedWrite: Send {
    /// Where they stage them, unless that is in an object store.
    fn folder(&self) -> Option<std::path::PathBuf>;

    /// Takes the files of `receipts`, and no others.
    fn gather(self: Box<Self>, receipts: Vec<serde_json::Value>) -> Result<Box<dyn Staged>>;
}

/// Makes an `attempt` to commit to `table`, which gives none if another writer came first, until
/// one succeeds.
pub async fn until_committed<F: Future<Output = Result<Option<String>>>>(
    table: &(impl std::fmt::Display + Sync),
    attempt: impl Fn() -> F,
) -> Result<String> {
    for number in 0..50 {
        if let Some(summary) = attempt().await? {
            return Ok(summary);
        }
        let jitter = u64::from(uuid::Uuid::new_v4().as_bytes()[0]);
        tokio::time::sleep(std::time::Duration::from_millis(jitter * number / 16)).await;
    }
    let message = format!(
        "another writer kept changing {table} meanwhile, so nothing was committed; run again"
    );
    Err(Failure::new(message).caused_by(Cause::Transient))
}
