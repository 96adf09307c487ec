use std::path::PathBuf;
use std::time::Duration;

use airlock_engine::Job;
use chrono::{DateTime, Utc};
use clap::{Args, Subcommand};

use super::{RowFormat, duration, size};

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
    env: Option<String>,
    /// Overrides a key of that pipeline, before substitutions resolve
    #[arg(long, value_name = "KEY=VALUE", requires = "pipeline")]
    set: Vec<String>,
    /// Memory for the work; beyond it, it spills or fails [default: half of the machine's]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<u64>,
    /// The operator's policy: all that it does not allow is refused
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
}

impl Tables {
    /// Its file is empty unless there is a `--pipeline`.
    pub(crate) fn job(&self) -> Job {
        let mut job = Job::new(self.pipeline.clone().unwrap_or_default());
        job.overrides.environment = self.env.clone();
        job.overrides.settings = self.set.clone();
        job.memory = self.memory;
        job.policy = self.policy.clone();
        job
    }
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
        /// How many commits to list
        #[arg(long, value_name = "N")]
        limit: Option<u64>,
        /// How to print them
        #[arg(long, default_value = "table", ignore_case = true)]
        format: RowFormat,
    },
    /// Compacts small files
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
        /// Allows a shorter retention than the table's own setting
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

impl Table {
    pub(crate) fn name(&self) -> &TableName {
        match self {
            Self::History { name, .. }
            | Self::Optimize { name, .. }
            | Self::Vacuum { name, .. }
            | Self::Restore { name, .. } => name,
        }
    }
}
