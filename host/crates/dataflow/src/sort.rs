use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::Partitioning;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;

use crate::{PhysicalPlan, Result, Rows, Workspace, scan_of, source_of};

/// A column to sort by.
#[derive(Clone, Copy, Debug)]
pub struct SortColumn {
    /// Its place in the schema.
    pub index: usize,
    /// Its direction, and where nulls go.
    pub options: SortOptions,
}

impl SortColumn {
    /// Nulls go last.
    pub fn new(index: usize, descending: bool) -> Self {
        Self {
            index,
            options: SortOptions {
                descending,
                nulls_first: false,
            },
        }
    }

    fn expression(&self, schema: &Schema) -> PhysicalSortExpr {
        let column = Column::new(schema.field(self.index).name(), self.index);
        PhysicalSortExpr::new(Arc::new(column), self.options)
    }
}

/// Sorts `rows` on the run's threads, spilling as needed. Ties keep their order, so the result is
/// the same on every run and on any number of threads.
pub fn sorted(rows: Rows, by: &[SortColumn], workspace: &Workspace) -> Result<Rows> {
    let Some((first, others)) = by.split_first() else {
        return Ok(rows);
    };
    let schema = Arc::clone(rows.schema());
    let width = schema.fields().len();
    let rows = with_row_numbers(rows);
    let tie_breaker = SortColumn::new(width, false);
    let mut ordering = LexOrdering::from([first.expression(rows.schema())]);
    for column in others.iter().chain([&tie_breaker]) {
        ordering.push(column.expression(rows.schema()));
    }

    let session = workspace.sort_session()?;
    let context = session.task_ctx();
    let partitions = context.session_config().target_partitions();
    let plan = sort_plan(scan_of(source_of(rows)), ordering, partitions)?;
    let sorted = Rows::from(plan.execute(0, context)?);
    let own_columns = Vec::from_iter(0..width);
    Ok(sorted.map_batches(&schema, move |batch, _| Ok(batch.project(&own_columns)?)))
}

fn sort_plan(input: PhysicalPlan, by: LexOrdering, partitions: usize) -> Result<PhysicalPlan> {
    if partitions == 1 {
        return Ok(Arc::new(SortExec::new(by, input)));
    }
    let dealt = RepartitionExec::try_new(input, Partitioning::RoundRobinBatch(partitions))?;
    let runs = SortExec::new(by.clone(), Arc::new(dealt)).with_preserve_partitioning(true);
    Ok(Arc::new(SortPreservingMergeExec::new(by, Arc::new(runs))))
}

/// `rows` with a last column that counts them.
fn with_row_numbers(rows: Rows) -> Rows {
    let mut fields = rows.schema().fields().to_vec();
    fields.push(Arc::new(Field::new("", DataType::UInt64, false)));
    let schema: SchemaRef = Arc::new(Schema::new(fields));
    rows.map_batches(&Arc::clone(&schema), move |batch, before| {
        let (_, mut columns, count) = batch.into_parts();
        let numbers = UInt64Array::from_iter_values(before..before + count as u64);
        columns.push(Arc::new(numbers));
        Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
    })
}
