//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use airlock_engine::Job;
use chrono::{DateTime, NaiveDate, Utc};
use clap::{Args, Parser, Subcommand, ValueEnum};

fn size(text: &str) -> Result<u64, &'static str> {
    airlock_hocon::parse_size(text)
        .filter(|bytes| *bytes >= 1 << 20)
        .ok_or("expected a size of 1MiB or more, such as 512MiB or 4GB")
}

/// Unlike in a file, a bare number is refused: as milliseconds, `--retain 7` would delete a week of history.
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
    #[arg(long, global = true, default_value = "info", value_name = "LEVEL", help_heading = "Logging")]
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
        /// How many rows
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
        /// One query
        query: String,
        #[command(flatten)]
        tables: Tables,
        /// How to print the rows
        #[arg(long, default_value = "table", ignore_case = true)]
        format: RowFormat,
    },
    /// Draws the pipeline
    #[command(after_help = "Example:\n  host graph pipeline.conf --format dot | dot -Tsvg > graph.svg")]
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
        /// Where to
        folder: PathBuf,
    },
    /// Table upkeep
    #[command(
        subcommand,
        after_help = "Examples:\n  host table history shop.orders\n  host table restore shop.orders --version 3"
    )]
    Table(Table),
    /// Writing and distributing components
    #[command(
        subcommand,
        after_help = "Examples:
  host component new mine --lang python && host component build mine && host component test mine
  host component vet mine/mine.wasm && host component sign mine/mine.wasm --key platform.key"
    )]
    Component(Component),
    /// Signing keys
    #[command(subcommand, after_help = "Example:\n  host key generate platform")]
    Key(Key),
    /// Prints completions for a shell
    #[command(after_help = "Example:\n  source <(host completions bash)")]
    Completions {
        /// Which
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub(crate) struct File {
    /// The file
    pub(crate) file: PathBuf,
    /// Sets `environment`, and lays `environments.NAME` over the root
    #[arg(long, value_name = "NAME")]
    env: Option<String>,
    /// Overrides a key, before substitutions resolve
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// The operator's policy: all that it does not allow is refused
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Pipeline {
    #[command(flatten)]
    file: File,
    /// The run's date [default: today in the pipeline's zone]
    #[arg(long, value_name = "YYYY-MM-DD")]
    date: Option<NaiveDate>,
    /// Memory for queries and Wasm instances; beyond it they spill or fail [default: half of the machine's]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<u64>,
}

#[derive(Args)]
pub(crate) struct Selection {
    #[command(flatten)]
    pipeline: Pipeline,
    /// Only this component, with what it depends on
    #[arg(long, value_name = "NAME")]
    select: Vec<String>,
    /// Only this layer, with the inputs that it needs
    #[arg(long, value_name = "NAME")]
    layer: Vec<String>,
}

#[derive(Args)]
pub(crate) struct Run {
    #[command(flatten)]
    selection: Selection,
    /// One run a day, from this date
    #[arg(long, value_name = "YYYY-MM-DD", requires = "to", conflicts_with = "date")]
    pub(crate) from: Option<NaiveDate>,
    /// … to this one, both included
    #[arg(long, value_name = "YYYY-MM-DD", requires = "from")]
    pub(crate) to: Option<NaiveDate>,
    /// Only validates
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// Leaves out the sinks that the last run committed
    #[arg(long)]
    resume: bool,
    /// Goes on with the branches that do not depend on a failure
    #[arg(long)]
    no_fail_fast: bool,
    /// Starts incremental loads over, and replaces their targets' rows
    #[arg(long)]
    full_refresh: bool,
    /// Looks up the tags of oci:// modules again, and pins them anew
    #[arg(long)]
    update_lock: bool,
    /// Writes a report, as .json or .html; {{ ds }} in its name stands for the date
    #[arg(long, value_name = "FILE")]
    pub(crate) report: Vec<String>,
}

impl File {
    pub(crate) fn job(&self) -> Job {
        let mut job = Job::new(&self.file);
        (job.overrides.environment, job.overrides.settings, job.policy) =
            (self.env.clone(), self.set.clone(), self.policy.clone());
        job
    }
}

impl Pipeline {
    pub(crate) fn job(&self) -> Job {
        let mut job = self.file.job();
        (job.date, job.memory) = (self.date, self.memory);
        job
    }
}

impl Selection {
    pub(crate) fn job(&self) -> Job {
        let mut job = self.pipeline.job();
        (job.select, job.layers) = (self.select.clone(), self.layer.clone());
        job
    }
}

impl Run {
    pub(crate) fn job(&self) -> Job {
        let mut job = self.selection.job();
        (job.resume, job.keep_going, job.full_refresh, job.update_lock) =
            (self.resume, self.no_fail_fast, self.full_refresh, self.update_lock);
        job
    }
}

#[derive(Args)]
pub(crate) struct Tables {
    /// The folder or URL that holds the tables
    #[arg(long, default_value = "warehouse", value_name = "DIR")]
    pub(crate) warehouse: String,
    /// Takes the warehouse, routes and store settings from this pipeline's `catalog`
    #[arg(long, value_name = "FILE", conflicts_with = "warehouse")]
    pub(crate) pipeline: Option<PathBuf>,
    /// The environment of that pipeline
    #[arg(long, value_name = "NAME", requires = "pipeline")]
    pub(crate) env: Option<String>,
    /// Memory for the work; beyond it, it spills or fails [default: half of the machine's]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub(crate) memory: Option<u64>,
}

#[derive(Args)]
pub(crate) struct TableName {
    /// Its name, or its path or URL
    pub(crate) table: String,
    #[command(flatten)]
    pub(crate) tables: Tables,
}

#[derive(Subcommand)]
pub(crate) enum Table {
    /// Lists its commits, newest first
    History {
        #[command(flatten)]
        name: TableName,
        /// How many
        #[arg(long, value_name = "N")]
        limit: Option<u64>,
        /// How to print them
        #[arg(long, default_value = "table", ignore_case = true)]
        format: RowFormat,
    },
    /// Joins small files
    Optimize {
        #[command(flatten)]
        name: TableName,
        /// Clusters the rows by these columns
        #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
        zorder_by: Vec<String>,
    },
    /// Deletes the files that no recent version needs
    Vacuum {
        #[command(flatten)]
        name: TableName,
        /// How far back versions stay readable [default: the table's own setting, or 7d]
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        retain: Option<Duration>,
        /// Allows less than the table's own setting
        #[arg(long)]
        force: bool,
        /// Only lists the files
        #[arg(long)]
        dry_run: bool,
    },
    /// Commits the rows of an earlier version as a new one
    Restore {
        #[command(flatten)]
        name: TableName,
        /// The version
        #[arg(long, value_name = "N", required_unless_present = "timestamp")]
        version: Option<u64>,
        /// The version that was the newest then, as in 2024-01-15T10:00:00Z
        #[arg(long, value_name = "TIME", conflicts_with = "version")]
        timestamp: Option<DateTime<Utc>>,
    },
}

#[derive(Subcommand)]
pub(crate) enum Component {
    /// Writes a working component, a test case, sample data and a pipeline
    New {
        /// Where to; its name is the component's
        folder: PathBuf,
        /// The language
        #[arg(long, default_value = "rust", value_parser = ["rust", "python", "js", "c"])]
        lang: String,
        /// The kind
        #[arg(long, default_value = "transformation", value_parser = ["source", "transformation", "sink", "hook"])]
        kind: String,
    },
    /// Compiles a component to FOLDER/NAME.wasm
    Build {
        /// Its folder
        #[arg(default_value = ".")]
        folder: PathBuf,
    },
    /// Runs a component's test cases in the sandbox
    Test {
        /// Its folder, or any module
        #[arg(default_value = ".")]
        module: String,
    },
    /// Prints a component's manifest, contracts, imports and digest
    Inspect {
        /// A .wasm file, its folder, std:NAME or oci://…
        module: String,
        /// How to print it
        #[arg(long, default_value = "text", ignore_case = true)]
        format: LogFormat,
        /// The same as --format json
        #[arg(long)]
        json: bool,
    },
    /// Lists the changes that would break a pipeline, and new powers; exits with 1 if there are any
    Diff {
        /// The module that pipelines use now
        old: String,
        /// The one that is to replace it
        new: String,
    },
    /// Tries a component in the sandbox, and writes the record beside it
    Vet {
        /// A .wasm file, or its folder
        module: String,
    },
    /// Signs a vetted component, and writes the signature beside it
    Sign {
        /// A .wasm file, or its folder
        module: String,
        /// The private key
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
    },
    /// Checks a component's signature; exits with 2 if it does not hold
    Verify {
        /// A .wasm file, its folder, or oci://…
        module: String,
        /// A trusted public key; may be repeated
        #[arg(long, value_name = "FILE", required = true)]
        key: Vec<PathBuf>,
        /// A revocation list to check too
        #[arg(long, visible_alias = "revocations", value_name = "FILE")]
        list: Option<PathBuf>,
    },
    /// Publishes a component with its record and signature
    Push {
        /// A .wasm file, or its folder
        module: String,
        /// oci://REGISTRY/NAME:TAG
        reference: String,
        /// Goes without TLS
        #[arg(long)]
        insecure: bool,
    },
    /// Fetches a component with its record and signature
    Pull {
        /// std:NAME or oci://…
        module: String,
        /// Where to [default: NAME.wasm]
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Goes without TLS
        #[arg(long)]
        insecure: bool,
    },
    /// Adds a component to a signed revocation list; with none, starts the list or signs it again
    Revoke {
        /// Any module, or its digest
        module: Option<String>,
        /// The private key
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
        /// The list
        #[arg(long, value_name = "FILE")]
        list: PathBuf,
        /// What tenants are told
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
        /// The public key that signed the list so far, if it is another
        #[arg(long, value_name = "FILE")]
        previous_key: Vec<PathBuf>,
    },
}

#[derive(Subcommand)]
pub(crate) enum Key {
    /// Writes NAME.key, for you alone, and NAME.pub
    Generate {
        /// The files' name
        name: PathBuf,
    },
}
