//! Tables that plan themselves, for the columns and filters that a query turns out to need.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNode;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::projection::ProjectionExec;
use futures::future::BoxFuture;

use crate::{BatchSource, Parallelism, PhysicalPlan, Pushdown, Result, scan};

/// Rows that become part of the plan of whoever reads them.
pub trait View: Send + Sync {
    /// All its columns.
    fn schema(&self) -> SchemaRef;

    /// A plan, not yet optimized, that gives at least the wanted rows and columns.
    fn plan<'a>(&'a self, pushdown: &'a Pushdown) -> BoxFuture<'a, Result<PhysicalPlan>>;
}

/// A source as a view.
pub fn view_of(source: Arc<dyn BatchSource>, parallelism: Parallelism) -> Arc<dyn View> {
    Arc::new(SourceView {
        source,
        parallelism,
    })
}

struct SourceView {
    source: Arc<dyn BatchSource>,
    parallelism: Parallelism,
}

impl View for SourceView {
    fn schema(&self) -> SchemaRef {
        self.source.schema()
    }

    fn plan<'a>(&'a self, pushdown: &'a Pushdown) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move { scan(Arc::clone(&self.source), pushdown, self.parallelism) })
    }
}

/// A source as a table, which is read on the threads of the session that queries it.
pub fn table_of(source: Arc<dyn BatchSource>) -> Arc<dyn TableProvider> {
    Arc::new(Table::Source(source))
}

/// A view as a table.
pub fn table_of_view(view: Arc<dyn View>) -> Arc<dyn TableProvider> {
    Arc::new(Table::View(view))
}

/// `plan` with just the columns of `wanted`, in that order. It fails if one is missing.
pub fn select(plan: PhysicalPlan, wanted: &Schema) -> Result<PhysicalPlan> {
    let schema = plan.schema();
    let names = wanted.fields().iter().map(|field| field.name());
    if names.clone().eq(schema.fields().iter().map(|f| f.name())) {
        return Ok(plan);
    }
    let mut columns = Vec::new();
    for name in names {
        columns.push((col(name, &schema)?, name.clone()));
    }
    Ok(Arc::new(ProjectionExec::try_new(columns, plan)?))
}

enum Table {
    Source(Arc<dyn BatchSource>),
    View(Arc<dyn View>),
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table").finish_non_exhaustive()
    }
}

#[async_trait::async_trait]
impl TableProvider for Table {
    fn schema(&self) -> SchemaRef {
        match self {
            Self::Source(source) => source.schema(),
            Self::View(view) => view.schema(),
        }
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
        let support = filters.iter().map(|filter| {
            // A volatile filter would not pick the same rows twice.
            if filter.is_volatile() || has_subquery(filter) {
                TableProviderFilterPushDown::Unsupported
            } else {
                TableProviderFilterPushDown::Inexact
            }
        });
        Ok(support.collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _limit: Option<usize>,
    ) -> DataFusionResult<PhysicalPlan> {
        let wanted = datafusion::common::project_schema(&self.schema(), projection)?;
        let pushdown = Pushdown {
            filters: filters.to_vec(),
            ..Pushdown::of_schema(&wanted)
        };
        let plan = match self {
            Self::View(view) => view.plan(&pushdown).await?,
            Self::Source(source) => {
                let parallelism = session.config().get_extension::<Parallelism>();
                let parallelism = parallelism.as_deref().copied().unwrap_or_default();
                scan(Arc::clone(source), &pushdown, parallelism)?
            }
        };
        Ok(select(plan, &wanted)?)
    }
}

fn has_subquery(filter: &Expr) -> bool {
    let found = filter.exists(|part| {
        Ok(matches!(
            part,
            Expr::ScalarSubquery(_)
                | Expr::InSubquery(_)
                | Expr::Exists(_)
                | Expr::OuterReferenceColumn(..)
        ))
    });
    found.unwrap_or(true)
}
