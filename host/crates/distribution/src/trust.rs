use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::bundle::STATEMENT_TYPE;
use crate::envelope::Envelope;
use crate::revocation::{List, Revoked};
use crate::{Bundle, Error, PublicKey, Result, Statement, parse};

/// The keys whose signatures count, and the components that no longer do.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
    /// Reads the key files, and the revocation list if one is named: that must exist, be signed by
    /// one of them, and not have expired.
    pub fn read(keys: &[PathBuf], revocations: Option<&Path>) -> Result<Self> {
        Self::read_remembering(keys, revocations, None)
    }

    /// Like [`Self::read`], and holds the list against the sequence number in the files `records`.
    pub fn read_remembering(
        keys: &[PathBuf],
        revocations: Option<&Path>,
        records: Option<&[PathBuf]>,
    ) -> Result<Self> {
        let keys = keys.iter().map(|path| PublicKey::read(path));
        let keys = keys.collect::<Result<Vec<_>>>()?;
        let mut revoked = Vec::new();
        if let Some(path) = revocations {
            let list = List::read(path, &keys)?;
            list.check_not_expired(path)?;
            if let Some(records) = records {
                list.check_not_older(path, records)?;
            }
            revoked = list.revoked;
        }
        Ok(Self { keys, revoked })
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

    /// Checks that a trusted key signed these very bytes and their record, and that they are not
    /// revoked.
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
