//! Which of the files that a path matches are read, and in which format.

use airlock_dataflow::{Failure, Result};
use airlock_formats::{Format, OTHER_FORMATS};

use super::archives::is_archive;
use crate::FoundFile;

/// Beside a Shapefile or in a data folder, but no data.
const COMPANIONS: [&str; 11] = [
    "dbf",
    "shx",
    "prj",
    "cpg",
    "sbn",
    "sbx",
    "qix",
    "qmd",
    "md",
    "crc",
    "gpkg-journal",
];

/// Extensions of formats that no built-in reads.
const UNREAD: [&str; 9] = [
    "7z", "html", "orc", "pdf", "rar", "tar", "tgz", "xml", "zip",
];

pub(super) fn has_extension(file: &FoundFile, among: &[&str]) -> bool {
    let extension = file.location.name().rsplit_once('.');
    extension.is_some_and(|(_, extension)| among.contains(&extension.to_ascii_lowercase().as_str()))
}

fn shown(file: &FoundFile) -> Option<Format> {
    Format::of(file.location.name())
}

/// The format to read, and those of `files` that are in it. Files that are passed over are named in
/// a warning.
pub fn choose_files(
    files: Vec<FoundFile>,
    stated: Option<Format>,
) -> Result<(Format, Vec<FoundFile>)> {
    let format = stated.map_or_else(|| format_of(&files), Ok)?;
    Ok((format, files_of(files, format, stated.is_some())))
}

/// The one format that the names of `files` show.
pub(super) fn format_of(files: &[FoundFile]) -> Result<Format> {
    // Beside files of another format, a workbook or an Avro file is a copy or a description of
    // them.
    let is_main = |format: &Format| !matches!(format, Format::Excel | Format::Avro);
    let has_main = files
        .iter()
        .filter_map(shown)
        .any(|format| is_main(&format));
    let mut formats = files.iter().filter_map(|file| {
        let format = shown(file).filter(|format| is_main(format) || !has_main)?;
        Some((format, &file.location))
    });
    let Some((format, first)) = formats.next() else {
        let first = files
            .first()
            .map(|file| file.location.to_string())
            .unwrap_or_default();
        return Err(Failure::new(
            match files.iter().all(|file| has_extension(file, &UNREAD)) {
                true => format!("the format of {first} cannot be read; {OTHER_FORMATS}"),
                false => format!("the extension of {first} does not show its format; set `format`"),
            },
        ));
    };
    match formats.find(|(other, _)| *other != format) {
        Some((_, second)) => Err(Failure::new(format!(
            "{first} and {second} differ in format; set `format`, or narrow `path`"
        ))),
        None => Ok(format),
    }
}

/// Those of `files` that are in `format`, and with `takes_unknown` those whose extension shows
/// none.
pub(super) fn files_of(
    mut files: Vec<FoundFile>,
    format: Format,
    takes_unknown: bool,
) -> Vec<FoundFile> {
    let as_json = |format: Format| {
        if format == Format::GeoJson {
            Format::Json
        } else {
            format
        }
    };
    // Beside a Shapefile, XML describes it.
    let companion = |file: &FoundFile| {
        has_extension(file, &COMPANIONS)
            || (format == Format::Shapefile && has_extension(file, &["xml"]))
    };
    let belongs = |file: &FoundFile| match shown(file) {
        Some(other) => as_json(other) == as_json(format),
        None if is_archive(file) => takes_unknown,
        None => {
            format != Format::Shapefile
                && !companion(file)
                && !has_extension(file, &["xml"])
                && (takes_unknown || !file.location.name().contains('.'))
        }
    };
    if files.iter().any(belongs) {
        for file in files
            .extract_if(.., |file| !belongs(file))
            .filter(|file| !companion(file))
        {
            tracing::warn!(
                "{} is skipped, as its extension is not that of {}",
                file.location,
                format.name()
            );
        }
    }
    files
}
