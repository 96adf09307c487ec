//! Files that are read record by record: each is cut into chunks, several files at once, and
//! all threads parse those.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use airlock_dataflow::{Context, Parallelism, Result, SetAside, Split, blocking_iter};
use airlock_formats::{
    CHUNK_BYTES, Chunk, Chunks, Compression, Error, Format, Options, Sorted, Survey, Table,
    read_geopackage, read_shapefile, read_text, read_workbook,
};
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, stream};
use parking_lot::Mutex;

use super::sample::Sample;
use super::{broken_records, csv_ranges};
use crate::FoundFile;

/// Files of this mean size are read one at a time, each on all threads. It must not depend on the
/// number of threads, as it decides where batches end.
const LARGE_FILE_BYTES: u64 = 16 << 20;

type FileChunks = Box<dyn Iterator<Item = Result<FileChunk>> + Send>;

pub(super) fn located<T>(result: Result<T, Error>, file: &FoundFile) -> Result<T> {
    match result {
        Err(Error::Io(error)) => Err(error).at(&file.location),
        other => other.at(&file.location),
    }
}

fn open(file: &FoundFile, format: Format, options: &Arc<Options>) -> Result<Chunks, Error> {
    let bytes = || file.bytes().map_err(std::io::Error::other);
    let path = file.location.on_disk().filter(|_| file.members.is_empty());
    match (format, path) {
        (Format::Shapefile, _) => read_shapefile(
            |extension| file.companion(extension).map_err(std::io::Error::other),
            options,
        ),
        (Format::Excel, _) => {
            read_workbook(file.local_file().map_err(std::io::Error::other)?, options)
        }
        (Format::GeoPackage, Some(path)) => read_geopackage(&path, bytes()?, options),
        (Format::GeoPackage, None) => {
            let mut copy = tempfile::NamedTempFile::new()?;
            std::io::copy(&mut bytes()?, &mut copy)?;
            let path = copy.path().to_owned();
            read_geopackage(&path, copy, options)
        }
        _ => read_text(bytes()?, format, options),
    }
}

/// A chunk, and the number of its file.
pub(super) struct FileChunk {
    pub(super) file: usize,
    pub(super) chunk: Box<dyn Chunk>,
}

/// Files of one format.
#[derive(Clone)]
pub(super) struct RecordFiles {
    pub(super) files: Arc<Vec<FoundFile>>,
    pub(super) format: Format,
    pub(super) options: Arc<Options>,
    pub(super) parallelism: Parallelism,
}

impl RecordFiles {
    /// The chunks in `range` of one file. An error before the range is given too.
    fn cut(&self, number: usize, range: Range<usize>) -> Result<FileChunks> {
        let file = self.files[number].clone();
        let first = range.start.max(file.part.start);
        let chunks = located(open(&file, self.format, &self.options), &file)?;
        let numbered = chunks.take(range.end.min(file.part.end)).enumerate();
        let wanted = numbered.filter(move |(index, chunk)| *index >= first || chunk.is_err());
        Ok(Box::new(wanted.map(move |(_, chunk)| {
            Ok(FileChunk {
                file: number,
                chunk: located(chunk, &file)?,
            })
        })))
    }

    pub(super) fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.size).sum()
    }

    /// About how many chunks the files have.
    pub(super) fn chunk_count(&self) -> u64 {
        self.files.iter().map(chunk_count).sum()
    }

    fn is_read_by_ranges(&self) -> bool {
        let is_plain = |file: &FoundFile| file.part == (0..usize::MAX) && !is_packed(file);
        self.format == Format::Csv
            && self.bytes() >= LARGE_FILE_BYTES * self.files.len() as u64
            && self.files.iter().all(is_plain)
    }

    /// The chunks in `range` of each `chosen` file, in order. They are the same each time.
    pub(super) fn chunks(
        &self,
        chosen: Vec<usize>,
        range: Range<usize>,
    ) -> BoxStream<'static, Result<FileChunk>> {
        if self.is_read_by_ranges() {
            self.chunks_by_ranges(chosen, range).boxed()
        } else {
            self.chunks_by_files(chosen, range).boxed()
        }
    }

    fn chunks_by_ranges(
        &self,
        chosen: Vec<usize>,
        range: Range<usize>,
    ) -> impl Stream<Item = Result<FileChunk>> + Send + 'static {
        let source = self.clone();
        // No more is read ahead than is wanted.
        let threads = self.parallelism.threads().min(range.end);
        let parallelism = Parallelism::new(threads, self.parallelism.memory());
        let parallelism = parallelism.holding(4 * CHUNK_BYTES);
        stream::iter(chosen).flat_map(move |file| {
            let options = Arc::clone(&source.options);
            let chunks = csv_ranges::chunks(source.files[file].clone(), options, parallelism);
            let first = range.start;
            let numbered = chunks.take(range.end).enumerate();
            numbered.filter_map(move |(index, chunk)| {
                let is_wanted = index >= first || chunk.is_err();
                std::future::ready(is_wanted.then(|| {
                    Ok(FileChunk {
                        file,
                        chunk: chunk?,
                    })
                }))
            })
        })
    }

    fn chunks_by_files(
        &self,
        chosen: Vec<usize>,
        range: Range<usize>,
    ) -> impl Stream<Item = Result<FileChunk>> + Send + 'static {
        // Unpacking is slow, so later files get well ahead of their turn. Plain text is cut as fast
        // as it is read.
        let ahead_bytes = if self.files.iter().any(is_packed) {
            self.parallelism.read_ahead_bytes()
        } else {
            2 * CHUNK_BYTES
        };
        let source = self.clone();
        let files = stream::iter(chosen).map(move |number| {
            let source = source.clone();
            let range = range.clone();
            Ok(blocking_iter(move || source.cut(number, range)))
        });
        self.parallelism.concat(files, ahead_bytes, |_| CHUNK_BYTES)
    }

    /// What each of `chunks` shows, with its file's number.
    pub(super) fn surveys(
        &self,
        chunks: impl Stream<Item = Result<FileChunk>> + Send + 'static,
    ) -> BoxStream<'static, Result<(usize, Survey)>> {
        let files = Arc::clone(&self.files);
        let surveys = self
            .parallelism
            .map(chunks, move |FileChunk { file, chunk }| {
                Ok((file, located(chunk.survey(), &files[file])?))
            });
        surveys.boxed()
    }

    pub(super) fn all(&self) -> Vec<usize> {
        Vec::from_iter(0..self.files.len())
    }

    /// A split for each chunk of the `chosen` files, with its file's number. If `table` is from a
    /// `sample`, that hears what they show.
    pub(super) fn splits(
        &self,
        chosen: Vec<usize>,
        table: &Arc<Table>,
        sample: Option<&Arc<Sample>>,
        columns: &SchemaRef,
        set_aside: Option<SetAside>,
    ) -> impl Stream<Item = Result<(usize, Split)>> + Send + 'static {
        // It counts on the chunks of all files.
        let sample = sample.filter(|_| chosen.len() == self.files.len());
        let reading = Arc::new(Reading {
            files: Arc::clone(&self.files),
            table: Arc::clone(table),
            columns: Arc::clone(columns),
            sets_aside: self.options.sets_aside,
            set_aside,
            sample: sample.cloned(),
        });
        let chunks = self.chunks(chosen, 0..usize::MAX);
        let with_end = chunks.map(Some).chain(stream::iter([None])).enumerate();
        with_end.filter_map(move |(number, chunk)| {
            let split = match chunk {
                Some(chunk) => Some(chunk.map(|chunk| reading.split(number, chunk))),
                None => {
                    reading
                        .sample
                        .iter()
                        .for_each(|sample| sample.note_end(number));
                    None
                }
            };
            std::future::ready(split)
        })
    }
}

/// Whether it has to be unpacked from its start to get at any record.
pub(super) fn is_packed(file: &FoundFile) -> bool {
    !file.members.is_empty() || Compression::of(file.location.name()).0.is_some()
}

/// About how many chunks `file` has.
pub(super) fn chunk_count(file: &FoundFile) -> u64 {
    const PACKING: u64 = 4;
    let is_packed = Compression::of(file.location.name()).0.is_some();
    let text_bytes = if is_packed {
        file.size * PACKING
    } else {
        file.size
    };
    text_bytes.div_ceil(CHUNK_BYTES as u64)
}

/// What all chunks of one scan are parsed with.
struct Reading {
    files: Arc<Vec<FoundFile>>,
    table: Arc<Table>,
    columns: SchemaRef,
    sets_aside: bool,
    set_aside: Option<SetAside>,
    sample: Option<Arc<Sample>>,
}

impl Reading {
    /// That of the scan's chunk with this `number`, with its file's.
    fn split(self: &Arc<Self>, number: usize, chunk: FileChunk) -> (usize, Split) {
        let unparsed = Arc::new(Unparsed {
            reading: Arc::clone(self),
            number,
            file: chunk.file,
            chunk: Mutex::new(chunk.chunk),
            is_sorted_out: AtomicBool::new(false),
        });
        let split = Split::new(move || stream::once(Arc::clone(&unparsed).parse()));
        (chunk.file, split)
    }
}

struct Unparsed {
    reading: Arc<Reading>,
    number: usize,
    file: usize,
    chunk: Mutex<Box<dyn Chunk>>,
    /// A split may be read again, but its broken records count once.
    is_sorted_out: AtomicBool,
}

impl Unparsed {
    fn sort_out(&self, columns: &SchemaRef) -> Result<Sorted> {
        let Reading { table, sample, .. } = self.reading.as_ref();
        let file = &self.reading.files[self.file];
        let chunk = self.chunk.lock();
        let Some(sample) = sample.as_ref().filter(|sample| sample.lacks(self.number)) else {
            return located(chunk.sort_out(table, columns), file);
        };
        let (survey, sorted) = located(chunk.survey_and_sort_out(table, columns), file)?;
        sample.add(self.number, self.file, survey)?;
        Ok(sorted)
    }

    async fn parse(self: Arc<Self>) -> Result<RecordBatch> {
        let reading = &self.reading;
        if !reading.sets_aside {
            return Ok(self.sort_out(&reading.columns)?.rows);
        }
        // Which records are broken must not depend on the columns that later steps read.
        let all = &reading.table.schema;
        let sorted = self.sort_out(all)?;
        if !self.is_sorted_out.swap(true, Ordering::Relaxed) {
            let file = &reading.files[self.file];
            broken_records::hand_over(sorted.broken, file, reading.set_aside.as_ref()).await?;
        }
        let wanted = reading.columns.fields().iter();
        let places = wanted.map(|field| all.index_of(field.name()));
        Ok(sorted
            .rows
            .project(&places.collect::<Result<Vec<_>, _>>()?)?)
    }
}
