//! The machine's own files that the worker's libraries read. None holds a tenant's data.

use std::path::{Path, PathBuf};

use airlock_confinement::{Ports, Right, Rules};
use airlock_databases::driver_files;
use airlock_pipeline::Policy;

use super::network::has_remote_driver;

/// How many cores and how much memory there are, the time zone, and randomness.
const MACHINE: [&str; 16] = [
    "/dev/random",
    "/dev/urandom",
    "/etc/localtime",
    "/proc/cpuinfo",
    "/proc/meminfo",
    "/proc/self/cgroup",
    "/proc/self/maps",
    "/proc/self/mountinfo",
    "/proc/self/stat",
    "/proc/self/statm",
    "/proc/stat",
    "/proc/sys/vm/overcommit_memory",
    "/sys/devices/system/cpu",
    "/sys/fs/cgroup",
    "/sys/kernel/mm/transparent_hugepage",
    "/usr/share/zoneinfo",
];
/// Name lookups and drivers load more code.
const LIBRARIES: [&str; 6] = [
    "/etc/ld.so.cache",
    "/lib",
    "/lib64",
    "/usr/lib",
    "/usr/lib64",
    "/usr/local/lib",
];
/// Of hosts, and of the user that a database login defaults to.
const NAME_LOOKUPS: [&str; 7] = [
    "/etc/gai.conf",
    "/etc/host.conf",
    "/etc/hosts",
    "/etc/nsswitch.conf",
    "/etc/passwd",
    "/etc/resolv.conf",
    "/etc/services",
];
/// Not `/etc/ssl` or `/etc/pki` whole, which hold private keys too. A client is made even for a
/// store that is never called, and needs them then.
const CERTIFICATES: [&str; 11] = [
    "/etc/ca-certificates",
    "/etc/pki/ca-trust",
    "/etc/pki/tls/cert.pem",
    "/etc/pki/tls/certs",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
    "/etc/ssl/certs",
    "/etc/ssl/openssl.cnf",
    "/usr/local/share/ca-certificates",
    "/usr/share/ca-certificates",
    "/var/lib/ca-certificates",
];
const CERTIFICATE_VARIABLES: [&str; 2] = ["SSL_CERT_DIR", "SSL_CERT_FILE"];
/// From the home folder.
const CLOUD_CREDENTIALS: [&str; 2] = [
    ".aws/credentials",
    ".config/gcloud/application_default_credentials.json",
];
const CREDENTIAL_VARIABLES: [&str; 5] = [
    "AWS_SHARED_CREDENTIALS_FILE",
    "GOOGLE_APPLICATION_CREDENTIALS",
    "GOOGLE_SERVICE_ACCOUNT",
    "GOOGLE_SERVICE_ACCOUNT_PATH",
    "SERVICE_ACCOUNT",
];
const TOKEN_VARIABLES: [&str; 3] = [
    "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AZURE_FEDERATED_TOKEN_FILE",
];

fn paths_in(variables: &[&str]) -> Vec<PathBuf> {
    let values = variables.iter().filter_map(std::env::var_os);
    let paths = values.flat_map(|value| Vec::from_iter(std::env::split_paths(&value)));
    paths.filter(|path| !path.as_os_str().is_empty()).collect()
}

fn cloud_credentials() -> Vec<PathBuf> {
    let mut files = paths_in(&CREDENTIAL_VARIABLES);
    if let Some(home) = std::env::home_dir() {
        files.extend(CLOUD_CREDENTIALS.map(|file| home.join(file)));
    }
    for token in paths_in(&TOKEN_VARIABLES) {
        // Kubernetes renews a token by moving a link, within a folder that holds nothing else.
        let folder = token
            .parent()
            .filter(|folder| folder.join("..data").is_symlink());
        files.push(folder.unwrap_or(&token).to_owned());
    }
    files
}

pub(super) fn allow(rules: &mut Rules, policy: &Policy) {
    rules.allow("/dev/null", Right::Write);
    let mut paths: Vec<PathBuf> = MACHINE
        .iter()
        .chain(&CERTIFICATES)
        .map(PathBuf::from)
        .collect();
    paths.extend(paths_in(&CERTIFICATE_VARIABLES));
    let has_network = rules.ports != Ports::default();
    if has_network {
        paths.extend(NAME_LOOKUPS.map(PathBuf::from));
    }
    if policy.allows_stores() || has_remote_driver(policy) {
        paths.extend(cloud_credentials());
    }
    for (driver, options) in policy.drivers() {
        paths.extend(driver_files(driver));
        // An option that the operator has written out may name a key file.
        let named = options.into_iter().map(Path::new);
        let files = named.filter(|path| path.is_absolute() && path.is_file());
        paths.extend(
            files
                .filter(|_| has_remote_driver(policy))
                .map(Path::to_owned),
        );
    }
    if has_network || policy.drivers().next().is_some() {
        paths.extend(LIBRARIES.map(PathBuf::from));
    }
    for path in paths {
        rules.allow(path, Right::Read);
    }
}
