//! The worker's side of the protocol.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use airlock_dataflow::{Context, Failure, Result};
use airlock_distribution::{Bundle, Trust};
use airlock_hocon::{Fault, Faults};
use airlock_pipeline::{ModuleName, Policy, SecretFiles};
use airlock_project::{CommitState, Facilities, Supervisor};
use airlock_report::Report;
use airlock_sandbox::{Compiler, Error, Runtime};
use parking_lot::Mutex;
use serde_json::Value as Json;

use crate::protocol::{Channel, Message, Request};

/// The way from a confined process to its supervisor.
#[derive(Debug)]
pub struct Link {
    /// Fetching and compiling have a channel of their own, so that they hold nothing else up.
    pub(crate) slow: Mutex<Channel>,
    pub(crate) quick: Mutex<Channel>,
    /// As it was when the process was confined.
    pub(crate) policy: Policy,
    /// An executor outlives changes to its policy.
    pub(crate) rereads_policy: bool,
    /// The cache folder, if its compiled code can be relied on.
    pub(crate) cache: Option<PathBuf>,
    pub(crate) tasks_started: AtomicU64,
}

impl Link {
    /// What an engine in this process works with.
    pub fn facilities(self: &Arc<Self>) -> Result<Facilities> {
        let runtime = Runtime::with_compiler(self.cache.as_deref(), Arc::clone(self) as _);
        Ok(Facilities {
            runtime: runtime.map_err(Failure::new)?,
            supervisor: Some(Arc::clone(self) as _),
        })
    }

    /// Tells that a run has ended, and has its `report` written. One that was refused has none.
    pub fn end_run(&self, report: Option<&Report>) -> Result<()> {
        let report = report.map(|report| (Box::new(report.clone()), report.history.clone()));
        self.ask(Request::EndRun(report)).map(drop)
    }

    fn exchange(channel: &Mutex<Channel>, request: &Message<Request>) -> Result<Message<Json>> {
        let mut channel = channel.lock();
        let reply = channel.send(request).and_then(|()| channel.receive_reply());
        let reply = reply.at("the supervisor does not answer")?;
        Ok(Message {
            body: reply.body.map_err(Failure::new)?,
            attachments: reply.attachments,
        })
    }

    fn ask(&self, request: Request) -> Result<Json> {
        Self::exchange(&self.quick, &request.into()).map(|reply| reply.body)
    }

    /// For what needs no answer. If the supervisor is gone, this process is about to be too.
    fn tell(&self, request: Request) {
        let _ = self.ask(request);
    }
}

impl SecretFiles for Link {
    fn secret(&self, path: &Path) -> Result<String, String> {
        let secret = self.ask(Request::Secret(path.to_owned()));
        let secret = secret.map_err(|failure| failure.message)?;
        serde_json::from_value(secret).map_err(|error| error.to_string())
    }
}

impl Supervisor for Link {
    fn policy(&self) -> Result<Policy, Faults> {
        if !self.rereads_policy {
            return Ok(self.policy.clone());
        }
        let resolved = self.ask(Request::Policy).map_err(Fault::new)?;
        Policy::from_resolved(&resolved, self.policy.file())
    }

    fn trust(&self) -> Result<Trust> {
        serde_json::from_value(self.ask(Request::Trust)?).at("the trusted keys")
    }

    fn fetch(&self, module: &ModuleName) -> Result<Bundle> {
        let reply = Self::exchange(&self.slow, &Request::Fetch(module.to_string()).into())?;
        let mut files = reply.attachments.into_iter();
        let mut bundle = Bundle::of(files.next().unwrap_or_default());
        bundle.record = files.next();
        bundle.signature = files.next();
        Ok(bundle)
    }

    fn save_lock(&self) -> Result<()> {
        Self::exchange(&self.slow, &Request::SaveLock.into()).map(drop)
    }

    fn audit(&self, entry: Json) -> Result<()> {
        self.ask(Request::Audit(entry)).map(drop)
    }

    fn check_disk(&self) -> Result<()> {
        self.ask(Request::CheckDisk).map(drop)
    }

    fn progress(&self, report: &Report) {
        self.tell(Request::Progress(Box::new(report.clone())));
    }

    fn commit(&self, sink: &str, state: CommitState) {
        let sink = sink.to_owned();
        self.tell(Request::Commit { sink, state });
    }

    fn start_task(self: Arc<Self>) -> Box<dyn Send + Sync> {
        let number = self.tasks_started.fetch_add(1, Ordering::Relaxed);
        self.tell(Request::StartTask(number));
        Box::new(RunningTask { link: self, number })
    }
}

struct RunningTask {
    link: Arc<Link>,
    number: u64,
}

impl Drop for RunningTask {
    fn drop(&mut self) {
        self.link.tell(Request::EndTask(self.number));
    }
}

// SAFETY: the supervisor is this same program, and answers with what its own compiler has made.
unsafe impl Compiler for Link {
    fn compile(&self, bytes: Vec<u8>) -> Result<Vec<u8>, Error> {
        let request = Message {
            body: Request::Compile,
            attachments: vec![bytes],
        };
        let reply = Self::exchange(&self.slow, &request);
        let mut reply = reply.map_err(|failure| Error::NotCompiled(failure.message))?;
        let code = reply.attachments.pop();
        code.ok_or_else(|| io::Error::from(io::ErrorKind::UnexpectedEof).into())
    }

    fn fills_cache(&self) -> bool {
        true
    }
}
