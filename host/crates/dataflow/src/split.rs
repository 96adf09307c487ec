//! A source as one flat queue of pieces that can be read side by side.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::{Failure, Parallelism, Result, Rows, Task, bytes_of};

type Batches = BoxStream<'static, Result<RecordBatch>>;

/// A piece of a source, such as a row group or a chunk of text. It can be read more than once.
#[derive(Clone)]
pub struct Split(Arc<dyn Fn() -> Batches + Send + Sync>);

impl Split {
    /// The stream that `read` gives must do its work when it is polled, not before.
    pub fn new<S>(read: impl Fn() -> S + Send + Sync + 'static) -> Self
    where
        S: Stream<Item = Result<RecordBatch>> + Send + 'static,
    {
        Self(Arc::new(move || read().boxed()))
    }

    /// Its rows, from the first.
    pub fn read(&self) -> Batches {
        self.0()
    }

    /// The same, with `change` applied to each batch or failure by whoever reads it.
    pub fn map(
        self,
        change: impl Fn(Result<RecordBatch>) -> Result<RecordBatch> + Clone + Send + Sync + 'static,
    ) -> Self {
        Self::new(move || self.read().map(change.clone()))
    }

    fn failing(failure: Failure) -> Self {
        Self::new(move || stream::iter([Err(failure.clone())]))
    }
}

/// All the rows of a source, in the order of the splits.
pub struct Splits {
    schema: SchemaRef,
    content: Content,
}

enum Content {
    Whole(Rows),
    Queue(BoxStream<'static, Result<Split>>),
}

/// Rows that cannot be split.
impl From<Rows> for Splits {
    fn from(rows: Rows) -> Self {
        Self {
            schema: Arc::clone(rows.schema()),
            content: Content::Whole(rows),
        }
    }
}

impl Splits {
    /// Splits that are found as they are asked for.
    pub fn new(
        schema: &SchemaRef,
        queue: impl Stream<Item = Result<Split>> + Send + 'static,
    ) -> Self {
        Self {
            schema: Arc::clone(schema),
            content: Content::Queue(queue.fuse().boxed()),
        }
    }

    /// The schema of their batches.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// Changes each batch into one of `schema`, on the thread that reads it.
    pub fn map_batches(
        self,
        schema: &SchemaRef,
        change: impl Fn(RecordBatch) -> Result<RecordBatch> + Send + Sync + 'static,
    ) -> Self {
        let change = Arc::new(change);
        let change = move |batch: Result<RecordBatch>| change(batch?);
        match self.content {
            Content::Whole(rows) => Rows::new(schema, rows.map(change)).into(),
            Content::Queue(queue) => {
                Self::new(schema, queue.map_ok(move |split| split.map(change.clone())))
            }
        }
    }

    /// One stream, in order. Later splits are read ahead.
    pub fn in_order(self, parallelism: Parallelism) -> Rows {
        match self.content {
            Content::Whole(rows) => rows,
            Content::Queue(queue) => {
                let streams = queue.map_ok(|split| split.read());
                let ahead_bytes = parallelism.read_ahead_bytes();
                let batches = parallelism.concat(streams, ahead_bytes, bytes_of);
                Rows::new(&self.schema, batches)
            }
        }
    }

    /// `count` streams, each of which takes the next split when it has finished one.
    pub(crate) fn into_partitions(self, count: usize) -> Vec<Rows> {
        let mut partitions = Vec::new();
        match self.content {
            Content::Whole(rows) => partitions.push(rows),
            Content::Queue(queue) => {
                let shared = Arc::new(SharedQueue {
                    waiting: tokio::sync::Mutex::new(queue.enumerate()),
                    unfinished: Mutex::default(),
                });
                partitions.resize_with(count, || {
                    Rows::new(&self.schema, Arc::clone(&shared).partition())
                });
            }
        }
        partitions.resize_with(count, || Rows::of(&self.schema, Vec::new()));
        partitions
    }
}

struct SharedQueue {
    waiting: tokio::sync::Mutex<stream::Enumerate<BoxStream<'static, Result<Split>>>>,
    /// The splits that were taken and have not been read to their end, by their place in the queue.
    unfinished: Mutex<BTreeMap<usize, Split>>,
}

/// A split that a partition is reading.
struct Reading {
    place: usize,
    batches: Batches,
}

impl SharedQueue {
    async fn take(self: Arc<Self>) -> Result<Option<Reading>> {
        let mut waiting = self.waiting.lock().await;
        let Some((place, split)) = waiting.next().await else {
            return Ok(None);
        };
        let split = split.unwrap_or_else(Split::failing);
        let batches = split.read();
        // It is noted before the queue is unlocked, so no later split can fail without seeing it.
        self.unfinished.lock().insert(place, split);
        Ok(Some(Reading { place, batches }))
    }

    fn partition(self: Arc<Self>) -> impl Stream<Item = Result<RecordBatch>> + Send {
        stream::try_unfold(None, move |reading| Arc::clone(&self).next_batch(reading))
    }

    async fn next_batch(
        self: Arc<Self>,
        mut current: Option<Reading>,
    ) -> Result<Option<(RecordBatch, Option<Reading>)>> {
        loop {
            if current.is_none() {
                // In a task: a partition that is not polled must not keep the queue locked.
                current = Task::spawn(Arc::clone(&self).take()).await?;
            }
            let Some(mut reading) = current.take() else {
                return Ok(None);
            };
            match reading.batches.next().await {
                Some(Ok(batch)) => return Ok(Some((batch, Some(reading)))),
                Some(Err(failure)) => {
                    self.check_before(reading.place).await?;
                    return Err(failure);
                }
                None => drop(self.unfinished.lock().remove(&reading.place)),
            }
        }
    }

    /// Gives the first failure of the splits before `place`, so that which one is told does not
    /// depend on who was quickest.
    ///
    /// They are read again, not waited for: their partitions may be waiting for ours to go on.
    async fn check_before(&self, place: usize) -> Result<()> {
        let earlier: Vec<Split> = {
            let unfinished = self.unfinished.lock();
            let before = unfinished.range(..place);
            before.map(|(_, split)| split.clone()).collect()
        };
        for split in earlier {
            split.read().try_for_each(async |_| Ok(())).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, AsArray, Int64Array};
    use arrow::datatypes::Int64Type;

    use super::*;

    fn batch(number: i64) -> RecordBatch {
        let column: ArrayRef = Arc::new(Int64Array::from(vec![number]));
        RecordBatch::try_from_iter([("n", column)]).unwrap()
    }

    /// Splits of two batches each, of which those from `first_bad` on fail after the first.
    fn splits(count: i64, first_bad: i64) -> Splits {
        let queue = stream::iter(0..count).map(move |number| {
            Ok(Split::new(move || {
                let second = if number < first_bad {
                    Ok(batch(number * 2 + 1))
                } else {
                    Err(Failure::new(number))
                };
                stream::iter([Ok(batch(number * 2)), second])
            }))
        });
        Splits::new(&batch(0).schema(), queue)
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn partitions_read_each_split_once() {
        let partitions = splits(100, i64::MAX).into_partitions(7);
        let all: Vec<RecordBatch> = stream::select_all(partitions).try_collect().await.unwrap();
        let mut found: Vec<i64> = all
            .iter()
            .map(|batch| batch.column(0).as_primitive::<Int64Type>().value(0))
            .collect();
        found.sort_unstable();
        assert_eq!(found, Vec::from_iter(0..200));
    }

    #[tokio::test]
    async fn a_quicker_partition_tells_the_failure_of_an_earlier_split() {
        let mut partitions = splits(5, 0).into_partitions(2);
        // The first partition starts split 0 and stalls. The second then fails in split 1.
        partitions[0].next().await.unwrap().unwrap();
        let failure = partitions.remove(1).collect().await.unwrap_err();
        assert_eq!(failure.message, "0");
    }
}
