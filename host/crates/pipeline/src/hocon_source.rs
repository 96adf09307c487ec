use std::path::Path;

use airlock_hocon::{Document, Fault, Loader, Surroundings};

/// Where the text of a pipeline comes from.
#[derive(Clone, Copy, Debug)]
pub struct HoconSource<'a> {
    /// Its file. Relative paths start beside it, and messages name it.
    pub path: &'a Path,
    /// What is read in place of the file's content. The file then need not exist.
    pub text: Option<&'a str>,
}

impl<'a> HoconSource<'a> {
    /// The file at `path`.
    pub fn file(path: &'a Path) -> Self {
        Self { path, text: None }
    }

    /// `surroundings` are those of `loader`.
    pub(crate) fn load(
        self,
        loader: &Loader<'_>,
        surroundings: &dyn Surroundings,
    ) -> Result<Document, Fault> {
        let Some(text) = self.text else {
            return loader.file(self.path);
        };
        // A policy judges the place of a text like that of a file, as the run's state goes there.
        surroundings.may_load(self.path).map_err(Fault::new)?;
        loader.text(self.path, text)
    }
}
