//! What a pipeline keeps between runs: `.airlock/pipelines/<name>/`, or
//! `.airlock/tenants/<tenant>/<name>/`.

use std::fs::{File, TryLockError};
use std::io::Write;
use std::path::PathBuf;

use airlock_dataflow::{Context, Failure, Result};
use airlock_hocon::Fault;
use airlock_project::Project;
use airlock_report::{PastRun, Report};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
const RUNS_KEPT: usize = 100;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    content: T,
}

/// The folder, locked against other runs for as long as this, or the process, lives.
pub(super) struct State {
    folder: PathBuf,
    _lock: File,
}

impl State {
    pub(super) fn lock(project: &Project) -> Result<Self, Fault> {
        let pipeline = &project.pipeline;
        let name = pipeline
            .environment
            .iter()
            .fold(pipeline.name.clone(), |name, environment| {
                format!("{name}@{}", environment.replace(['/', '\\'], "_"))
            });
        let owner = project
            .policy
            .as_ref()
            .map_or(vec!["pipelines"], |policy| vec!["tenants", &policy.tenant]);
        let mut folder = pipeline.folder().to_owned();
        let unusable = |path: &std::path::Path, error: std::io::Error| {
            Fault::new(format!(
                "cannot keep the run's state in {}: {error}",
                path.display()
            ))
        };
        for part in [&[".airlock"], &owner[..], &[&name, "lock"]].concat() {
            folder.push(part);
            // A tenant may own the pipeline's folder, and a link would turn our writes on the
            // operator's files.
            if project.policy.is_some() && folder.is_symlink() {
                return Err(unusable(
                    &folder,
                    std::io::Error::other("it is a symbolic link"),
                ));
            }
        }
        let path = folder.clone();
        folder.pop();
        let made = if project.policy.is_some() {
            airlock_sandbox::private_folder(&folder)
        } else {
            std::fs::create_dir_all(&folder)
        };
        let lock = made
            .and_then(|()| File::options().create(true).append(true).open(path))
            .map_err(|error| unusable(&folder, error))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                return Err(Fault::new(format!(
                    "another run of `{}` is in progress, and holds its lock",
                    pipeline.name
                ))
                .help("wait for it to end; the lock is released even if it crashes"));
            }
            other => other.map_err(|error| unusable(&folder, error.into()))?,
        }
        let state = Self {
            folder,
            _lock: lock,
        };
        state.clear_spill();
        std::fs::create_dir(state.spill_folder())
            .map_err(|error| unusable(&state.folder, error))?;
        Ok(state)
    }

    pub(super) fn spill_folder(&self) -> PathBuf {
        self.folder.join("spill")
    }

    fn clear_spill(&self) {
        // Mostly it is not there; and what stays now goes with the next run.
        let _ = std::fs::remove_dir_all(self.spill_folder());
    }

    pub(super) fn read<T: DeserializeOwned + Default>(&self, name: &str) -> Result<T> {
        let path = self.folder.join(name);
        if !path.symlink_metadata().is_ok_and(|found| found.is_file()) {
            return Ok(T::default());
        }
        let stored: Versioned<serde_json::Value> =
            serde_json::from_slice(&std::fs::read(&path).at(path.display())?).at(path.display())?;
        if stored.format > FORMAT {
            return Err(Failure::new(format!(
                "{} has format {}, which needs a newer Airlock",
                path.display(),
                stored.format
            )));
        }
        serde_json::from_value(stored.content).at(path.display())
    }

    /// Replaces the file at once, and durably.
    pub(super) fn write(&self, name: &str, content: &impl Serialize) -> Result<()> {
        let path = self.folder.join(name);
        let attempt = || {
            let mut file = tempfile::NamedTempFile::new_in(self.spill_folder())?;
            file.write_all(&serde_json::to_vec_pretty(&Versioned {
                format: FORMAT,
                content,
            })?)?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            if cfg!(unix) {
                File::open(&self.folder)?.sync_all()
            } else {
                Ok(())
            }
        };
        attempt().at(path.display())
    }

    /// Adds the run to the history, and gives that.
    pub(super) fn remember(&self, report: &Report) -> Result<Vec<PastRun>> {
        const HISTORY: &str = "history.json";
        let mut runs: Vec<PastRun> = self
            .read(HISTORY)
            .inspect_err(|failure| tracing::warn!("the history starts anew: {failure}"))
            .unwrap_or_default();
        runs.push(PastRun::from(report));
        runs.drain(..runs.len().saturating_sub(RUNS_KEPT));
        self.write(HISTORY, &runs).map(|()| runs)
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.clear_spill();
    }
}
