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
const UNREAD: [&str; 10] = [
    "7z", "avro", "html", "orc", "pdf", "rar", "tar", "tgz", "xml", "zip",
];

pub(super) fn has_extension(file: &FoundFile, among: &[&str]) -> bool {
    let extension = file.location.name().rsplit_once('.');
    extension.is_some_and(|(_, extension)| among.contains(&extension.to_ascii_lowercase().as_str()))
}

/// The format to read, and those of `files` that are in it. Files that are passed over are named in a warning.
pub fn choose_files(
    mut files: Vec<FoundFile>,
    stated: Option<Format>,
) -> Result<(Format, Vec<FoundFile>)> {
    let shown = |file: &FoundFile| Format::of(file.location.name());
    // Beside files of another format, a workbook is a copy or a description of them.
    let is_main = |format: &Format| *format != Format::Excel;
    let has_main = files
        .iter()
        .filter_map(shown)
        .any(|format| is_main(&format));
    let mut formats = files.iter().filter_map(|file| {
        let format = shown(file).filter(|format| is_main(format) || !has_main)?;
        Some((format, &file.location))
    });
    let format = match (stated, formats.next()) {
        (Some(format), _) => format,
        (None, Some((format, first))) => match formats.find(|(other, _)| *other != format) {
            Some((_, second)) => {
                return Err(Failure::new(format!(
                    "{first} and {second} differ in format; set `format`, or narrow `path`"
                )));
            }
            None => format,
        },
        (None, None) => {
            let first = files
                .first()
                .map(|file| file.location.to_string())
                .unwrap_or_default();
            if files.iter().all(|file| has_extension(file, &UNREAD)) {
                return Err(Failure::new(format!(
                    "the format of {first} cannot be read; {OTHER_FORMATS}"
                )));
            }
            return Err(Failure::new(format!(
                "the extension of {first} does not show its format; set `format`"
            )));
        }
    };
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
        None if is_archive(file) => stated.is_some(),
        None => {
            format != Format::Shapefile
                && !companion(file)
                && !has_extension(file, &["xml"])
                && (stated.is_some() || !file.location.name().contains('.'))
        }
    };
    if files.iter().any(belongs) {
        for file in files
            .extract_if(.., |file| !belongs(file))
            .filter(|file| !companion(file))
        {
            tracing::warn!(
                "{} is passed over, as its extension is not that of {}",
                file.location,
                format.name()
            );
        }
    }
    Ok((format, files))
}
