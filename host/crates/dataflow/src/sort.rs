use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;

use crate::{Result, Rows, Workspace, scan_of, source_of};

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
}

/// Sorts `rows`, spilling as needed. Ties keep their order, so the result is the same on every run.
pub fn sorted(rows: Rows, by: &[SortColumn], workspace: &Workspace) -> Result<Rows> {
    if by.is_empty() {
        return Ok(rows);
    }
    let schema = Arc::clone(rows.schema());
    let width = schema.fields().len();
    let fields =
        schema
            .fields()
            .iter()
            .cloned()
            .chain([Arc::new(Field::new("", DataType::UInt64, false))]);
    let numbered = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let key = |column: &SortColumn| {
        PhysicalSortExpr::new(
            Arc::new(Column::new(
                numbered.field(column.index).name(),
                column.index,
            )),
            column.options,
        )
    };
    let Some(ordering) =
        LexOrdering::new(by.iter().chain([&SortColumn::new(width, false)]).map(key))
    else {
        return Ok(rows);
    };
    let rows = rows.map_batches(&Arc::clone(&numbered), move |batch, before| {
        let numbers = Arc::new(UInt64Array::from_iter_values(
            before..before + batch.num_rows() as u64,
        ));
        Ok(RecordBatch::try_new(
            Arc::clone(&numbered),
            [batch.columns(), &[numbers as _]].concat(),
        )?)
    });
    let sorted = Rows::from(
        SortExec::new(ordering, scan_of(source_of(rows)))
            .execute(0, workspace.lean_session()?.task_ctx())?,
    );
    Ok(sorted.map_batches(&Arc::clone(&schema), move |batch, _| {
        Ok(RecordBatch::try_new(
            Arc::clone(&schema),
            batch.columns()[..width].to_vec(),
        )?)
    }))
}
