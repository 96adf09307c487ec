use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::envelope::Envelope;
use crate::{Error, FORMAT, PrivateKey, PublicKey, Result, parse, pretty, read_optional, write};

const LIST_TYPE: &str = "application/vnd.airlock.revocations.v1+json";

#[derive(Serialize, Deserialize)]
struct List {
    format: u32,
    revoked: Vec<Revoked>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Revoked {
    pub(crate) digest: String,
    pub(crate) reason: Option<String>,
    pub(crate) at: chrono::DateTime<chrono::Utc>,
}

/// The entries of the list at `path`, which one of `keys` must have signed.
pub(crate) fn read_list(path: &Path, keys: &[PublicKey]) -> Result<Vec<Revoked>> {
    let what = format!("the revocation list {}", path.display());
    let bytes = read_optional(path)?.ok_or_else(|| {
        Error(format!(
            "{what} is missing; `host component revoke --key KEY --list FILE` starts an empty one"
        ))
    })?;
    Ok(parse::<List>(&Envelope::open(&bytes, LIST_TYPE, keys, &what)?.0, &what)?.revoked)
}

/// Adds `digest`, if given, to the list at `path`, and signs that anew. Gives how many entries it then has.
///
/// A list that is there must have been signed by `key` or one of the `earlier` keys, so that a forged one is not blessed.
pub fn revoke(
    path: &Path,
    digest: Option<&str>,
    reason: Option<&str>,
    key: &PrivateKey,
    earlier: &[PublicKey],
) -> Result<usize> {
    let before = read_optional(path)?;
    let mut revoked = if before.is_some() {
        read_list(path, &[&[key.public()], earlier].concat())?
    } else {
        Vec::new()
    };
    if let Some(digest) =
        digest.filter(|digest| revoked.iter().all(|entry| entry.digest != *digest))
    {
        revoked.push(Revoked {
            digest: digest.into(),
            reason: reason.map(Into::into),
            at: chrono::SubsecRound::trunc_subsecs(chrono::Utc::now(), 0),
        });
    }
    let list = List {
        format: FORMAT,
        revoked,
    };
    write(
        path,
        &Envelope::seal(LIST_TYPE, &pretty(&list)?, key, before.as_deref())?,
    )
    .map(|()| list.revoked.len())
}
