use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use airlock_contract::{Enforcer, Violation};
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};

use crate::task::panic_failure;
use crate::{Failure, Parallelism, Result};

/// The bytes of a batch's own rows, however large the buffers that it is a slice of.
pub fn bytes_of(batch: &RecordBatch) -> usize {
    batch
        .columns()
        .iter()
        .map(|column| column.to_data().get_slice_memory_size().unwrap_or(0))
        .sum()
}

/// Batches of one schema, in order. Dropping it stops the work behind it.
pub struct Rows {
    schema: SchemaRef,
    batches: BoxStream<'static, Result<RecordBatch>>,
}

impl Rows {
    /// Rows from a stream.
    pub fn new(
        schema: &SchemaRef,
        batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
    ) -> Self {
        Self {
            schema: Arc::clone(schema),
            batches: batches.fuse().boxed(),
        }
    }

    /// Rows that are in memory.
    pub fn of(schema: &SchemaRef, batches: Vec<RecordBatch>) -> Self {
        Self::new(schema, futures::stream::iter(batches).map(Ok))
    }

    /// Rows that take some work to open, which starts when the first is asked for.
    pub fn deferred(
        schema: &SchemaRef,
        open: impl Future<Output = Result<Rows>> + Send + 'static,
    ) -> Self {
        Self::new(schema, futures::stream::once(open).try_flatten())
    }

    /// The schema.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// Changes each batch, given how many rows came before it.
    pub fn map_batches(
        self,
        schema: &SchemaRef,
        mut change: impl FnMut(RecordBatch, u64) -> Result<RecordBatch> + Send + 'static,
    ) -> Self {
        let mut seen = 0;
        let numbered = move |batch: Result<RecordBatch>| {
            let batch = batch?;
            let before = seen;
            seen += batch.num_rows() as u64;
            change(batch, before)
        };
        Self::new(schema, self.batches.map(numbered))
    }

    /// Each batch with the number of rows before it.
    pub fn numbered(self) -> impl Stream<Item = Result<(RecordBatch, u64)>> + Send + 'static {
        let mut seen = 0;
        self.batches.map_ok(move |batch| {
            let before = seen;
            seen += batch.num_rows() as u64;
            (batch, before)
        })
    }

    /// Like [`Self::map_batches`], on several batches at once.
    pub fn par_map_batches(
        self,
        parallelism: Parallelism,
        schema: &SchemaRef,
        change: impl Fn(RecordBatch, u64) -> Result<RecordBatch> + Send + Sync + 'static,
    ) -> Self {
        let changed = parallelism.map(self.numbered(), move |(batch, before)| {
            change(batch, before)
        });
        Self::new(schema, changed)
    }

    /// The same, where a library's panic becomes a failure.
    pub fn catching_panics(self) -> Self {
        let caught = std::panic::AssertUnwindSafe(self.batches).catch_unwind();
        let batches = caught.map(|batch| batch.unwrap_or_else(|panic| Err(panic_failure(panic))));
        Self::new(&self.schema, batches)
    }

    /// Holds each batch to `enforcer`; `explain` words a violation.
    pub fn enforce(
        self,
        enforcer: Enforcer,
        explain: impl Fn(Violation) -> Failure + Send + 'static,
    ) -> Self {
        let schema = Arc::clone(enforcer.schema());
        self.map_batches(&schema, move |batch, before| {
            enforcer.apply(&batch, before).map_err(&explain)
        })
    }

    /// All batches, for rows known to be few.
    pub async fn collect(self) -> Result<Vec<RecordBatch>> {
        self.batches.try_collect().await
    }
}

impl Stream for Rows {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.batches.poll_next_unpin(context)
    }
}

impl From<SendableRecordBatchStream> for Rows {
    fn from(stream: SendableRecordBatchStream) -> Self {
        // One of DataFusion's streams may be left half updated by an error, so it is not asked
        // again.
        let schema = stream.schema();
        let batches = futures::stream::try_unfold(stream, async |mut stream| {
            let batch = stream.try_next().await?;
            Ok(batch.map(|batch| (batch, stream)))
        });
        Self::new(&schema, batches)
    }
}

impl From<Rows> for SendableRecordBatchStream {
    fn from(rows: Rows) -> Self {
        Box::pin(RecordBatchStreamAdapter::new(
            rows.schema,
            rows.batches.err_into(),
        ))
    }
}
