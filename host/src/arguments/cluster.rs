use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use airlock_engine::{Address, ExecutorSettings};
use clap::{Args, Subcommand};

use super::{duration, size};

#[derive(Args)]
pub(crate) struct Listening {
    /// The address to listen on. Ballista has no authentication: use only one of a trusted network
    #[arg(long, default_value = "127.0.0.1", value_name = "ADDRESS")]
    pub(crate) bind: IpAddr,
    /// The name by which the other processes reach it [default: the address of --bind]
    #[arg(long, value_name = "HOST")]
    pub(crate) advertise: Option<String>,
}

#[derive(Subcommand)]
pub(crate) enum Cluster {
    /// Assigns the tasks of runs to executors
    #[command(after_help = "Example:\n  host cluster scheduler --port 50050")]
    Scheduler {
        /// The port to listen on
        #[arg(long, default_value_t = 50050, value_name = "N")]
        port: u16,
        #[command(flatten)]
        listening: Listening,
        /// How long an executor may be silent before its tasks go to others [default: 15s]
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        executor_timeout: Option<Duration>,
    },
    /// Runs tasks
    #[command(
        after_help = "Example:\n  host cluster executor --scheduler 127.0.0.1:50050 --policy acme.conf"
    )]
    Executor(Executor),
}

#[derive(Args)]
pub(crate) struct Executor {
    /// Its scheduler
    #[arg(long, value_name = "HOST:PORT")]
    scheduler: Address,
    #[command(flatten)]
    listening: Listening,
    /// The port on which it serves rows [default: a free one]
    #[arg(long, value_name = "N")]
    port: Option<u16>,
    /// The port on which it takes tasks [default: a free one]
    #[arg(long, value_name = "N")]
    control_port: Option<u16>,
    /// How many tasks it runs at once [default: one a core]
    #[arg(long, value_name = "N")]
    cores: Option<std::num::NonZeroUsize>,
    /// Memory for all its tasks [default: half of the machine's]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<u64>,
    /// Where shuffles and spills go [default: the system's temporary folder]
    #[arg(long, value_name = "DIR")]
    work_dir: Option<PathBuf>,
    /// Its own policy: a task that asks for more is refused
    #[arg(long, value_name = "FILE")]
    pub(crate) policy: Option<PathBuf>,
}

impl Executor {
    pub(crate) fn settings(&self) -> ExecutorSettings {
        let mut settings = ExecutorSettings::new(self.scheduler.clone());
        settings.bind = self.listening.bind;
        settings.advertise = self.listening.advertise.clone();
        settings.port = self.port;
        settings.control_port = self.control_port;
        settings.cores = self.cores.map_or(settings.cores, usize::from);
        settings.memory = self.memory.unwrap_or(settings.memory);
        settings.work_folder = self.work_dir.clone().unwrap_or(settings.work_folder);
        settings
    }
}
