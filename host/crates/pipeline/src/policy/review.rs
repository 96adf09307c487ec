//! What is unsafe about a policy itself.

use std::path::{Path, PathBuf};

use super::{Access, Policy};
use crate::paths::links_to;
use crate::real_path;

/// Variables that hold the operator's own credentials on many machines.
const CREDENTIALS: [&str; 4] = [
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AZURE_STORAGE_ACCOUNT_KEY",
    "GOOGLE_SERVICE_ACCOUNT_KEY",
];
/// Files that hold them, from the home folder.
const CREDENTIAL_FILES: [&str; 5] = [
    ".aws/credentials",
    ".docker/config.json",
    ".ssh/id_ed25519",
    "/etc/shadow",
    "/proc/self/environ",
];
/// Where clouds hand out a machine's credentials.
const METADATA_HOSTS: [&str; 3] = ["169.254.", "metadata.google.internal", "[fd00:ec2:"];

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// The tenant can get past the policy.
    Unsafe,
    /// The policy holds, but bounds less than it could.
    Advice,
}

/// One thing that the operator should know of a policy.
#[derive(Clone, Debug)]
pub struct Finding {
    /// How much it matters.
    pub severity: Severity,
    /// What it is, and what to do.
    pub message: String,
}

impl Finding {
    /// A way past the policy.
    pub fn unsafe_because(message: String) -> Self {
        Self {
            severity: Severity::Unsafe,
            message,
        }
    }

    /// Something that it could do better.
    pub fn advice(message: String) -> Self {
        Self {
            severity: Severity::Advice,
            message,
        }
    }
}

impl Policy {
    /// What is unsafe about it or could be better. `guarded` are further files and folders that a
    /// tenant must not change, each with what it is.
    pub fn review(&self, guarded: &[(&str, PathBuf)]) -> Vec<Finding> {
        let mut findings = Vec::new();
        for (what, path) in self.own_files().iter().chain(guarded) {
            if self.can_change(path) {
                findings.push(Finding::unsafe_because(format!(
                    "the tenant can change {what} {}; keep it out of `allow.write`",
                    path.display()
                )));
            } else if is_open_to_all(path) {
                findings.push(Finding::unsafe_because(format!(
                    "every user can change {what} {0}; run `chmod o-w {0}`",
                    path.display()
                )));
            }
        }
        let exposed = self.exposed_credentials().into_iter();
        findings.extend(exposed.map(Finding::unsafe_because));
        let ceilings = [
            ("run_memory", self.run_memory.is_some()),
            ("run_time", self.run_time.is_some()),
            ("run_disk", self.run_disk.is_some()),
        ];
        for (key, _) in ceilings.iter().filter(|(_, is_set)| !is_set) {
            findings.push(Finding::advice(format!(
                "`limits.{key}` is not set, so one run can take what the other tenants need"
            )));
        }
        findings
    }

    /// Whether the tenant can write `path`, something in it, or a link on the way to it.
    pub fn can_change(&self, path: &Path) -> bool {
        let real = real_path(path).unwrap_or_else(|_| path.to_owned());
        let links = links_to(path).unwrap_or_default();
        self.folders(Access::Write).any(|folder| {
            real.starts_with(folder)
                || folder.starts_with(&real)
                || links.iter().any(|link| link.starts_with(folder))
        })
    }

    fn own_files(&self) -> Vec<(&str, PathBuf)> {
        let mut files = vec![("its own policy", self.file.clone())];
        // An include that names no extension is looked for under several.
        let mut includes = self.includes.clone();
        includes.dedup_by(|later, earlier| later.with_extension("") == *earlier);
        files.extend(includes.into_iter().map(|path| ("the included file", path)));
        let keys = self.trust.keys.iter().cloned();
        files.extend(keys.map(|path| ("the trusted key", path)));
        let list = self.trust.revocations.clone();
        files.extend(list.map(|path| ("the revocation list", path)));
        let trail = self.require.audit_trail.clone();
        files.extend(trail.map(|path| ("the audit trail", path)));
        let drivers = self.drivers().map(|(driver, _)| PathBuf::from(driver));
        let libraries = drivers.filter(|path| path.is_absolute());
        files.extend(libraries.map(|path| ("the driver", path)));
        files
    }

    fn exposed_credentials(&self) -> Vec<String> {
        let mut exposed = Vec::new();
        for name in CREDENTIALS {
            let is_secret = self.check_secret(&format!("env/{name}"), name).is_ok();
            if is_secret || self.env.iter().any(|pattern| pattern.is_match(name)) {
                let key = if is_secret { "secrets" } else { "env" };
                exposed.push(format!(
                    "`allow.{key}` gives the tenant the operator's own {name}; narrow the pattern"
                ));
                break;
            }
        }
        let home = std::env::home_dir().unwrap_or_else(|| "/".into());
        let usual = CREDENTIAL_FILES.iter().map(|file| home.join(file));
        let signing = self.trust.keys.iter().map(|key| key.with_extension("key"));
        for file in usual.chain(signing.filter(|key| key.exists())) {
            if let Some(key) = self.key_that_reveals(&file) {
                exposed.push(format!(
                    "`allow.{key}` lets the tenant read {}; narrow it, or move the file",
                    file.display()
                ));
            }
        }
        for origin in &self.http {
            let host = origin.host_str().unwrap_or_default();
            if METADATA_HOSTS.iter().any(|start| host.starts_with(start)) {
                exposed.push(format!(
                    "`allow.http` has {host}, which serves this machine's cloud credentials"
                ));
            }
        }
        exposed
    }

    fn key_that_reveals(&self, file: &Path) -> Option<&'static str> {
        let secret = format!("file/{}", real_path(file).ok()?.display());
        let ways = [
            ("read", self.check_path(file, Access::Read)),
            ("write", self.check_path(file, Access::Write)),
            ("secrets", self.check_secret(&secret, &secret)),
        ];
        let open = ways.into_iter().find(|(_, allowed)| allowed.is_ok());
        open.map(|(key, _)| key)
    }
}

fn is_open_to_all(path: &Path) -> bool {
    cfg_select! {
        unix => {
            use std::os::unix::fs::MetadataExt;
            path.metadata().is_ok_and(|found| found.mode() & 0o002 != 0)
        }
        _ => {
            let _ = path;
            false
        }
    }
}
