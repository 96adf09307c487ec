//! The supervisor's side of the protocol. Each request is held to the policy again, as the worker
//! may no longer be running our code.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use airlock_distribution::Trust;
use airlock_hooks::append_audit_entry;
use airlock_pipeline::{ModuleName, Policy, Secrets};
use airlock_project::{ModuleSource, read_trust};
use airlock_report::Report;
use airlock_sandbox::Runtime;
use parking_lot::Mutex;
use serde_json::{Value as Json, json};

use crate::ceilings::Ceilings;
use crate::progress::Progress;
use crate::protocol::{Channel, Message, Reply, Request};
use crate::{Assignment, CompilerProcess, Work};

/// The span of a command's ceilings. Only an executor has others.
const WHOLE: u64 = 0;

/// Writes a run's report where the operator wants it.
pub(crate) type WriteReport = Box<dyn Fn(&Report) -> Result<(), String> + Send + Sync>;

pub(crate) struct Service {
    assignment: Assignment,
    policy: Mutex<Arc<Policy>>,
    /// As the worker was last given it.
    trust: Mutex<Trust>,
    /// An executor has none: its modules come from its clients.
    modules: Option<ModuleSource>,
    cache: Option<PathBuf>,
    write_report: WriteReport,
    runs_left: Mutex<usize>,
    pub(crate) ceilings: Mutex<Ceilings>,
    pub(crate) progress: Mutex<Progress>,
}

fn text(error: impl ToString) -> String {
    error.to_string()
}

impl Service {
    pub(crate) fn new(
        assignment: Assignment,
        policy: Policy,
        mut ceilings: Ceilings,
        cache: Option<PathBuf>,
        write_report: WriteReport,
    ) -> Self {
        if !assignment.is_executor() {
            ceilings.start(WHOLE);
        }
        let runs = match assignment.work {
            Work::Runs(count) => count,
            _ => 0,
        };
        let file = assignment.pipeline.as_deref();
        Self {
            modules: file.map(|file| ModuleSource::new(file, assignment.update_lock)),
            assignment,
            policy: Mutex::new(Arc::new(policy)),
            trust: Mutex::default(),
            cache,
            write_report,
            runs_left: Mutex::new(runs),
            ceilings: Mutex::new(ceilings),
            progress: Mutex::default(),
        }
    }

    pub(crate) fn policy(&self) -> Arc<Policy> {
        Arc::clone(&self.policy.lock())
    }

    /// Whether a run has still to end.
    pub(crate) fn awaits_report(&self) -> bool {
        *self.runs_left.lock() > 0
    }

    /// Answers until the worker ends, or says something that is no request.
    pub(crate) fn serve(&self, mut channel: Channel) {
        while let Ok(request) = channel.receive_request() {
            let reply = match self.answer(request) {
                Ok(Message { body, attachments }) => Message {
                    body: Reply::Ok(body),
                    attachments,
                },
                Err(refusal) => Reply::Err(refusal).into(),
            };
            if channel.send(&reply).is_err() {
                return;
            }
        }
    }

    fn answer(&self, mut request: Message<Request>) -> Result<Message<Json>, String> {
        let mut answer = Message::from(Json::Null);
        match request.body {
            Request::Policy => answer.body = self.reread_policy()?,
            Request::Trust => {
                let trust = read_trust(&self.policy()).map_err(text)?;
                answer.body = json!(trust);
                *self.trust.lock() = trust;
            }
            Request::Secret(path) => answer.body = self.secret(&path)?.into(),
            Request::Fetch(name) => answer.attachments = self.fetch(&name)?,
            Request::Compile => {
                let module = request.attachments.pop().unwrap_or_default();
                answer.attachments.push(self.compile(module)?);
            }
            Request::SaveLock => wait_for(self.modules()?.save_lock())?.map_err(text)?,
            Request::Audit(entry) => self.audit(entry)?,
            Request::CheckDisk => self.ceilings.lock().check_disk(0)?,
            Request::Progress(report) => self.progress.lock().report = Some(*report),
            Request::Commit { sink, state } => self.progress.lock().note_commit(sink, state),
            Request::StartTask(_) | Request::EndTask(_) if !self.assignment.is_executor() => {
                return Err("only an executor has tasks".into());
            }
            Request::StartTask(number) => self.ceilings.lock().start(number),
            Request::EndTask(number) => self.ceilings.lock().end(number),
            Request::EndRun(report) => {
                self.end_run()?;
                if let Some((mut report, history)) = report {
                    report.history = history;
                    (self.write_report)(&report)?;
                }
            }
        }
        Ok(answer)
    }

    fn reread_policy(&self) -> Result<Json, String> {
        let policy = Policy::read(&self.assignment.policy).map_err(text)?;
        let resolved = policy.resolved().clone();
        *self.policy.lock() = Arc::new(policy);
        Ok(resolved)
    }

    fn secret(&self, path: &Path) -> Result<String, String> {
        Secrets::new(Path::new("/"), Some(self.policy())).read_file(path)
    }

    fn modules(&self) -> Result<&ModuleSource, String> {
        self.modules.as_ref().ok_or("there is no pipeline".into())
    }

    /// Only a bundle that a trusted key has signed is handed over, so a link among its files cannot
    /// bring anything else across.
    fn fetch(&self, name: &str) -> Result<Vec<Vec<u8>>, String> {
        let modules = self.modules()?;
        let name = ModuleName::parse(name).ok_or("it is no module")?;
        self.policy().check_module_in(&name, modules.folder())?;
        let trust = self.trust.lock().clone();
        let bundle = wait_for(modules.fetch(&name, Some(&trust)))?.map_err(text)?;
        trust.verify(&bundle).map_err(text)?;
        let files = [Some(bundle.wasm), bundle.record, bundle.signature];
        Ok(files.into_iter().flatten().collect())
    }

    /// The code is cached under a digest that is worked out here, so the worker cannot plant any.
    fn compile(&self, module: Vec<u8>) -> Result<Vec<u8>, String> {
        let memory = match (self.assignment.memory, self.policy().run_memory) {
            (Some(stated), Some(ceiling)) => Some(stated.min(ceiling)),
            (stated, ceiling) => stated.or(ceiling),
        };
        let compiler = Arc::new(CompilerProcess { memory });
        let runtime = Runtime::with_compiler(self.cache.as_deref(), compiler).map_err(text)?;
        runtime.compile_for_other(module).map_err(text)
    }

    pub(crate) fn audit(&self, mut entry: Json) -> Result<(), String> {
        let policy = self.policy();
        let trail = policy.require.audit_trail.as_deref();
        let trail = trail.ok_or("the policy has no audit trail")?;
        let fields = entry.as_object_mut().ok_or("an entry is an object")?;
        fields.insert("tenant".into(), policy.tenant.clone().into());
        append_audit_entry(trail, &entry).map_err(text)
    }

    /// The worker gets new ceilings only as often as the operator has asked for runs.
    fn end_run(&self) -> Result<(), String> {
        let mut runs_left = self.runs_left.lock();
        *runs_left = runs_left.checked_sub(1).ok_or("no run was going on")?;
        *self.progress.lock() = Progress::default();
        if *runs_left > 0 {
            self.ceilings.lock().start(WHOLE);
        }
        Ok(())
    }
}

fn wait_for<T>(work: impl Future<Output = T>) -> Result<T, String> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    Ok(runtime.map_err(text)?.block_on(work))
}
