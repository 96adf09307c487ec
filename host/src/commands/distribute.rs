use std::path::{Path, PathBuf};

use airlock_distribution::{
    Outcome, PrivateKey, PublicKey, Registry, Revision, Trust, Vetting, revise_list,
};
use airlock_pipeline::ModuleName;
use anyhow::{Context, anyhow};

use super::component::Found;
use crate::{Exit, printing};

pub(super) fn generate_key(name: &Path) -> Result<(), Exit> {
    let (key, [private, public]) = PrivateKey::generate(name)?;
    tracing::info!(
        "wrote {}, which only you can read, and {} ({})",
        private.display(),
        public.display(),
        key.id()
    );
    Ok(())
}

pub(super) async fn vet(found: &Found) -> Result<(), Exit> {
    let path = found.file()?;
    let module = found.load().await?;
    let record = Vetting::new(
        &module,
        airlock_authoring::vet(&module, &found.cases(&module)?).await,
    );
    for trial in &record.trials {
        match trial.outcome {
            Outcome::Passed => tracing::info!("ok: {}: {}", trial.name, trial.detail),
            Outcome::NotTried => tracing::warn!("not tried: {}: {}", trial.name, trial.detail),
            Outcome::Failed => tracing::error!("{}: {}", trial.name, trial.detail),
        }
    }
    let written = record.write_beside(path)?;
    if !record.passed {
        return Err(Exit::failed(format!(
            "{} failed its vetting; see {}",
            found.name,
            written.display()
        )));
    }
    tracing::info!(
        "{} {} passed; wrote {}",
        record.name,
        record.version,
        written.display()
    );
    Ok(())
}

pub(super) async fn sign(found: &Found, key: &Path) -> Result<(), Exit> {
    let key = PrivateKey::read(key)?;
    let path = found.file()?;
    let statement = found
        .bundle
        .statement()
        .with_context(|| found.name.clone())?;
    statement
        .check_manifest(found.load().await?.manifest())
        .with_context(|| found.name.clone())?;
    let written = found.bundle.sign(path, &key)?;
    tracing::info!(
        "signed {} {} with {}; wrote {}",
        statement.name,
        statement.version,
        key.public().id(),
        written.display()
    );
    Ok(())
}

pub(super) fn verify(found: &Found, keys: &[PathBuf], list: Option<&Path>) -> Result<(), Exit> {
    let verified = Trust::read(keys, list)?
        .verify(&found.bundle)
        .with_context(|| found.name.clone())?;
    let signed = &verified.statement;
    found
        .registry
        .iter()
        .try_for_each(|registry| registry.check_identity(signed))?;
    let powers = if signed.powers.is_empty() {
        "no powers".into()
    } else {
        format!("the powers {}", signed.powers.join(", "))
    };
    tracing::info!(
        "{} is {} {} with {powers}, vetted, and signed by {}",
        found.name,
        signed.name,
        signed.version,
        verified.signer
    );
    Ok(())
}

pub(super) async fn push(found: Found, reference: &str, insecure: bool) -> Result<(), Exit> {
    let Some(ModuleName::Registry(place)) = ModuleName::parse(reference) else {
        return Err(anyhow!("{reference} is not oci://REGISTRY/NAME:TAG").into());
    };
    let registry = Registry::new(&place, insecure)?;
    found.load().await?;
    let fit = found.bundle.signature.as_ref().map(|_| {
        found
            .bundle
            .statement()
            .and_then(|statement| registry.check_identity(&statement))
    });
    match fit {
        None => tracing::warn!("{} is not signed, so no policy will let it run", found.name),
        Some(Err(reason)) => tracing::warn!("no policy will let {reference} run: {reason}"),
        Some(Ok(())) => {}
    }
    let digest = registry.push(found.bundle).await.map_err(Exit::failed)?;
    tracing::info!("pushed {reference}");
    printing::text(&format!("{digest}\n"))
}

pub(super) async fn pull(
    module: &str,
    output: Option<PathBuf>,
    insecure: bool,
) -> Result<(), Exit> {
    let name = match ModuleName::parse(module) {
        Some(ModuleName::Standard(name)) => name,
        Some(ModuleName::Registry(reference)) => {
            Registry::new(&reference, insecure)?.name().to_owned()
        }
        _ => {
            return Err(anyhow!("{module} is neither std:NAME nor oci://REGISTRY/NAME:TAG").into());
        }
    };
    let found = Found::at(module, insecure).await?;
    let path = output.unwrap_or_else(|| format!("{name}.wasm").into());
    found.bundle.write(&path).map_err(Exit::failed)?;
    tracing::info!(
        "wrote {} ({})",
        path.display(),
        airlock_sandbox::digest_of(&found.bundle.wasm)
    );
    Ok(())
}

/// `module` is any module, or its digest.
pub(super) async fn digest_to_revoke(module: Option<String>) -> Result<Option<String>, Exit> {
    let Some(name) = module else {
        return Ok(None);
    };
    if is_digest(&name) {
        return Ok(Some(name.to_ascii_lowercase()));
    }
    let found = Found::at(&name, false).await?;
    Ok(Some(airlock_sandbox::digest_of(&found.bundle.wasm)))
}

fn is_digest(text: &str) -> bool {
    let hash = text.strip_prefix("sha256:");
    hash.is_some_and(|hash| hash.len() == 64 && hash.bytes().all(|b| b.is_ascii_hexdigit()))
}

pub(super) fn revoke(
    revision: Revision<'_>,
    key: &Path,
    list: &Path,
    previous: &[PathBuf],
) -> Result<(), Exit> {
    let previous = previous
        .iter()
        .map(|path| PublicKey::read(path))
        .collect::<Result<Vec<_>, _>>()?;
    let signed = revise_list(list, revision, &PrivateKey::read(key)?, &previous)?;
    let expiry = signed.expires.map(|time| format!(" until {time}"));
    tracing::info!(
        "{} is signed as number {}{}, and lists {} revoked components",
        list.display(),
        signed.sequence,
        expiry.unwrap_or_default(),
        signed.entries
    );
    Ok(())
}
