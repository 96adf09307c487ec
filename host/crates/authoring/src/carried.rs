//! Which of a project's files its component carries, and the archive of them.

use std::io::Cursor;
use std::path::Path;

use airlock_hocon::format_size;
use airlock_sandbox::{FILE_COUNT, FILE_SIZE, PROJECT_FOLDER};
use anyhow::{Context, Result, ensure};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use crate::listing::{self, OUTPUT_FOLDERS, ProjectFile};
use crate::pattern::Pattern;

/// Bytes of a file that a Python component carries without being told to.
const UNASKED_SIZE: u64 = 32 << 20;
/// Settings, keys and build inputs: a component that is passed on should not give them away.
const PRIVATE_TYPES: [&str; 7] = ["conf", "env", "key", "lock", "pem", "pub", "whl"];
const PROJECT_SETTINGS: [&str; 2] = ["pyrightconfig.json", "requirements.txt"];

/// The files that a component carries.
#[derive(Default)]
pub(crate) struct Selection {
    pub(crate) files: Vec<ProjectFile>,
    /// Left out for their size alone, which the author should hear of.
    too_large: Vec<ProjectFile>,
}

impl Selection {
    /// Every file under `folder`.
    pub(crate) fn all(folder: &Path) -> Result<Self> {
        Ok(Self {
            files: listing::list(folder, |_| true)?,
            too_large: Vec::new(),
        })
    }

    /// What `patterns` cover, and the files with one of the `code_types`.
    pub(crate) fn stated(folder: &Path, patterns: &[Pattern], code_types: &[&str]) -> Result<Self> {
        let mut selection = Self::all(folder)?;
        for pattern in patterns {
            ensure!(
                selection
                    .files
                    .iter()
                    .any(|file| pattern.covers(&file.name)),
                "`files` has `{}`, which matches no file in {}; hidden files are never carried",
                pattern.text(),
                folder.display()
            );
        }
        selection.files.retain(|file| {
            file.is_of_type(code_types) || patterns.iter().any(|pattern| pattern.covers(&file.name))
        });
        Ok(selection)
    }

    /// What a Python project with no `files` carries: all but its settings and its pipelines' data.
    pub(crate) fn usual_for_python(folder: &Path) -> Result<Self> {
        let files = listing::list(folder, |name| !OUTPUT_FOLDERS.contains(&name))?;
        let mut code = String::new();
        let mut pipeline_data = Vec::new();
        for file in &files {
            if file.is_of_type(&["py"]) {
                code += &text_of(file)?;
            } else if file.is_at_top() && file.is_of_type(&["conf"]) {
                pipeline_data.extend(quoted_paths(&text_of(file)?));
            }
        }

        let mut selection = Self::default();
        for file in files {
            let is_for_pipeline = pipeline_data.iter().any(|path| path.covers(&file.name));
            if file.is_of_type(&["py"]) {
                selection.files.push(file);
            } else if (is_private(&file) || is_for_pipeline) && !is_named_in(&code, &file) {
                continue;
            } else if file.path.metadata()?.len() > UNASKED_SIZE {
                selection.too_large.push(file);
            } else {
                selection.files.push(file);
            }
        }
        Ok(selection)
    }

    /// Tells the author which files other than code the component takes along.
    pub(crate) fn announce(&self) {
        let data = self.files.iter().filter(|file| !file.is_of_type(&["py"]));
        let names: Vec<&str> = data.map(|file| file.name.as_str()).collect();
        if !names.is_empty() {
            let count = airlock_text::counted(names.len(), "file");
            let names = names.join(", ");
            tracing::info!(
                "it carries {count}: {}",
                airlock_text::shortened(&names, 400)
            );
        }
        for file in &self.too_large {
            tracing::warn!(
                "{} has more than {}, and is left out; to carry it, list it under `files` in component.conf",
                file.name,
                format_size(UNASKED_SIZE)
            );
        }
    }

    /// Adds the files to a component, if there are any.
    pub(crate) fn append_to(&self, component: &mut Vec<u8>) -> Result<()> {
        if self.files.is_empty() {
            return Ok(());
        }
        ensure!(
            self.files.len() < FILE_COUNT,
            "it would carry {} files, and the limit is {FILE_COUNT}; choose them with `files` in component.conf",
            self.files.len()
        );
        let mut archive = Archive::default();
        for file in &self.files {
            let added = archive.add_file(file);
            added.with_context(|| format!("cannot carry {}", file.path.display()))?;
        }
        archive.append_to(component)
    }
}

fn text_of(file: &ProjectFile) -> Result<String> {
    let bytes = std::fs::read(&file.path)
        .with_context(|| format!("cannot read {}", file.path.display()))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// Whether a string in `code` ends with the file's name.
fn is_named_in(code: &str, file: &ProjectFile) -> bool {
    let name = file.name.rsplit('/').next().unwrap_or_default();
    code.contains(&format!("{name}\"")) || code.contains(&format!("{name}'"))
}

fn is_private(file: &ProjectFile) -> bool {
    file.is_of_type(&PRIVATE_TYPES) || PROJECT_SETTINGS.contains(&&*file.name)
}

/// Each quoted string of a HOCON text, taken for a path. It needs no variable to be set.
fn quoted_paths(text: &str) -> Vec<Pattern> {
    let strings = text
        .lines()
        .flat_map(|line| line.split('"').skip(1).step_by(2));
    // A pattern such as `*` is likelier SQL or a column list, and would cover every file.
    let paths = strings.filter(|text| text.contains(char::is_alphanumeric));
    paths.filter_map(Pattern::new).collect()
}

/// A ZIP archive whose bytes follow from its files' names and contents alone.
pub(crate) struct Archive(ZipWriter<Cursor<Vec<u8>>>);

impl Default for Archive {
    fn default() -> Self {
        Self(ZipWriter::new(Cursor::default()))
    }
}

impl Archive {
    pub(crate) fn add(&mut self, path: &str, mut content: impl std::io::Read) -> Result<()> {
        let options = SimpleFileOptions::DEFAULT
            .compression_method(CompressionMethod::Deflated)
            .compression_level(Some(3));
        self.0.start_file(path, options)?;
        std::io::copy(&mut content, &mut self.0)?;
        Ok(())
    }

    fn add_file(&mut self, file: &ProjectFile) -> Result<()> {
        ensure!(file.path.to_str().is_some(), "its name is not UTF-8");
        let content = std::fs::File::open(&file.path)?;
        ensure!(
            content.metadata()?.len() <= FILE_SIZE,
            "it has more than {}; grant its folder to the component instead",
            format_size(FILE_SIZE)
        );
        self.add(&format!("{PROJECT_FOLDER}/{}", file.name), content)
    }

    pub(crate) fn append_to(self, component: &mut Vec<u8>) -> Result<()> {
        airlock_sandbox::append_files(component, self.0.finish()?.get_ref());
        Ok(())
    }
}
