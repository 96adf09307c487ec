//! The columns of files that are read record by record.

use airlock_dataflow::{Failure, Result};
use airlock_formats::{Survey, Table};
use futures::TryStreamExt;

use super::extent::Extent;
use super::records::{RecordFiles, chunk_count, located};
use crate::FoundFile;

/// Warnings about the files that are shown.
const MOST_NOTICES: usize = 20;

/// Infers the columns from each file's first chunk, and from all others if that is not enough.
pub(super) async fn inspect(source: &RecordFiles) -> Result<(Table, Extent)> {
    let mut inference = Inference::default();
    let mut estimated_rows = 0;
    let mut surveys = source.surveys(source.chunks(source.all(), 0..1));
    while let Some((file, seen)) = surveys.try_next().await? {
        estimated_rows += seen.records() * chunk_count(&source.files[file]);
        inference.add(source, file, seen)?;
    }
    if inference.survey.needs_all_records(&source.options) {
        let mut surveys = source.surveys(source.chunks(source.all(), 1..usize::MAX));
        while let Some((file, seen)) = surveys.try_next().await? {
            inference.add(source, file, seen)?;
        }
        estimated_rows = inference.survey.records();
    }

    let table = located(inference.survey.settle(&source.options), &source.files[0])?;
    tell_notices(&inference.survey);
    let extent = Extent::new(Some(estimated_rows), source.chunk_count() as usize);
    Ok((table, extent))
}

pub(super) fn tell_notices(survey: &Survey) {
    for notice in survey.notices.iter().take(MOST_NOTICES) {
        tracing::warn!("{notice}");
    }
}

/// What the chunks so far show of the columns.
#[derive(Clone, Default)]
pub(super) struct Inference {
    pub(super) survey: Survey,
    /// The first file that has a header, and its names.
    first_header: Option<(usize, Vec<String>)>,
}

impl Inference {
    /// Adds what was `seen` in a chunk of the file with this `number`.
    pub(super) fn add(
        &mut self,
        source: &RecordFiles,
        number: usize,
        mut seen: Survey,
    ) -> Result<()> {
        let files = &source.files;
        let file = &files[number];
        if let Some(header) = seen.header().filter(|_| !source.options.merge_schema) {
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
