//! From a URL to a connection.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use airlock_dataflow::{Failure, Result};
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls::Tls;
use super::{environment, failure};
use crate::Database;

/// How to reach a PostgreSQL database.
#[derive(Clone)]
pub struct Postgres {
    config: Config,
    tls: MakeRustlsConnect,
}

impl Postgres {
    /// Reads a `postgresql://` URL, with libpq's parameters. `locate` finds the files that those
    /// name. No setting is taken from the environment or the user's home.
    pub fn new(
        url: &str,
        login: [Option<String>; 2],
        locate: impl Fn(&str) -> Result<PathBuf>,
    ) -> Result<Self> {
        let url = url.strip_prefix("jdbc:").unwrap_or(url);
        if !url.starts_with("postgresql://") && !url.starts_with("postgres://") {
            return Err(Failure::new(
                "`url` must start with postgresql://; for other systems, set an ADBC `driver`",
            ));
        }
        let (address, query) = url.split_once('?').unwrap_or((url, ""));
        let mut tls = Tls::default();
        let mut others = Vec::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            let value = percent_encoding::percent_decode_str(value).decode_utf8_lossy();
            match key {
                "sslmode" => tls.mode = Some(value.into_owned()),
                "sslrootcert" if value == "system" => tls.mode = Some("verify-full".into()),
                "sslrootcert" => tls.authority = Some(locate(&value)?),
                "sslcert" => tls.certificate = Some(locate(&value)?),
                "sslkey" => tls.key = Some(locate(&value)?),
                _ => others.push(pair),
            }
        }
        let mut config: Config = format!("{address}?{}", others.join("&"))
            .parse()
            .map_err(failure)?;
        let [user, password] = login;
        user.into_iter().for_each(|user| _ = config.user(user));
        password
            .into_iter()
            .for_each(|password| _ = config.password(password));
        if config.get_hosts().is_empty() {
            return Err(Failure::new("`url` names no host"));
        }
        config.ssl_mode(match tls.mode.as_deref() {
            Some("disable") => SslMode::Disable,
            None | Some("allow" | "prefer") => SslMode::Prefer,
            Some("require" | "verify-ca" | "verify-full") => SslMode::Require,
            Some(_) => {
                return Err(Failure::new(
                    "`sslmode` must be disable, prefer, require, verify-ca or verify-full",
                ));
            }
        });
        config.connect_timeout(
            config
                .get_connect_timeout()
                .copied()
                .unwrap_or(Duration::from_secs(10)),
        );
        config.application_name(
            config
                .get_application_name()
                .unwrap_or("airlock")
                .to_owned(),
        );
        config.keepalives_idle(config.get_keepalives_idle().min(Duration::from_secs(60)));
        Ok(Self {
            config,
            tls: MakeRustlsConnect::new(tls.settings()?),
        })
    }

    /// Like [`Self::new`]. What that leaves open comes from libpq's `PG*` variables and its
    /// password file.
    pub fn with_environment(
        url: &str,
        login: [Option<String>; 2],
        locate: impl Fn(&str) -> Result<PathBuf>,
    ) -> Result<Self> {
        let mut server = Self::new(&environment::completed(url), login, locate)?;
        let config = &mut server.config;
        if let (None, Some(user)) = (config.get_user(), environment::variable("PGUSER")) {
            config.user(user);
        }
        if let (None, Some(database)) = (config.get_dbname(), environment::variable("PGDATABASE")) {
            config.dbname(database);
        }
        if config.get_password().is_none()
            && let Some(password) =
                environment::variable("PGPASSWORD").or_else(|| server.stored_password())
        {
            server.config.password(password);
        }
        Ok(server)
    }

    /// One password goes to all servers, so the file has to have the same for each.
    fn stored_password(&self) -> Option<String> {
        let own_user = environment::variable("USER").unwrap_or_default();
        let user = self.config.get_user().unwrap_or(&own_user);
        let database = self.config.get_dbname().unwrap_or(user);
        let mut passwords = self.servers().into_iter().map(|(host, port)| {
            let host = if host.starts_with('/') {
                "localhost"
            } else {
                &host
            };
            environment::stored_password([host, &port.to_string(), database, user])
        });
        let first = passwords.next()?;
        passwords.all(|other| other == first).then_some(first)?
    }

    /// Each host, or socket folder, and port that may be connected to.
    pub fn servers(&self) -> Vec<(String, u16)> {
        let names = self.config.get_hosts().iter().map(host_name).enumerate();
        let addresses = self.config.get_hostaddrs().iter();
        let addresses = addresses.map(ToString::to_string).enumerate();
        // As in libpq, there is a port for each host, or one for all.
        let ports = self.config.get_ports();
        let mut servers = Vec::new();
        for (index, host) in names.chain(addresses) {
            let port = ports.get(index).or(ports.first());
            servers.push((host, port.copied().unwrap_or(5432)));
        }
        servers
    }

    pub(super) async fn connect(&self) -> Result<Client> {
        // The library's own time-out ends with the socket's opening.
        let limit = self
            .config
            .get_connect_timeout()
            .copied()
            .unwrap_or_default()
            * self.servers().len() as u32;
        let silent =
            |_| std::io::Error::new(std::io::ErrorKind::TimedOut, "the server does not answer");
        let connected = tokio::time::timeout(limit, self.config.connect(self.tls.clone()))
            .await
            .map_err(silent)?;
        let (client, connection) = connected.map_err(failure)?;
        // It ends with the client, and its errors are the client's too.
        tokio::spawn(connection);
        Ok(client)
    }
}

impl fmt::Display for Postgres {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (host, port) = self.servers().into_iter().next().unwrap_or_default();
        write!(
            f,
            "postgresql://{host}:{port}/{}",
            self.config.get_dbname().unwrap_or_default()
        )
    }
}

impl From<Postgres> for Database {
    fn from(server: Postgres) -> Self {
        Self(Arc::new(server))
    }
}

fn host_name(host: &Host) -> String {
    match host {
        Host::Tcp(name) => name.clone(),
        #[cfg(unix)]
        Host::Unix(folder) => folder.display().to_string(),
    }
}
