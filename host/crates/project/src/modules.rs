//! From a module's name to compiled code: fetched once, verified if there is a policy, and compiled
//! from those same bytes.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_connectors::Exchange;
use airlock_dataflow::{Failure, Workspace, blocking};
use airlock_distribution::{Bundle, Registry, Trust};
use airlock_hocon::{Fault, Faults};
use airlock_pipeline::{Located, ModuleName, Pipeline, Policy};
use airlock_sandbox::{Limits, Module, digest_of, standard_component};

use crate::{Facilities, ModuleSource, RunPool, read_trust};

type Error = Box<dyn std::error::Error + Send + Sync>;

/// Which Wasm a component ran.
#[derive(Clone, Debug, Default)]
pub struct Provenance {
    /// The digest of its bytes.
    pub digest: Option<String>,
    /// The trusted key that signed those.
    pub signer: Option<String>,
}

/// Where an executor finds the client's components.
pub struct Shipment {
    /// The digest that each module's name stands for.
    pub digests: HashMap<String, String>,
    /// Has their files, under their digests.
    pub exchange: Exchange,
}

/// The Wasm that a pipeline may load.
pub struct Modules {
    facilities: Facilities,
    source: ModuleSource,
    policy: Option<(Arc<Policy>, Trust)>,
    /// By name, so that a stream keeps the code that it started with.
    loaded: parking_lot::Mutex<HashMap<String, (Module, Provenance)>>,
    /// On an executor, where the client's modules are.
    shipment: Option<Shipment>,
}

/// What a bundle's three files are called in an exchange.
fn shipped_names(digest: &str) -> [String; 3] {
    let hex: String = digest
        .trim_start_matches("sha256:")
        .chars()
        .filter(char::is_ascii_hexdigit)
        .collect();
    ["wasm", "vet.json", "sig.json"].map(|extension| format!("{hex}.{extension}"))
}

impl Modules {
    pub(crate) fn new(
        facilities: Facilities,
        pipeline: &Pipeline,
        policy: Option<Arc<Policy>>,
        update_lock: bool,
        faults: &Faults,
    ) -> Self {
        let policy = policy.map(|policy| {
            let trust = match &facilities.supervisor {
                Some(supervisor) => supervisor.trust(),
                None => read_trust(&policy),
            };
            // If the keys or the list cannot be read, that refuses the run; meanwhile nothing is
            // trusted.
            let trust = faults.keep(trust.map_err(Fault::new)).unwrap_or_default();
            (policy, trust)
        });
        Self {
            facilities,
            source: ModuleSource::new(&pipeline.file, update_lock),
            policy,
            loaded: Default::default(),
            shipment: None,
        }
    }

    /// From now on, modules come from a client.
    pub fn receive(&mut self, shipment: Shipment) {
        self.shipment = Some(shipment);
    }

    /// Leaves a module where executors find it by its `digest`, with its record and signature.
    pub async fn ship(
        &self,
        name: &ModuleName,
        digest: &str,
        exchange: &Exchange,
    ) -> Result<(), Failure> {
        let bundle = match name {
            // An executor may have a policy where the client has none.
            ModuleName::File(path) if self.policy.is_none() => self.source.read_own(path, true)?,
            ModuleName::File(_) | ModuleName::Registry(_) => {
                self.fetch(name).await.map_err(Failure::new)?
            }
            _ => return Ok(()),
        };
        for (file, bytes) in
            shipped_names(digest)
                .iter()
                .zip([Some(bundle.wasm), bundle.record, bundle.signature])
        {
            if let Some(bytes) = bytes {
                exchange.put(file, bytes.into()).await?;
            }
        }
        Ok(())
    }

    async fn received(
        name: &ModuleName,
        Shipment { digests, exchange }: &Shipment,
    ) -> Result<Bundle, Error> {
        const LARGEST: u64 = 1 << 30;
        let digest = digests.get(&name.to_string());
        let bundle = if let ModuleName::Standard(name) = name {
            Bundle::of(standard_component(name)?)
        } else {
            let [wasm, record, signature] =
                shipped_names(digest.ok_or("the client sent no digest for it")?);
            let mut bundle = Bundle::of(
                exchange
                    .get(&wasm, LARGEST)
                    .await?
                    .ok_or("the client did not send it")?,
            );
            bundle.record = exchange.get(&record, LARGEST).await?;
            bundle.signature = exchange.get(&signature, LARGEST).await?;
            bundle
        };
        match digest.filter(|digest| **digest != digest_of(&bundle.wasm)) {
            Some(digest) => Err(format!(
                "its bytes here are not those of {digest}, which the client planned with"
            )
            .into()),
            None => Ok(bundle),
        }
    }

    /// The compiled module `name`, if the policy allows it.
    pub async fn load(
        &self,
        name: &Located<ModuleName>,
        limits: &Limits,
        workspace: &Workspace,
    ) -> Result<(Module, Provenance), Fault> {
        let is_folder = matches!(&name.value, ModuleName::File(path) if !path.ends_with(".wasm"));
        if is_folder && self.policy.is_some() {
            return Err(name.fault(format!(
                "{}: under a policy no folder is built; name a signed .wasm file, `oci://…`, `std:NAME` or `builtin:NAME`",
                name.value
            )));
        }
        self.policy
            .iter()
            .try_for_each(|(policy, _)| policy.check_module_in(&name.value, self.source.folder()))
            .map_err(|refusal| name.fault(refusal))?;
        self.load_part_of_builtin(name, limits, workspace).await
    }

    /// A policy that allows a built-in allows the Wasm that it is made of.
    pub async fn load_part_of_builtin(
        &self,
        name: &Located<ModuleName>,
        limits: &Limits,
        workspace: &Workspace,
    ) -> Result<(Module, Provenance), Fault> {
        if let Some(known) = self.loaded.lock().get(&name.value.to_string()) {
            return Ok(known.clone());
        }
        let found = self
            .verified(&name.value, limits, workspace)
            .await
            .map_err(|error| name.fault(format!("{}: {error}", name.value)))?;
        self.loaded
            .lock()
            .insert(name.value.to_string(), found.clone());
        Ok(found)
    }

    async fn verified(
        &self,
        name: &ModuleName,
        limits: &Limits,
        workspace: &Workspace,
    ) -> Result<(Module, Provenance), Error> {
        let bundle = self.fetch(name).await?;
        let is_standard = matches!(name, ModuleName::Standard(_));
        let verified = match &self.policy {
            Some((_, trust)) if is_standard => trust
                .check_not_revoked(&digest_of(&bundle.wasm))
                .map(|()| None)?,
            Some((_, trust)) => Some(trust.verify(&bundle)?),
            None => None,
        };
        if let (ModuleName::Registry(reference), Some(verified)) = (name, &verified) {
            Registry::new(reference, false)?.check_identity(&verified.statement)?;
        }
        let pool = RunPool::new(workspace);
        let module = self
            .facilities
            .runtime
            .load_within(bundle.wasm, limits, pool)
            .await?;
        verified
            .iter()
            .try_for_each(|verified| verified.statement.check_manifest(module.manifest()))?;
        if let Some((policy, _)) = &self.policy {
            policy.check_version(&module.manifest().name, &module.manifest().version)?;
        }
        let signer = verified
            .map(|verified| verified.signer)
            .or(is_standard.then(|| "airlock".into()));
        let provenance = Provenance {
            digest: Some(module.digest().into()),
            signer,
        };
        Ok((module, provenance))
    }

    async fn fetch(&self, name: &ModuleName) -> Result<Bundle, Error> {
        if let Some(shipment) = &self.shipment {
            return Self::received(name, shipment).await;
        }
        let is_outside = matches!(name, ModuleName::File(_) | ModuleName::Registry(_));
        if let Some(supervisor) = self.facilities.supervisor.clone().filter(|_| is_outside) {
            let name = name.clone();
            return Ok(blocking(move || supervisor.fetch(&name)).await?);
        }
        let trust = self.policy.as_ref().map(|(_, trust)| trust);
        Ok(self.source.fetch(name, trust).await?)
    }

    /// What changes when a module's code does, found without compiling it.
    pub(crate) fn fingerprint(&self, name: &ModuleName) -> Option<String> {
        let ModuleName::File(path) = name else {
            return None;
        };
        if let Some((_, provenance)) = self.loaded.lock().get(path) {
            return provenance.digest.clone();
        }
        let bundle = match &self.facilities.supervisor {
            Some(supervisor) => supervisor.fetch(name),
            None if self.policy.is_some() => self.source.read_built(path),
            None => self.source.read_own(path, false),
        };
        Some(digest_of(&bundle.ok()?.wasm))
    }

    /// Writes the lock file, if any module came from a registry.
    pub async fn save_lock(&self) -> Result<(), Fault> {
        let saved = match &self.facilities.supervisor {
            Some(supervisor) => supervisor.save_lock(),
            None => self.source.save_lock().await,
        };
        saved.map_err(Fault::new)
    }
}
