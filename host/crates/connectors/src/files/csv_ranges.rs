//! A large CSV file of this machine, cut into chunks on all threads.

use std::fs::File;
use std::sync::Arc;

use airlock_dataflow::{Context, Failure, Parallelism, Result, blocking, blocking_iter};
use airlock_formats::{Chunk, CsvBlock, CsvCutter, Options};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::records::located;
use crate::FoundFile;

type Chunks = BoxStream<'static, Result<Box<dyn Chunk>>>;

/// The chunks of `file`, in order. They are the same on any number of threads.
pub(super) fn chunks(
    file: FoundFile,
    options: Arc<Options>,
    parallelism: Parallelism,
) -> impl Stream<Item = Result<Box<dyn Chunk>>> + Send {
    let opened = async move { blocking(move || start(file, &options, parallelism)).await };
    stream::once(opened).try_flatten()
}

fn open(file: &FoundFile) -> Result<File> {
    let opened = file.location.open();
    let opened = opened.unwrap_or_else(|| Err(Failure::new("it is not on this machine")));
    opened.at(&file.location)
}

fn start(file: FoundFile, options: &Arc<Options>, parallelism: Parallelism) -> Result<Chunks> {
    let Some(cutter) = located(CsvCutter::open(open(&file)?, options), &file)? else {
        return Ok(stream::empty().boxed());
    };
    let probe = open(&file)?;
    let size = probe.metadata().at(&file.location)?.len();
    let Some(ranges) = cutter.ranges(probe, size) else {
        return Ok(one_by_one(cutter, file));
    };
    let read = file.clone();
    let numbers = stream::iter(0..ranges.count()).map(Ok);
    let blocks = parallelism.map(numbers, move |number| {
        ranges.read(open(&read)?, number).at(&read.location)
    });
    let adoption = Adoption {
        cutter,
        blocks: blocks.boxed(),
        file,
    };
    let steps = stream::try_unfold(Some(adoption), Adoption::step);
    Ok(steps.try_flatten().boxed())
}

/// The chunks that `cutter` has not adopted, on one thread.
fn one_by_one(cutter: CsvCutter, file: FoundFile) -> Chunks {
    let chunks = cutter.into_chunks().map(move |chunk| located(chunk, &file));
    blocking_iter(move || Ok(chunks)).boxed()
}

struct Adoption {
    cutter: CsvCutter,
    blocks: BoxStream<'static, Result<Option<CsvBlock>>>,
    file: FoundFile,
}

impl Adoption {
    /// The next block's chunk; or, where its guess has failed, all the rest.
    async fn step(adoption: Option<Self>) -> Result<Option<(Chunks, Option<Self>)>> {
        let Some(mut this) = adoption else {
            return Ok(None);
        };
        let Some(block) = this.blocks.try_next().await? else {
            return Ok(None);
        };
        Ok(Some(
            match block.and_then(|block| this.cutter.adopt(block)) {
                Some(chunk) => (stream::iter([Ok(chunk)]).boxed(), Some(this)),
                None => (one_by_one(this.cutter, this.file), None),
            },
        ))
    }
}
