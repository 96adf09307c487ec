//! What the operator has asked for, as far as confining it needs to know.

use std::path::PathBuf;

/// The kind of work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// It commits nothing.
    Reading,
    /// It changes a table.
    Upkeep,
    /// This many runs, one after another. Each has the ceilings anew.
    Runs(usize),
    /// Tasks, until it is stopped. Each has the ceilings anew.
    Executor {
        /// How many at once.
        cores: usize,
    },
}

/// One command under a policy.
#[derive(Clone, Debug)]
pub struct Assignment {
    /// The policy's file.
    pub policy: PathBuf,
    /// What is to be done.
    pub work: Work,
    /// The tenant's file, if there is one.
    pub pipeline: Option<PathBuf>,
    /// Whether the tags of its modules are looked up again.
    pub update_lock: bool,
    /// Its `--memory`.
    pub memory: Option<u64>,
    /// The port of its cluster's scheduler.
    pub scheduler_port: Option<u16>,
    /// Where its temporary files go, if not to the system's folder for them.
    pub work_folder: Option<PathBuf>,
}

impl Assignment {
    /// `work` under the policy in the file `policy`, with nothing else.
    pub fn new(policy: PathBuf, work: Work) -> Self {
        Self {
            policy,
            work,
            pipeline: None,
            update_lock: false,
            memory: None,
            scheduler_port: None,
            work_folder: None,
        }
    }

    pub(crate) fn is_executor(&self) -> bool {
        matches!(self.work, Work::Executor { .. })
    }
}
