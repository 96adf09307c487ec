//! The one way to files and objects.

mod cloud;
mod download;
mod guard;
mod listing;
mod local;
mod location;
mod version;
mod walk;
mod write_behind;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use airlock_dataflow::{Context, Failure, Result};
use airlock_pipeline::{Access, Policy, real_path};
use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use parking_lot::Mutex;
use url::Url;

pub(crate) use self::download::{Download, Seekable};
use self::guard::Guard;
pub use self::listing::FoundFile;
pub(crate) use self::listing::NULL_PARTITION;
pub(crate) use self::listing::is_hidden;
pub use self::local::remove_abandoned_staging;
pub(crate) use self::local::{StagingFolder, create_folders, is_staging, sync};
pub use self::location::Location;
pub(crate) use self::version::changed_meanwhile;
pub(crate) use self::write_behind::WriteBehind;

/// Turns what users write into [`Location`]s, within a policy.
#[derive(Debug)]
pub struct Storage {
    folder: PathBuf,
    policy: Option<Arc<Policy>>,
    options: Vec<(String, String)>,
    clouds: Mutex<HashMap<Url, Arc<dyn ObjectStore>>>,
}

impl Storage {
    /// Relative paths start from `folder`. `options` are settings of object stores, laid over the
    /// environment's.
    pub fn new(folder: &Path, policy: Option<Arc<Policy>>, options: Vec<(String, String)>) -> Self {
        Self {
            folder: folder.to_owned(),
            policy,
            options,
            clouds: Mutex::default(),
        }
    }

    /// Checks that `key` is a setting of some object store.
    pub fn check_option(key: &str) -> Result<(), String> {
        cloud::check_option(key)
    }

    /// The place that a path or URL names, if it may be accessed so.
    pub fn locate(&self, text: &str, access: Access) -> Result<Location> {
        let location = match text.split_once("://") {
            Some(("file", _)) => {
                let path = Url::parse(text)
                    .ok()
                    .and_then(|url| url.to_file_path().ok());
                self.local(
                    text,
                    &path.ok_or_else(|| Failure::new(format!("{text} is no valid URL")))?,
                    access,
                )?
            }
            Some((scheme, rest)) => self.remote(text, scheme, rest, access)?,
            None if text.is_empty() => return Err(Failure::new("the path is empty")),
            // Windows users write in\file.csv.
            None if text.contains('\\') && !self.folder.join(text).exists() => {
                self.local(text, Path::new(&text.replace('\\', "/")), access)?
            }
            None => self.local(text, Path::new(text), access)?,
        };
        location.check().map(|()| location)
    }

    fn local(&self, text: &str, path: &Path, access: Access) -> Result<Location> {
        let path = self.folder.join(path);
        // Before anything is said of what is there.
        self.policy
            .iter()
            .try_for_each(|policy| policy.check_path(&path, access))
            .map_err(Failure::new)?;
        let guard = Guard::new(
            Arc::new(LocalFileSystem::new()),
            None,
            self.policy.clone(),
            access,
        );
        Location::local(text, real_path(&path).at(text)?, guard)
    }

    fn remote(&self, text: &str, scheme: &str, rest: &str, access: Access) -> Result<Location> {
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let root = Url::parse(&format!("{scheme}://{authority}/")).at(text)?;
        let path = object_store::path::Path::parse(path).at(text)?;
        self.policy
            .iter()
            .try_for_each(|policy| policy.check_url(&guard::url_of(&root, &path), access))
            .map_err(Failure::new)?;
        let mut clouds = self.clouds.lock();
        let store = match clouds.get(&root) {
            Some(store) => Arc::clone(store),
            None => Arc::clone(
                clouds
                    .entry(root.clone())
                    .or_insert(cloud::connect(&root, &self.options).at(text)?),
            ),
        };
        Ok(Location::remote(
            text,
            path,
            Guard::new(store, Some(root), self.policy.clone(), access),
        ))
    }

    /// A folder or file on this machine, if it may be accessed so.
    pub fn local_path(&self, text: &str, access: Access) -> Result<PathBuf> {
        let not_local = || Failure::new(format!("{text} must be on this machine"));
        if text.contains("://") {
            Err(not_local())
        } else {
            self.locate(text, access)?.on_disk().ok_or_else(not_local)
        }
    }
}
