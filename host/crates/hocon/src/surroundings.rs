//! What a file may reach outside itself.

use std::path::Path;

/// What a file may reach outside itself. An error is the reason for a refusal.
pub trait Surroundings: Sync {
    /// Whether the file at `path`, which may not exist, may be included.
    fn may_include(&self, path: &Path) -> Result<(), String>;
    /// The environment variable that an unresolved substitution falls back to.
    fn variable(&self, name: &str) -> Result<Option<String>, String>;
    /// Whether the file at `path` may be read as the document itself.
    fn may_load(&self, _path: &Path) -> Result<(), String> {
        Ok(())
    }
}

/// Every file and the whole environment.
pub struct Unconfined;

impl Surroundings for Unconfined {
    fn may_include(&self, _: &Path) -> Result<(), String> {
        Ok(())
    }

    fn variable(&self, name: &str) -> Result<Option<String>, String> {
        Ok(std::env::var(name).ok())
    }
}
