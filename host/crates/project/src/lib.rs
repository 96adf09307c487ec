//! A pipeline as read and linked, with all that it may reach.
//!
//! A [`Project`] holds the typed pipeline, the [`Graph`] of its components, and the ways out to
//! [`Tables`], secrets and [`Modules`], each held to the policy. Nothing that the file names is
//! opened until somebody asks. [`RunSettings`] adds what one run of it has: a date and a workspace.

mod datasets;
mod graph;
mod id;
mod in_memory;
mod module_source;
mod modules;
mod project;
mod retry;
mod run_pool;
mod sandbox_settings;
mod supervisor;
mod tables;

pub use self::datasets::{Dataset, DatasetKind, MentionedDatasets};
pub use self::graph::{Graph, Links, MentionedViews};
pub use self::id::{ComponentId, PerComponent};
pub use self::in_memory::{ArrowTable, InMemory, MemoryOutput};
pub use self::module_source::{ModuleSource, read_trust, sequence_records};
pub use self::modules::{Modules, Provenance, Shipment};
pub use self::project::{Project, ProjectOptions, RunSettings, memory_within};
pub use self::retry::next_attempt;
pub use self::run_pool::RunPool;
pub use self::sandbox_settings::{grants, guest_failure, limits};
pub use self::supervisor::{CommitState, Facilities, Supervisor};
pub use self::tables::Tables;
