//! DSSE, the Dead Simple Signing Envelope. The payload's type is signed with it, so one kind cannot
//! pose as another.

use base64::prelude::{BASE64_STANDARD, Engine};
use ed25519_dalek::Signer;
use serde::{Deserialize, Serialize};

use crate::{Error, PrivateKey, PublicKey, Result};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Envelope {
    payload_type: String,
    payload: String,
    signatures: Vec<Signature>,
}

#[derive(Serialize, Deserialize)]
struct Signature {
    #[serde(default)]
    keyid: String,
    sig: String,
}

fn signed_bytes(payload_type: &str, payload: &[u8]) -> Vec<u8> {
    [
        format!(
            "DSSEv1 {} {payload_type} {} ",
            payload_type.len(),
            payload.len()
        )
        .as_bytes(),
        payload,
    ]
    .concat()
}

impl Envelope {
    /// Signs `payload`. The signatures of an `earlier` envelope with the same content stay, so that
    /// keys can be rotated.
    pub(crate) fn seal(
        payload_type: &str,
        payload: &[u8],
        key: &PrivateKey,
        earlier: Option<&[u8]>,
    ) -> Result<Vec<u8>> {
        let mut envelope = Self {
            payload_type: payload_type.into(),
            payload: BASE64_STANDARD.encode(payload),
            signatures: Vec::new(),
        };
        let earlier = earlier.and_then(|bytes| serde_json::from_slice::<Self>(bytes).ok());
        let same = earlier.filter(|earlier| {
            (&earlier.payload_type, &earlier.payload) == (&envelope.payload_type, &envelope.payload)
        });
        let keyid = key.public().id();
        envelope.signatures.extend(
            same.into_iter()
                .flat_map(|same| same.signatures)
                .filter(|other| other.keyid != keyid),
        );
        envelope.signatures.push(Signature {
            keyid,
            sig: BASE64_STANDARD
                .encode(key.0.sign(&signed_bytes(payload_type, payload)).to_bytes()),
        });
        crate::pretty(&envelope)
    }

    /// The payload, and the first of `keys` that has signed it.
    pub(crate) fn open<'a>(
        bytes: &[u8],
        payload_type: &str,
        keys: &'a [PublicKey],
        what: &str,
    ) -> Result<(Vec<u8>, &'a PublicKey)> {
        /// Each is tried with each key, so a forged envelope must not have any number.
        const MOST_SIGNATURES: usize = 64;
        let damaged = || Error(format!("{what} is damaged"));
        let envelope: Self = serde_json::from_slice(bytes).map_err(|_| damaged())?;
        if envelope.payload_type != payload_type {
            return Err(damaged());
        }
        let payload = BASE64_STANDARD.decode(&envelope.payload);
        let payload = payload.map_err(|_| damaged())?;
        let message = signed_bytes(payload_type, &payload);
        let stated = envelope.signatures.iter().take(MOST_SIGNATURES);
        let signatures = Vec::from_iter(stated.filter_map(Signature::decode));
        for key in keys {
            for signature in &signatures {
                if key.0.verify_strict(&message, signature).is_ok() {
                    return Ok((payload, key));
                }
            }
        }
        Err(Error(format!(
            "{what} is not by a trusted key, or was changed after signing"
        )))
    }
}

impl Signature {
    fn decode(&self) -> Option<ed25519_dalek::Signature> {
        let bytes = BASE64_STANDARD.decode(&self.sig).ok()?;
        ed25519_dalek::Signature::from_slice(&bytes).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_signed_bytes_are_those_of_the_specification() {
        assert_eq!(
            signed_bytes("http://example.com/HelloWorld", b"hello world"),
            b"DSSEv1 29 http://example.com/HelloWorld 11 hello world"
        );
    }
}
