//! A Wasm transformation as operators in the stage's plan.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_dataflow::{
    Operator, PhysicalPlan, Pushdown, Result, RowAddresses, Rows, SortColumn, Spool, select, sorted,
};
use airlock_pipeline::OnReject;
use airlock_sandbox::{Run, Shape};
use airlock_step::{
    Carrying, Description, Distribution, Lineage, RowLineage, Scope, Step, StepContext, Views,
};
use arrow::datatypes::SchemaRef;
use futures::future::BoxFuture;

use crate::Wasm;
use crate::deal::deal;
use crate::pool::InstancePool;

impl Wasm {
    pub(crate) fn describe_transformation(&self) -> Description {
        let distribution = match self.plan.run() {
            _ if self.has_folders => {
                Distribution::Client("it is granted folders of this machine".into())
            }
            Run::Stateless => Distribution::Rows,
            Run::Keyed => Distribution::Keys(self.plan.keys().to_vec()),
            Run::Single => Distribution::Client("it runs as a single instance".into()),
        };
        Description {
            distribution,
            lineage: self.lineage(),
            carrying: self.carrying(),
            ..self.describe()
        }
    }

    fn lineage(&self) -> Lineage {
        let is_table = self.plan.shape() == Shape::Table;
        let scope = match self.plan.run() {
            Run::Stateless if is_table => Scope::Batch,
            Run::Stateless => Scope::Row,
            Run::Keyed | Run::Single => Scope::Key(self.plan.keys().to_vec()),
        };
        Lineage::Rows(RowLineage {
            scope,
            carried: self.carried_columns(),
        })
    }

    fn carrying(&self) -> Carrying {
        if self.plan.shape() == Shape::Columns && self.plan.order().is_empty() {
            Carrying::Through(self.carried_columns())
        } else {
            Carrying::Nothing
        }
    }

    /// The output's columns that the host carries past the guest, each with its name in the input.
    fn carried_columns(&self) -> HashMap<String, String> {
        let is_table = self.plan.shape() == Shape::Table;
        let fields = self.plan.output().schema().fields().iter();
        let names = fields.map(|field| field.name());
        let carried = names.filter(|name| !is_table && self.plan.makes().find(name).is_none());
        carried.map(|name| (name.clone(), name.clone())).collect()
    }

    /// The same component, which carries only the columns of `pushdown` past its guest.
    pub(crate) fn narrowed(&self, pushdown: &Pushdown) -> Self {
        let mut narrowed = self.clone();
        // A row goes to quarantine with all its columns.
        if self.on_reject != OnReject::Quarantine {
            narrowed.plan = self.plan.narrowed(|name| pushdown.wants(name));
        }
        if pushdown.wants_addresses() {
            narrowed.plan = narrowed.plan.carrying(RowAddresses::field());
        }
        narrowed
    }

    /// `rows` of the main input, in the order that the guest asks for.
    pub(crate) fn ordered(&self, rows: Rows, context: &StepContext) -> Result<Rows> {
        let mut by = Vec::new();
        for key in self.plan.order() {
            by.push(SortColumn::new(
                rows.schema().index_of(&key.column)?,
                key.descending,
            ));
        }
        sorted(rows, &by, &context.workspace)
    }

    async fn transform(self, main: Rows, sides: Vec<Rows>, context: StepContext) -> Result<Rows> {
        let mut pool = InstancePool::new(&self, &context);
        for side in sides {
            pool.side_inputs
                .push(Spool::of(side, &context.workspace).await?);
        }
        let units = deal(self.ordered(main, &context)?, self.plan.keys(), pool.size())?;
        Ok(pool.run_for_rows(units))
    }

    fn details(&self, context: &StepContext) -> String {
        let instances = InstancePool::new(self, context).size();
        let mut details = format!("{}, instances={instances}", self.crossing().guest);
        let order = Vec::from_iter(self.plan.order().into_iter().map(|key| key.column));
        if !order.is_empty() {
            details += &format!(", sort=[{}]", order.join(", "));
        }
        details
    }
}

impl Step for Wasm {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.plan.output().schema())
    }

    fn plan<'a>(
        self: Arc<Self>,
        inputs: &'a Views,
        pushdown: &'a Pushdown,
        context: &'a StepContext,
    ) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move {
            let wasm = self.narrowed(pushdown);
            let mut plans = Vec::new();
            for (place, input) in inputs.iter().enumerate() {
                let columns = wasm.plan.batch_schema(place);
                plans.push(select(
                    input.plan(&Pushdown::of_schema(columns)).await?,
                    columns,
                )?);
            }
            let main = plans.remove(0);
            let schema = wasm.schema();
            let context = context.clone();
            let operator = Operator::new("WasmExec", wasm.details(&context), &schema);
            Ok(operator.on_streams(main, plans, move |main, sides| {
                let transformed = wasm.clone().transform(main, sides, context.clone());
                Ok(Rows::deferred(&schema, transformed))
            }))
        })
    }
}
