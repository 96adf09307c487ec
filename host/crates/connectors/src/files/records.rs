//! Files that are read record by record: one thread cuts them into chunks, and all cores parse those.

use std::sync::Arc;

use airlock_dataflow::{Context, Failure, Result, in_parallel, on_thread};
use airlock_formats::{
    Chunk, Chunks, Error, Format, Options, Survey, Table, read_geopackage, read_shapefile,
    read_text,
};
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::{Stream, TryStreamExt};

use crate::FoundFile;

fn located<T>(result: Result<T, Error>, file: &FoundFile) -> Result<T> {
    match result {
        Err(Error::Io(error)) => Err(error).at(&file.location),
        other => other.at(&file.location),
    }
}

fn open(file: &FoundFile, format: Format, options: &Arc<Options>) -> Result<Chunks, Error> {
    let location = &file.location;
    let bytes = || location.reader(file.size).map_err(std::io::Error::other);
    match (format, location.on_disk()) {
        (Format::Shapefile, _) => {
            let capitals = location.name().ends_with("SHP");
            let companion = |extension: &str| {
                let found = location.with_extension(&if capitals {
                    extension.to_ascii_uppercase()
                } else {
                    extension.into()
                })?;
                tokio::runtime::Handle::current()
                    .block_on(found.size())?
                    .map(|size| found.reader(size))
                    .transpose()
            };
            read_shapefile(
                |extension| companion(extension).map_err(std::io::Error::other),
                options,
            )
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

/// The chunks in `range` of each `chosen` file, with the file's number.
fn chunks(
    files: &Arc<Vec<FoundFile>>,
    chosen: Vec<usize>,
    range: std::ops::Range<usize>,
    format: Format,
    options: &Arc<Options>,
) -> impl Stream<Item = Result<(usize, Box<dyn Chunk>)>> + Send + 'static {
    let (files, options) = (Arc::clone(files), Arc::clone(options));
    on_thread(2, move |send| {
        for (number, file) in chosen.into_iter().map(|number| (number, &files[number])) {
            for (index, chunk) in located(open(file, format, &options), file)?
                .take(range.end.min(file.part.end))
                .enumerate()
            {
                let chunk = located(chunk, file)?;
                if index >= range.start.max(file.part.start) && !send((number, chunk)) {
                    return Ok(());
                }
            }
        }
        Ok(())
    })
}

pub(super) async fn inspect(
    files: &Arc<Vec<FoundFile>>,
    format: Format,
    options: &Arc<Options>,
) -> Result<Table> {
    let mut survey = Survey::default();
    let mut first: Option<(usize, Vec<String>)> = None;
    for range in [0..1, 1..usize::MAX] {
        if range.start > 0 && !survey.needs_all_records(options) {
            break;
        }
        let listed = Arc::clone(files);
        let look = move |(number, chunk): (usize, Box<dyn Chunk>)| {
            Ok((number, located(chunk.survey(), &listed[number])?))
        };
        let mut surveys = std::pin::pin!(in_parallel(
            chunks(files, (0..files.len()).collect(), range, format, options),
            look
        ));
        while let Some((number, mut seen)) = surveys.try_next().await? {
            if let Some(header) = seen.header().filter(|_| !options.merge_schema) {
                let (other, names) = first.get_or_insert_with(|| {
                    (
                        number,
                        header.iter().map(|name| (*name).to_owned()).collect(),
                    )
                });
                if let Some(name) = Survey::odd_name(
                    &names.iter().map(String::as_str).collect::<Vec<_>>(),
                    &header,
                ) {
                    return Err(differing(name, &files[*other], &files[number]));
                }
            }
            seen.notices = seen
                .notices
                .iter()
                .map(|notice| format!("{}: {notice}", files[number].location))
                .collect();
            located(survey.merge(seen), &files[number])?;
        }
    }
    let table = located(survey.settle(options), &files[0])?;
    survey
        .notices
        .iter()
        .take(20)
        .for_each(|notice| tracing::warn!("{notice}"));
    Ok(table)
}

pub(super) fn differing(column: &str, first: &FoundFile, second: &FoundFile) -> Failure {
    let advice = "set the option `mergeSchema: true` to read it as null where it is missing";
    Failure::new(format!(
        "only one of {} and {} has the column `{column}`; {advice}",
        first.location, second.location
    ))
}

pub(super) fn read(
    files: &Arc<Vec<FoundFile>>,
    chosen: Vec<usize>,
    format: Format,
    options: &Arc<Options>,
    table: &Arc<Table>,
    columns: &SchemaRef,
) -> impl Stream<Item = Result<(usize, RecordBatch)>> + Send + 'static {
    let (listed, table, columns) = (Arc::clone(files), Arc::clone(table), Arc::clone(columns));
    let parse = move |(number, chunk): (usize, Box<dyn Chunk>)| {
        Ok((
            number,
            located(chunk.batch(&table, &columns), &listed[number])?,
        ))
    };
    in_parallel(chunks(files, chosen, 0..usize::MAX, format, options), parse)
}
