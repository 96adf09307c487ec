//! Loads from the change feeds of Delta tables.

use std::sync::Arc;

use airlock_connectors::delta::{At, CHANGE_TYPE, Changes, Table};
use airlock_connectors::load::Vanished;
use airlock_contract::Enforcer;
use airlock_dataflow::{BatchSource, Cause, Failure, Pushdown, Result, Rows, Spool, Workspace};
use airlock_project::ComponentId;
use arrow::array::AsArray;

use super::affected::Touched;
use super::design::{Design, Key, Method, follows_changes};
use super::drift::uses_date;
use super::load::{Load, watermark_is_lost};
use super::marks::{Marks, hashed};
use super::target_history::TargetHistory;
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

    /// Whether a name has moved to another column since the watermark.
    async fn has_renamed_columns(&self) -> Result<bool> {
        let Some(watermark) = self.watermark else {
            return Ok(false);
        };
        let commits = self
            .table
            .history(|commit| commit.version > watermark)
            .await?;
        if !commits.iter().any(|commit| commit.changed_metadata()) {
            return Ok(false);
        }
        match self.table.keeps_columns_of(watermark).await {
            // The log no longer has that version, so any column may have been.
            Err(failure) if failure.cause == Cause::Permanent => Ok(true),
            kept => Ok(!kept?),
        }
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
        if !followed.is_same_table
            || followed.has_changed_rows().await?
            || followed.has_renamed_columns().await?
        {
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

    let mut history = TargetHistory::read(plan, design, loaded_at, &mut marks).await?;
    history.is_shared &= !full_refresh;
    history.note(&mut marks).await?;

    let loader = Loader {
        plan,
        design,
        sources,
        history,
        workspace,
    };
    let load = match loaded_at {
        _ if full_refresh => Some(loader.replacement().await?),
        None => {
            marks.check_first_load(plan, design).await?;
            Some(loader.snapshots().await?)
        }
        Some(_) => loader.next_load(has_same_inputs).await?,
    };
    Ok(load.map(|load| Load {
        marks: marks.finish(),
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
        if uses_date(plan, design.sink) {
            text += &plan.run.date.to_string();
        }
    }
    text
}

struct Loader<'a> {
    plan: &'a Plan,
    design: &'a Design,
    sources: Vec<Followed>,
    history: TargetHistory,
    workspace: &'a Workspace,
}

impl Loader<'_> {
    /// The load that follows the target's last one; none if nothing has changed.
    async fn next_load(&self, has_same_inputs: bool) -> Result<Option<Load>> {
        if let Some(source) = self.sources.iter().find(|source| !source.is_same_table) {
            let name = self.plan.name(source.id);
            return self
                .start_over(&format!("`{name}` is new, or its table was recreated"))
                .await;
        }
        if self.history.was_reset {
            return self
                .start_over("the target was restored or overwritten")
                .await;
        }
        let stale = self.why_all_rows_are_stale(has_same_inputs).await?;
        // Only the change feeds can tell which of a shared target's rows were ours, and are no
        // more.
        if let Some(reason) = stale
            .as_ref()
            .filter(|_| !self.history.is_shared || self.design.appends())
        {
            return self.start_over(reason).await;
        }
        match self.changes(stale.as_deref()).await {
            Err(failure) if failure.cause == Cause::Permanent => {
                self.start_over(&failure.message).await
            }
            outcome => outcome,
        }
    }

    /// Why rows that no change has touched may come out differently now, if they may.
    async fn why_all_rows_are_stale(&self, has_same_inputs: bool) -> Result<Option<String>> {
        if !has_same_inputs {
            return Ok(Some(
                "the pipeline, or an input that is not incremental, has changed".into(),
            ));
        }
        for source in &self.sources {
            if source.has_renamed_columns().await? {
                return Ok(Some(format!(
                    "a column of `{}` was renamed or replaced",
                    self.plan.name(source.id)
                )));
            }
        }
        Ok(self.design.drifting.map(|id| {
            format!(
                "the result of `{}` depends on the time or on chance; a column that only stamps \
                 rows may be called load_timestamp",
                self.plan.name(id)
            )
        }))
    }

    /// Whole snapshots in the place of all that the target has, unless that would lose rows.
    async fn start_over(&self, reason: &str) -> Result<Option<Load>> {
        if self.design.appends() {
            return Err(watermark_is_lost(reason));
        }
        if self.history.is_shared {
            return Err(Failure::new(format!(
                "the incremental load cannot continue from its watermark: {reason}. Others may write the table too, and \
                 their rows cannot be told from its own. Give the sink another name to merge all \
                 rows and delete none, or run with --full-refresh to replace everybody's"
            )));
        }
        self.warn_of_snapshots(reason);
        self.replacement().await.map(Some)
    }

    fn warn_of_snapshots(&self, reason: &str) {
        let sink = self.plan.name(self.design.sink);
        tracing::warn!("{sink}: reading whole snapshots, because {reason}");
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
    ///
    /// If there is a reason why all rows are `stale`, every key that a source has is computed
    /// again.
    async fn changes(&self, stale: Option<&str>) -> Result<Option<Load>> {
        let mut feeds = Vec::new();
        for source in &self.sources {
            feeds.push(source.changes(self.workspace).await?);
        }
        if stale.is_none() && feeds.iter().all(Option::is_none) {
            return Ok(None);
        }
        match &self.design.method {
            Method::Whole | Method::Arrivals => {
                Err(Failure::new(stale.unwrap_or("a source has changed")))
            }
            Method::Keyed(keys) => self.affected_rows(feeds, keys, stale).await.map(Some),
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
                    "rows of `{name}` were updated or deleted, which an append cannot apply"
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
        stale: Option<&str>,
    ) -> Result<Load> {
        let written = &self.plan.node(self.design.sink).schema;
        let mut touched = Touched::new(keys, written, self.workspace)?;
        for (source, feed) in self.sources.iter().zip(feeds) {
            let Some(columns) = source.key_columns(keys) else {
                continue;
            };
            if let Some(feed) = feed {
                touched.add(feed.as_ref(), &columns).await?;
            }
            if stale.is_some() {
                touched
                    .add(source.table.scan(self.workspace).await?.as_ref(), &columns)
                    .await?;
            }
        }
        let affected = touched.finish().await?;
        if let Some(reason) = stale {
            self.warn_of_snapshots(reason);
        }

        let mut load = Load::default();
        for source in &self.sources {
            if let Some(columns) = source.key_columns(keys) {
                let all = source.table.scan(self.workspace).await?;
                load.increments
                    .insert(source.id, affected.rows_of(all, columns));
            }
        }
        load.vanished = Vanished::Among(affected.keys.clone());
        load.affected = Some(affected.keys);
        Ok(load)
    }
}
