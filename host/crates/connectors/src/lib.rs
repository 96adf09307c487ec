//! Airlock's access to files, object stores and Delta tables.
//!
//! Everything starts from a [`Location`], and only a [`Storage`] makes those: that is where a tenant's policy is
//! enforced, once. [`files`] reads and writes plain files, and [`delta`] tables. Writing has two steps: staging, which
//! nobody can see, and then [`Staged::commit`].

pub mod delta;
pub mod files;
mod storage;

use airlock_dataflow::Result;

pub use self::storage::{FoundFile, Location, Storage};

/// Output that is written but not yet visible. Dropping it leaves the target as it was.
#[async_trait::async_trait]
pub trait Staged: Send {
    /// Makes it visible and durable. Gives a few words on what was done.
    async fn commit(self: Box<Self>) -> Result<String>;
}
