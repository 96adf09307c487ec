//! A source that executors read in pieces.

use std::collections::HashMap;

use airlock_connectors::Division;
use airlock_dataflow::Result;
use futures::future::BoxFuture;

/// A source that executors can read in pieces.
pub trait Divisible: Send + Sync {
    /// Its pieces as they are now.
    fn divide(&self) -> BoxFuture<'_, Result<Divided>>;
}

/// A source in pieces.
pub struct Divided {
    /// The pieces.
    pub division: Division,
    /// The version of each table that they are of, by URL.
    pub versions: HashMap<String, u64>,
}
