//! What one attempt reads, and the watermarks that it commits.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_connectors::delta::Mark;
use airlock_connectors::load::Vanished;
use airlock_dataflow::{BatchSource, Failure, PhysicalPlan, Spool, Workspace};
use airlock_project::ComponentId;

use super::affected::only_keys;
use super::design::Design;

pub(crate) struct Load {
    /// What each incremental source reads.
    pub(crate) increments: HashMap<ComponentId, Arc<dyn BatchSource>>,
    pub(crate) vanished: Vanished,
    pub(crate) marks: Vec<Mark>,
    /// Whether an append replaces the table instead.
    pub(crate) starts_over: bool,
    /// Whether a source has kept rows back for the next micro-batch.
    pub(crate) leaves_more: bool,
    /// The keys that are computed again, under the target's names.
    pub(super) affected: Option<Spool>,
}

/// That of a stage which reads all there is.
impl Default for Load {
    fn default() -> Self {
        Self {
            increments: HashMap::new(),
            vanished: Vanished::Kept,
            marks: Vec::new(),
            starts_over: false,
            leaves_more: false,
            affected: None,
        }
    }
}

impl Load {
    /// The rows of `plan` that the sink is to take. An input that is read whole can give rows of
    /// keys that no change touched, and those would be computed from too little.
    pub(crate) fn within_keys(&self, plan: PhysicalPlan, workspace: &Workspace) -> PhysicalPlan {
        match &self.affected {
            Some(keys) => only_keys(plan, keys, workspace),
            None => plan,
        }
    }

    /// Has the target lose the rows that this load does not give.
    pub(super) fn replace_target(&mut self, design: &Design) {
        self.starts_over = design.appends();
        if !design.appends() {
            self.vanished = Vanished::Deleted;
        }
    }
}

/// Why a load cannot be continued.
pub(super) fn watermark_is_lost(reason: &str) -> Failure {
    Failure::new(format!(
        "the incremental load cannot continue from its watermark: {reason}. Run with --full-refresh to replace the table"
    ))
}
