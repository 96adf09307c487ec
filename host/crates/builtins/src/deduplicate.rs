use std::sync::Arc;

use airlock_dataflow::{
    KeyChanges, Operator, PhysicalPlan, Pushdown, Result, Rows, SortColumn, Workspace, sorted,
};
use airlock_hocon::Keys;
use airlock_pipeline::Located;
use airlock_sql::Formula;
use airlock_step::{
    Action, Description, Distribution, Lineage, Request, RowLineage, Scope, Step, StepContext,
    Views,
};
use arrow::array::RecordBatch;
use arrow::compute::{SortOptions, filter_record_batch};
use arrow::datatypes::{Field, Schema, SchemaRef};
use futures::future::BoxFuture;

struct Deduplicate {
    schema: SchemaRef,
    keys: Vec<String>,
    order: Vec<(Formula, SortOptions)>,
}

pub(crate) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let columns = keys.optional("keys", Located::strings);
    let order_by = keys.optional("order_by", Located::strings);
    let schema = Arc::clone(request.only_input()?);
    let places = match columns.filter(|columns| !columns.is_empty()) {
        Some(columns) => request.columns(&schema, &columns)?,
        None => (0..schema.fields().len()).collect(),
    };
    let mut order = Vec::new();
    for sql in order_by.unwrap_or_default() {
        let terms = Formula::parse_order_in(&sql.value, &schema, request.workspace(), &request.sql);
        order.extend(request.keep(terms, &sql.origin)?);
    }
    let keys = Vec::from_iter(
        places
            .iter()
            .map(|place| schema.field(*place).name().clone()),
    );
    request.keep(
        KeyChanges::new(&schema, places),
        &request.component.name.origin,
    )?;
    let description = Description {
        distribution: Distribution::Keys(keys.clone()),
        lineage: Lineage::Rows(RowLineage {
            scope: Scope::PickedByKey(keys.clone()),
            carried: keys.iter().map(|key| (key.clone(), key.clone())).collect(),
        }),
        ..Description::default()
    };
    Some(Action::step(
        Arc::new(Deduplicate {
            schema,
            keys,
            order,
        }),
        description,
    ))
}

impl Deduplicate {
    /// Sorts by key and order, which spills, and keeps the first row of each key.
    fn first_rows(self: Arc<Self>, rows: Rows, workspace: &Workspace) -> Result<Rows> {
        let schema = Arc::clone(rows.schema());
        let width = schema.fields().len();
        let keys = self.keys.iter().map(|key| schema.index_of(key));
        let keys = keys.collect::<Result<Vec<_>, _>>()?;
        let mut by = Vec::from_iter(keys.iter().map(|key| SortColumn::new(*key, false)));
        for (index, (_, options)) in (width..).zip(&self.order) {
            by.push(SortColumn {
                index,
                options: *options,
            });
        }

        let rows = sorted(self.with_order_terms(rows, workspace), &by, workspace)?;
        let mut key_changes = KeyChanges::new(&schema, keys)?;
        let own_columns = Vec::from_iter(0..width);
        Ok(rows.map_batches(&schema, move |batch, _| {
            let is_first = key_changes.first_rows(&batch)?;
            Ok(filter_record_batch(
                &batch.project(&own_columns)?,
                &is_first,
            )?)
        }))
    }

    /// `rows`, with a last column for each term of `order_by`.
    fn with_order_terms(self: Arc<Self>, rows: Rows, workspace: &Workspace) -> Rows {
        let mut fields = rows.schema().fields().to_vec();
        for (index, (term, _)) in self.order.iter().enumerate() {
            // No column of a user's has this name.
            fields.push(Arc::new(Field::new(
                format!("\0{index}"),
                term.data_type.clone(),
                true,
            )));
        }
        let schema = Arc::new(Schema::new(fields));
        rows.par_map_batches(
            workspace.parallelism(),
            &Arc::clone(&schema),
            move |batch, _| {
                let mut columns = batch.columns().to_vec();
                for (term, _) in &self.order {
                    columns.push(term.evaluate(&batch)?);
                }
                Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
            },
        )
    }
}

impl Step for Deduplicate {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn plan<'a>(
        self: Arc<Self>,
        inputs: &'a Views,
        pushdown: &'a Pushdown,
        context: &'a StepContext,
    ) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move {
            let mut needed = pushdown.clone().with_columns(&self.keys);
            for (term, _) in &self.order {
                needed = needed.with_columns(term.reads.fields().iter().map(|field| field.name()));
            }
            // A filter on any other column could take away the row that would have been chosen.
            needed.filters =
                pushdown.filters_through(|name| self.keys.iter().find(|key| *key == name).cloned());
            let input = inputs[0].plan(&needed).await?;
            let workspace = context.workspace.clone();
            let details = format!("keys=[{}]", self.keys.join(", "));
            let operator = Operator::new("DeduplicateExec", details, &input.schema());
            Ok(operator.on_stream(input, move |rows| {
                Arc::clone(&self).first_rows(rows, &workspace)
            }))
        })
    }
}
