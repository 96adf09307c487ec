//! The TCP ports that a policy's hosts are on. The kernel does not tell one host from another.

use std::collections::BTreeSet;

use airlock_confinement::Ports;
use airlock_pipeline::Policy;
use url::Url;

/// Long answers come over TCP.
const DNS: u16 = 53;
/// Object stores, and the services on the machine that hand out their credentials.
const CLOUD: [u16; 2] = [443, 80];
/// The starts of the variables that may name another endpoint for those.
const CLOUD_VARIABLES: [&str; 5] = ["AWS_", "AZURE_", "AZURITE_", "GOOGLE_", "IDENTITY_ENDPOINT"];
/// Where Azure's emulator listens unless told otherwise.
const AZURITE: u16 = 10_000;

/// Whether the policy has a driver whose database is no file.
pub(super) fn has_remote_driver(policy: &Policy) -> bool {
    policy.drivers().any(|(driver, _)| {
        let name = driver.rsplit('/').next().unwrap_or_default().to_lowercase();
        !name.contains("duckdb") && !name.contains("sqlite")
    })
}

pub(super) fn ports(policy: &Policy, scheduler: Option<u16>) -> Ports {
    // Executors choose their own ports, and a driver's options name its server in any way they
    // like.
    let has_unknown_peers = scheduler.is_some() || has_remote_driver(policy);
    if has_unknown_peers && policy.ports.is_none() {
        return Ports::Any;
    }
    let mut ports: BTreeSet<u16> = policy.ports.iter().flatten().copied().collect();
    ports.extend(scheduler);
    ports.extend(
        policy
            .origins()
            .iter()
            .filter_map(Url::port_or_known_default),
    );
    let servers = policy
        .servers()
        .iter()
        .filter(|server| !server.starts_with('/'));
    ports.extend(servers.filter_map(|server| server.rsplit(':').next()?.parse::<u16>().ok()));
    if policy.allows_stores() {
        ports.extend(CLOUD);
        ports.extend(ports_in_variables(|name| {
            CLOUD_VARIABLES.iter().any(|start| name.starts_with(start))
        }));
        ports.extend(std::env::var_os("AZURE_STORAGE_USE_EMULATOR").map(|_| AZURITE));
    }
    if !ports.is_empty() {
        ports.insert(DNS);
        ports.extend(ports_in_variables(|name| {
            name.ends_with("_PROXY") && name != "NO_PROXY"
        }));
    }
    Ports::Only(ports)
}

/// The ports of the URLs in the variables that are `chosen` by their names in capitals.
fn ports_in_variables(chosen: impl Fn(&str) -> bool) -> Vec<u16> {
    let mut ports = Vec::new();
    for (name, value) in std::env::vars_os() {
        if !chosen(&name.to_string_lossy().to_uppercase()) {
            continue;
        }
        let value = value.to_string_lossy();
        let port = match Url::parse(&value) {
            Ok(url) if url.has_host() => url.port_or_known_default(),
            // A proxy may be given as HOST:PORT.
            _ => value
                .rsplit_once(':')
                .and_then(|(_, port)| port.parse().ok()),
        };
        ports.extend(port);
    }
    ports
}
