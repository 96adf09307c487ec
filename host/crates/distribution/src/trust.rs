use std::path::{Path, PathBuf};

use crate::bundle::STATEMENT_TYPE;
use crate::envelope::Envelope;
use crate::revocation::{Revoked, read_list};
use crate::{Bundle, Error, PublicKey, Result, Statement, parse};

/// The keys whose signatures count, and the components that no longer do.
#[derive(Clone, Debug, Default)]
pub struct Trust {
    keys: Vec<PublicKey>,
    revoked: Vec<Revoked>,
}

/// A bundle's signed statement.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verified {
    /// What was signed.
    pub statement: Statement,
    /// The id of the trusted key that signed it.
    pub signer: String,
}

impl Trust {
    /// Reads the key files, and the revocation list if one is named: that must exist, and be signed by one of them.
    pub fn read(keys: &[PathBuf], revocations: Option<&Path>) -> Result<Self> {
        let keys = keys
            .iter()
            .map(|path| PublicKey::read(path))
            .collect::<Result<Vec<_>>>()?;
        Ok(Self {
            revoked: revocations
                .map(|path| read_list(path, &keys))
                .transpose()?
                .unwrap_or_default(),
            keys,
        })
    }

    /// Fails if the component with `digest` is revoked.
    pub fn check_not_revoked(&self, digest: &str) -> Result<()> {
        let Some(Revoked { reason, at, .. }) =
            self.revoked.iter().find(|entry| entry.digest == digest)
        else {
            return Ok(());
        };
        Err(Error(format!(
            "it was revoked on {}{}",
            at.date_naive(),
            reason
                .as_ref()
                .map(|reason| format!(": {reason}"))
                .unwrap_or_default()
        )))
    }

    /// Checks that a trusted key signed these very bytes and their record, and that they are not revoked.
    pub fn verify(&self, bundle: &Bundle) -> Result<Verified> {
        let signature = bundle
            .signature
            .as_ref()
            .ok_or_else(|| Error("it is not signed".into()))?;
        let (payload, key) =
            Envelope::open(signature, STATEMENT_TYPE, &self.keys, "its signature")?;
        let statement: Statement = parse(&payload, "its signature")?;
        if statement.digest != airlock_sandbox::digest_of(&bundle.wasm) {
            return Err(Error(format!(
                "it is not the {} {} that was signed: its bytes differ",
                statement.name, statement.version
            )));
        }
        self.check_not_revoked(&statement.digest)?;
        if statement != bundle.statement()? {
            return Err(Error(
                "its vetting record is not the one that was signed".into(),
            ));
        }
        Ok(Verified {
            statement,
            signer: key.id(),
        })
    }
}
