//! The files that a path, a folder or a glob stands for.

use std::time::SystemTime;

use airlock_dataflow::{Cause, Context, Failure, Result, blocking};
use airlock_pipeline::Access;
use futures::TryStreamExt;
use globset::GlobBuilder;
use object_store::ObjectStoreExt;

use super::walk::{Found, Walk};
use super::{Location, Storage};

const WILDCARDS: [char; 4] = ['*', '?', '[', '{'];
const WHOLE: std::ops::Range<usize> = 0..usize::MAX;
/// What Hive calls a null partition value.
pub(crate) const NULL_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";

/// A file that a path matched.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FoundFile {
    /// Where it is.
    pub location: Location,
    /// Its size in bytes.
    pub size: u64,
    /// When it was last written.
    pub modified: SystemTime,
    /// The `name=value` folders on the way to it.
    pub partitions: Vec<(String, Option<String>)>,
    /// Which of its chunks or row groups are read: all, unless it is a piece of a
    /// [`crate::Division`].
    pub(crate) part: std::ops::Range<usize>,
    /// If it is in a zip archive: itself, then the files beside it that differ in their extension.
    /// `location` is then the archive's, and only prints as its own.
    pub(crate) members: Vec<airlock_formats::Member>,
}

/// A file's path below some folder, its size, and when it was written.
type Entry = (String, u64, SystemTime);

/// Markers, checksums, and editors' and spreadsheets' lock files.
pub(crate) fn is_hidden(name: &str) -> bool {
    (name.starts_with(['.', '_']) && !name.contains('='))
        || name.starts_with("~$")
        || name.ends_with('~')
        || ["Thumbs.db", "desktop.ini"].contains(&name)
}

impl Storage {
    /// The files of `text`, in the order of their paths. It is an error if there are none.
    pub async fn find(&self, text: &str) -> Result<Vec<FoundFile>> {
        let found = self.find_any(text).await?;
        if found.is_empty() {
            Err(self.nothing_matches(text))
        } else {
            Ok(found)
        }
    }

    /// The same, where there may be none yet.
    pub async fn find_any(&self, text: &str) -> Result<Vec<FoundFile>> {
        let plain = !text.contains(WILDCARDS);
        // A name such as report[1].csv is no glob.
        let exact = match self.locate(text, Access::Read) {
            Ok(location) if plain || location.on_disk().is_some_and(|path| path.exists()) => {
                Some(location)
            }
            Err(failure) if plain => return Err(failure),
            _ => None,
        };
        Ok(match exact {
            Some(location) => match location.describe().await? {
                Some((size, modified)) => {
                    vec![FoundFile {
                        location: location.pinned(size),
                        size,
                        modified,
                        partitions: Vec::new(),
                        part: WHOLE,
                        members: Vec::new(),
                    }]
                }
                None => below(&location, None).await?,
            },
            None => {
                let fixed = text[..text.find(WILDCARDS).unwrap_or(0)]
                    .rfind('/')
                    .map_or(0, |slash| slash + 1);
                below(
                    &self.locate(if fixed == 0 { "." } else { &text[..fixed] }, Access::Read)?,
                    Some(&text[fixed..]),
                )
                .await?
            }
        })
    }

    fn nothing_matches(&self, text: &str) -> Failure {
        let from = if text.contains("://") || text.starts_with('/') {
            String::new()
        } else {
            format!(" in {}", self.folder.display())
        };
        let placeholder = if text.contains("{{") {
            "; the only placeholders are {{ ds }} and {{ ds_nodash }}"
        } else {
            ""
        };
        Failure::new(format!(
            "no file matches {text}{}{placeholder}",
            if from == " in ." { "" } else { &from }
        ))
        // It may yet arrive, for a source that has a `retry`.
        .caused_by(Cause::Transient)
    }
}

async fn below(folder: &Location, pattern: Option<&str>) -> Result<Vec<FoundFile>> {
    let glob = pattern
        .map(|pattern| {
            GlobBuilder::new(pattern.trim_end_matches('/'))
                .literal_separator(true)
                .build()
        })
        .transpose()
        .at(folder)?;
    let glob = glob.map(|glob| glob.compile_matcher());
    if glob.is_none() && folder.join("_delta_log")?.has_entries().await? {
        return Err(Failure::new(format!(
            "{folder} is a Delta table, whose files include deleted rows; read it with `builtin:read_table`"
        )));
    }
    // A glob that matches a folder matches the files in it.
    let matches = |path: &str| {
        glob.as_ref().is_none_or(|glob| {
            std::path::Path::new(path)
                .ancestors()
                .any(|part| glob.is_match(part))
        })
    };
    let mut entries = folder.entries(pattern.map(str::to_owned)).await?;
    entries.retain(|(path, ..)| !path.split('/').any(is_hidden) && matches(path));
    entries.sort();
    let found = |(path, size, modified): Entry| {
        let decode = |text: &str| {
            percent_encoding::percent_decode_str(text)
                .decode_utf8_lossy()
                .into_owned()
        };
        let folders = path
            .rsplit_once('/')
            .map_or("", |(folders, _)| folders)
            .split('/');
        let partition = |(name, value): (&str, &str)| {
            (
                decode(name),
                Some(decode(value)).filter(|value| value != NULL_PARTITION),
            )
        };
        let partitions = folders
            .filter_map(|folder| folder.split_once('='))
            .map(partition)
            .collect();
        Ok(FoundFile {
            location: folder.join(&path)?.pinned(size),
            size,
            modified,
            partitions,
            part: WHOLE,
            members: Vec::new(),
        })
    };
    entries.into_iter().map(found).collect()
}

impl Location {
    /// Its size and when it was written, if it is a file.
    pub(crate) async fn describe(&self) -> Result<Option<(u64, SystemTime)>> {
        if let Some(path) = self.on_disk() {
            return match path.metadata() {
                Ok(file) if file.is_file() => Ok(Some((file.len(), file.modified().at(self)?))),
                Ok(other) if !other.is_dir() => {
                    Err(Failure::new(format!("{self} is not a regular file")))
                }
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(error).at(self),
                _ => Ok(None),
            };
        }
        if self.path().as_ref().is_empty() {
            return Ok(None);
        }
        match self.store().head(self.path()).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            // Some stores keep an empty object for a folder.
            found => found
                .map(|meta| (meta.size > 0).then(|| (meta.size, meta.last_modified.into())))
                .at(self),
        }
    }

    async fn has_entries(&self) -> Result<bool> {
        match self.on_disk() {
            Some(path) => Ok(path.is_dir()),
            None => Ok(self
                .store()
                .list(Some(self.path()))
                .try_next()
                .await
                .at(self)?
                .is_some()),
        }
    }

    /// Every file below it. On this machine, hidden folders and those that `pattern` cannot reach
    /// are not entered.
    pub async fn entries(&self, pattern: Option<String>) -> Result<Vec<Entry>> {
        let Some(root) = self.on_disk() else {
            let relative = |path: &object_store::path::Path| {
                path.as_ref()[self.path().as_ref().len()..]
                    .trim_start_matches('/')
                    .to_owned()
            };
            let listing = self.store().list(Some(self.path()));
            return listing
                .map_ok(|meta| {
                    (
                        relative(&meta.location),
                        meta.size,
                        meta.last_modified.into(),
                    )
                })
                .try_collect()
                .await
                .at(self);
        };
        let folder = self.clone();
        blocking(move || {
            let part = |text| {
                GlobBuilder::new(text)
                    .build()
                    .ok()
                    .map(|glob| glob.compile_matcher())
            };
            let parts: Vec<_> = pattern
                .iter()
                .flat_map(|p| p.split('/'))
                .take_while(|p| !p.is_empty() && !p.contains("**"))
                .map_while(part)
                .collect();
            let is_wanted = |depth: usize, name: &std::ffi::OsStr| {
                let is_reachable = parts.get(depth - 1).is_none_or(|part| part.is_match(name));
                is_reachable && !is_hidden(&name.to_string_lossy())
            };
            let mut entries = Vec::new();
            let mut visit = |found: Found<'_>| {
                let relative = found.path.strip_prefix(&root).ok();
                let relative = relative.and_then(|path| path.to_str()).ok_or_else(|| {
                    Failure::new(format!("{}: its name is not UTF-8", found.path.display()))
                })?;
                let relative = relative.replace(std::path::MAIN_SEPARATOR, "/");
                if found.is_link {
                    folder.join(&relative)?;
                }
                if found.metadata.is_file() {
                    entries.push((relative, found.metadata.len(), found.metadata.modified()?));
                }
                Ok::<_, Failure>(())
            };
            let mut walk = Walk {
                is_wanted: &is_wanted,
                visit: &mut visit,
            };
            walk.from(&root)?;
            Ok(entries)
        })
        .await
    }
}
