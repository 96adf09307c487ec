//! What a process may do with sockets.

use std::collections::BTreeSet;

/// The TCP ports that may be connected to, on any host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ports {
    /// These. If there is none, no internet socket can be made at all.
    Only(BTreeSet<u16>),
    /// All.
    Any,
}

impl Default for Ports {
    fn default() -> Self {
        Self::Only(BTreeSet::new())
    }
}
