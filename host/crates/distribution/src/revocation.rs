//! Revocation lists.
//!
//! A signature does not go stale, so an old list could un-revoke a component. Each has a sequence
//! number, which a host never lets go back, and may have an expiry, for hosts that never see a
//! newer.

use std::path::{Path, PathBuf};
use std::time::Duration;

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use crate::envelope::Envelope;
use crate::{
    Error, FORMAT, PrivateKey, PublicKey, Result, because, parse, pretty, read_optional, write,
};

const LIST_TYPE: &str = "application/vnd.airlock.revocations.v1+json";

/// A list that is signed again unchanged must keep its bytes, or its other signatures would go.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct List {
    format: u32,
    pub(crate) revoked: Vec<Revoked>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sequence: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    validity: Option<Validity>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Validity {
    from: DateTime<Utc>,
    until: DateTime<Utc>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Revoked {
    pub(crate) digest: String,
    pub(crate) reason: Option<String>,
    pub(crate) at: DateTime<Utc>,
}

/// The highest sequence number that a host has seen of one list.
#[derive(Serialize, Deserialize)]
struct Seen {
    format: u32,
    sequence: u64,
}

/// What signing a list changes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Revision<'a> {
    /// A component to add.
    pub digest: Option<&'a str>,
    /// What its users are told.
    pub reason: Option<&'a str>,
    /// How long the list holds from now; by default, as long as it last did. Zero is for ever.
    pub valid_for: Option<Duration>,
}

/// A list as it was signed.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SignedList {
    /// How many components it has.
    pub entries: usize,
    /// Its sequence number.
    pub sequence: u64,
    /// When it expires, if it does.
    pub expires: Option<DateTime<Utc>>,
}

fn name_of(path: &Path) -> String {
    format!("the revocation list {}", path.display())
}

impl List {
    /// The list at `path`, which one of `keys` must have signed.
    pub(crate) fn read(path: &Path, keys: &[PublicKey]) -> Result<Self> {
        let what = name_of(path);
        let advice = "`host component revoke --key KEY --list FILE` starts an empty one";
        let bytes = read_optional(path)?;
        let bytes = bytes.ok_or_else(|| Error(format!("{what} is missing; {advice}")))?;
        let (payload, _) = Envelope::open(&bytes, LIST_TYPE, keys, &what)?;
        parse(&payload, &what)
    }

    /// A list without a number has only ever grown, so its length orders it among its like.
    fn sequence(&self) -> u64 {
        self.sequence.unwrap_or(self.revoked.len() as u64)
    }

    pub(crate) fn check_not_expired(&self, path: &Path) -> Result<()> {
        match self.validity {
            Some(Validity { until, .. }) if until <= Utc::now() => Err(Error(format!(
                "{} expired at {until}; fetch the current one, or sign it again with \
                 `host component revoke --key KEY --list FILE`",
                name_of(path)
            ))),
            _ => Ok(()),
        }
    }

    /// Fails if one of the `records` knows of a later list. Otherwise the first of them that can be
    /// written notes this one.
    pub(crate) fn check_not_older(&self, path: &Path, records: &[PathBuf]) -> Result<()> {
        let sequence = self.sequence();
        let mut is_noted = false;
        for record in records.iter().filter(|record| record.exists()) {
            let bytes = read_optional(record)?.unwrap_or_default();
            let seen: Seen = parse(&bytes, &record.display().to_string())?;
            if seen.sequence > sequence {
                return Err(Error(format!(
                    "{} has the sequence number {sequence}, and is older than number {}, which was \
                     there before; put the current one back, or delete {} to start a new list",
                    name_of(path),
                    seen.sequence,
                    record.display()
                )));
            }
            is_noted |= seen.sequence == sequence;
        }
        let seen = pretty(&Seen {
            format: FORMAT,
            sequence,
        })?;
        if !is_noted && !records.iter().any(|record| write(record, &seen).is_ok()) {
            tracing::warn!(
                "the sequence number of {} cannot be stored, so an older list would go unnoticed",
                name_of(path)
            );
        }
        Ok(())
    }

    /// Tells whether anything has changed.
    fn revise(&mut self, revision: Revision<'_>) -> Result<bool> {
        let now = Utc::now().trunc_subsecs(0);
        let known = |digest: &&str| self.revoked.iter().any(|entry| entry.digest == *digest);
        let added = revision.digest.filter(|digest| !known(digest));
        self.revoked.extend(added.map(|digest| Revoked {
            digest: digest.into(),
            reason: revision.reason.map(Into::into),
            at: now,
        }));
        let before = self.validity.take();
        let period = match revision.valid_for {
            Some(period) => Some(TimeDelta::from_std(period).map_err(because("its expiry"))?),
            None => before.map(|validity| validity.until - validity.from),
        };
        if let Some(period) = period.filter(|period| !period.is_zero()) {
            let until = now.checked_add_signed(period);
            let until = until.ok_or_else(|| Error("its expiry is too far off".into()))?;
            self.validity = Some(Validity { from: now, until });
        }
        Ok(added.is_some() || before.is_some() || self.validity.is_some())
    }
}

/// Makes `revision` to the list at `path`, and signs that anew.
///
/// A list that is there must have been signed by `key` or one of the `earlier` keys, so that a
/// forged one is not blessed.
pub fn revise_list(
    path: &Path,
    revision: Revision<'_>,
    key: &PrivateKey,
    earlier: &[PublicKey],
) -> Result<SignedList> {
    let before = read_optional(path)?;
    let mut list = match before {
        Some(_) => List::read(path, &[&[key.public()], earlier].concat())?,
        None => List::default(),
    };
    list.format = FORMAT;
    let last = list.sequence();
    if list.revise(revision)? || before.is_none() {
        list.sequence = Some(last + 1);
    }
    let sealed = Envelope::seal(LIST_TYPE, &pretty(&list)?, key, before.as_deref())?;
    write(path, &sealed)?;
    Ok(SignedList {
        entries: list.revoked.len(),
        sequence: list.sequence(),
        expires: list.validity.map(|validity| validity.until),
    })
}

/// Adds `digest`, if given, to the list at `path`, as [`revise_list`] does. Gives how many entries
/// it then has.
pub fn revoke(
    path: &Path,
    digest: Option<&str>,
    reason: Option<&str>,
    key: &PrivateKey,
    earlier: &[PublicKey],
) -> Result<usize> {
    let revision = Revision {
        digest,
        reason,
        valid_for: None,
    };
    revise_list(path, revision, key, earlier).map(|signed| signed.entries)
}
