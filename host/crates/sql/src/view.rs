//! A query as a view in a larger plan.

use std::sync::Arc;

use airlock_dataflow::{PhysicalPlan, Pushdown, Result, View, replace_columns, table_of_view};
use datafusion::common::tree_node::Transformed;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::SessionState;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableScan};

use crate::addresses::with_addresses;
use crate::{Planned, pruning};

impl Planned {
    /// A plan, not yet optimized, for the columns of `pushdown`, in which `views` take the places
    /// of the tables that it was planned with. Each is asked only for what those columns need.
    ///
    /// The filters of `pushdown` only reach the views. They take no row out of the query itself.
    pub async fn plan_on(
        &self,
        views: &[Arc<dyn View>],
        pushdown: &Pushdown,
        state: &SessionState,
    ) -> Result<PhysicalPlan> {
        let plan = self.narrowed(pushdown)?;
        let terms = pushdown.filters.iter().flat_map(split_conjunction);
        let own_terms = terms.filter_map(|term| {
            replace_columns(term, |column| {
                let found = plan
                    .schema()
                    .qualified_field_with_unqualified_name(&column.name);
                Some(Expr::Column(found.ok()?.into()))
            })
        });
        let own_terms = own_terms.collect();
        let mut plan = pruning::send_to_scans(plan, own_terms)?;
        if let ([table], true) = (views, pushdown.wants_addresses()) {
            plan = with_addresses(&plan, table)?;
        }

        let plan = plan.transform_up_with_subqueries(|node| {
            let LogicalPlan::TableScan(mut scan) = node else {
                return Ok(Transformed::no(node));
            };
            if let Some(place) = self.place_of(&scan) {
                scan.source = provider_as_source(table_of_view(Arc::clone(&views[place])));
            }
            Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
        })?;
        let planner = state.query_planner();
        Ok(planner.create_physical_plan(&plan.data, state).await?)
    }

    /// Which of its tables `scan` reads. A recursive query's own rows may go by the same name.
    fn place_of(&self, scan: &TableScan) -> Option<usize> {
        let provider = source_as_provider(&scan.source).ok()?;
        self.providers
            .iter()
            .position(|own| Arc::ptr_eq(own, &provider))
    }

    /// Optimized for just the wanted columns.
    fn narrowed(&self, pushdown: &Pushdown) -> Result<LogicalPlan> {
        let mut columns = self.plan.schema().columns();
        let all = columns.len();
        columns.retain(|column| pushdown.wants(&column.name));
        if columns.len() == all {
            return Ok(self.optimized.clone());
        }
        let wanted = columns.into_iter().map(Expr::Column);
        let narrowed = LogicalPlanBuilder::from(self.plan.clone()).project(wanted)?;
        Ok(self.state.optimize(&narrowed.build()?)?)
    }
}
