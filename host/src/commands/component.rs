use std::path::{Path, PathBuf};

use airlock_authoring::{Author, Case, Project};
use airlock_distribution::{Bundle, Registry, Revision};
use airlock_pipeline::ModuleName;
use airlock_sandbox::{Kind, Limits, Module, read_module};
use anyhow::{Context, anyhow, bail};

use super::{distribute, tell_tests};
use crate::arguments::{Component, LogFormat};
use crate::isolation::Process;
use crate::{Exit, printing, terminal};

/// A module as a command names it.
pub(super) struct Found {
    pub(super) bundle: Bundle,
    pub(super) name: String,
    /// Its file, if it is one.
    pub(super) path: Option<PathBuf>,
    pub(super) registry: Option<Registry>,
    author: Author,
}

impl Found {
    pub(super) async fn at(name: &str, insecure: bool) -> anyhow::Result<Self> {
        Self::by(Author::Trusted, name, insecure).await
    }

    async fn by(author: Author, name: &str, insecure: bool) -> anyhow::Result<Self> {
        let mut path = None;
        let mut registry = None;
        let bundle = match ModuleName::parse(name) {
            _ if Path::new(name).is_dir() => {
                let built = Project::read_by(Path::new(name), author)?.built()?;
                read_bundle(path.insert(built), author)?
            }
            Some(ModuleName::Standard(standard)) => {
                Bundle::of(airlock_sandbox::standard_component(&standard)?)
            }
            Some(ModuleName::Builtin(_)) => bail!("{name} is host code, and no Wasm component"),
            Some(ModuleName::Registry(reference)) => {
                let registry = registry.insert(Registry::new(&reference, insecure)?);
                registry.pull(&registry.resolve().await?, None).await?
            }
            _ => read_bundle(path.insert(PathBuf::from(name)), author)?,
        };
        Ok(Self {
            bundle,
            name: name.to_owned(),
            path,
            registry,
            author,
        })
    }

    pub(super) fn file(&self) -> anyhow::Result<&Path> {
        self.path.as_deref().ok_or_else(|| {
            anyhow!(
                "{0} is no file here; fetch it with `host component pull {0}`",
                self.name
            )
        })
    }

    pub(super) async fn load(&self) -> anyhow::Result<Module> {
        let runtime = Process::default().facilities(None)?.runtime;
        runtime
            .load(self.bundle.wasm.clone(), &Limits::default())
            .await
            .map_err(|error| anyhow!("{}: {error}", self.name))
    }

    /// The cases in its manifest, and those in a `tests.conf` beside it that are for it.
    pub(super) fn cases(&self, module: &Module) -> anyhow::Result<Vec<Case>> {
        Case::all_by(module, self.path.as_deref(), self.author)
            .with_context(|| format!("the test cases of {}", self.name))
    }
}

/// Writes `output` only once the component has been seen to load.
async fn wrap(
    module: &Path,
    kind: &str,
    files: Option<&Path>,
    output: &Path,
) -> anyhow::Result<()> {
    let named = Kind::NAMED.into_iter().find(|(name, _)| *name == kind);
    let (_, kind) = named.context("there is no such kind")?;
    let checked = async {
        let component = airlock_authoring::wrap(read_module(module)?, kind, files)?;
        let runtime = Process::default().facilities(None)?.runtime;
        let loaded = runtime.load(component.clone(), &Limits::default()).await?;
        loaded.expect_kind(kind)?;
        anyhow::Ok(component)
    };
    let component = checked
        .await
        .with_context(|| module.display().to_string())?;
    std::fs::write(output, &component)
        .with_context(|| format!("cannot write {}", output.display()))?;
    let size = airlock_hocon::format_size(component.len() as u64);
    tracing::info!("wrote {} ({size})", output.display());
    Ok(())
}

pub(super) async fn execute(command: Component) -> Result<(), Exit> {
    match command {
        Component::New { folder, lang, kind } => {
            airlock_authoring::scaffold(&folder, &lang, &kind)?;
            let folder = folder.display();
            tracing::info!(
                "wrote a {kind} in {folder}; next:\n  host component build {folder}\n  host component test {folder}\n  host run {folder}/pipeline.conf"
            );
        }
        Component::Build { folder } => {
            let path = Project::read(&folder)?.build().map_err(Exit::failed)?;
            // Loading checks it, and leaves it compiled for the first run.
            let found = Found::at(&path.to_string_lossy(), false).await?;
            found.load().await.map_err(Exit::failed)?;
            tracing::info!(
                "built {} ({})",
                path.display(),
                airlock_hocon::format_size(found.bundle.wasm.len() as u64)
            );
        }
        Component::Wrap {
            module,
            kind,
            output,
            files,
        } => wrap(&module, &kind, files.as_deref(), &output).await?,
        Component::Test { module } => {
            if Path::new(&module).is_dir() {
                let project = Project::read(Path::new(&module))?;
                project.build_if_changed().map_err(Exit::failed)?;
            }
            let found = Found::at(&module, false).await?;
            let module = found.load().await?;
            let mut outcomes = Vec::new();
            for case in Some(found.cases(&module)?)
                .filter(|cases| !cases.is_empty())
                .ok_or_else(|| anyhow!("{} has no test cases; write a tests.conf", found.name))?
            {
                outcomes.push((case.name().to_owned(), case.test(&module).await.err()));
            }
            tell_tests(outcomes.into_iter())?;
        }
        Component::Inspect {
            module,
            format,
            json,
        } => {
            let found = Found::at(&module, false).await?;
            let facts = airlock_authoring::inspect(&found.load().await?, &found.bundle);
            if json || format == LogFormat::Json {
                printing::json(&facts)?
            } else {
                printing::text(&terminal::safe(&airlock_authoring::inspection_text(&facts)))?
            }
        }
        Component::Diff { old, new } => {
            let old = Found::by(Author::Untrusted, &old, false).await?;
            let new = Found::by(Author::Untrusted, &new, false).await?;
            let before = old.load().await?;
            let after = new.load().await?;
            let breaks =
                airlock_authoring::breaking_changes(&before, &after, &old.cases(&before)?).await;
            printing::text(&terminal::safe(
                &breaks
                    .iter()
                    .map(|change| format!("{change}\n"))
                    .collect::<String>(),
            ))?;
            tracing::info!(
                "{} breaking changes from {} to {}",
                breaks.len(),
                before.manifest().version,
                after.manifest().version
            );
            if !breaks.is_empty() {
                return Err(Exit::Failed(None));
            }
        }
        Component::Vet { module } => {
            let found = Found::by(Author::Untrusted, &module, false).await?;
            distribute::vet(&found).await?
        }
        Component::Sign { module, key } => {
            let found = Found::by(Author::Untrusted, &module, false).await?;
            distribute::sign(&found, &key).await?
        }
        Component::Verify { module, key, list } => {
            distribute::verify(&Found::at(&module, false).await?, &key, list.as_deref())?
        }
        Component::Push {
            module,
            reference,
            insecure,
        } => distribute::push(Found::at(&module, false).await?, &reference, insecure).await?,
        Component::Pull {
            module,
            output,
            insecure,
        } => distribute::pull(&module, output, insecure).await?,
        Component::Revoke {
            module,
            key,
            list,
            reason,
            valid_for,
            previous_key,
        } => {
            let digest = distribute::digest_to_revoke(module).await?;
            let revision = Revision {
                digest: digest.as_deref(),
                reason: reason.as_deref(),
                valid_for,
            };
            distribute::revoke(revision, &key, &list, &previous_key)?
        }
    }
    Ok(())
}

fn read_bundle(path: &Path, author: Author) -> anyhow::Result<Bundle> {
    Project::warn_if_stale(path, author);
    Ok(Bundle::read(path)?)
}
