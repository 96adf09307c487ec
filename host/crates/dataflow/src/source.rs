//! Where rows come from.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::stats::{Precision, Statistics};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::{Failure, Parallelism, Pushdown, Result, Rows, Splits};

/// Takes the records that a source cannot read, with a reason for each.
pub type SetAside =
    Arc<dyn Fn(RecordBatch, Vec<String>) -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// Rows that can be opened.
pub trait BatchSource: Send + Sync {
    /// All its columns.
    fn schema(&self) -> SchemaRef;

    /// At least the wanted rows and columns, in order. Within a run, [`Self::read`] is used.
    fn open(&self, pushdown: &Pushdown) -> Rows;

    /// At least the wanted rows and columns, in pieces that can be read side by side.
    fn splits(&self, pushdown: &Pushdown, _parallelism: Parallelism) -> Splits {
        self.open(pushdown).into()
    }

    /// About how many splits it has. A scan has no more partitions than that.
    fn split_count(&self) -> usize {
        1
    }

    /// Like [`Self::open`], on a run's own threads.
    fn read(&self, pushdown: &Pushdown, parallelism: Parallelism) -> Rows {
        self.splits(pushdown, parallelism).in_order(parallelism)
    }

    /// What gives its `columns` in a query, if that is not to open it.
    fn operator(&self, _columns: &SchemaRef) -> Option<Result<Arc<dyn ExecutionPlan>>> {
        None
    }

    /// The same source, which hands its broken records to `set_aside`. None if it has no such.
    fn setting_aside(&self, _set_aside: SetAside) -> Option<Arc<dyn BatchSource>> {
        None
    }

    /// About how many bytes it has.
    fn size(&self) -> Option<u64> {
        None
    }

    /// Its rows and its columns' bounds, by which joins are ordered. They only ever guide a plan,
    /// and never answer a query. By default the rows are guessed from [`Self::size`].
    fn statistics(&self) -> Statistics {
        statistics_by_size(&self.schema(), self.size())
    }
}

/// A guess at how many rows of `schema` are in `bytes`, for a source that cannot count them.
pub fn statistics_by_size(schema: &Schema, bytes: Option<u64>) -> Statistics {
    let widths = schema.fields().iter().map(|field| value_bytes(field));
    let row_bytes = widths.sum::<usize>().max(1);
    let rows = bytes.map(|bytes| (bytes as usize).div_ceil(row_bytes));
    Statistics::new_unknown(schema)
        .with_num_rows(rows.map_or(Precision::Absent, Precision::Inexact))
}

impl BatchSource for RecordBatch {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.schema_ref())
    }

    fn open(&self, _: &Pushdown) -> Rows {
        Rows::of(self.schema_ref(), vec![self.clone()])
    }
}

struct Once {
    schema: SchemaRef,
    rows: Mutex<Option<Rows>>,
}

impl BatchSource for Once {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(&self, _: &Pushdown) -> Rows {
        let rows = self.rows.lock().take();
        rows.unwrap_or_else(|| {
            let failure = Failure::new("a stream was opened twice");
            Rows::new(&self.schema, futures::stream::iter([Err(failure)]))
        })
    }
}

/// A source that can be opened once.
pub fn source_of(rows: Rows) -> Arc<dyn BatchSource> {
    Arc::new(Once {
        schema: Arc::clone(rows.schema()),
        rows: Mutex::new(Some(rows)),
    })
}

/// A source with no rows, which can be opened any number of times.
pub fn empty_source(schema: &SchemaRef) -> Arc<dyn BatchSource> {
    Arc::new(RecordBatch::new_empty(Arc::clone(schema)))
}

/// About how many bytes one value of `field` takes in memory.
pub(crate) fn value_bytes(field: &Field) -> usize {
    const TEXT_OR_NESTED: usize = 24;
    let width = field.data_type().primitive_width();
    width.unwrap_or(TEXT_OR_NESTED)
}
