//! A large CSV file, cut into chunks on all threads.

use std::sync::Arc;

use airlock_dataflow::{Context, Parallelism, Result, blocking, blocking_iter};
use airlock_formats::{CHUNK_BYTES, Chunk, CsvBlock, CsvCutter, CsvRanges, Options};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::parquet_scan::open_unchanged;
use super::records::located;
use crate::FoundFile;
use crate::storage::{Download, Seekable};

/// One request to an object store: a range, and usually the rest of its last line.
const REQUEST_BYTES: u64 = CHUNK_BYTES as u64 + (32 << 10);
/// Requests that are under way at once, however few threads there are.
const LEAST_REQUESTS: usize = 8;

type Chunks = BoxStream<'static, Result<Box<dyn Chunk>>>;
type Blocks = BoxStream<'static, Result<Option<CsvBlock>>>;

/// The chunks of `file`, in order. They are the same on any number of threads.
pub(super) fn chunks(
    file: FoundFile,
    options: Arc<Options>,
    parallelism: Parallelism,
) -> impl Stream<Item = Result<Box<dyn Chunk>>> + Send {
    let opened = async move { blocking(move || start(file, &options, parallelism)).await };
    stream::once(opened).try_flatten()
}

/// None unless it is still the file that was listed. The cutter's own handle then reads the rest,
/// so that all records are of one version. An object's every answer is checked instead.
fn reopen(file: &FoundFile) -> Option<Box<dyn Seekable>> {
    Some(match open_unchanged(file).ok()? {
        Some(opened) => Box::new(opened),
        None => Box::new(Download::new(&file.location, file.size, REQUEST_BYTES)),
    })
}

fn read_block(file: &FoundFile, ranges: CsvRanges, number: u64) -> Result<Option<CsvBlock>> {
    match reopen(file) {
        Some(opened) => ranges.read(opened, number).at(&file.location),
        None => Ok(None),
    }
}

fn start(file: FoundFile, options: &Arc<Options>, parallelism: Parallelism) -> Result<Chunks> {
    let bytes = file.bytes().at(&file.location)?;
    let Some(cutter) = located(CsvCutter::open(bytes, options), &file)? else {
        return Ok(stream::empty().boxed());
    };
    let Some(ranges) = reopen(&file).and_then(|probe| cutter.ranges(probe, file.size)) else {
        return Ok(one_by_one(cutter, file));
    };
    let adoption = Adoption {
        cutter,
        blocks: blocks(file.clone(), ranges, parallelism),
        file,
    };
    let steps = stream::try_unfold(Some(adoption), Adoption::step);
    Ok(steps.try_flatten().boxed())
}

fn blocks(file: FoundFile, ranges: CsvRanges, parallelism: Parallelism) -> Blocks {
    let numbers = stream::iter(0..ranges.count());
    if file.location.on_disk().is_some() {
        let read = move |number| read_block(&file, ranges, number);
        return parallelism.map(numbers.map(Ok), read).boxed();
    }
    let requests = numbers.map(move |number| {
        let file = file.clone();
        blocking(move || read_block(&file, ranges, number))
    });
    requests
        .buffered(parallelism.threads().max(LEAST_REQUESTS))
        .boxed()
}

/// The chunks that `cutter` has not adopted, on one thread.
fn one_by_one(cutter: CsvCutter, file: FoundFile) -> Chunks {
    let chunks = cutter.into_chunks().map(move |chunk| located(chunk, &file));
    blocking_iter(move || Ok(chunks)).boxed()
}

struct Adoption {
    cutter: CsvCutter,
    blocks: Blocks,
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Storage;

    #[tokio::test(flavor = "multi_thread")]
    async fn a_file_that_is_replaced_meanwhile_is_read_as_it_was() {
        const RECORDS: usize = 8 * 1_024;
        let folder = tempfile::tempdir().unwrap();
        let put = |width: usize, records: usize| {
            let line = format!("1,{}\n", "x".repeat(width));
            let draft = folder.path().join("draft");
            std::fs::write(&draft, format!("id,text\n{}", line.repeat(records))).unwrap();
            std::fs::rename(draft, folder.path().join("in.csv")).unwrap();
        };
        put(1_021, RECORDS);
        let storage = Storage::new(folder.path(), None, Vec::new());
        let file = storage.find("in.csv").await.unwrap().remove(0);
        let mut chunks = chunks(file, Arc::default(), Parallelism::new(1, usize::MAX)).boxed();
        let mut records = 0;
        while let Some(chunk) = chunks.try_next().await.unwrap() {
            // Its lines end wherever the old ones do, so only the file's identity tells.
            put(509, 3 * RECORDS);
            records += chunk.survey().unwrap().records();
        }
        assert_eq!(records, RECORDS as u64);
    }
}
