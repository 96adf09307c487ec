use std::sync::Arc;

use airlock_contract::Enforcer;
use airlock_dataflow::{
    BatchSource, Context, Parallelism, Pushdown, Result, Rows, Split, Splits, Workspace,
    statistics_by_size,
};
use arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::stats::{Precision, Statistics};
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::prelude::{SessionContext, ident};
use deltalake::delta_datafusion::TableProviderBuilder;
use futures::{StreamExt, TryStreamExt, stream};

use super::Table;
use super::splits::{FilePlan, SPLIT_BYTES, WriteTimes};

/// Rows that `deltalake` reads, in the table's plain types.
#[derive(Clone)]
pub(super) struct Scan {
    pub(super) table: Table,
    pub(super) provider: Arc<dyn TableProvider>,
    pub(super) schema: SchemaRef,
    /// Not known of a change feed.
    pub(super) extent: Option<Extent>,
    pub(super) workspace: Workspace,
}

/// How much a table holds, by its log.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    stored_bytes: u64,
    /// None if a file has no statistics.
    rows: Option<usize>,
    splits: usize,
}

impl Table {
    fn extent(&self) -> Extent {
        let mut extent = Extent {
            stored_bytes: 0,
            rows: Some(0),
            splits: 0,
        };
        for file in self.snapshot.log_data().iter() {
            let bytes = file.size().max(0) as u64;
            extent.stored_bytes += bytes;
            extent.splits += bytes.div_ceil(SPLIT_BYTES) as usize;
            extent.rows = extent
                .rows
                .zip(file.num_records())
                .map(|(sum, own)| sum.saturating_add(own));
        }
        extent
    }

    fn write_times(&self) -> WriteTimes {
        let files = self.snapshot.log_data().into_iter();
        let named = files.filter_map(|file| {
            let name = file.object_store_path().filename()?.to_owned();
            Some((name, file.modification_time()))
        });
        named.collect()
    }

    fn has_deletion_vectors(&self) -> bool {
        let mut files = self.snapshot.log_data().into_iter();
        files.any(|file| file.deletion_vector_descriptor().is_some())
    }

    /// A session that reaches the table's store, within the policy, and no other.
    pub(super) fn session(&self, session: SessionContext) -> SessionContext {
        session.register_object_store(&self.location.url(), self.location.store());
        session
    }

    pub(super) fn provider(&self) -> TableProviderBuilder {
        self.delta.table_provider()
    }

    pub(super) async fn scan_with(
        &self,
        provider: TableProviderBuilder,
        workspace: &Workspace,
    ) -> Result<Scan> {
        let provider = Arc::new(provider.build().await.at(&self.location)?);

        Ok(Scan {
            table: self.clone(),
            provider,
            schema: self.schema(),
            extent: Some(self.extent()),
            workspace: workspace.clone(),
        })
    }

    /// The rows of the files whose paths are these, as [`deltalake::kernel::LogicalFileView::path`] spells them.
    pub(super) async fn scan_files(
        &self,
        paths: impl Iterator<Item = String>,
        workspace: &Workspace,
    ) -> Result<Scan> {
        // Only from an `Add` does `deltalake` escape a path as the log does.
        let files = paths.map(|path| deltalake::kernel::Add {
            path,
            ..Default::default()
        });
        self.scan_with(self.provider().with_adds(files), workspace)
            .await
    }

    /// Its rows. A pushdown's filters rule out partitions, files, row groups and pages.
    pub async fn scan(&self, workspace: &Workspace) -> Result<Arc<dyn BatchSource>> {
        Ok(Arc::new(self.scan_with(self.provider(), workspace).await?))
    }
}

impl Scan {
    async fn list_splits(self, pushdown: Pushdown, wanted: SchemaRef) -> Result<Vec<Split>> {
        let session = self.table.session(self.workspace.lean_session()?);
        let mut frame = session.read_table(self.provider)?;
        // The library evaluates them on rows too, even on those that an earlier step would drop.
        for filter in pushdown.harmless_filters() {
            frame = frame.filter(unnormalize_col(filter))?;
        }
        let columns = wanted.fields().iter().map(|field| ident(field.name()));
        let logical = frame.select(columns)?.into_unoptimized_plan();
        let state = self.workspace.state(&session);
        let plan = FilePlan {
            plan: state.create_physical_plan(&logical).await?,
            context: state.task_ctx(),
        };
        let whole = self.extent.is_none() || self.table.has_deletion_vectors();
        plan.into_splits(&self.table.write_times(), whole)
    }
}

impl BatchSource for Scan {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        self.read(pushdown, self.workspace.parallelism())
    }

    fn splits(&self, pushdown: &Pushdown, _: Parallelism) -> Splits {
        let schema = pushdown.project(&self.schema);
        let enforcer = Enforcer::new(Arc::clone(&schema), self.workspace.zone());
        let location = self.table.location.clone();
        let listed = self
            .clone()
            .list_splits(pushdown.clone(), Arc::clone(&schema));
        let splits = stream::once(listed).map_ok(|splits| stream::iter(splits).map(Ok));
        let located = splits.try_flatten().map(move |split: Result<Split>| {
            let enforcer = enforcer.clone();
            let location = location.clone();
            Ok(split
                .at(&location)?
                .map(move |batch| enforcer.apply(&batch.at(&location)?, 0).at(&location)))
        });
        Splits::new(&schema, located)
    }

    fn split_count(&self) -> usize {
        self.extent.map_or(1, |extent| extent.splits)
    }

    fn size(&self) -> Option<u64> {
        // Parquet is packed to about a quarter.
        Some(self.extent?.stored_bytes * 4)
    }

    fn statistics(&self) -> Statistics {
        let guessed = statistics_by_size(&self.schema, self.size());
        match self.extent.and_then(|extent| extent.rows) {
            Some(rows) => guessed.with_num_rows(Precision::Inexact(rows)),
            None => guessed,
        }
    }
}
