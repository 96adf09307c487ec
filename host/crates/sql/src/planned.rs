//! A query that is ready to run.

use std::sync::Arc;

use airlock_dataflow::{Failure, Result, Rows, Workspace};
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{ExecutionPlan, displayable};
use datafusion::prelude::SessionConfig;

use crate::diagnostics::explain;
use crate::{ClockUse, Tracer};

/// How rows pass through a query.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Passage {
    /// Each on its own.
    RowByRow,
    /// Each on its own, up to a `LIMIT`.
    FirstRows,
    /// They are joined, grouped or sorted.
    Mixed,
}

fn passage(plan: &LogicalPlan) -> Passage {
    use LogicalPlan::*;
    let own = match plan {
        Projection(_) | Filter(_) | SubqueryAlias(_) | TableScan(_) | Unnest(_) => {
            Passage::RowByRow
        }
        Limit(_) => Passage::FirstRows,
        _ => Passage::Mixed,
    };
    plan.inputs()
        .into_iter()
        .map(passage)
        .fold(own, Passage::max)
}

/// A query that fits its tables.
pub struct Planned {
    pub(crate) state: SessionState,
    /// The tables that it was planned with, in their order.
    pub(crate) providers: Vec<Arc<dyn TableProvider>>,
    pub(crate) plan: LogicalPlan,
    /// As DataFusion would run it.
    pub optimized: LogicalPlan,
    /// The columns that are decimals only because a literal was taken exactly.
    pub(crate) once_double: Vec<String>,
}

impl Planned {
    /// Every column may be null: DataFusion's own word on that is no contract.
    pub fn schema(&self) -> Result<SchemaRef> {
        let mut fields: Vec<Field> = Vec::new();
        for field in self.optimized.schema().fields() {
            if fields.iter().any(|earlier| earlier.name() == field.name()) {
                return Err(Failure::new(format!(
                    "the query gives two columns called `{}`; rename one with AS",
                    field.name()
                )));
            }
            let is_marked = self.once_double.contains(field.name());
            let field = field.as_ref().clone().with_nullable(true);
            fields.push(airlock_contract::mark_for_double(field, is_marked));
        }
        Ok(Arc::new(Schema::new(fields)))
    }

    /// Checks that it can be run at all.
    pub async fn check(&self) -> Result<()> {
        let planner = self.state.query_planner();
        let planned = planner.create_physical_plan(&self.optimized, &self.state);
        planned.await.map_err(|error| explain("", &[], error))?;
        Ok(())
    }

    /// How often it reads `table`. None for a recursive query, which does in each round.
    pub fn scans_of(&self, table: &TableReference) -> Option<usize> {
        let mut scans = 0;
        let mut is_recursive = false;
        let counted = self.optimized.apply_with_subqueries(|plan| {
            match plan {
                LogicalPlan::TableScan(scan) if scan.table_name == *table => scans += 1,
                LogicalPlan::RecursiveQuery(_) => is_recursive = true,
                _ => {}
            }
            Ok(TreeNodeRecursion::Continue)
        });
        (counted.is_ok() && !is_recursive).then_some(scans)
    }

    /// How rows pass through it.
    pub fn passage(&self) -> Passage {
        passage(&self.plan)
    }

    /// The columns that it reads of `table`.
    pub fn columns_of(&self, table: &TableReference) -> Option<Vec<String>> {
        let mut names = Vec::new();
        let found = self.optimized.apply_with_subqueries(|plan| {
            if let LogicalPlan::TableScan(scan) = plan
                && scan.table_name == *table
            {
                names.extend(
                    scan.projected_schema
                        .fields()
                        .iter()
                        .map(|field| field.name().clone()),
                );
            }
            Ok(TreeNodeRecursion::Continue)
        });
        found.ok().map(|_| names)
    }

    /// Its physical plan under other settings, such as a cluster's.
    pub async fn plan_under(
        &self,
        configure: impl FnOnce(SessionConfig) -> SessionConfig,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut state = self.state.clone();
        *state.config_mut() = configure(state.config().clone());
        Ok(state.create_physical_plan(&self.plan).await?)
    }

    /// Whether which rows it keeps depends on the time or on chance.
    pub fn drifts(&self) -> bool {
        Tracer::drifts(&self.plan)
    }

    /// How its values depend on the time or on chance.
    pub fn clock_use(&self) -> ClockUse {
        ClockUse::of(&self.plan)
    }

    /// Runs it on the tables that it was planned with.
    pub async fn execute(&self, workspace: &Workspace) -> Result<Rows> {
        let state = workspace.view_state()?;
        airlock_dataflow::execute(self.physical(&state).await?, &state)
    }

    /// The operators that [`Self::execute`] would run, one a line.
    pub async fn operators(&self, workspace: &Workspace) -> Result<String> {
        let state = workspace.view_state()?;
        let plan = airlock_dataflow::optimize(self.physical(&state).await?, &state)?;
        Ok(displayable(plan.as_ref()).indent(false).to_string())
    }

    async fn physical(&self, state: &SessionState) -> Result<Arc<dyn ExecutionPlan>> {
        let planner = state.query_planner();
        let planned = planner.create_physical_plan(&self.optimized, state).await;
        planned.map_err(|error| explain("", &[], error))
    }
}
