//! Building a project, and telling whether its build is current.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::build_record::{self, BuildRecord, replace_file};
use crate::carried::Selection;
use crate::listing::ProjectFile;
use crate::project::{FILE, Language};
use crate::{Author, Project, sdk, toolchains};

/// How a project's `.wasm` file stands to its source.
enum Freshness {
    Current,
    NotBuilt,
    /// The source is the same, but the SDK is that of another `host`.
    OtherSdk,
    /// The name of a file that has changed.
    Stale(String),
}

impl Project {
    /// Compiles it to `<name>.wasm` in its folder, and gives that path.
    pub fn build(&self) -> Result<PathBuf> {
        let _lock = self.lock()?;
        self.compile()?;
        Ok(self.output())
    }

    /// Like [`Self::build`], unless the last build is current.
    pub fn build_if_changed(&self) -> Result<PathBuf> {
        // A current project needs no lock, and so may be read-only.
        if matches!(self.freshness(Author::Trusted)?, Freshness::Current) {
            return Ok(self.output());
        }
        let _lock = self.lock()?;
        let reason = match self.freshness(Author::Trusted)? {
            // Another process has built it meanwhile.
            Freshness::Current => return Ok(self.output()),
            Freshness::NotBuilt => "it is not built yet".to_owned(),
            Freshness::OtherSdk => "the SDK has changed".to_owned(),
            Freshness::Stale(name) => format!("{name} has changed"),
        };
        tracing::info!("building {}, as {reason}", self.folder.display());
        self.compile()?;
        Ok(self.output())
    }

    /// Warns if `module` is the build of the project beside it, and older than its source.
    pub fn warn_if_stale(module: &Path, author: Author) {
        let folder = module
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty());
        let Ok(project) = Self::read_by(folder.unwrap_or(Path::new(".")), author) else {
            return;
        };
        if project.output().file_name() != module.file_name() {
            return;
        }
        let change = match project.freshness(author) {
            Ok(Freshness::Stale(name)) => format!("{name} has changed"),
            Ok(_) => return,
            Err(error) => format!("{error:#}"),
        };
        tracing::warn!(
            "{} is an old build: {change}; run `host component build {}`, or name that folder as the module",
            module.display(),
            project.folder.display()
        );
    }

    /// Keeps other builds of this project waiting.
    fn lock(&self) -> Result<File> {
        let folder = self.folder.join(build_record::FOLDER);
        let lock = std::fs::create_dir_all(&folder)
            .and_then(|()| File::create(folder.join("build.lock")))
            .with_context(|| format!("cannot write in {}", folder.display()))?;
        lock.lock()?;
        Ok(lock)
    }

    fn compile(&self) -> Result<()> {
        let carried = self.carried()?;
        let sources = self.sources(&carried)?;
        let record = BuildRecord::begin(self.settings(), sdk::digest(self.language), &sources)?;
        let compiled = toolchains::compile(self)?;
        let mut component = airlock_sandbox::to_component(compiled.wasm)?;
        carried.announce();
        carried.append_to(&mut component)?;
        replace_file(&self.output(), &component)?;
        record.finish(&self.folder, &compiled.also_read, &self.output())
    }

    fn carried(&self) -> Result<Selection> {
        match (&self.files, self.language) {
            (Some(patterns), Language::Python) => {
                Selection::stated(&self.folder, patterns, &["py"])
            }
            (Some(patterns), _) => Selection::stated(&self.folder, patterns, &[]),
            (None, Language::Python) => Selection::usual_for_python(&self.folder),
            (None, _) => Ok(Selection::default()),
        }
    }

    /// The inputs that are known without compiling.
    fn sources(&self, carried: &Selection) -> Result<Vec<ProjectFile>> {
        let mut sources = toolchains::sources(self)?;
        sources.extend_from_slice(&carried.files);
        Ok(sources)
    }

    /// All that `component.conf` gives a build.
    fn settings(&self) -> String {
        let patterns = self.files.iter().flatten();
        let patterns: Vec<&str> = patterns.map(|pattern| pattern.text()).collect();
        format!(
            "{:?} {} {} {patterns:?}",
            self.language,
            self.kind,
            self.identity()
        )
    }

    fn freshness(&self, author: Author) -> Result<Freshness> {
        let output = self.output();
        let Ok(built_at) = output.metadata().and_then(|metadata| metadata.modified()) else {
            return Ok(Freshness::NotBuilt);
        };
        let sources = self.sources(&self.carried()?)?;
        // Somebody else's record could name any file of this machine.
        let record = (author == Author::Trusted).then(|| BuildRecord::of(&self.folder, &output));
        let Some(record) = record.flatten() else {
            let settings = ProjectFile {
                name: FILE.to_owned(),
                path: self.folder.join(FILE),
            };
            let newer = sources.into_iter().chain([settings]).find(|file| {
                let modified = file
                    .path
                    .metadata()
                    .and_then(|metadata| metadata.modified());
                modified.is_ok_and(|modified| modified > built_at)
            });
            return Ok(newer.map_or(Freshness::Current, |file| Freshness::Stale(file.name)));
        };
        Ok(
            match record.changed_input(&self.folder, &self.settings(), &sources) {
                Some(name) => Freshness::Stale(name),
                None if record.sdk != sdk::digest(self.language) => Freshness::OtherSdk,
                None => Freshness::Current,
            },
        )
    }
}
