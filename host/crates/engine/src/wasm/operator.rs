//! A Wasm transformation as a DataFusion operator with one child.

use std::fmt;
use std::sync::Arc;

use airlock_dataflow::{
    BatchSource, Pushdown, Result, Rows, SortColumn, Spool, cores, scan_of, sorted, source_of,
};
use airlock_sandbox::{Emitted, Plan, Run};
use arrow::array::RecordBatch;
use arrow::row::{OwnedRow, RowConverter, SortField};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::Wasm;
use super::crew::{Crew, Work};
use crate::run::Site;

/// Rows that an instance is given at a time, so that a large batch is shared among instances.
const UNIT_ROWS: usize = 8_192;

/// The main input in the order that the plan asks for.
pub(super) fn ordered(rows: Rows, plan: &Plan, site: &Site) -> Result<Rows> {
    let column = |key: airlock_sandbox::SortKey| {
        Ok(SortColumn::new(
            rows.schema().index_of(&key.column)?,
            key.descending,
        ))
    };
    let by = plan
        .order()
        .into_iter()
        .map(column)
        .collect::<Result<Vec<_>>>()?;
    sorted(rows, &by, site.workspace())
}

/// What the component emits, not yet held to its output contract.
pub(super) async fn run(
    wasm: &Arc<Wasm>,
    inputs: Vec<Arc<dyn BatchSource>>,
    site: &Site,
) -> Result<Rows> {
    let mut side_inputs = Vec::new();
    for side in &inputs[1..] {
        side_inputs.push(Spool::of(side.open(&Pushdown::default()), site.workspace()).await?);
    }
    let child = scan_of(source_of(ordered(
        inputs[0].open(&Pushdown::default()),
        &wasm.plan,
        site,
    )?));
    let columns = EquivalenceProperties::new(Arc::clone(wasm.plan.emitted_schema()));
    let properties = Arc::new(PlanProperties::new(
        columns,
        Partitioning::UnknownPartitioning(1),
        EmissionType::Incremental,
        Boundedness::Bounded,
    ));
    let operator = WasmExec {
        crew: Crew {
            wasm: Arc::clone(wasm),
            side_inputs,
            site: site.clone(),
        },
        child,
        properties,
    };
    Ok(operator
        .execute(0, Arc::new(TaskContext::default()))?
        .into())
}

/// Deals batches out to `instances`. If the plan is keyed, the input is sorted, and only a change of key ends a turn.
pub(super) fn deal(
    rows: Rows,
    plan: &Plan,
    instances: usize,
) -> Result<impl Stream<Item = Result<(usize, Work)>> + Send + use<>> {
    let keys = plan
        .keys()
        .iter()
        .map(|key| rows.schema().index_of(key))
        .collect::<Result<Vec<_>, _>>()?;
    let converter = RowConverter::new(
        keys.iter()
            .map(|key| SortField::new(rows.schema().field(*key).data_type().clone()))
            .collect(),
    )?;
    let (mut turn, mut before, mut last) = (instances - 1, 0, None::<OwnedRow>);
    let mut split = move |batch: RecordBatch| {
        let mut continued = 0;
        if !keys.is_empty() {
            let found = converter.convert_columns(batch.project(&keys)?.columns())?;
            continued = found
                .iter()
                .take_while(|key| Some(*key) == last.as_ref().map(OwnedRow::row))
                .count();
            last = found
                .iter()
                .next_back()
                .map(|key| key.owned())
                .or(last.take());
        }
        let size = if keys.is_empty() {
            UNIT_ROWS
        } else {
            usize::MAX
        };
        let starts = (continued > 0)
            .then_some(0)
            .into_iter()
            .chain((continued..batch.num_rows()).step_by(size));
        let unit = |start: usize| {
            let length = if start < continued {
                continued
            } else {
                (batch.num_rows() - start).min(size)
            };
            turn = (turn + usize::from(start >= continued)) % instances;
            before += length as u64;
            Ok((
                turn,
                Work::Batch(batch.slice(start, length), before - length as u64),
            ))
        };
        Ok(stream::iter(starts.map(unit).collect::<Vec<_>>()))
    };
    Ok(rows
        .map(move |batch| batch.and_then(&mut split))
        .try_flatten())
}

/// The rows among what is emitted.
pub(super) fn rows_of(
    emitted: impl Stream<Item = Result<Emitted>> + Send + 'static,
    plan: &Plan,
) -> Rows {
    let rows = emitted.try_filter_map(|emitted| async {
        Ok(if let Emitted::Rows(batch) = emitted {
            Some(batch)
        } else {
            None
        })
    });
    Rows::new(plan.emitted_schema(), rows)
}

struct WasmExec {
    crew: Crew,
    child: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
}

impl fmt::Debug for WasmExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "WasmExec: {}", self.crew.wasm.plan.module().digest())
    }
}

impl DisplayAs for WasmExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl ExecutionPlan for WasmExec {
    fn name(&self) -> &str {
        "WasmExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.child]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> DataFusionResult<TreeNodeRecursion>,
    ) -> DataFusionResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let child = children.pop().unwrap_or_else(|| Arc::clone(&self.child));
        Ok(Arc::new(Self {
            crew: self.crew.clone(),
            child,
            properties: Arc::clone(&self.properties),
        }))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let plan = &self.crew.wasm.plan;
        let units = deal(
            self.child.execute(partition, context)?.into(),
            plan,
            if plan.run() == Run::Single {
                1
            } else {
                cores()
            },
        )?;
        Ok(rows_of(self.crew.clone().run(units), plan).into())
    }
}
