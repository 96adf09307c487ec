use std::path::PathBuf;

use airlock_engine::Job;
use chrono::NaiveDate;
use clap::Args;

use super::{size, threads};

#[derive(Args)]
pub(crate) struct File {
    /// The pipeline file
    pub(crate) file: PathBuf,
    /// Sets `environment`, and applies the overrides in `environments.NAME`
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
    /// Memory for queries and Wasm instances; beyond it they spill or fail [default: half of the
    /// machine's]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<u64>,
    /// How many threads do the work [default: one a core]
    #[arg(long, value_name = "N", value_parser = threads)]
    threads: Option<usize>,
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
    /// Backfills: runs once for each day, from this date
    #[arg(
        long,
        value_name = "YYYY-MM-DD",
        requires = "to",
        conflicts_with = "date"
    )]
    pub(crate) from: Option<NaiveDate>,
    /// The last date of the backfill, included
    #[arg(long, value_name = "YYYY-MM-DD", requires = "from")]
    pub(crate) to: Option<NaiveDate>,
    /// Only validates
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// Skips the sinks that the last run committed
    #[arg(long)]
    resume: bool,
    /// Skips the sinks that an earlier run for the same date committed with this key
    #[arg(long, value_name = "KEY", conflicts_with = "resume")]
    idempotency_key: Option<String>,
    /// Continues with the branches that do not depend on a failure
    #[arg(long)]
    no_fail_fast: bool,
    /// Starts incremental loads over, and replaces their targets' rows
    #[arg(long)]
    full_refresh: bool,
    /// Looks up the tags of oci:// modules again, and updates the lock file
    #[arg(long)]
    update_lock: bool,
    /// Runs on the cluster of this scheduler
    #[arg(long, value_name = "HOST:PORT")]
    cluster: Option<airlock_engine::Address>,
    /// Writes a report, as .json or .html; {{ ds }} in its name stands for the date
    #[arg(long, value_name = "FILE")]
    pub(crate) report: Vec<String>,
    /// Runs nothing, but tells the hooks of a killed run, whose report is on standard input
    #[arg(long, hide = true, requires = "policy")]
    pub(crate) tell_killed: bool,
}

impl File {
    pub(crate) fn job(&self) -> Job {
        let mut job = Job::new(&self.file);
        job.overrides.environment = self.env.clone();
        job.overrides.settings = self.set.clone();
        job.policy = self.policy.clone();
        job
    }
}

impl Pipeline {
    pub(crate) fn job(&self) -> Job {
        let mut job = self.file.job();
        job.date = self.date;
        job.memory = self.memory;
        job.threads = self.threads;
        job
    }
}

impl Selection {
    pub(crate) fn job(&self) -> Job {
        let mut job = self.pipeline.job();
        job.select = self.select.clone();
        job.layers = self.layer.clone();
        job
    }
}

impl Run {
    /// The date of each run; none stands for today.
    pub(crate) fn dates(&self) -> Vec<Option<NaiveDate>> {
        let Some((from, to)) = self.from.zip(self.to) else {
            return vec![self.selection.pipeline.date];
        };
        let days = from.iter_days().take_while(|day| *day <= to);
        days.map(Some).collect()
    }

    pub(crate) fn job(&self) -> Job {
        let mut job = self.selection.job();
        job.resume = self.resume;
        job.keep_going = self.no_fail_fast;
        job.full_refresh = self.full_refresh;
        job.update_lock = self.update_lock;
        job.idempotency_key = self.idempotency_key.clone();
        job.cluster = self.cluster.clone();
        job
    }
}
