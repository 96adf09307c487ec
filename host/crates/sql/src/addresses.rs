//! A query that only selects and filters, as it hands the addresses of its rows on.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_dataflow::{
    Failure, PhysicalPlan, Pushdown, ROW_ADDRESS, Result, RowAddresses, View, table_of_view,
};
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::SubqueryAlias;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, LogicalPlanBuilder, Projection};
use futures::future::BoxFuture;

use crate::Planned;
use crate::pruning::origin;

impl Planned {
    /// For each column that merely repeats one of its table, that one. None unless it takes each
    /// row of one table on its own, and gives one row or none for it.
    pub fn repeated_columns(&self) -> Option<HashMap<String, String>> {
        if !is_plain(&self.optimized) {
            return None;
        }
        let mut repeated = HashMap::new();
        for column in self.optimized.schema().columns() {
            let name = column.name.clone();
            let found = table_column(&self.optimized, Expr::Column(column));
            repeated.extend(found.map(|found| (name, found)));
        }
        Some(repeated)
    }
}

fn is_plain(plan: &LogicalPlan) -> bool {
    let mut has_subquery = false;
    let searched = plan.apply_subqueries(|_| {
        has_subquery = true;
        Ok(TreeNodeRecursion::Stop)
    });
    if searched.is_err() || has_subquery {
        return false;
    }
    match plan {
        LogicalPlan::TableScan(scan) => scan.fetch.is_none(),
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
            is_plain(plan.inputs()[0])
        }
        _ => false,
    }
}

/// The name of the table's column that `column` of a plain `plan` repeats.
fn table_column(plan: &LogicalPlan, column: Expr) -> Option<String> {
    let Expr::Column(column) = column else {
        return None;
    };
    match plan.inputs().first() {
        Some(input) => table_column(input, origin(plan, 0, &column)?),
        None => Some(column.name),
    }
}

/// A plain `plan` on `table`, with the addresses of its rows as a last column.
pub(crate) fn with_addresses(plan: &LogicalPlan, table: &Arc<dyn View>) -> Result<LogicalPlan> {
    Ok(match plan {
        LogicalPlan::TableScan(scan) => {
            let width = table.schema().fields().len();
            let mut projection = scan.projection.clone();
            projection
                .get_or_insert_with(|| (0..width).collect())
                .push(width);
            let source = provider_as_source(table_of_view(Arc::new(Addressed(Arc::clone(table)))));
            let name = scan.table_name.clone();
            let filters = scan.filters.clone();
            LogicalPlanBuilder::scan_with_filters(name, source, projection, filters)?.build()?
        }
        LogicalPlan::Projection(projection) => {
            let input = with_addresses(&projection.input, table)?;
            let address = input
                .schema()
                .qualified_field_with_unqualified_name(ROW_ADDRESS)?;
            let mut columns = projection.expr.clone();
            columns.push(Expr::Column(address.into()));
            LogicalPlan::Projection(Projection::try_new(columns, Arc::new(input))?)
        }
        LogicalPlan::Filter(filter) => {
            let input = Arc::new(with_addresses(&filter.input, table)?);
            LogicalPlan::Filter(Filter::try_new(filter.predicate.clone(), input)?)
        }
        LogicalPlan::SubqueryAlias(alias) => {
            let input = Arc::new(with_addresses(&alias.input, table)?);
            LogicalPlan::SubqueryAlias(SubqueryAlias::try_new(input, alias.alias.clone())?)
        }
        _ => {
            return Err(Failure::new(
                "this query cannot tell where its rows come from",
            ));
        }
    })
}

/// A view that lists the hidden column.
struct Addressed(Arc<dyn View>);

impl View for Addressed {
    fn schema(&self) -> SchemaRef {
        RowAddresses::added_to(&self.0.schema())
    }

    fn plan<'a>(&'a self, pushdown: &'a Pushdown) -> BoxFuture<'a, Result<PhysicalPlan>> {
        self.0.plan(pushdown)
    }
}
