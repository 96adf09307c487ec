use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use airlock_dataflow::{Parallelism, Workspace};

/// `HOST:PORT`.
#[derive(Clone, Debug, PartialEq)]
pub struct Address {
    /// A name or an address; one of IPv6 is in brackets.
    pub host: String,
    /// The port.
    pub port: u16,
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (host, port) = text.rsplit_once(':').unwrap_or_default();
        let is_host = !host.is_empty()
            && host
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "._-:[]".contains(c));
        let port = port
            .parse()
            .ok()
            .filter(|_| is_host)
            .ok_or("expected HOST:PORT, such as 127.0.0.1:50050")?;
        Ok(Self {
            host: host.into(),
            port,
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// How to run a scheduler.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SchedulerSettings {
    /// The address to listen on; by default, loopback.
    pub bind: IpAddr,
    /// The port to listen on.
    pub port: u16,
    /// The name by which executors reach it, if not `bind`.
    pub advertise: Option<String>,
    /// How long an executor may be silent before its tasks go to others.
    pub executor_timeout: Duration,
}

impl SchedulerSettings {
    /// The defaults for `port`.
    pub fn new(port: u16) -> Self {
        Self {
            bind: Ipv4Addr::LOCALHOST.into(),
            port,
            advertise: None,
            executor_timeout: Duration::from_secs(15),
        }
    }
}

/// How to run an executor.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ExecutorSettings {
    /// Its scheduler.
    pub scheduler: Address,
    /// The address to listen on; by default, loopback.
    pub bind: IpAddr,
    /// The name by which the others reach it, if not `bind`.
    pub advertise: Option<String>,
    /// The port for rows; by default, a free one.
    pub port: Option<u16>,
    /// The port for tasks; by default, a free one.
    pub control_port: Option<u16>,
    /// How many tasks it runs at once.
    pub cores: usize,
    /// Bytes for all its tasks.
    pub memory: u64,
    /// Where its temporary files go.
    pub work_folder: PathBuf,
}

impl ExecutorSettings {
    /// The defaults for an executor of `scheduler`.
    pub fn new(scheduler: Address) -> Self {
        let cores = Parallelism::default().threads();
        let memory = Workspace::default_memory();
        let work_folder = std::env::temp_dir();
        let bind = Ipv4Addr::LOCALHOST.into();
        let advertise = None;
        let port = None;
        let control_port = None;
        Self {
            scheduler,
            bind,
            advertise,
            port,
            control_port,
            cores,
            memory,
            work_folder,
        }
    }
}
