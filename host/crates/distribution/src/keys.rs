//! Ed25519 keys in the PEM files that OpenSSL reads: PKCS #8 and SPKI.

use std::io::Write;
use std::path::{Path, PathBuf};

use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::pkcs8::{
    DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, KeypairBytes,
};
use ed25519_dalek::{SigningKey, VerifyingKey};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Error, Result, because, read_optional};

/// A key that signs.
pub struct PrivateKey(pub(crate) SigningKey);

/// A key that checks signatures.
#[derive(Clone, Debug)]
pub struct PublicKey(pub(crate) VerifyingKey);

impl Serialize for PublicKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        self.0.as_bytes().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for PublicKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        let bytes = <[u8; 32]>::deserialize(deserializer)?;
        let key = VerifyingKey::from_bytes(&bytes).map_err(serde::de::Error::custom)?;
        Ok(Self(key))
    }
}

fn read_pem(path: &Path) -> Result<String> {
    let bytes = read_optional(path)?
        .ok_or_else(|| Error(format!("the key {} does not exist", path.display())))?;
    Ok(String::from_utf8_lossy(&bytes)
        .trim_start_matches('\u{feff}')
        .trim()
        .to_owned())
}

impl PrivateKey {
    /// Makes `NAME.key`, for its owner alone, and `NAME.pub`. It replaces neither.
    pub fn generate(name: &Path) -> Result<(PublicKey, [PathBuf; 2])> {
        let mut secret_key = [0; 32];
        getrandom::fill(&mut secret_key).map_err(because("the system has no randomness"))?;
        let public = SigningKey::from_bytes(&secret_key).verifying_key();
        let private_text = KeypairBytes {
            secret_key,
            public_key: None,
        }
        .to_pkcs8_pem(LineEnding::LF)
        .map_err(because("cannot encode the key"))?;
        let public_text = public
            .to_public_key_pem(LineEnding::LF)
            .map_err(because("cannot encode the key"))?;
        let paths = ["key", "pub"].map(|extension| name.with_added_extension(extension));
        if let Some(path) = paths.iter().find(|path| path.exists()) {
            return Err(Error(format!(
                "{} exists already, and a key is never replaced; choose another name",
                path.display()
            )));
        }
        for (path, text, _mode) in [
            (&paths[0], private_text.as_str(), 0o600),
            (&paths[1], public_text.as_str(), 0o644),
        ] {
            let mut options = std::fs::OpenOptions::new();
            #[cfg(unix)]
            std::os::unix::fs::OpenOptionsExt::mode(&mut options, _mode);
            let written = options
                .write(true)
                .create_new(true)
                .open(path)
                .and_then(|mut file| {
                    file.write_all(text.as_bytes())
                        .and_then(|()| file.sync_all())
                });
            written.map_err(because(format_args!("cannot write {}", path.display())))?;
        }
        Ok((PublicKey(public), paths))
    }

    /// Reads a key that nobody but its owner can.
    pub fn read(path: &Path) -> Result<Self> {
        let key = SigningKey::from_pkcs8_pem(&read_pem(path)?);
        let key = key.map_err(|_| {
            Error(format!(
                "{} is not an Ed25519 private key, such as the .key file of `host key generate`",
                path.display()
            ))
        })?;
        #[cfg(unix)]
        if path
            .metadata()
            .is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o077 != 0)
        {
            return Err(Error(format!(
                "other users can read {0}; run `chmod 600 {0}`",
                path.display()
            )));
        }
        Ok(Self(key))
    }

    /// The key that checks its signatures.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key())
    }
}

impl PublicKey {
    /// Reads a key.
    pub fn read(path: &Path) -> Result<Self> {
        let key = VerifyingKey::from_public_key_pem(&read_pem(path)?).map(Self);
        key.map_err(|_| {
            Error(format!(
                "{} is not an Ed25519 public key, such as the .pub file of `host key generate`",
                path.display()
            ))
        })
    }

    /// `ed25519:` and the start of the key's SHA-256.
    pub fn id(&self) -> String {
        airlock_sandbox::digest_of(self.0.as_bytes()).replace("sha256", "ed25519")[..40].to_owned()
    }
}
