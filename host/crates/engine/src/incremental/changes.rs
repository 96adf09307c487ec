//! Loads from the change feeds of Delta tables.

use std::sync::Arc;

use airlock_connectors::delta::{At, CHANGE_TYPE, Changes, Commit, Table};
use airlock_connectors::load::{LoadType, Vanished};
use airlock_contract::Enforcer;
use airlock_dataflow::{BatchSource, Cause, Failure, Pushdown, Result, Rows, Spool, Workspace};
use airlock_project::ComponentId;
use arrow::array::AsArray;

use super::affected::Touched;
use super::design::{Design, Key, Method, follows_changes};
use super::load::{Load, watermark_is_lost};
use super::marks::{Marks, hashed};
use crate::plan::Plan;

/// A source, and how far the target has read it.
struct Followed {
    id: ComponentId,
    table: Table,
    /// The last version that the target has.
    watermark: Option<u64>,
    /// Whether it is still the table that the watermark is of.
    is_same_table: bool,
}

impl Followed {
    /// Notes in `marks` that the target will have all of `table`.
    async fn new(plan: &Plan, id: ComponentId, table: Table, marks: &mut Marks) -> Result<Self> {
        let name = plan.name(id);
        let version = Some(table.version() as i64);
        let watermark = marks.swap(&format!("{name}/version"), version).await?;
        let identity = Some(hashed(table.id()));
        let known = marks.swap(&format!("{name}/table"), identity).await?;
        Ok(Self {
            id,
            table,
            watermark: watermark.map(|version| version as u64),
            is_same_table: known == identity && watermark <= version,
        })
    }

    fn first_unread(&self) -> u64 {
        self.watermark.map_or(0, |version| version + 1)
    }

    /// Whether a commit after the watermark changed rows, or is no longer in the log.
    async fn has_changed_rows(&self) -> Result<bool> {
        let from = self.first_unread();
        let commits = self.table.history(|commit| commit.version >= from).await?;
        let is_log_whole = commits.len() as u64 == self.table.version() + 1 - from;
        Ok(!is_log_whole || commits.iter().any(|commit| commit.changed_rows))
    }

    /// The changes since the watermark, if any commit changed rows.
    async fn changes(&self, workspace: &Workspace) -> Result<Option<Arc<dyn BatchSource>>> {
        if !self.has_changed_rows().await? {
            return Ok(None);
        }
        let unread = Changes::Versions(self.first_unread(), None);
        Ok(Some(self.table.changes(unread, workspace).await?))
    }

    /// Its columns that the target's `keys` come from, if all come from it.
    fn key_columns(&self, keys: &[Key]) -> Option<Vec<String>> {
        keys.iter()
            .map(|key| key.origins.get(&self.id).cloned())
            .collect()
    }
}

pub(super) async fn has_news(plan: &Plan, design: &Design) -> Result<bool> {
    let mut marks = Marks::of(plan, design).await?;
    for (id, source) in design.tables(plan) {
        let newest = Table::open(&source.place.location, At::Latest).await?;
        let followed = Followed::new(plan, id, newest, &mut marks).await?;
        if !followed.is_same_table || followed.has_changed_rows().await? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// None if nothing has changed.
pub(super) async fn load(
    plan: &Plan,
    design: &Design,
    full_refresh: bool,
    workspace: &Workspace,
) -> Result<Option<Load>> {
    let mut marks = Marks::of(plan, design).await?;
    let mut sources = Vec::new();
    for (id, source) in design.tables(plan) {
        sources.push(Followed::new(plan, id, source.table().await?, &mut marks).await?);
    }
    let inputs = Some(hashed(&other_inputs(plan, design)));
    let has_same_inputs = marks.swap("inputs", inputs).await? == inputs;
    let loaded_at = marks.swap("at", None).await?;

    let loader = Loader {
        plan,
        design,
        sources,
        workspace,
    };
    let load = match loaded_at {
        _ if full_refresh => Some(loader.replacement().await?),
        None => {
            if design.appends() {
                marks.warn_if_it_has_rows(plan.name(design.sink));
            }
            Some(loader.snapshots().await?)
        }
        Some(version) => {
            loader
                .since(version as u64, has_same_inputs, &marks)
                .await?
        }
    };
    Ok(load.map(|load| Load {
        marks: marks.noted,
        ..load
    }))
}

/// All that the result depends on beside the incremental sources. Targets store a hash of it, so it
/// must stay the same from one release to the next.
fn other_inputs(plan: &Plan, design: &Design) -> String {
    let mut text = String::new();
    let mut feeding = vec![design.sink];
    while let Some(id) = feeding.pop() {
        let node = plan.node(id);
        feeding.extend(&node.inputs);
        if let Some(step) = node.step().filter(|_| !follows_changes(plan, id)) {
            text += &step.data_version.text();
        }
    }
    // Rows that were appended stay as they were made.
    if !matches!(design.method, Method::Append) {
        text += &plan.project().fingerprint(design.sink);
    }
    text
}

/// Whether the target was restored or overwritten after `version`.
async fn was_reset_since(marks: &Marks, version: u64) -> Result<bool> {
    let Some(table) = &marks.existing else {
        return Ok(false);
    };
    let later = table.history(|commit| commit.version > version).await?;
    Ok(later.iter().any(is_reset))
}

fn is_reset(commit: &Commit) -> bool {
    let parameters = commit.details.get("operationParameters");
    commit.operation == "RESTORE"
        || parameters.is_some_and(|parameters| parameters["mode"] == "Overwrite")
}

struct Loader<'a> {
    plan: &'a Plan,
    design: &'a Design,
    sources: Vec<Followed>,
    workspace: &'a Workspace,
}

impl Loader<'_> {
    /// The load after the one that made the target's `version`.
    async fn since(
        &self,
        version: u64,
        has_same_inputs: bool,
        marks: &Marks,
    ) -> Result<Option<Load>> {
        let reason = if let Some(source) = self.sources.iter().find(|source| !source.is_same_table)
        {
            format!(
                "`{}` is new, or its table was made anew",
                self.plan.name(source.id)
            )
        } else if !has_same_inputs {
            "the pipeline, or an input that is not incremental, has changed".into()
        } else if was_reset_since(marks, version).await? {
            "the target was restored or overwritten".into()
        } else {
            match self.changes().await {
                Err(failure) if failure.cause == Cause::Permanent => failure.message,
                outcome => return outcome,
            }
        };
        if self.design.appends() {
            return Err(watermark_is_lost(&reason));
        }
        let sink = self.plan.name(self.design.sink);
        tracing::warn!("{sink}: reading whole snapshots, because {reason}");
        self.replacement().await.map(Some)
    }

    /// All rows of every source.
    async fn snapshots(&self) -> Result<Load> {
        let mut load = Load::default();
        for source in &self.sources {
            load.increments
                .insert(source.id, source.table.scan(self.workspace).await?);
        }
        Ok(load)
    }

    /// The same, in the place of all that the target has.
    async fn replacement(&self) -> Result<Load> {
        let mut load = self.snapshots().await?;
        load.replace_target(self.design);
        Ok(load)
    }

    /// The change feeds are read to their end here, so that files which a vacuum took are found
    /// while a snapshot can still be chosen.
    async fn changes(&self) -> Result<Option<Load>> {
        let mut feeds = Vec::new();
        for source in &self.sources {
            feeds.push(source.changes(self.workspace).await?);
        }
        if feeds.iter().all(Option::is_none) {
            return Ok(None);
        }
        match &self.design.method {
            Method::Whole | Method::Arrivals => Err(Failure::new("a source has changed")),
            Method::Keyed(keys) => self.affected_rows(feeds, keys).await.map(Some),
            Method::Append => self.inserted_rows(feeds).await.map(Some),
        }
    }

    async fn inserted_rows(&self, feeds: Vec<Option<Arc<dyn BatchSource>>>) -> Result<Load> {
        let mut load = Load::default();
        for (source, feed) in self.sources.iter().zip(feeds) {
            let rows = match feed {
                Some(feed) => self.only_inserts(source, feed.as_ref()),
                None => Rows::of(&source.table.schema(), Vec::new()),
            };
            load.increments
                .insert(source.id, Arc::new(Spool::of(rows, self.workspace).await?));
        }
        Ok(load)
    }

    fn only_inserts(&self, source: &Followed, feed: &dyn BatchSource) -> Rows {
        let name = self.plan.name(source.id).to_owned();
        let schema = source.table.schema();
        let enforcer = Enforcer::new(Arc::clone(&schema), self.workspace.zone());
        let changes = feed.read(&Pushdown::default(), self.workspace.parallelism());
        changes.map_batches(&schema, move |batch, _| {
            let kinds = batch
                .column_by_name(CHANGE_TYPE)
                .and_then(|kinds| kinds.as_string_opt::<i32>());
            if kinds.is_none_or(|kinds| kinds.iter().any(|kind| kind != Some("insert"))) {
                return Err(Failure::new(format!(
                    "rows of `{name}` were updated or deleted, which an append cannot follow"
                )));
            }
            enforcer.apply(&batch, 0).map_err(Failure::new)
        })
    }

    /// A change touches the keys of both its images, so a row that moved is computed again where it
    /// was and where it is.
    async fn affected_rows(
        &self,
        feeds: Vec<Option<Arc<dyn BatchSource>>>,
        keys: &[Key],
    ) -> Result<Load> {
        let written = &self.plan.node(self.design.sink).schema;
        let mut touched = Touched::new(keys, written, self.workspace)?;
        for (source, feed) in self.sources.iter().zip(feeds) {
            if let Some((feed, columns)) = feed.zip(source.key_columns(keys)) {
                touched.add(feed.as_ref(), &columns).await?;
            }
        }
        let affected = touched.finish().await?;

        let mut load = Load::default();
        for source in &self.sources {
            if let Some(columns) = source.key_columns(keys) {
                let all = source.table.scan(self.workspace).await?;
                load.increments
                    .insert(source.id, affected.rows_of(all, columns));
            }
        }
        // A slowly changing dimension keeps the keys that its source no longer has, in a full run too.
        if self.design.target.load_type == LoadType::Merge {
            load.vanished = Vanished::Among(affected.keys.clone());
        }
        load.affected = Some(affected.keys);
        Ok(load)
    }
}
