//! A zip archive is read as a folder: its members take its place among the files.

use std::fs::File;
use std::io::{Read, Seek};

use airlock_dataflow::{Context, Failure, Result, blocking};
use airlock_formats::{Format, Member, members_of};

use super::choice::{files_of, format_of, has_extension};
use super::records::located;
use crate::FoundFile;
use crate::storage::is_hidden;

pub(super) fn is_archive(file: &FoundFile) -> bool {
    file.members.is_empty() && has_extension(file, &["zip"])
}

fn stem_of(member: &Member) -> &str {
    member
        .name
        .rsplit_once('.')
        .map_or(&member.name, |(stem, _)| stem)
}

/// The files in `archive`, but for hidden ones such as those in `__MACOSX`.
async fn files_in(archive: &FoundFile) -> Result<Vec<FoundFile>> {
    let opened = archive.clone();
    let mut members = blocking(move || {
        let bytes = opened.location.seekable(opened.size).at(&opened.location)?;
        located(members_of(bytes), &opened)
    })
    .await?;
    members.retain(|member| {
        !member
            .name
            .split('/')
            .any(|part| part != "." && is_hidden(part))
    });

    let mut files = Vec::new();
    for member in &members {
        let mut own = vec![member.clone()];
        if Format::of(&member.name) == Some(Format::Shapefile) {
            own.extend(
                members
                    .iter()
                    .filter(|other| stem_of(other) == stem_of(member))
                    .cloned(),
            );
        }
        files.push(FoundFile {
            location: archive.location.shown_with(&member.name),
            size: member.size,
            members: own,
            ..archive.clone()
        });
    }
    if files.is_empty() {
        return Err(Failure::new(format!(
            "{}: the archive holds no file",
            archive.location
        )));
    }
    Ok(files)
}

/// The format of what the first archive holds, if no other of `files` shows one.
pub async fn format_in_archives(files: &[FoundFile]) -> Result<Option<Format>> {
    let is_shown = files
        .iter()
        .any(|file| Format::of(file.location.name()).is_some());
    match files
        .iter()
        .find(|file| is_archive(file))
        .filter(|_| !is_shown)
    {
        Some(archive) => format_of(&files_in(archive).await?).map(Some),
        None => Ok(None),
    }
}

/// `files`, with each archive's members of `format` in its place.
pub(super) async fn expand(files: Vec<FoundFile>, format: Format) -> Result<Vec<FoundFile>> {
    let mut expanded = Vec::new();
    for file in files {
        if !is_archive(&file) {
            expanded.push(file);
            continue;
        }
        let members = files_in(&file).await?;
        let shows_format = members
            .iter()
            .any(|member| Format::of(member.location.name()) == Some(format));
        let members = files_of(members, format, !shows_format);
        for member in &members {
            let is_nested = has_extension(member, &["zip"]);
            if is_nested || format == Format::Parquet {
                let what = if is_nested { "an archive" } else { "Parquet" };
                let location = &member.location;
                return Err(Failure::new(format!(
                    "{location}: {what} is not read within an archive; unpack it first"
                )));
            }
        }
        expanded.extend(members);
    }
    Ok(expanded)
}

/// Each of these may block.
impl FoundFile {
    /// Its bytes, out of its archive if it is in one.
    pub(super) fn bytes(&self) -> Result<Box<dyn Read + Send>> {
        match self.members.first() {
            Some(member) => self.unpack(member),
            None => self.location.reader(self.size),
        }
    }

    fn unpack(&self, member: &Member) -> Result<Box<dyn Read + Send>> {
        let packed = self.location.range_reader(member.packed.clone())?;
        Ok(Box::new(member.unpack(packed)))
    }

    /// The file itself if it lies on this machine, and else a temporary copy.
    pub(super) fn local_file(&self) -> Result<File> {
        if let Some(opened) = self.location.open().filter(|_| self.members.is_empty()) {
            return opened;
        }
        let mut copy = tempfile::tempfile()?;
        std::io::copy(&mut self.bytes()?, &mut copy)?;
        copy.rewind()?;
        Ok(copy)
    }

    /// The bytes of the file beside it that has `extension`, if there is one.
    pub(super) fn companion(&self, extension: &str) -> Result<Option<Box<dyn Read + Send>>> {
        if !self.members.is_empty() {
            let mut members = self.members.iter();
            let found = members.find(|member| {
                member
                    .name
                    .rsplit('.')
                    .next()
                    .is_some_and(|own| own.eq_ignore_ascii_case(extension))
            });
            return found.map(|member| self.unpack(member)).transpose();
        }
        let extension = if self.location.name().ends_with("SHP") {
            extension.to_ascii_uppercase()
        } else {
            extension.into()
        };
        let beside = self.location.with_extension(&extension)?;
        let size = tokio::runtime::Handle::current().block_on(beside.size())?;
        size.map(|size| beside.reader(size)).transpose()
    }
}
