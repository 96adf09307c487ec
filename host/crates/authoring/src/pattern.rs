//! A pattern of a project's files.

use std::path::Path;

use airlock_hocon::{Fault, Value};
use globset::{GlobBuilder, GlobMatcher};

/// An entry of `files`: a file, a folder, or a glob for either.
#[derive(Clone, Debug)]
pub(crate) struct Pattern(GlobMatcher);

impl Pattern {
    pub(crate) fn new(text: &str) -> Option<Self> {
        let text = text.trim_start_matches("./").trim_end_matches('/');
        let is_inside = !text.starts_with('/') && !text.split('/').any(|part| part == "..");
        let glob = GlobBuilder::new(text)
            .literal_separator(true)
            .build()
            .ok()?;
        is_inside.then(|| Self(glob.compile_matcher()))
    }

    pub(crate) fn read_all(value: &Value) -> Result<Vec<Self>, Fault> {
        let expected = "a path or a glob inside the project's folder";
        let items = value.items()?.into_iter();
        items
            .map(|item| item.converted(expected, Self::new))
            .collect()
    }

    pub(crate) fn text(&self) -> &str {
        self.0.glob().glob()
    }

    pub(crate) fn covers(&self, name: &str) -> bool {
        Path::new(name)
            .ancestors()
            .any(|path| self.0.is_match(path))
    }
}
