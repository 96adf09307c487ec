//! Where a pipeline's modules come from: files, and registries as its lock file pins them.

use std::path::{Path, PathBuf};

use airlock_dataflow::{Failure, Result};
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
}

impl ModuleSource {
    /// For the pipeline in `file`. With `update_lock`, tags are looked up again.
    pub fn new(file: &Path, update_lock: bool) -> Self {
        Self {
            file: file.to_owned(),
            lock: Mutex::default(),
            update_lock,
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
            ModuleName::File(path) => self.read(path, trust.is_some()),
            ModuleName::Registry(reference) => {
                self.pull(reference, trust).await.map_err(Failure::new)
            }
            ModuleName::Builtin(_) => Err(Failure::new("it is not Wasm")),
        }
    }

    pub(crate) fn read(&self, path: &str, with_signature: bool) -> Result<Bundle> {
        let path = self.folder().join(path);
        if !path.exists() {
            let advice = "`host component build` makes one from its source";
            return Err(Failure::new(format!("there is no such file; {advice}")));
        }
        if with_signature {
            return Bundle::read(&path).map_err(Failure::new);
        }
        Ok(Bundle::of(read_module(&path).map_err(Failure::new)?))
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
