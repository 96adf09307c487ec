//! Removing what a worker that was ended had no time to.

use std::fs::File;
use std::path::{Path, PathBuf};

use airlock_confinement::{Right, Rules};
use airlock_connectors::remove_abandoned_staging;

/// Removes staged files from the `written` folders, and spills from the tenant's `state`.
///
/// The tenant can change these folders meanwhile, so it is done on a thread that reaches no others.
pub(crate) fn clean_up(written: &[PathBuf], state: Option<&Path>) {
    let work = || {
        let mut rules = Rules::default();
        for folder in written.iter().map(PathBuf::as_path).chain(state) {
            rules.allow_real(folder, Right::Write);
        }
        if let Err(error) = rules.confine_files_and_ports() {
            return tracing::warn!("its staged files are left for the next run: {error}");
        }
        for folder in written {
            remove_abandoned_staging(folder);
        }
        let pipelines = state.into_iter().flat_map(Path::read_dir).flatten();
        for pipeline in pipelines.flatten() {
            remove_abandoned_spill(&pipeline.path());
        }
    };
    std::thread::scope(|scope| _ = scope.spawn(work).join());
}

/// A run holds the lock for as long as it lives.
fn remove_abandoned_spill(pipeline: &Path) {
    let lock = pipeline.join("lock");
    // Opening a pipe would wait for ever.
    if !lock.is_file() {
        return;
    }
    if let Ok(lock) = File::open(lock)
        && lock.try_lock().is_ok()
    {
        // What stays goes with the next run.
        let _ = std::fs::remove_dir_all(pipeline.join("spill"));
    }
}
