use std::path::{Path, PathBuf};

use airlock_sandbox::{Manifest, digest_of, read_module};
use serde::{Deserialize, Serialize};

use crate::envelope::Envelope;
use crate::vetting::RECORD;
use crate::{Error, FORMAT, PrivateKey, Result, Vetting, because, parse, read_optional, write};

const SIGNATURE: &str = "sig.json";
pub(crate) const STATEMENT_TYPE: &str = "application/vnd.airlock.component.v1+json";

/// What a signature vouches for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Statement {
    format: u32,
    /// The component's digest.
    pub digest: String,
    /// Its name.
    pub name: String,
    /// Its version.
    pub version: String,
    /// The powers that it declares.
    pub powers: Vec<String>,
    /// The digest of its vetting record.
    pub vetting: String,
}

impl Statement {
    /// Fails unless the component, once loaded, says of itself what was signed.
    pub fn check_manifest(&self, manifest: &Manifest) -> Result<()> {
        let powers: Vec<String> = manifest.powers.iter().map(ToString::to_string).collect();
        if (&manifest.name, &manifest.version, &powers) != (&self.name, &self.version, &self.powers)
        {
            return Err(Error(format!(
                "its manifest does not match the signed one: {} {} with powers {:?}",
                self.name, self.version, self.powers
            )));
        }
        Ok(())
    }
}

/// A component's bytes, with its record and signature if it has them.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Bundle {
    /// The component.
    pub wasm: Vec<u8>,
    /// Its vetting record.
    pub record: Option<Vec<u8>>,
    /// Its signatures.
    pub signature: Option<Vec<u8>>,
}

impl Bundle {
    /// A component with neither.
    pub fn of(wasm: Vec<u8>) -> Self {
        Self {
            wasm,
            ..Self::default()
        }
    }

    /// Reads `X.wasm`, and `X.wasm.vet.json` and `X.wasm.sig.json` if they are there.
    pub fn read(path: &Path) -> Result<Self> {
        let wasm =
            read_module(path).map_err(because(format_args!("cannot read {}", path.display())))?;
        Ok(Self {
            wasm,
            record: read_optional(&path.with_added_extension(RECORD))?,
            signature: read_optional(&path.with_added_extension(SIGNATURE))?,
        })
    }

    /// Writes those files, and removes any that an earlier component left.
    pub fn write(&self, path: &Path) -> Result<()> {
        write(path, &self.wasm)?;
        for (extension, bytes) in [(RECORD, &self.record), (SIGNATURE, &self.signature)] {
            let path = path.with_added_extension(extension);
            match bytes {
                Some(bytes) => write(&path, bytes)?,
                None if path.exists() => {
                    std::fs::remove_file(&path).map_err(because(path.display()))?
                }
                None => {}
            }
        }
        Ok(())
    }

    /// What a signature would say, if the record is of these very bytes and they passed.
    pub fn statement(&self) -> Result<Statement> {
        let record = self.record.as_ref().ok_or_else(|| {
            Error("it has no vetting record; run `host component vet` first".into())
        })?;
        let Vetting {
            digest,
            name,
            version,
            powers,
            passed,
            ..
        } = parse(record, "its vetting record")?;
        match () {
            () if digest != digest_of(&self.wasm) => Err(Error(
                "it has changed since it was vetted; vet and sign it again".into(),
            )),
            () if !passed => Err(Error("it failed its vetting".into())),
            () => Ok(Statement {
                format: FORMAT,
                digest,
                name,
                version,
                powers,
                vetting: digest_of(record),
            }),
        }
    }

    /// Signs the component that was read from `path`, and gives the signature's path.
    pub fn sign(&self, path: &Path, key: &PrivateKey) -> Result<PathBuf> {
        let payload =
            serde_json::to_vec(&self.statement()?).map_err(because("cannot write JSON"))?;
        let path = path.with_added_extension(SIGNATURE);
        write(
            &path,
            &Envelope::seal(STATEMENT_TYPE, &payload, key, self.signature.as_deref())?,
        )
        .map(|()| path)
    }
}
