//! Where a pipeline's modules come from: files, and registries as its lock file pins them.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use airlock_authoring::{Author, Project};
use airlock_dataflow::{Failure, Result, blocking};
use airlock_distribution::{Bundle, Lock, Registry, Trust};
use airlock_pipeline::{ModuleName, Policy};
use airlock_sandbox::{cache_folder, digest_of, read_module, standard_component};
use tokio::sync::Mutex;

/// The modules of one pipeline file.
pub struct ModuleSource {
    file: PathBuf,
    /// Read with the first `oci://` module.
    lock: Mutex<Option<Lock>>,
    update_lock: bool,
    /// The `.wasm` file that each path has stood for, so that a run builds and warns once.
    files: parking_lot::Mutex<HashMap<String, PathBuf>>,
}

impl ModuleSource {
    /// For the pipeline in `file`. With `update_lock`, tags are looked up again.
    pub fn new(file: &Path, update_lock: bool) -> Self {
        Self {
            file: file.to_owned(),
            lock: Mutex::default(),
            update_lock,
            files: Default::default(),
        }
    }

    /// The folder that the paths of modules start from.
    pub fn folder(&self) -> &Path {
        let folder = self.file.parent();
        let folder = folder.filter(|folder| !folder.as_os_str().is_empty());
        folder.unwrap_or(Path::new("."))
    }

    /// The bytes of `name`. With a `trust`, they come with their record and signature.
    pub async fn fetch(&self, name: &ModuleName, trust: Option<&Trust>) -> Result<Bundle> {
        match name {
            ModuleName::Standard(name) => {
                Ok(Bundle::of(standard_component(name).map_err(Failure::new)?))
            }
            // Building runs the author's code outside the sandbox, which no policy allows.
            ModuleName::File(path) if trust.is_some() => read(&self.folder().join(path), true),
            ModuleName::File(path) => {
                if !self.files.lock().contains_key(path) {
                    let place = self.folder().join(path);
                    let file = blocking(move || current_file(&place)).await?;
                    self.files.lock().insert(path.clone(), file);
                }
                self.read_own(path, false)
            }
            ModuleName::Registry(reference) => {
                self.pull(reference, trust).await.map_err(Failure::new)
            }
            ModuleName::Builtin(_) => Err(Failure::new("it is not Wasm")),
        }
    }

    /// The user's own module at `path`. A project's folder is built if it has changed.
    pub(crate) fn read_own(&self, path: &str, with_signature: bool) -> Result<Bundle> {
        let known = self.files.lock().get(path).cloned();
        let file = match known {
            Some(file) => file,
            None => current_file(&self.folder().join(path))?,
        };
        self.files.lock().insert(path.to_owned(), file.clone());
        read(&file, with_signature)
    }

    /// The file at `path` as it is.
    pub(crate) fn read_built(&self, path: &str) -> Result<Bundle> {
        read(&self.folder().join(path), false)
    }

    async fn pull(
        &self,
        reference: &str,
        trust: Option<&Trust>,
    ) -> airlock_distribution::Result<Bundle> {
        let registry = Registry::new(reference, false)?;
        let mut slot = self.lock.lock().await;
        let lock = match slot.take() {
            Some(lock) => slot.insert(lock),
            None => slot.insert(Lock::read(&self.file, self.update_lock)?),
        };
        let cache = cache_folder();
        let cache = cache.as_deref();
        match trust {
            Some(trust) => lock.pull_trusted(reference, &registry, cache, trust).await,
            None => lock.pull(reference, &registry, cache).await,
        }
    }

    /// Writes the lock file, if any module came from a registry.
    pub async fn save_lock(&self) -> Result<()> {
        let lock = self.lock.lock().await;
        lock.iter().try_for_each(Lock::save).map_err(Failure::new)
    }
}

fn current_file(path: &Path) -> Result<PathBuf> {
    if !path.is_dir() {
        Project::warn_if_stale(path, Author::Trusted);
        return Ok(path.to_owned());
    }
    // Without the parts that are only a dot, for messages.
    let folder: PathBuf = path.components().collect();
    let built = Project::read(&folder).and_then(|project| project.build_if_changed());
    built.map_err(|error| Failure::new(format!("{error:#}")))
}

fn read(path: &Path, with_signature: bool) -> Result<Bundle> {
    if !path.exists() {
        let is_wasm = path
            .extension()
            .is_some_and(|extension| extension == "wasm");
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let is_class = name
            .rsplit_once('.')
            .is_some_and(|(_, last)| last.starts_with(char::is_uppercase));
        return Err(Failure::new(if is_class {
            "no Python or Java class is loaded; `host component new NAME --lang python` starts a component for its code, and `module` then names that folder"
        } else if is_wasm {
            "there is no such file; `host component build` makes one from its source"
        } else {
            "there is no such folder; a module is `builtin:NAME`, `std:NAME`, `oci://…`, or the path of a .wasm file or of a component's folder, which `host component new` starts"
        }));
    }
    if with_signature {
        return Bundle::read(path).map_err(Failure::new);
    }
    Ok(Bundle::of(read_module(path).map_err(Failure::new)?))
}

/// The files that hold the highest sequence number of the policy's revocation list: one beside the
/// policy, and one in the cache for a policy whose folder is read-only.
pub fn sequence_records(policy: &Policy) -> Vec<PathBuf> {
    let Some(list) = &policy.trust.revocations else {
        return Vec::new();
    };
    let relative = list.strip_prefix(policy.folder()).unwrap_or(list);
    let beside = policy.folder().join(".airlock").join(record_name(relative));
    let cached = cache_folder().map(|cache| cache.join(record_name(list)));
    [beside].into_iter().chain(cached).collect()
}

fn record_name(list: &Path) -> String {
    let digest = digest_of(list.as_os_str().as_encoded_bytes());
    format!("revocations/{}.json", &digest["sha256:".len()..][..16])
}

/// Reads the keys and the revocation list that `policy` names.
pub fn read_trust(policy: &Policy) -> Result<Trust> {
    let list = policy.trust.revocations.as_deref();
    let records = sequence_records(policy);
    Trust::read_remembering(&policy.trust.keys, list, Some(&records)).map_err(Failure::new)
}
