use std::sync::Arc;

use airlock_contract::Enforcer;
use airlock_dataflow::{BatchSource, Context, Failure, Pushdown, Result, Rows, Workspace};
use arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::prelude::{SessionContext, ident};
use deltalake::delta_datafusion::TableProviderBuilder;
use futures::StreamExt;

use super::Table;

/// Rows that `deltalake` reads, in the table's plain types.
#[derive(Clone)]
pub(super) struct Scan {
    pub(super) table: Table,
    pub(super) provider: Arc<dyn TableProvider>,
    pub(super) schema: SchemaRef,
    pub(super) size: Option<u64>,
    pub(super) workspace: Workspace,
}

impl Table {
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
        let bytes: i64 = self
            .snapshot
            .log_data()
            .iter()
            .map(|file| file.size())
            .sum();
        let provider = Arc::new(provider.build().await.at(&self.location)?);
        // Parquet is packed to about a quarter.
        Ok(Scan {
            table: self.clone(),
            provider,
            schema: self.schema(),
            size: Some(bytes as u64 * 4),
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

    /// Its rows. A pushdown's filters rule out partitions and files.
    pub async fn scan(&self, workspace: &Workspace) -> Result<Arc<dyn BatchSource>> {
        Ok(Arc::new(self.scan_with(self.provider(), workspace).await?))
    }
}

impl BatchSource for Scan {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        let (scan, pushdown, schema) = (
            self.clone(),
            pushdown.clone(),
            pushdown.project(&self.schema),
        );
        let enforcer = Enforcer::new(Arc::clone(&schema), self.workspace.zone());
        let rows = Rows::deferred(&schema, async move {
            let session = scan.table.session(scan.workspace.session()?);
            let mut frame = session.read_table(scan.provider)?;
            for filter in pushdown.filters {
                frame = frame.filter(unnormalize_col(filter))?;
            }
            let plan = frame
                .select(
                    enforcer
                        .schema()
                        .fields()
                        .iter()
                        .map(|field| ident(field.name())),
                )?
                .into_unoptimized_plan();
            Ok(Workspace::execute(&scan.workspace.state(&session), &plan)
                .await?
                .enforce(enforcer, Failure::new))
        });
        let location = self.table.location.clone();
        Rows::new(&schema, rows.map(move |batch| batch.at(&location)))
    }

    fn size(&self) -> Option<u64> {
        self.size
    }
}
