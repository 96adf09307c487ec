use std::fmt;
use std::sync::Arc;

use airlock_dataflow::{Failure, Result, Rows};
use arrow::array::{ArrayRef, LargeStringArray, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::{DataFusionError, Result as DataFusionResult};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties,
};
use futures::TryStreamExt;
use parking_lot::Mutex;

/// What carries out orders on an executor.
pub trait Worker: Send + Sync {
    /// Rows of `schema`, from one partition of the operator's child. `executor` is the address of
    /// the one it runs on.
    fn work(self: Arc<Self>, order: &str, input: Rows, schema: &SchemaRef, executor: &str) -> Rows;
}

/// A leaf with a partition for each of `tasks`, which is its one row. There is at least one.
pub fn tasks(tasks: Vec<String>) -> Result<Arc<dyn ExecutionPlan>> {
    let mut partitions = Vec::new();
    for task in tasks {
        let column: ArrayRef = Arc::new(LargeStringArray::from(vec![task]));
        partitions.push(vec![RecordBatch::try_from_iter([("task", column)])?]);
    }
    let Some(first) = partitions.first() else {
        return Err(Failure::new("a job has no task"));
    };
    Ok(MemorySourceConfig::try_new_exec(
        &partitions,
        first[0].schema(),
        None,
    )?)
}

/// The operator that carries out `order` on each partition of `child`, and gives rows of `schema`.
pub fn work(
    order: String,
    schema: SchemaRef,
    child: Arc<dyn ExecutionPlan>,
) -> Arc<dyn ExecutionPlan> {
    Arc::new(WorkExec::new(order.into(), schema, child, None))
}

/// An executor's worker, and its address.
pub(crate) type Hand = (Arc<dyn Worker>, Arc<str>);

pub(crate) struct WorkExec {
    pub(crate) order: Arc<str>,
    child: Arc<dyn ExecutionPlan>,
    /// Only an executor has one.
    hand: Option<Hand>,
    properties: Arc<PlanProperties>,
}

impl WorkExec {
    pub(crate) fn new(
        order: Arc<str>,
        schema: SchemaRef,
        child: Arc<dyn ExecutionPlan>,
        hand: Option<Hand>,
    ) -> Self {
        let partitions =
            Partitioning::UnknownPartitioning(child.output_partitioning().partition_count());
        let columns = EquivalenceProperties::new(schema);
        let properties = Arc::new(PlanProperties::new(
            columns,
            partitions,
            EmissionType::Incremental,
            Boundedness::Bounded,
        ));
        Self {
            order,
            child,
            hand,
            properties,
        }
    }
}

impl fmt::Debug for WorkExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for WorkExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl ExecutionPlan for WorkExec {
    fn name(&self) -> &str {
        "AirlockExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.child]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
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
        Ok(Arc::new(Self::new(
            Arc::clone(&self.order),
            self.schema(),
            child,
            self.hand.clone(),
        )))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let (worker, executor) = self
            .hand
            .clone()
            .ok_or_else(|| Failure::new("only an executor carries out orders"))?;
        // Ballista knows a lost shuffle by the very error that its reader gave, and then runs the
        // lost tasks again.
        let input_error = Arc::new(Mutex::new(None));
        let noted = Arc::clone(&input_error);
        let input = self.child.execute(partition, context)?;
        let input_schema = input.schema();
        let input = input.map_err(move |error: DataFusionError| {
            let failure = Failure::of(&error);
            *noted.lock() = Some(error);
            failure
        });
        let input = Rows::new(&input_schema, input);
        let rows = worker.work(&self.order, input, &self.schema(), &executor);
        let rows = rows
            .map_err(move |failure| input_error.lock().take().unwrap_or_else(|| failure.into()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}
