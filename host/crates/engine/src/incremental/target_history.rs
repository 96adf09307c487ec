//! What others have done to a target since its last load.

use airlock_connectors::delta::Commit;
use airlock_dataflow::Result;
use serde_json::json;

use super::design::Design;
use super::marks::Marks;
use crate::plan::Plan;

/// The mark that is 1 once another writer's rows may be in the target, and else 0.
const SHARED: &str = "shared";

#[derive(Clone, Copy, Default)]
pub(super) struct TargetHistory {
    /// Whether it was restored or overwritten, so that it may lack rows from before the watermark.
    pub(super) was_reset: bool,
    /// Whether it may have rows that are not this sink's to delete.
    pub(super) is_shared: bool,
}

impl TargetHistory {
    /// Since the load that made its version `loaded_at`, if there was one.
    pub(super) async fn read(
        plan: &Plan,
        design: &Design,
        loaded_at: Option<i64>,
        marks: &mut Marks,
    ) -> Result<Self> {
        let noted = marks.get(SHARED).await?;
        let Some(table) = &marks.existing else {
            return Ok(Self::default());
        };
        let Some(loaded_at) = loaded_at.map(|version| version as u64) else {
            return Ok(Self {
                was_reset: false,
                is_shared: table.has_files(),
            });
        };
        // Where no load has noted it yet, the whole log has to tell.
        let first = if noted.is_some() { loaded_at + 1 } else { 0 };
        let commits = table.history(|commit| commit.version >= first).await?;
        let is_whole = commits.len() as u64 + first == table.version() + 1;
        let pipeline = json!(plan.project().pipeline.name);
        let sink = json!(plan.name(design.sink));
        let is_own = |commit: &Commit| {
            commit.stamped("pipeline") == Some(&pipeline)
                && commit.stamped("component") == Some(&sink)
        };
        let mut others = commits
            .iter()
            .filter(|commit| commit.changed_rows && !is_own(commit));
        Ok(Self {
            was_reset: commits
                .iter()
                .any(|commit| commit.version > loaded_at && is_reset(commit)),
            is_shared: noted == Some(1)
                || !is_whole
                || others.any(|commit| !is_reset(commit) || is_partial(commit)),
        })
    }

    /// Has the next commit remember whether it is shared.
    pub(super) async fn note(self, marks: &mut Marks) -> Result<()> {
        marks
            .swap(SHARED, Some(self.is_shared.into()))
            .await
            .map(drop)
    }
}

fn parameter<'a>(commit: &'a Commit, name: &str) -> Option<&'a str> {
    commit.details.get("operationParameters")?[name].as_str()
}

fn is_reset(commit: &Commit) -> bool {
    let replaces = ["RESTORE", "TRUNCATE", "REPLACE TABLE"]
        .iter()
        .any(|name| commit.operation.contains(name));
    replaces || parameter(commit, "mode") == Some("Overwrite")
}

/// Whether an overwrite was of only a part of the table, as one of several writers would make it.
fn is_partial(commit: &Commit) -> bool {
    commit.stamped("load_type") == Some(&json!("partition_overwrite"))
        || parameter(commit, "predicate").is_some()
}
