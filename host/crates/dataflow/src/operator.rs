//! Work of ours as a node in a DataFusion plan.
//!
//! The optimizer sees its inputs, partitions and statistics, and plans around it. It cannot move a
//! filter, a limit or a sort across it, so the work sees every row of its input.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::stats::{ColumnStatistics, Precision, Statistics};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, Partitioning, PlanProperties, StatisticsArgs,
};

use crate::source::value_bytes;
use crate::{PhysicalPlan, Result, Rows};

/// What a node of ours is called in a printed plan, and what it gives.
#[derive(Clone, Debug)]
pub struct Operator {
    name: &'static str,
    details: String,
    schema: SchemaRef,
}

#[derive(Clone)]
enum Work {
    OnStreams(Arc<dyn Fn(Rows, Vec<Rows>) -> Result<Rows> + Send + Sync>),
    OnPartitions(Arc<dyn Fn(Rows, usize) -> Rows + Send + Sync>),
}

impl Operator {
    /// A node that prints as `name: details`, and gives batches of `schema`.
    pub fn new(name: &'static str, details: impl Into<String>, schema: &SchemaRef) -> Self {
        Self {
            name,
            details: details.into(),
            schema: Arc::clone(schema),
        }
    }

    /// The name and details of `plan`, if it is a node of ours.
    pub fn label_of(plan: &PhysicalPlan) -> Option<(&'static str, &str)> {
        let operator = &plan.downcast_ref::<OperatorExec>()?.operator;
        Some((operator.name, &operator.details))
    }

    /// Applies `work` to `input` as one stream, which is in order if the input has one. To use more
    /// than one thread is up to `work`.
    pub fn on_stream(
        self,
        input: PhysicalPlan,
        work: impl Fn(Rows) -> Result<Rows> + Send + Sync + 'static,
    ) -> PhysicalPlan {
        self.on_streams(input, Vec::new(), move |rows, _| work(rows))
    }

    /// Like [`Self::on_stream`], with side inputs. None of them starts before it is polled.
    pub fn on_streams(
        self,
        main: PhysicalPlan,
        sides: Vec<PhysicalPlan>,
        work: impl Fn(Rows, Vec<Rows>) -> Result<Rows> + Send + Sync + 'static,
    ) -> PhysicalPlan {
        let inputs = std::iter::once(main).chain(sides).collect();
        OperatorExec::plan(self, inputs, Work::OnStreams(Arc::new(work)))
    }

    /// Applies `work` to each partition of `input`, and tells it how many there are. It must keep
    /// the order of their rows.
    pub fn on_partitions(
        self,
        input: PhysicalPlan,
        work: impl Fn(Rows, usize) -> Rows + Send + Sync + 'static,
    ) -> PhysicalPlan {
        OperatorExec::plan(self, vec![input], Work::OnPartitions(Arc::new(work)))
    }
}

/// Properties that promise no order and no distribution.
pub(crate) fn plain_properties(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    Arc::new(PlanProperties::new(
        EquivalenceProperties::new(schema),
        Partitioning::UnknownPartitioning(partitions),
        EmissionType::Incremental,
        Boundedness::Bounded,
    ))
}

/// Estimates for rows of `schema` that come from those of `input`. Columns match by name and type.
///
/// None is exact: DataFusion would answer `count(*)` from them, and never run what lies below.
pub(crate) fn statistics_for(schema: &Schema, input: &Schema, known: &Statistics) -> Statistics {
    let rows = known.num_rows.to_inexact();
    let mut statistics = Statistics {
        num_rows: rows,
        total_byte_size: rows.map(|_| 0),
        column_statistics: Vec::new(),
    };
    for field in schema.fields() {
        let same = input.fields().find(field.name());
        let same = same.filter(|(_, found)| found.data_type() == field.data_type());
        let column = same.and_then(|(index, _)| known.column_statistics.get(index));
        let column = column.map_or_else(ColumnStatistics::new_unknown, Clone::clone);
        let bytes = rows.multiply(&Precision::Inexact(value_bytes(field)));
        statistics.total_byte_size = statistics.total_byte_size.add(&bytes);
        statistics.column_statistics.push(column.to_inexact());
    }
    statistics
}

pub(crate) struct OperatorExec {
    operator: Operator,
    inputs: Vec<PhysicalPlan>,
    work: Work,
    properties: Arc<PlanProperties>,
}

impl OperatorExec {
    fn plan(operator: Operator, inputs: Vec<PhysicalPlan>, work: Work) -> PhysicalPlan {
        let partitions = match work {
            Work::OnStreams(_) => 1,
            Work::OnPartitions(_) => inputs[0].output_partitioning().partition_count(),
        };
        Arc::new(Self {
            properties: plain_properties(Arc::clone(&operator.schema), partitions),
            operator,
            inputs,
            work,
        })
    }

    /// Whether it takes each input as one stream.
    pub(crate) fn takes_streams(&self) -> bool {
        matches!(self.work, Work::OnStreams(_))
    }
}

/// A partition of `input` that starts when it is first polled. Some of DataFusion's operators start
/// as soon as they are executed.
fn lazily(input: &PhysicalPlan, partition: usize, context: &Arc<TaskContext>) -> Rows {
    let plan = Arc::clone(input);
    let context = Arc::clone(context);
    Rows::deferred(&input.schema(), async move {
        Ok(plan.execute(partition, context)?.into())
    })
}

impl fmt::Debug for OperatorExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.operator.name)?;
        match self.operator.details.as_str() {
            "" => Ok(()),
            details => write!(f, ": {details}"),
        }
    }
}

impl DisplayAs for OperatorExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl ExecutionPlan for OperatorExec {
    fn name(&self) -> &str {
        self.operator.name
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&PhysicalPlan> {
        self.inputs.iter().collect()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let distribution = if self.takes_streams() {
            Distribution::SinglePartition
        } else {
            Distribution::UnspecifiedDistribution
        };
        InputDistributionRequirements::new(vec![distribution; self.inputs.len()])
    }

    /// Rows that were dealt out to partitions below it would lose their order.
    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.inputs.len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> DataFusionResult<TreeNodeRecursion>,
    ) -> DataFusionResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        inputs: Vec<PhysicalPlan>,
    ) -> DataFusionResult<PhysicalPlan> {
        Ok(Self::plan(self.operator.clone(), inputs, self.work.clone()))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let main = lazily(&self.inputs[0], partition, &context);
        let rows = match &self.work {
            Work::OnPartitions(work) => work(main, self.properties.partitioning.partition_count()),
            Work::OnStreams(work) => {
                // The other partitions' rows would be lost in silence.
                let mut inputs = self.inputs.iter();
                if inputs.any(|input| input.output_partitioning().partition_count() != 1) {
                    return datafusion::common::internal_err!("{self:?} needs one partition");
                }
                let sides = self.inputs[1..].iter();
                work(main, sides.map(|side| lazily(side, 0, &context)).collect())?
            }
        };
        Ok(Rows::new(&self.operator.schema, rows).into())
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        let mut requests = vec![ChildStats::Skip; self.inputs.len()];
        requests[0] = ChildStats::At(partition.filter(|_| !self.takes_streams()));
        requests
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> DataFusionResult<Arc<Statistics>> {
        let main = self.inputs[0].schema();
        let statistics = statistics_for(&self.operator.schema, &main, &inputs[0]);
        Ok(Arc::new(statistics))
    }
}
