//! Files that are read record by record: each is cut into chunks, several files at once, and
//! all threads parse those.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use airlock_dataflow::{Context, Failure, Parallelism, Result, SetAside, Split, blocking_iter};
use airlock_formats::{
    CHUNK_BYTES, Chunk, Chunks, Compression, Error, Format, Options, Survey, Table,
    read_geopackage, read_shapefile, read_text, read_workbook,
};
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::broken_records;
use super::extent::Extent;
use crate::FoundFile;

/// Warnings about the files that are shown.
const MOST_NOTICES: usize = 20;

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
struct FileChunk {
    file: usize,
    chunk: Box<dyn Chunk>,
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

    /// The chunks in `range` of each `chosen` file, in order.
    fn chunks(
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

    /// What each chunk in `range` of each file shows, with the file's number.
    fn surveys(&self, range: Range<usize>) -> BoxStream<'static, Result<(usize, Survey)>> {
        let chunks = self.chunks(Vec::from_iter(0..self.files.len()), range);
        let files = Arc::clone(&self.files);
        let surveys = self
            .parallelism
            .map(chunks, move |FileChunk { file, chunk }| {
                Ok((file, located(chunk.survey(), &files[file])?))
            });
        surveys.boxed()
    }

    /// Infers the columns from each file's first chunk, and from all others if that is not enough.
    pub(super) async fn inspect(&self) -> Result<(Table, Extent)> {
        let mut inference = Inference {
            source: self,
            survey: Survey::default(),
            first_header: None,
        };
        let mut estimated_rows = 0;
        let mut surveys = self.surveys(0..1);
        while let Some((file, seen)) = surveys.try_next().await? {
            estimated_rows += seen.records() * chunk_count(&self.files[file]);
            inference.add(file, seen)?;
        }
        if inference.survey.needs_all_records(&self.options) {
            let mut surveys = self.surveys(1..usize::MAX);
            while let Some((file, seen)) = surveys.try_next().await? {
                inference.add(file, seen)?;
            }
            estimated_rows = inference.survey.records();
        }

        let table = located(inference.survey.settle(&self.options), &self.files[0])?;
        for notice in inference.survey.notices.iter().take(MOST_NOTICES) {
            tracing::warn!("{notice}");
        }
        let chunks: u64 = self.files.iter().map(chunk_count).sum();
        Ok((table, Extent::new(Some(estimated_rows), chunks as usize)))
    }

    /// A split for each chunk of the `chosen` files, with its file's number.
    pub(super) fn splits(
        &self,
        chosen: Vec<usize>,
        table: &Arc<Table>,
        columns: &SchemaRef,
        set_aside: Option<SetAside>,
    ) -> impl Stream<Item = Result<(usize, Split)>> + Send + 'static {
        let files = Arc::clone(&self.files);
        let table = Arc::clone(table);
        let columns = Arc::clone(columns);
        let sets_aside = self.options.sets_aside;
        let chunks = self.chunks(chosen, 0..usize::MAX);
        chunks.map_ok(move |FileChunk { file, chunk }| {
            let unparsed = Arc::new(Unparsed {
                chunk: Mutex::new(chunk),
                file: files[file].clone(),
                table: Arc::clone(&table),
                columns: Arc::clone(&columns),
                sets_aside,
                set_aside: set_aside.clone(),
                is_sorted_out: AtomicBool::new(false),
            });
            (
                file,
                Split::new(move || stream::once(Arc::clone(&unparsed).parse())),
            )
        })
    }
}

/// Whether it has to be unpacked from its start to get at any record.
pub(super) fn is_packed(file: &FoundFile) -> bool {
    !file.members.is_empty() || Compression::of(file.location.name()).0.is_some()
}

/// About how many chunks `file` has.
fn chunk_count(file: &FoundFile) -> u64 {
    const PACKING: u64 = 4;
    let is_packed = Compression::of(file.location.name()).0.is_some();
    let text_bytes = if is_packed {
        file.size * PACKING
    } else {
        file.size
    };
    text_bytes.div_ceil(CHUNK_BYTES as u64)
}

struct Unparsed {
    chunk: Mutex<Box<dyn Chunk>>,
    file: FoundFile,
    table: Arc<Table>,
    columns: SchemaRef,
    sets_aside: bool,
    set_aside: Option<SetAside>,
    /// A split may be read again, but its broken records count once.
    is_sorted_out: AtomicBool,
}

impl Unparsed {
    async fn parse(self: Arc<Self>) -> Result<RecordBatch> {
        if !self.sets_aside {
            let batch = self.chunk.lock().batch(&self.table, &self.columns);
            return located(batch, &self.file);
        }
        // Which records are broken must not depend on the columns that later steps read.
        let sorted = self.chunk.lock().sort_out(&self.table, &self.table.schema);
        let sorted = located(sorted, &self.file)?;
        if !self.is_sorted_out.swap(true, Ordering::Relaxed) {
            broken_records::hand_over(sorted.broken, &self.file, self.set_aside.as_ref()).await?;
        }
        let wanted = self.columns.fields().iter();
        let places = wanted.map(|field| self.table.schema.index_of(field.name()));
        Ok(sorted
            .rows
            .project(&places.collect::<Result<Vec<_>, _>>()?)?)
    }
}

/// What the chunks so far show of the columns.
struct Inference<'a> {
    source: &'a RecordFiles,
    survey: Survey,
    /// The first file that has a header, and its names.
    first_header: Option<(usize, Vec<String>)>,
}

impl Inference<'_> {
    fn add(&mut self, number: usize, mut seen: Survey) -> Result<()> {
        let files = &self.source.files;
        let file = &files[number];
        if let Some(header) = seen.header().filter(|_| !self.source.options.merge_schema) {
            let (first, names) = self
                .first_header
                .get_or_insert_with(|| (number, header.iter().map(ToString::to_string).collect()));
            let names: Vec<&str> = names.iter().map(String::as_str).collect();
            if let Some(name) = Survey::odd_name(&names, &header) {
                return Err(differing(name, &files[*first], file));
            }
        }
        let notices = seen.notices.iter();
        seen.notices = notices
            .map(|notice| format!("{}: {notice}", file.location))
            .collect();
        located(self.survey.merge(seen), file)
    }
}

pub(super) fn differing(column: &str, first: &FoundFile, second: &FoundFile) -> Failure {
    let advice = "set the option `mergeSchema: true` to read it as null where it is missing";
    Failure::new(format!(
        "only one of {} and {} has the column `{column}`; {advice}",
        first.location, second.location
    ))
}
