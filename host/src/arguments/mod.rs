//! The command line.

mod cluster;
mod component;
mod pipeline;
mod table;

use std::path::PathBuf;
use std::time::Duration;

use airlock_engine::Job;
use clap::{Parser, Subcommand, ValueEnum};

pub(crate) use self::cluster::Cluster;
pub(crate) use self::component::{Component, Key};
pub(crate) use self::pipeline::{File, Pipeline, Run, Selection};
pub(crate) use self::table::{Table, TableName, Tables};

/// `airlock` if the program was called by that name, and else `host`.
pub(crate) fn program_name() -> &'static str {
    let called = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    match called.file_stem() {
        Some(name) if name == "airlock" => "airlock",
        _ => "host",
    }
}

fn size(text: &str) -> Result<u64, &'static str> {
    airlock_hocon::parse_size(text)
        .filter(|bytes| *bytes >= 1 << 20)
        .ok_or("expected a size of 1MiB or more, such as 512MiB or 4GB")
}

fn threads(text: &str) -> Result<usize, &'static str> {
    let count = text.parse().ok().filter(|count| (1..=1024).contains(count));
    count.ok_or("expected a whole number from 1 to 1024")
}

/// Unlike in a file, a bare number is refused: as milliseconds, `--retain 7` would delete a week of
/// history.
fn duration(text: &str) -> Result<Duration, &'static str> {
    airlock_hocon::parse_duration(text)
        .filter(|duration| duration.is_zero() || text.ends_with(char::is_alphabetic))
        .ok_or("expected a duration such as 12h or 7d")
}

/// Runs other people's code on your data without trusting it.
#[derive(Parser)]
#[command(
    name = "host",
    version,
    after_help = "Examples:
  host init demo && host run demo/pipeline.conf
  host sql 'select * from shop.orders' --warehouse demo/warehouse
  host component new mine --lang python

Exit status: 0 success; 1 the run started and something failed; 2 refused before any row moved."
)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
    /// How much to log: error, warn, info, debug or trace
    #[arg(
        long,
        global = true,
        default_value = "info",
        value_name = "LEVEL",
        help_heading = "Logging"
    )]
    pub(crate) log_level: tracing::Level,
    /// How to log
    #[arg(
        long,
        global = true,
        default_value = "text",
        ignore_case = true,
        value_name = "FORMAT",
        help_heading = "Logging"
    )]
    pub(crate) log_format: LogFormat,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum RowFormat {
    Table,
    Csv,
    /// One object a line
    Json,
    /// An Arrow IPC stream
    Arrow,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Dialect {
    Datafusion,
    Spark,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum GraphFormat {
    Text,
    Mermaid,
    Dot,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Runs a pipeline
    #[command(after_help = "Examples:
  host run pipeline.conf --env prod --date 2024-01-15 --report report.html
  host run pipeline.conf --from 2024-01-01 --to 2024-01-31
  host run pipeline.conf --resume")]
    Run(Run),
    /// Checks the file, loads every component and checks every contract; writes nothing
    #[command(after_help = "Example:\n  host validate pipeline.conf --env prod --policy acme.conf")]
    Validate(Selection),
    /// Prints each stage's plan, what it reads and what crosses each sandbox; writes nothing
    #[command(after_help = "Example:\n  host explain pipeline.conf --select orders --threads 64")]
    Explain(Selection),
    /// Prints any HOCON file resolved, as JSON; secrets stay references
    #[command(after_help = "Example:\n  host config pipeline.conf --env prod --set vars.region=eu")]
    Config(File),
    /// Prints a component's output; runs only what it needs, and commits nothing
    #[command(after_help = "Example:\n  host preview pipeline.conf masked --limit 5")]
    Preview {
        #[command(flatten)]
        pipeline: Pipeline,
        /// The component's name
        component: String,
        /// How many rows to print
        #[arg(long, default_value_t = 20, value_name = "N")]
        limit: usize,
        /// How to print them
        #[arg(long, default_value = "table", ignore_case = true)]
        format: RowFormat,
    },
    /// Queries tables by name
    #[command(
        after_help = "Example:\n  host sql 'select count(*) from shop.orders' --warehouse demo/warehouse --format csv"
    )]
    Sql {
        /// One query, or SHOW TABLES, DESCRIBE or EXPLAIN
        query: String,
        /// The SQL dialect [default: the pipeline's `sql_dialect`, or datafusion]
        #[arg(long, ignore_case = true)]
        dialect: Option<Dialect>,
        #[command(flatten)]
        tables: Tables,
        /// How to print the rows
        #[arg(long, default_value = "table", ignore_case = true)]
        format: RowFormat,
    },
    /// Draws the pipeline
    #[command(
        after_help = "Example:\n  host graph pipeline.conf --format dot | dot -Tsvg > graph.svg"
    )]
    Graph {
        #[command(flatten)]
        file: File,
        /// How to draw it
        #[arg(long, default_value = "text", ignore_case = true)]
        format: GraphFormat,
    },
    /// Runs the pipeline's `tests`: given rows in, expected rows out
    #[command(after_help = "Example:\n  host test pipeline.conf")]
    Test(Pipeline),
    /// Writes a working pipeline with data
    #[command(after_help = "Example:\n  host init demo && host run demo/pipeline.conf")]
    Init {
        /// The folder to create
        folder: PathBuf,
    },
    /// Table maintenance: history, optimize, vacuum and restore
    #[command(
        subcommand,
        after_help = "Examples:\n  host table history shop.orders\n  host table restore shop.orders --version 3"
    )]
    Table(Table),
    /// Prints the pipeline for YAML ingestion jobs, and names what it cannot carry over
    #[command(
        after_help = "Example:\n  host import raw_to_discovery.yaml discovery_to_standardized.yaml > pipeline.conf"
    )]
    Import {
        /// The jobs, each with a `source` and a `target`
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// Writing and distributing components
    #[command(
        subcommand,
        after_help = "Examples:
  host component new mine --lang python && host component build mine && host component test mine
  host component vet mine/mine.wasm && host component sign mine/mine.wasm --key platform.key"
    )]
    Component(Component),
    /// The processes of a cluster
    #[command(
        subcommand,
        after_help = "Example:
  host cluster scheduler --port 50050 &
  host cluster executor --scheduler 127.0.0.1:50050 &
  host run pipeline.conf --cluster 127.0.0.1:50050"
    )]
    Cluster(Cluster),
    /// Tenants' policies
    #[command(subcommand, after_help = "Example:\n  host policy check acme.conf")]
    Policy(Policy),
    /// Signing keys
    #[command(subcommand, after_help = "Example:\n  host key generate platform")]
    Key(Key),
    /// Prints completions for a shell
    #[command(after_help = "Example:\n  source <(host completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Subcommand)]
pub(crate) enum Policy {
    /// Looks for ways to bypass a policy; exits with 1 if there are any
    Check {
        /// The policy
        file: PathBuf,
    },
}

impl Command {
    /// The pipeline that it reads, and how.
    pub(crate) fn job(&self) -> Option<Job> {
        Some(match self {
            Self::Run(run) => run.job(),
            Self::Validate(selection) | Self::Explain(selection) => selection.job(),
            Self::Preview { pipeline, .. } | Self::Test(pipeline) => pipeline.job(),
            Self::Config(file) | Self::Graph { file, .. } => file.job(),
            Self::Sql { tables, .. } => tables.job(),
            Self::Table(table) => table.name().tables.job(),
            _ => return None,
        })
    }

    /// Its `--threads`.
    pub(crate) fn threads(&self) -> Option<usize> {
        self.job()?.threads
    }

    /// Its `--policy`.
    pub(crate) fn policy(&self) -> Option<PathBuf> {
        match self {
            Self::Cluster(Cluster::Executor(executor)) => executor.policy.clone(),
            _ => self.job()?.policy,
        }
    }
}
