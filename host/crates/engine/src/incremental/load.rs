//! What one attempt reads, and the watermarks that it commits.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_connectors::delta::{CHANGE_TYPE, Changes, Mark, Table};
use airlock_connectors::load::{LoadType, TableTarget, Vanished};
use airlock_contract::Enforcer;
use airlock_dataflow::{
    BatchSource, Cause, Failure, Pushdown, Result, Rows, Spool, SpoolWriter, Workspace, quote_name,
    source_of, table_of,
};
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::prelude::{Expr, ident, lit};
use futures::TryStreamExt;

use super::arrivals::Gathering;
use super::design::{Design, Key, Method, source_at};
use super::marks::{Marks, hashed};
use crate::plan::Plan;
use crate::run::{Run, fingerprint};
use crate::step::Action;

pub(crate) struct Load {
    /// What each incremental source reads.
    pub(crate) increments: HashMap<usize, Arc<dyn BatchSource>>,
    pub(crate) vanished: Vanished,
    pub(crate) marks: Vec<Mark>,
    /// Whether an append replaces the table instead.
    pub(crate) starts_over: bool,
    /// Whether a source has kept rows back for the next micro-batch.
    pub(crate) leaves_more: bool,
    /// The keys that are computed again, under the target's names.
    affected: Option<Spool>,
}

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
    /// An input that is read whole can give rows of other keys, and those would be computed from too little.
    pub(crate) fn within_keys(&self, rows: Rows, workspace: &Workspace) -> Rows {
        let Some(affected) = &self.affected else {
            return rows;
        };
        let columns = affected
            .schema()
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .collect();
        Among {
            rows: source_of(rows),
            columns,
            affected: affected.clone(),
            bounds: Vec::new(),
            workspace: workspace.clone(),
        }
        .open(&Pushdown::default())
    }
}

/// The rows whose `columns` are one of the `affected` keys.
struct Among {
    rows: Arc<dyn BatchSource>,
    columns: Vec<String>,
    affected: Spool,
    /// Ranges that hold all keys, by which files are passed over.
    bounds: Vec<Expr>,
    workspace: Workspace,
}

impl BatchSource for Among {
    fn schema(&self) -> SchemaRef {
        self.rows.schema()
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        let columns = pushdown
            .columns
            .as_ref()
            .map(|wanted| [&wanted[..], &self.columns].concat());
        let rows = self.rows.open(&Pushdown {
            columns,
            filters: self.bounds.clone(),
        });
        let (schema, affected, workspace) = (
            Arc::clone(rows.schema()),
            self.affected.clone(),
            self.workspace.clone(),
        );
        let pair = |(column, key): (&String, &Arc<Field>)| {
            format!(
                "(r.{} IS NOT DISTINCT FROM k.{})",
                quote_name(column),
                quote_name(key.name())
            )
        };
        let condition = self
            .columns
            .iter()
            .zip(affected.schema().fields())
            .map(pair)
            .collect::<Vec<_>>()
            .join(" AND ");
        Rows::deferred(&Arc::clone(&schema), async move {
            let tables = [
                ("r", table_of(source_of(rows))),
                ("k", table_of(Arc::new(affected))),
            ];
            let joined = workspace
                .query(
                    workspace.session()?,
                    &tables,
                    &format!("SELECT r.* FROM k RIGHT SEMI JOIN r ON {condition}"),
                )
                .await?;
            Ok(joined.enforce(Enforcer::new(schema, workspace.zone()), Failure::new))
        })
    }

    fn size(&self) -> Option<u64> {
        self.affected.size()
    }
}

struct Followed {
    number: usize,
    table: Table,
    /// The last version that the target has.
    watermark: Option<u64>,
    /// Whether it is still the table that the watermark is of.
    same_table: bool,
}

struct Loader<'a> {
    run: &'a Run,
    sink: usize,
    design: &'a Design,
    target: &'a TableTarget,
    marks: Marks,
    workspace: &'a Workspace,
    load: Load,
}

fn gathering(plan: &Plan, sink: usize, is_glance: bool) -> Option<Gathering<'_>> {
    let Some(Action::Sink(action)) = &plan.node_at(sink).action else {
        return None;
    };
    Some(Gathering {
        plan,
        sink,
        design: plan.increments.get(&sink)?,
        target: action.table()?,
        is_glance,
    })
}

/// What the stage that ends in `root` has to load; none if nothing has changed.
pub(crate) async fn prepare(
    run: &Run,
    root: usize,
    full_refresh: bool,
    workspace: &Workspace,
) -> Result<Option<Load>> {
    let Some(found @ Gathering { design, target, .. }) = gathering(&run.plan, root, false) else {
        return Ok(Some(Load::default()));
    };
    if matches!(design.method, Method::Arrivals) {
        return found.load(full_refresh, workspace).await;
    }
    let marks = Marks::of(&run.plan, root, &target.location).await?;
    Loader {
        run,
        sink: root,
        design,
        target,
        marks,
        workspace,
        load: Load::default(),
    }
    .decide(full_refresh)
    .await
}

/// Whether any target has something to load. No rows are read to find that out.
pub(crate) async fn has_news(plan: &Plan) -> Result<bool> {
    for found in plan
        .increments
        .keys()
        .filter_map(|sink| gathering(plan, *sink, true))
    {
        if matches!(found.design.method, Method::Arrivals)
            && found.load(false, &plan.workspace).await?.is_some()
        {
            return Ok(true);
        }
        for (number, source) in found
            .design
            .sources
            .iter()
            .filter_map(|number| Some((*number, source_at(plan, *number)?)))
        {
            let (mut marks, name) = (
                Marks::of(plan, found.sink, &found.target.location).await?,
                &plan.component(number).name.value,
            );
            let table =
                Table::open(source.location(), airlock_connectors::delta::At::Latest).await?;
            let watermark = marks
                .get(&format!("{name}/version"))
                .await?
                .map(|version| version as u64);
            let is_same = marks.get(&format!("{name}/table")).await? == Some(hashed(table.id()))
                && watermark <= Some(table.version());
            if !is_same || has_changed_rows(&table, watermark).await? {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Whether a commit after `watermark` changed rows, or is no longer in the log.
async fn has_changed_rows(table: &Table, watermark: Option<u64>) -> Result<bool> {
    let from = watermark.map_or(0, |version| version + 1);
    let commits = table.history(|commit| commit.version >= from).await?;
    Ok(commits.len() as u64 != table.version() + 1 - from
        || commits.iter().any(|commit| commit.changed_rows))
}

impl Loader<'_> {
    fn name(&self, number: usize) -> &str {
        &self.run.plan.component(number).name.value
    }

    /// All that the result depends on beside the incremental sources. Rows that were appended stay as they were made.
    fn other_inputs(&self) -> String {
        let plan = &self.run.plan;
        let version = |number: usize| match &plan.node_at(number).action {
            Some(Action::Step(step)) if step.incremental().is_none() => step.data_version(),
            _ => String::new(),
        };
        let mut feeding = vec![self.sink];
        let mut versions = Vec::new();
        while let Some(number) = feeding.pop() {
            feeding.extend(&plan.node_at(number).inputs);
            versions.push(version(number));
        }
        let definition = (!matches!(self.design.method, Method::Append))
            .then(|| fingerprint(&plan.project, self.sink));
        versions.concat() + &definition.unwrap_or_default()
    }

    async fn decide(mut self, full_refresh: bool) -> Result<Option<Load>> {
        let mut sources = Vec::new();
        for (number, source) in self
            .design
            .sources
            .iter()
            .filter_map(|number| Some((*number, source_at(&self.run.plan, *number)?)))
        {
            let (table, name) = (source.table().await?, self.name(number).to_owned());
            let watermark = self
                .marks
                .swap(&format!("{name}/version"), Some(table.version() as i64))
                .await?
                .map(|version| version as u64);
            let same_table = self
                .marks
                .swap(&format!("{name}/table"), Some(hashed(table.id())))
                .await?
                == Some(hashed(table.id()));
            sources.push(Followed {
                number,
                same_table: same_table && watermark <= Some(table.version()),
                table,
                watermark,
            });
        }
        let inputs = hashed(&self.other_inputs());
        let (same_inputs, loaded_at) = (
            self.marks.swap("inputs", Some(inputs)).await? == Some(inputs),
            self.marks.swap("at", None).await?,
        );
        self.load.marks = std::mem::take(&mut self.marks.noted);
        let Some(loaded_at) = loaded_at.filter(|_| !full_refresh) else {
            if !full_refresh && self.target.load_type == LoadType::Append {
                self.marks.warn_if_it_has_rows(self.name(self.sink));
            }
            return self.snapshot(&sources, full_refresh).await.map(Some);
        };
        let reason = match sources.iter().find(|source| !source.same_table) {
            Some(source) => format!(
                "`{}` is new, or its table was made anew",
                self.name(source.number)
            ),
            None if !same_inputs => {
                "the pipeline, or an input that is not incremental, has changed".into()
            }
            None if self.was_reset_since(loaded_at as u64).await? => {
                "the target was restored or overwritten".into()
            }
            None => match self.changes(&sources).await {
                Ok(true) => return Ok(Some(self.load)),
                Ok(false) => return Ok(None),
                Err(failure) if failure.cause == Cause::Permanent => failure.message,
                Err(failure) => return Err(failure),
            },
        };
        if self.target.load_type == LoadType::Append {
            return Err(Failure::new(format!(
                "it cannot go on from its watermark: {reason}. Run with --full-refresh to replace the table"
            )));
        }
        tracing::warn!(
            "{}: reading whole snapshots, because {reason}",
            self.name(self.sink)
        );
        self.snapshot(&sources, true).await.map(Some)
    }

    async fn was_reset_since(&self, version: u64) -> Result<bool> {
        let Some(table) = &self.marks.existing else {
            return Ok(false);
        };
        let resets = |commit: &airlock_connectors::delta::Commit| {
            commit.operation == "RESTORE"
                || commit
                    .details
                    .get("operationParameters")
                    .is_some_and(|parameters| parameters["mode"] == "Overwrite")
        };
        Ok(table
            .history(|commit| commit.version > version)
            .await?
            .iter()
            .any(resets))
    }

    /// With `replace`, the target loses the rows that the snapshots do not give.
    async fn snapshot(mut self, sources: &[Followed], replace: bool) -> Result<Load> {
        for source in sources {
            self.load
                .increments
                .insert(source.number, source.table.scan(self.workspace).await?);
        }
        self.load.starts_over = replace && self.target.load_type == LoadType::Append;
        if replace && self.target.load_type == LoadType::Merge {
            self.load.vanished = Vanished::Deleted;
        }
        Ok(self.load)
    }

    /// The changes of a source since its watermark, if any commit changed rows.
    async fn feed(&self, source: &Followed) -> Result<Option<Arc<dyn BatchSource>>> {
        if !has_changed_rows(&source.table, source.watermark).await? {
            return Ok(None);
        }
        let from = source.watermark.map_or(0, |version| version + 1);
        source
            .table
            .changes(Changes::Versions(from, None), self.workspace)
            .await
            .map(Some)
    }

    /// Fills the load from the change feeds, and tells whether anything changed. They are read to their end here, so
    /// that files which a vacuum took are found while a snapshot can still be chosen.
    async fn changes(&mut self, sources: &[Followed]) -> Result<bool> {
        let mut feeds = Vec::new();
        for source in sources {
            feeds.push(self.feed(source).await?);
        }
        match &self.design.method {
            _ if feeds.iter().all(Option::is_none) => return Ok(false),
            Method::Whole | Method::Arrivals => return Err(Failure::new("a source has changed")),
            Method::Keyed(keys) => self.affected_rows(sources, feeds, keys).await?,
            Method::Append => {
                for (source, feed) in sources.iter().zip(feeds) {
                    let rows = feed.map_or_else(
                        || Rows::of(&source.table.schema(), Vec::new()),
                        |feed| self.inserts(source, feed.open(&Pushdown::default())),
                    );
                    self.load.increments.insert(
                        source.number,
                        Arc::new(Spool::of(rows, self.workspace).await?),
                    );
                }
            }
        }
        Ok(true)
    }

    fn inserts(&self, source: &Followed, changes: Rows) -> Rows {
        let (name, schema) = (self.name(source.number).to_owned(), source.table.schema());
        let enforcer = Enforcer::new(Arc::clone(&schema), self.workspace.zone());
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

    /// A change touches the keys of both its images, so a row that moved is recomputed where it was and where it is.
    async fn affected_rows(
        &mut self,
        sources: &[Followed],
        feeds: Vec<Option<Arc<dyn BatchSource>>>,
        keys: &[Key],
    ) -> Result<()> {
        let (workspace, written) = (self.workspace, &self.run.plan.node_at(self.sink).schema);
        let field = |(name, _): &Key| {
            Ok(Field::new(
                name,
                airlock_contract::canonical(written.field_with_name(name)?.data_type()),
                true,
            ))
        };
        let schema = Arc::new(Schema::new(
            keys.iter().map(field).collect::<Result<Vec<_>>>()?,
        ));
        let columns_of = |source: &Followed| {
            keys.iter()
                .map(|(_, from)| from.get(&source.number).cloned())
                .collect::<Option<Vec<String>>>()
        };
        let mut touched = SpoolWriter::new(&schema, workspace);
        for (source, feed) in sources.iter().zip(feeds) {
            let Some((feed, columns)) = feed.zip(columns_of(source)) else {
                continue;
            };
            let mut changes = feed.open(&Pushdown {
                columns: Some(columns.clone()),
                filters: Vec::new(),
            });
            while let Some(batch) = changes.try_next().await? {
                // A key that the target's type cannot hold is in no row of it.
                let typed = |(column, field): (&String, &Arc<Field>)| {
                    Ok(arrow::compute::cast(
                        batch.column(batch.schema().index_of(column)?),
                        field.data_type(),
                    )?)
                };
                touched
                    .push(RecordBatch::try_new(
                        Arc::clone(&schema),
                        columns
                            .iter()
                            .zip(schema.fields())
                            .map(typed)
                            .collect::<Result<_>>()?,
                    )?)
                    .await?;
            }
        }
        let distinct = workspace
            .query(
                workspace.lean_session()?,
                &[("k", table_of(Arc::new(touched.finish()?)))],
                "SELECT DISTINCT * FROM k",
            )
            .await?;
        let affected = Spool::of(distinct, workspace).await?;
        let bounds = bounds(&affected, workspace).await?;
        for source in sources {
            let rows = source.table.scan(workspace).await?;
            let Some(columns) = columns_of(source) else {
                continue;
            };
            let within = |(column, bound): (&String, &Option<(ScalarValue, ScalarValue)>)| {
                bound
                    .clone()
                    .map(|(least, most)| ident(column).between(lit(least), lit(most)))
            };
            let bounds = columns.iter().zip(&bounds).filter_map(within).collect();
            self.load.increments.insert(
                source.number,
                Arc::new(Among {
                    rows,
                    columns,
                    affected: affected.clone(),
                    bounds,
                    workspace: workspace.clone(),
                }),
            );
        }
        // A slowly changing dimension keeps the keys that its source no longer has, in a full run too.
        if self.target.load_type == LoadType::Merge {
            self.load.vanished = Vanished::Among(affected.clone());
        }
        self.load.affected = Some(affected);
        Ok(())
    }
}

/// The least and the greatest of each key that has no null, and whose statistics in a Delta log are exact.
async fn bounds(
    keys: &Spool,
    workspace: &Workspace,
) -> Result<Vec<Option<(ScalarValue, ScalarValue)>>> {
    let mut bounds = Vec::new();
    for field in keys.schema().fields() {
        let exact = field.data_type().is_integer()
            || matches!(
                field.data_type(),
                arrow::datatypes::DataType::Date32 | arrow::datatypes::DataType::Utf8
            );
        let query = format!(
            "SELECT min({0}), max({0}) FROM k HAVING count({0}) = count(*) AND count(*) > 0",
            quote_name(field.name())
        );
        let found = if exact {
            workspace
                .query(
                    workspace.lean_session()?,
                    &[("k", table_of(Arc::new(keys.clone())))],
                    &query,
                )
                .await?
                .collect()
                .await?
        } else {
            Vec::new()
        };
        let row = found.iter().find(|batch| batch.num_rows() > 0);
        bounds.push(
            row.map(|row| {
                Ok::<_, Failure>((
                    ScalarValue::try_from_array(row.column(0), 0)?,
                    ScalarValue::try_from_array(row.column(1), 0)?,
                ))
            })
            .transpose()?,
        );
    }
    Ok(bounds)
}
