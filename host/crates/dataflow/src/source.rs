//! Rows as DataFusion's tables and operators.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::ScalarValue;
use datafusion::common::stats::{Precision, Statistics};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    BinaryExpr, Expr, Operator, TableProviderFilterPushDown, TableType,
};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use parking_lot::Mutex;

use crate::{Failure, Rows};

/// What a consumer needs of a feed. The feed may give more; the consumer applies the filters again.
#[derive(Clone, Debug, Default)]
pub struct Pushdown {
    /// The only columns that it reads.
    pub columns: Option<Vec<String>>,
    /// Conditions that every row it wants meets.
    pub filters: Vec<Expr>,
}

/// `column operator value`.
#[derive(Clone, Debug)]
pub struct Comparison {
    /// The column's name.
    pub column: String,
    /// One of `=`, `<`, `<=`, `>` and `>=`.
    pub operator: Operator,
    /// It is not null.
    pub value: ScalarValue,
}

impl Pushdown {
    /// Those of the filters' terms that compare a column with a value, for a source that has its own language.
    pub fn comparisons(&self) -> Vec<Comparison> {
        let comparison = |term: &Expr| {
            let Expr::BinaryExpr(BinaryExpr { left, op, right }) = term else {
                return None;
            };
            let (column, operator, value) = match (left.as_ref(), right.as_ref()) {
                (Expr::Column(column), Expr::Literal(value, _)) => (column, *op, value),
                (Expr::Literal(value, _), Expr::Column(column)) => (column, op.swap()?, value),
                _ => return None,
            };
            let is_order = [
                Operator::Eq,
                Operator::Lt,
                Operator::LtEq,
                Operator::Gt,
                Operator::GtEq,
            ]
            .contains(&operator);
            (is_order && !value.is_null()).then(|| Comparison {
                column: column.name.clone(),
                operator,
                value: value.clone(),
            })
        };
        self.filters
            .iter()
            .flat_map(split_conjunction)
            .filter_map(comparison)
            .collect()
    }

    /// The demanded part of `schema`, in its order.
    pub fn project(&self, schema: &SchemaRef) -> SchemaRef {
        let Some(columns) = &self.columns else {
            return Arc::clone(schema);
        };
        let fields = schema
            .fields()
            .iter()
            .filter(|field| columns.contains(field.name()))
            .cloned();
        Arc::new(arrow::datatypes::Schema::new(fields.collect::<Vec<_>>()))
    }
}

/// Rows that can be opened.
pub trait BatchSource: Send + Sync {
    /// All its columns.
    fn schema(&self) -> SchemaRef;

    /// At least the demanded rows and columns.
    fn open(&self, pushdown: &Pushdown) -> Rows;

    /// What gives its `columns` in a query, if that is not to open it.
    fn operator(&self, _columns: &SchemaRef) -> Option<crate::Result<Arc<dyn ExecutionPlan>>> {
        None
    }

    /// About how many bytes it has, so that a join can hold the smaller side.
    fn size(&self) -> Option<u64> {
        None
    }
}

impl BatchSource for arrow::array::RecordBatch {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.schema_ref())
    }

    fn open(&self, _: &Pushdown) -> Rows {
        Rows::of(self.schema_ref(), vec![self.clone()])
    }
}

struct Once(SchemaRef, Mutex<Option<Rows>>);

impl BatchSource for Once {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.0)
    }

    fn open(&self, _: &Pushdown) -> Rows {
        let rows = self.1.lock().take();
        rows.unwrap_or_else(|| {
            Rows::deferred(&self.0, async {
                Err(Failure::new("a stream was opened twice"))
            })
        })
    }
}

/// A feed that can be opened once.
pub fn source_of(rows: Rows) -> Arc<dyn BatchSource> {
    Arc::new(Once(Arc::clone(rows.schema()), Mutex::new(Some(rows))))
}

/// A feed as a table. The optimizer cannot see into it: only a [`Pushdown`] gets through.
pub fn table_of(feed: Arc<dyn BatchSource>) -> Arc<dyn TableProvider> {
    Arc::new(Scan::new(feed.schema(), feed, Pushdown::default()))
}

/// A feed as an operator with no children.
pub fn scan_of(feed: Arc<dyn BatchSource>) -> Arc<dyn ExecutionPlan> {
    Arc::new(Scan::new(feed.schema(), feed, Pushdown::default()))
}

struct Scan {
    feed: Arc<dyn BatchSource>,
    pushdown: Pushdown,
    properties: Arc<PlanProperties>,
}

impl Scan {
    fn new(schema: SchemaRef, feed: Arc<dyn BatchSource>, pushdown: Pushdown) -> Self {
        let (columns, partitions) = (
            EquivalenceProperties::new(schema),
            Partitioning::UnknownPartitioning(1),
        );
        Self {
            feed,
            pushdown,
            properties: Arc::new(PlanProperties::new(
                columns,
                partitions,
                EmissionType::Incremental,
                Boundedness::Bounded,
            )),
        }
    }
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "FeedExec: {:?}", self.pushdown)
    }
}

impl DisplayAs for Scan {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

#[async_trait::async_trait]
impl TableProvider for Scan {
    fn schema(&self) -> SchemaRef {
        self.feed.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
        // A volatile filter would not pick the same rows twice.
        let support = |filter: &&Expr| {
            if filter.is_volatile() {
                TableProviderFilterPushDown::Unsupported
            } else {
                TableProviderFilterPushDown::Inexact
            }
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let whole = self.feed.schema();
        let schema = projection.map_or(Ok(Arc::clone(&whole)), |indices| {
            whole.project(indices).map(Arc::new)
        })?;
        if let Some(operator) = self.feed.operator(&schema) {
            return Ok(operator?);
        }
        let columns = schema
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .collect();
        Ok(Arc::new(Self::new(
            schema,
            Arc::clone(&self.feed),
            Pushdown {
                columns: Some(columns),
                filters: filters.to_vec(),
            },
        )))
    }
}

impl ExecutionPlan for Scan {
    fn name(&self) -> &str {
        "FeedExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> DataFusionResult<TreeNodeRecursion>,
    ) -> DataFusionResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(
        &self,
        _: usize,
        _: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let enforcer =
            airlock_contract::Enforcer::new(ExecutionPlan::schema(self), Default::default());
        Ok(self
            .feed
            .open(&self.pushdown)
            .enforce(enforcer, Failure::new)
            .into())
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> DataFusionResult<Arc<Statistics>> {
        /// Any figure keeps the order of sizes, which is what counts.
        const ROW_BYTES: usize = 64;
        let bytes = self.feed.size().map_or(Precision::Absent, |bytes| {
            Precision::Inexact(bytes as usize)
        });
        let unknown = Statistics::new_unknown(&ExecutionPlan::schema(self));
        Ok(Arc::new(
            unknown
                .with_num_rows(bytes.map(|bytes| bytes.div_ceil(ROW_BYTES)))
                .with_total_byte_size(bytes),
        ))
    }
}
