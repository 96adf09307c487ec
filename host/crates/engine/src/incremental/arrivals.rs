//! Sources that only grow, and cannot be read again by key: a topic, a folder, a table's rows by a cursor.

use std::sync::Arc;

use airlock_connectors::Location;
use airlock_connectors::load::{LoadType, TableTarget, Vanished};
use airlock_dataflow::{BatchSource, Failure, Result, Workspace};

use super::design::{Design, arrivals_at};
use super::load::Load;
use super::marks::{Marks, hashed};
use crate::plan::Plan;

/// What has come to a source.
pub(crate) struct Arrived {
    pub(crate) feed: Arc<dyn BatchSource>,
    /// Whether there is anything in it.
    pub(crate) any: bool,
    /// Whether more was left for the next time.
    pub(crate) more: bool,
}

#[async_trait::async_trait]
pub(crate) trait Arrivals: Send + Sync {
    /// What it reads. If that changes, its marks mean nothing.
    fn identity(&self) -> String;

    /// Whether a sink that cannot keep marks simply gets all rows.
    fn is_optional(&self) -> bool {
        false
    }

    /// What has come since `position`, which it moves on.
    async fn since(&self, position: &mut Position<'_>, workspace: &Workspace) -> Result<Arrived>;
}

/// One source's marks in one target.
pub(crate) struct Position<'a> {
    marks: &'a mut Marks,
    source: &'a str,
    is_first: bool,
    /// Whether it is only asked if anything has come.
    pub(crate) is_glance: bool,
}

impl Position<'_> {
    /// Whether the target has nothing of this source, or is to forget what it has.
    pub(crate) fn is_first(&self) -> bool {
        self.is_first
    }

    pub(crate) async fn get(&mut self, name: &str) -> Result<Option<i64>> {
        if self.is_first {
            Ok(None)
        } else {
            self.marks.get(&format!("{}/{name}", self.source)).await
        }
    }

    pub(crate) async fn set(&mut self, name: &str, value: i64) -> Result<()> {
        self.marks
            .swap(&format!("{}/{name}", self.source), Some(value))
            .await
            .map(drop)
    }

    /// A folder within the target for what is too large for a mark. Delta's tools leave it alone, as it starts with `_`.
    pub(super) fn folder(&self) -> Result<Location> {
        self.marks.location.join(&format!(
            "_airlock/{:015x}",
            hashed(&format!("{}/{}", self.marks.prefix, self.source))
        ))
    }
}

pub(super) struct Gathering<'a> {
    pub(super) plan: &'a Plan,
    pub(super) sink: usize,
    pub(super) design: &'a Design,
    pub(super) target: &'a TableTarget,
    pub(super) is_glance: bool,
}

impl Gathering<'_> {
    /// None if nothing has come. The first load is always committed, so that the table is there.
    pub(super) async fn load(
        &self,
        full_refresh: bool,
        workspace: &Workspace,
    ) -> Result<Option<Load>> {
        let (mut marks, mut load) = (
            Marks::of(self.plan, self.sink, &self.target.location).await?,
            Load::default(),
        );
        let (is_new, appends) = (
            marks.swap("at", None).await?.is_none(),
            self.target.load_type == LoadType::Append,
        );
        if is_new && appends && !full_refresh && !self.is_glance {
            marks.warn_if_it_has_rows(&self.plan.component(self.sink).name.value);
        }
        let mut any = is_new || full_refresh;
        for (number, source) in self
            .design
            .sources
            .iter()
            .filter_map(|number| Some((*number, arrivals_at(self.plan, *number)?)))
        {
            let (name, identity) = (
                &self.plan.component(number).name.value,
                Some(hashed(&source.identity())),
            );
            let is_known = marks.swap(&format!("{name}/table"), identity).await? == identity;
            if appends && !(is_known || is_new || full_refresh) {
                let reason = format!(
                    "`{name}` is new, or reads something else. Run with --full-refresh to replace the table"
                );
                return Err(Failure::new(format!(
                    "it cannot go on from its watermark: {reason}"
                )));
            }
            let mut position = Position {
                marks: &mut marks,
                source: name,
                is_first: full_refresh || !is_known,
                is_glance: self.is_glance,
            };
            let arrived = source
                .since(&mut position, workspace)
                .await
                .map_err(|failure| failure.blame(name))?;
            (any, load.leaves_more) = (any || arrived.any, load.leaves_more || arrived.more);
            load.increments.insert(number, arrived.feed);
        }
        load.starts_over = full_refresh && appends;
        if full_refresh && self.target.load_type == LoadType::Merge {
            load.vanished = Vanished::Deleted;
        }
        load.marks = marks.noted;
        Ok(any.then_some(load))
    }
}
