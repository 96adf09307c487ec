//! What libpq takes from the environment and the password file where a URL is silent.

use std::path::{Path, PathBuf};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

/// Each variable, and the parameter of a URL that it stands for.
const SETTINGS: [(&str, &str); 4] = [
    ("PGAPPNAME", "application_name"),
    ("PGCONNECT_TIMEOUT", "connect_timeout"),
    ("PGOPTIONS", "options"),
    ("PGSSLMODE", "sslmode"),
];
const FILES: [(&str, &str); 3] = [
    ("PGSSLCERT", "sslcert"),
    ("PGSSLKEY", "sslkey"),
    ("PGSSLROOTCERT", "sslrootcert"),
];

pub(super) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// A URL's own paths start at the pipeline's folder, and those of the environment where we run.
fn absolute(path: String) -> String {
    match std::path::absolute(&path) {
        Ok(absolute) if path != "system" => absolute.display().to_string(),
        _ => path,
    }
}

/// `url`, with the server and the settings that only the environment has.
pub(super) fn completed(url: &str) -> String {
    let (address, query) = url.split_once('?').unwrap_or((url, ""));
    let Some((scheme, rest)) = address.split_once("://") else {
        return url.to_owned();
    };
    let (login, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
    let (hosts, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));

    let mut defaults = Vec::new();
    for (name, parameter) in SETTINGS {
        defaults.push((parameter, variable(name)));
    }
    for (name, parameter) in FILES {
        defaults.push((parameter, variable(name).map(absolute)));
    }
    if hosts.is_empty() {
        defaults.push(("host", variable("PGHOST")));
        defaults.push(("port", variable("PGPORT")));
    }
    let stated: Vec<&str> = query
        .split('&')
        .filter_map(|pair| pair.split('=').next())
        .collect();
    let mut pairs = Vec::new();
    for (parameter, value) in defaults {
        let Some(value) = value.filter(|_| !stated.contains(&parameter)) else {
            continue;
        };
        // Servers come as lists, and a URL repeats their parameters instead.
        let is_list = ["host", "port"].contains(&parameter);
        for item in value.split(|character| is_list && character == ',') {
            pairs.push(format!(
                "{parameter}={}",
                utf8_percent_encode(item, NON_ALPHANUMERIC)
            ));
        }
    }
    pairs.push(query.to_owned());
    format!(
        "{scheme}://{login}{}{path}?{}",
        with_ports(hosts),
        pairs.join("&")
    )
}

fn with_ports(hosts: &str) -> String {
    let Some(port) = variable("PGPORT").filter(|port| port.parse::<u16>().is_ok()) else {
        return hosts.to_owned();
    };
    let hosts = hosts.split(',').map(|host| {
        // An IPv6 address has its own colons in brackets.
        let has_port = host.contains(':') && !host.ends_with(']');
        if has_port || host.is_empty() {
            host.to_owned()
        } else {
            format!("{host}:{port}")
        }
    });
    hosts.collect::<Vec<_>>().join(",")
}

/// The password of the first line of the password file that matches a host, port, database and
/// user.
pub(super) fn stored_password(connection: [&str; 4]) -> Option<String> {
    let stated = variable("PGPASSFILE").map(PathBuf::from);
    let path = stated.or_else(|| Some(std::env::home_dir()?.join(".pgpass")))?;
    let text = std::fs::read_to_string(&path).ok()?;
    if !is_private(&path) {
        tracing::warn!(
            "{} is ignored, as other users can read it; run `chmod 600` on it",
            path.display()
        );
        return None;
    }
    let lines = text.lines().filter(|line| !line.starts_with('#'));
    lines.map(fields_of).find_map(|fields| {
        let mut pairs = fields.iter().zip(connection);
        let is_match = pairs.all(|(field, wanted)| field == "*" || field == wanted);
        fields.into_iter().nth(4).filter(|_| is_match)
    })
}

#[cfg(unix)]
fn is_private(path: &Path) -> bool {
    use std::os::unix::fs::PermissionsExt;
    path.metadata()
        .is_ok_and(|metadata| metadata.permissions().mode() & 0o077 == 0)
}

#[cfg(not(unix))]
fn is_private(_: &Path) -> bool {
    true
}

/// Colons divide a line, unless a backslash stands before them.
fn fields_of(line: &str) -> Vec<String> {
    let mut fields = Vec::new();
    let mut field = String::new();
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    fields.push(field);
    fields
}
