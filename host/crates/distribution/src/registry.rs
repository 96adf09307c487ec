//! The Wasm OCI artifact layout. The record and the signature are annotations of the manifest, so
//! that they move with the tag, and any tool that copies the artifact copies them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use airlock_sandbox::digest_of;
use base64::prelude::{BASE64_STANDARD, Engine};
use docker_credential::DockerCredential;
use futures::TryStreamExt;
use oci_client::client::{ClientConfig, ClientProtocol};
use oci_client::manifest::OciDescriptor;
use oci_client::manifest::OciImageManifest;
use oci_client::secrets::RegistryAuth;
use oci_client::{Client, Reference};
use oci_wasm::{WASM_LAYER_MEDIA_TYPE, WASM_MANIFEST_MEDIA_TYPE, WasmClient, WasmConfig};

use crate::identity_token::access_token;
use crate::{Bundle, Error, Result, Statement, because, read_optional, write};

const RECORD: &str = "dev.airlock.vetting.v1";
const SIGNATURE: &str = "dev.airlock.signature.v1";
const LARGEST_LAYER: i64 = 128 << 20;

/// A component's place in a registry.
pub struct Registry {
    reference: Reference,
    insecure: bool,
}

fn unreachable<E: std::error::Error>(reference: &Reference) -> impl FnOnce(E) -> Error {
    move |error| {
        let causes: Vec<String> =
            std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
                error.source()
            })
            .map(ToString::to_string)
            .collect();
        let text = causes.join(": ");
        let advice = if text.contains("uthoriz") {
            "; log in with `docker login`"
        } else {
            ""
        };
        Error(format!(
            "the request to {} failed: {text}{advice}",
            reference.registry()
        ))
    }
}

impl Registry {
    /// `reference` is what follows `oci://`. TLS is used unless the registry is on loopback, is
    /// `insecure`, or is listed in `AIRLOCK_INSECURE_REGISTRIES`.
    pub fn new(reference: &str, insecure: bool) -> Result<Self> {
        let parsed: Reference = reference.parse().map_err(because(format_args!(
            "oci://{reference} is not REGISTRY/NAME:TAG"
        )))?;
        let registry = parsed.registry();
        if !reference.starts_with(&format!("{registry}/")) {
            return Err(Error(format!(
                "oci://{reference} does not start with a registry's host"
            )));
        }
        let host = registry
            .rsplit_once(':')
            .map_or(registry, |(host, _)| host)
            .trim_matches(['[', ']']);
        let loopback = host == "localhost"
            || host
                .parse::<std::net::IpAddr>()
                .is_ok_and(|address| address.is_loopback());
        let listed = std::env::var("AIRLOCK_INSECURE_REGISTRIES")
            .is_ok_and(|list| list.split(',').any(|name| name.trim() == registry));
        Ok(Self {
            insecure: insecure || loopback || listed,
            reference: parsed,
        })
    }

    /// The last part of the repository's name.
    pub fn name(&self) -> &str {
        self.reference
            .repository()
            .rsplit('/')
            .next()
            .unwrap_or_default()
    }

    /// The digest, if the reference is one and no tag.
    pub(crate) fn fixed_digest(&self) -> Option<&str> {
        self.reference.digest()
    }

    /// Fails if a signed component would pose as another here, or as another version.
    pub fn check_identity(&self, signed: &Statement) -> Result<()> {
        let has_name = normalized(self.name()) == normalized(&signed.name);
        let tag = self.reference.tag();
        if has_name && tag.is_none_or(|tag| tag_admits(tag, &signed.version)) {
            return Ok(());
        }
        Err(Error(format!(
            "it was signed as {} {}, which does not match the name or tag of {}",
            signed.name, signed.version, self.reference
        )))
    }

    /// `actions` are those of a token's scope, such as `pull,push`.
    async fn connect(&self, actions: &str) -> Result<(Client, RegistryAuth)> {
        let registry = self.reference.resolve_registry();
        let protocol = if self.insecure {
            ClientProtocol::HttpsExcept(vec![registry.into()])
        } else {
            ClientProtocol::Https
        };
        let connect_timeout = Some(Duration::from_secs(15));
        let read_timeout = Some(Duration::from_secs(60));
        let credential = docker_credential::get_credential(registry)
            .or_else(|_| docker_credential::get_podman_credential(registry));
        let auth = match credential {
            Ok(DockerCredential::UsernamePassword(user, password)) => {
                RegistryAuth::Basic(user, password)
            }
            Ok(DockerCredential::IdentityToken(token)) => {
                let scheme = if self.insecure { "http" } else { "https" };
                let scope = format!("repository:{}:{actions}", self.reference.repository());
                match access_token(&format!("{scheme}://{registry}"), &scope, &token).await? {
                    Some(access) => RegistryAuth::Bearer(access),
                    None => RegistryAuth::Basic("<token>".into(), token),
                }
            }
            Err(_) => RegistryAuth::Anonymous,
        };
        Ok((
            Client::new(ClientConfig {
                protocol,
                connect_timeout,
                read_timeout,
                ..ClientConfig::default()
            }),
            auth,
        ))
    }

    /// Publishes `bundle`, and gives the manifest's digest.
    pub async fn push(&self, bundle: Bundle) -> Result<String> {
        let is_component = bundle.wasm.get(6) == Some(&1);
        let described = if is_component {
            WasmConfig::from_raw_component(bundle.wasm, None)
        } else {
            WasmConfig::from_raw_module(bundle.wasm, None)
        };
        let (mut config, layer) = described.map_err(because("it is not a component"))?;
        // So that pushing the same bundle again does not move the tag.
        config.created = Default::default();
        let attached = [(RECORD, bundle.record), (SIGNATURE, bundle.signature)];
        let annotations: BTreeMap<_, _> = attached
            .into_iter()
            .filter_map(|(key, bytes)| Some((key.to_owned(), BASE64_STANDARD.encode(bytes?))))
            .collect();
        let (client, auth) = self.connect("pull,push").await?;
        let pushed = WasmClient::new(client)
            .push(&self.reference, &auth, layer, config, Some(annotations))
            .await;
        pushed.map_err(|error| {
            unreachable(&self.reference)(std::io::Error::other(format!("{error:#}")))
        })?;
        self.resolve().await
    }

    /// The digest of the manifest that the tag names now.
    pub async fn resolve(&self) -> Result<String> {
        let (client, auth) = self.connect("pull").await?;
        let found = client
            .pull_manifest_raw(&self.reference, &auth, &[WASM_MANIFEST_MEDIA_TYPE])
            .await;
        Ok(digest_of(&found.map_err(unreachable(&self.reference))?.0))
    }

    /// Entries are kept by repository, so that a digest gives nobody what another repository holds.
    fn cache_folder(&self, cache: &Path) -> PathBuf {
        let repository = digest_of(
            format!(
                "{}/{}",
                self.reference.registry(),
                self.reference.repository()
            )
            .as_bytes(),
        );
        cache.join("oci-1").join(&repository["sha256:".len()..])
    }

    /// The blob or manifest with `digest`: from the cache if it is there and unchanged, or else by
    /// `fetch`.
    async fn content(
        &self,
        digest: &str,
        cache: Option<&Path>,
        fetch: impl Future<Output = Result<Vec<u8>>>,
    ) -> Result<Vec<u8>> {
        let hash = digest
            .strip_prefix("sha256:")
            .filter(|hash| hash.len() == 64 && hash.bytes().all(|b| b.is_ascii_hexdigit()));
        let hash = hash.ok_or_else(|| {
            Error(format!(
                "{} is no SHA-256 digest",
                airlock_text::quoted(digest)
            ))
        })?;
        let entry = cache.map(|cache| self.cache_folder(cache).join(hash));
        let cached = entry
            .as_ref()
            .and_then(|entry| airlock_sandbox::read_module(entry).ok());
        let changed = match cached {
            Some(bytes) if digest_of(&bytes) == digest => return Ok(bytes),
            other => other.is_some(),
        };
        if changed {
            tracing::warn!(
                "the cached copy of {} has been changed, and is fetched again",
                self.reference
            );
        }
        let bytes = fetch.await.map_err(|error| {
            if changed {
                Error(format!("its cached copy has been changed, and {error}"))
            } else {
                error
            }
        })?;
        if digest_of(&bytes) != digest {
            return Err(Error(format!(
                "{} sent other bytes than those of {digest}",
                self.reference.registry()
            )));
        }
        if let Some(Err(error)) = entry.map(|entry| write(&entry, &bytes)) {
            tracing::warn!("{error}");
        }
        Ok(bytes)
    }

    /// Whether the manifest with `digest` is in the cache.
    pub(crate) fn has_cached(&self, digest: &str, cache: &Path) -> bool {
        let name = digest.trim_start_matches("sha256:");
        name.bytes().all(|b| b.is_ascii_hexdigit())
            && read_optional(&self.cache_folder(cache).join(name))
                .is_ok_and(|found| found.is_some())
    }

    /// The bundle whose manifest has `digest`. Every byte is checked against that, wherever it
    /// comes from.
    pub async fn pull(&self, digest: &str, cache: Option<&Path>) -> Result<Bundle> {
        let pinned = self.reference.clone_with_digest(digest.into());
        let manifest = self
            .content(digest, cache, self.download_manifest(&pinned))
            .await?;
        let manifest = serde_json::from_slice(&manifest).ok();
        let Some(manifest) = manifest.filter(is_wasm_artifact) else {
            let reference = &self.reference;
            return Err(Error(format!(
                "{reference} is not a Wasm artifact of 128MiB at most"
            )));
        };
        let layer = &manifest.layers[0];
        let download = self.download_layer(&pinned, layer);
        Ok(Bundle {
            wasm: self.content(&layer.digest, cache, download).await?,
            record: attachment(&manifest, RECORD),
            signature: attachment(&manifest, SIGNATURE),
        })
    }

    async fn download_manifest(&self, pinned: &Reference) -> Result<Vec<u8>> {
        let (client, auth) = self.connect("pull").await?;
        let pulled = client.pull_manifest_raw(pinned, &auth, &[WASM_MANIFEST_MEDIA_TYPE]);
        let (bytes, _digest) = pulled.await.map_err(unreachable(pinned))?;
        Ok(bytes.into())
    }

    /// It stops soon after the layer's stated size. The digest then tells that the bytes are wrong.
    async fn download_layer(&self, pinned: &Reference, layer: &OciDescriptor) -> Result<Vec<u8>> {
        let (client, auth) = self.connect("pull").await?;
        client
            .store_auth_if_needed(pinned.resolve_registry(), &auth)
            .await;
        // By digest alone: a layer may name other hosts to be fetched from.
        let chunks = client.pull_blob_stream(pinned, layer.digest.as_str()).await;
        let mut chunks = chunks.map_err(unreachable(pinned))?;
        let mut bytes = Vec::new();
        while let Some(chunk) = chunks.try_next().await.map_err(unreachable(pinned))?
            && bytes.len() as i64 <= layer.size
        {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    }
}

/// A name or a version as a registry can spell it.
fn normalized(name: &str) -> String {
    name.to_ascii_lowercase().replace(['_', '+'], "-")
}

/// A tag such as `1.4` admits 1.4 and 1.4.2, and one such as `latest` any version.
fn tag_admits(tag: &str, version: &str) -> bool {
    let tag = tag.trim_start_matches('v');
    if !tag.starts_with(|c: char| c.is_ascii_digit()) {
        return true;
    }
    let version = normalized(version.trim_start_matches('v')) + ".";
    version.starts_with(&(normalized(tag) + "."))
}

fn is_wasm_artifact(manifest: &OciImageManifest) -> bool {
    let [only] = &manifest.layers[..] else {
        return false;
    };
    only.media_type == WASM_LAYER_MEDIA_TYPE && only.size <= LARGEST_LAYER
}

fn attachment(manifest: &OciImageManifest, key: &str) -> Option<Vec<u8>> {
    let text = manifest.annotations.as_ref()?.get(key)?;
    BASE64_STANDARD.decode(text).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_goes_without_tls() {
        let insecure = |reference| Registry::new(reference, false).unwrap().insecure;
        assert!(insecure("localhost:5000/a:1") && insecure("127.0.0.1:5000/a:1"));
        assert!(
            !insecure("registry.example/a:1")
                && !insecure("localhost.example:5000/a:1")
                && !insecure("127.0.0.1.example/a:1")
        );
        assert!(Registry::new("mask:1", false).is_err());
    }
}
