use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::{Bundle, Error, FORMAT, Registry, Result, Trust, parse, pretty, read_optional, write};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Pins {
    format: u32,
    /// For each reference, its manifest's digest.
    modules: BTreeMap<String, String>,
}

/// The file beside a pipeline that pins its tags to digests.
pub struct Lock {
    path: PathBuf,
    stored: Pins,
    pins: Pins,
    /// Whether tags are looked up again.
    update: bool,
}

impl Lock {
    /// The lock of the pipeline file `pipeline`: `X.lock` beside `X.conf`.
    pub fn read(pipeline: &Path, update: bool) -> Result<Self> {
        let path = pipeline.with_extension("lock");
        let stored = read_optional(&path)?
            .map(|bytes| parse(&bytes, &path.display().to_string()))
            .transpose()?;
        let stored = stored.unwrap_or(Pins {
            format: FORMAT,
            ..Pins::default()
        });
        Ok(Self {
            path,
            pins: stored.clone(),
            stored,
            update,
        })
    }

    /// The bundle that `reference` is pinned to; a new reference is pinned now. If it is cached, no
    /// registry is asked.
    pub async fn pull(
        &mut self,
        reference: &str,
        registry: &Registry,
        cache: Option<&Path>,
    ) -> Result<Bundle> {
        let key = format!("oci://{reference}");
        let digest = match (
            registry.fixed_digest(),
            self.pins.modules.get(&key).filter(|_| !self.update),
        ) {
            (Some(fixed), _) => fixed.to_owned(),
            (None, Some(pinned))
                if cache.is_some_and(|cache| registry.has_cached(pinned, cache)) =>
            {
                pinned.clone()
            }
            (None, Some(pinned)) => {
                if registry.resolve().await.is_ok_and(|now| now != *pinned) {
                    tracing::warn!(
                        "the tag of {key} has moved; {} pins it, and `--update-lock` would follow it",
                        self.path.display()
                    );
                }
                pinned.clone()
            }
            (None, None) => {
                let now = registry.resolve().await?;
                self.pins.modules.insert(key, now.clone());
                now
            }
        };
        registry.pull(&digest, cache).await
    }

    /// The bundle of `reference` that `trust` accepts.
    ///
    /// A pin is of a manifest, which holds the signatures of its day. Once those keys are rotated
    /// out, the pin moves to the tag's manifest, provided that this has the very same component.
    pub async fn pull_trusted(
        &mut self,
        reference: &str,
        registry: &Registry,
        cache: Option<&Path>,
        trust: &Trust,
    ) -> Result<Bundle> {
        let key = format!("oci://{reference}");
        let pinned = self.pull(reference, registry, cache).await?;
        let Err(distrust) = trust.verify(&pinned) else {
            return Ok(pinned);
        };
        let pin = self.pins.modules.get(&key).cloned();
        if pin.is_none() || self.update || pin.as_ref() != self.stored.modules.get(&key) {
            return Err(distrust);
        }
        let newest = registry.resolve().await.ok();
        if newest == pin {
            return Err(distrust);
        }
        if let Some(newest) = newest {
            let signed_anew = registry.pull(&newest, cache).await?;
            if signed_anew.wasm == pinned.wasm {
                trust.verify(&signed_anew)?;
                tracing::info!(
                    "{key} is unchanged, and has new signatures; the lock file now pins those"
                );
                self.pins.modules.insert(key, newest);
                return Ok(signed_anew);
            }
        }
        Err(Error(format!(
            "{distrust}; {} pins it, and `--update-lock` would take what its tag names now",
            self.path.display()
        )))
    }

    /// Writes the file, if a pin is new.
    pub fn save(&self) -> Result<()> {
        if self.pins == self.stored {
            Ok(())
        } else {
            write(&self.path, &pretty(&self.pins)?)
        }
    }
}
