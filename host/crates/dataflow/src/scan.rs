//! A source as the leaf of a plan.

use std::fmt;
use std::sync::Arc;

use airlock_contract::Enforcer;
use arrow::datatypes::SchemaRef;
use datafusion::common::stats::{Precision, Statistics};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use parking_lot::Mutex;

use crate::operator::{plain_properties, statistics_for};
use crate::{BatchSource, Failure, Parallelism, PhysicalPlan, Pushdown, Result, Rows};

/// A plan that reads the wanted columns of `source`, in the source's order of columns.
///
/// It has a partition a thread, unless [`crate::optimize`] finds that its order matters.
pub fn scan(
    source: Arc<dyn BatchSource>,
    pushdown: &Pushdown,
    parallelism: Parallelism,
) -> Result<PhysicalPlan> {
    let schema = pushdown.project(&source.schema());
    if let Some(operator) = source.operator(&schema) {
        return operator;
    }
    let pushdown = Pushdown {
        filters: pushdown.filters.clone(),
        ..Pushdown::of_schema(&schema)
    };
    let partitions = source.split_count().clamp(1, parallelism.threads());
    let scan = ScanExec::new(source, pushdown, parallelism, partitions);
    Ok(Arc::new(scan))
}

/// A source as an operator with no children, and one partition in order.
pub fn scan_of(source: Arc<dyn BatchSource>) -> PhysicalPlan {
    let all = Pushdown::default();
    Arc::new(ScanExec::new(source, all, Parallelism::default(), 1))
}

/// What reaches the source, if `plan` is a scan.
pub fn pushdown_of(plan: &PhysicalPlan) -> Option<&Pushdown> {
    Some(&plan.downcast_ref::<ScanExec>()?.pushdown)
}

pub(crate) struct ScanExec {
    source: Arc<dyn BatchSource>,
    pushdown: Pushdown,
    parallelism: Parallelism,
    statistics: Arc<Statistics>,
    properties: Arc<PlanProperties>,
    /// The partitions of the current execution that have not been asked for yet.
    unopened: Mutex<Vec<Option<Rows>>>,
}

impl ScanExec {
    fn new(
        source: Arc<dyn BatchSource>,
        pushdown: Pushdown,
        parallelism: Parallelism,
        partitions: usize,
    ) -> Self {
        let whole = source.schema();
        let schema = pushdown.project(&whole);
        Self {
            statistics: Arc::new(statistics_for(&schema, &whole, &source.statistics())),
            properties: plain_properties(schema, partitions),
            source,
            pushdown,
            parallelism,
            unopened: Mutex::default(),
        }
    }

    /// The same scan with one partition, whose rows are in order.
    pub(crate) fn in_order(&self) -> PhysicalPlan {
        self.with_partitions(1)
    }

    fn with_partitions(&self, partitions: usize) -> PhysicalPlan {
        Arc::new(Self {
            source: Arc::clone(&self.source),
            pushdown: self.pushdown.clone(),
            parallelism: self.parallelism,
            statistics: Arc::clone(&self.statistics),
            properties: plain_properties(self.schema(), partitions),
            unopened: Mutex::default(),
        })
    }

    fn partition_count(&self) -> usize {
        self.properties.partitioning.partition_count()
    }

    fn open_partitions(&self) -> Vec<Rows> {
        let schema: SchemaRef = self.schema();
        let enforcer = Enforcer::new(Arc::clone(&schema), Default::default());
        let splits = self.source.splits(&self.pushdown, self.parallelism);
        // A source may give more columns than were asked for.
        let splits = splits.map_batches(&schema, move |batch| {
            enforcer.apply(&batch, 0).map_err(Failure::new)
        });
        match self.partition_count() {
            1 => vec![splits.in_order(self.parallelism)],
            count => splits.into_partitions(count),
        }
    }
}

impl fmt::Debug for ScanExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let schema = self.schema();
        let columns: Vec<&str> = schema.fields().iter().map(|f| f.name().as_str()).collect();
        write!(f, "ScanExec: columns=[{}]", columns.join(", "))?;
        if !self.pushdown.filters.is_empty() {
            let filters = self.pushdown.filters.iter().map(ToString::to_string);
            write!(f, ", prune=[{}]", Vec::from_iter(filters).join(", "))?;
        }
        if let Precision::Inexact(rows) = self.statistics.num_rows {
            write!(f, ", rows={rows}")?;
        }
        match self.partition_count() {
            1 => write!(f, ", in order"),
            count => write!(f, ", partitions={count}"),
        }
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl ExecutionPlan for ScanExec {
    fn name(&self) -> &str {
        "ScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&PhysicalPlan> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> DataFusionResult<TreeNodeRecursion>,
    ) -> DataFusionResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<PhysicalPlan>) -> DataFusionResult<PhysicalPlan> {
        Ok(self)
    }

    fn reset_state(self: Arc<Self>) -> DataFusionResult<PhysicalPlan> {
        Ok(self.with_partitions(self.partition_count()))
    }

    fn execute(
        &self,
        partition: usize,
        _: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let mut unopened = self.unopened.lock();
        // A partition that is asked for a second time starts a new execution. Its share of the old
        // queue is gone, so it would otherwise be empty.
        if unopened.get(partition).is_none_or(Option::is_none) {
            *unopened = self.open_partitions().into_iter().map(Some).collect();
        }
        let rows = unopened.get_mut(partition).and_then(Option::take);
        let rows = rows.ok_or_else(|| Failure::new("a scan has no such partition"))?;
        Ok(rows.into())
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> DataFusionResult<Arc<Statistics>> {
        Ok(Arc::clone(&self.statistics))
    }
}
