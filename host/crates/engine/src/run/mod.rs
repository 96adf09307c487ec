//! Running a plan.
//!
//! The graph is cut into stages (`stages`), each a sink or a shared output with the components that stream into it.
//! In each of the `rounds`, `scheduler` starts them side by side; `attempt` runs one, with retries; `flow` wires its components together.

mod attempt;
mod breaker;
mod checkpoint;
mod flow;
mod journal;
mod placement;
mod quarantine;
mod rounds;
mod scheduler;
mod site;
mod stages;
mod state;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use airlock_hocon::{Fault, format_duration};
use futures::future::OptionFuture;
use tokio_util::sync::CancellationToken;

pub(crate) use self::attempt::next_attempt;
use self::checkpoint::Checkpoint;
pub(crate) use self::checkpoint::fingerprint;
pub(crate) use self::flow::{Flow, Kept};
pub(crate) use self::journal::Journal;
pub(crate) use self::quarantine::Quarantine;
pub(crate) use self::site::Site;
use self::state::State;
use crate::cluster::Dispatcher;
use crate::hooks::Event;
use crate::plan::{Plan, Project, Purpose};
use crate::{Engine, Job, Refusal, Report};

/// A plan in motion.
pub(crate) struct Run {
    pub(crate) plan: Plan,
    pub(crate) journal: Arc<Journal>,
    /// Stops every stage that has not begun to commit.
    pub(crate) halt: CancellationToken,
    /// Whether a source has kept rows back for the next micro-batch.
    leaves_more: AtomicBool,
    cluster: Option<Dispatcher>,
}

impl Run {
    pub(crate) fn new(
        plan: Plan,
        journal: &Arc<Journal>,
        halt: &CancellationToken,
        cluster: Option<Dispatcher>,
    ) -> Arc<Self> {
        journal.planned(&plan);
        Arc::new(Self {
            plan,
            journal: Arc::clone(journal),
            halt: halt.clone(),
            leaves_more: AtomicBool::new(false),
            cluster,
        })
    }

    /// A round of `plan`, on its cluster if it has one.
    async fn connected(
        plan: Plan,
        journal: &Arc<Journal>,
        halt: &CancellationToken,
    ) -> Result<Arc<Self>, Refusal> {
        let run_id = journal.report().run_id.clone();
        let cluster = OptionFuture::from(
            plan.project
                .cluster
                .as_ref()
                .map(|address| Dispatcher::open(address, &plan, &run_id)),
        )
        .await;
        Ok(Self::new(
            plan,
            journal,
            halt,
            cluster.transpose().map_err(Fault::new)?,
        ))
    }

    /// Tells the hooks. If a required one fails, so does the run.
    pub(crate) async fn announce(&self, event: Event, component: Option<usize>) {
        if let Err(failure) = self
            .plan
            .hooks
            .announce(event, component, &self.journal)
            .await
        {
            self.journal.fail_run(&failure);
            self.halt.cancel();
        }
    }
}

pub(crate) async fn run(engine: &Engine, job: &Job) -> Result<Report, Refusal> {
    let project = Project::read(engine, job)?;
    let mut chosen = project.chosen(job);
    if project.faults.count() > 0 {
        // Planning finds the rest of them.
        return Err(Plan::make(&project, &chosen, Purpose::Validate, job, None)
            .await
            .err()
            .unwrap_or_default());
    }
    let state = State::lock(&project)?;
    let checkpoint = Checkpoint::open(&state, &project, job, &chosen).await?;
    let journal = Arc::new(Journal::new(&project, checkpoint.date()));
    let resumed = checkpoint.done(&project, &chosen);
    resumed.iter().for_each(|number| journal.resumed(*number));
    chosen.retain(|number| !resumed.contains(number));

    let time_limit = project.policy.as_ref().and_then(|policy| policy.run_time);
    let interruption = async {
        tokio::select! {
            () = job.stop.cancelled(), if !rounds::is_endless(project.pipeline.trigger) => "the run was stopped".to_owned(),
            () = tokio::time::sleep(time_limit.unwrap_or(Duration::MAX)) => {
                format!("the run went past the policy's `run_time` of {}", format_duration(time_limit.unwrap_or_default()))
            }
        }
    };
    let mut interruption = std::pin::pin!(interruption);
    let plan = tokio::select! {
        plan = Plan::make(&project, &chosen, Purpose::Run(state.spill_folder()), job, Some(checkpoint.date())) => plan?,
        reason = &mut interruption => {
            journal.fail_run(&reason);
            return Ok(journal.close());
        }
    };
    plan.project.modules.save_lock().await?;
    let run = Run::connected(plan, &journal, &CancellationToken::new()).await?;
    checkpoint.begin().map_err(Fault::new)?;
    run.announce(Event::PipelineStart, None).await;
    tokio::select! {
        () = rounds::run(&run, job, &chosen, &state, &checkpoint) => {}
        _ = async {
            run.journal.fail_run(&interruption.await);
            run.halt.cancel();
            // The scheduler ends once its stages have.
            std::future::pending::<()>().await;
        } => {}
        () = watch(&run, job) => {}
    }
    run.journal.close();
    run.announce(Event::PipelineEnd, None).await;
    let mut report = run.journal.close();
    match checkpoint
        .end(&report)
        .and_then(|()| state.remember(&report))
    {
        Ok(history) => report.history = history,
        Err(failure) => tracing::warn!("the run's state could not be saved: {failure}"),
    }
    Ok(report)
}

async fn watch(run: &Run, job: &Job) {
    let Some(watcher) = &job.watcher else {
        return std::future::pending().await;
    };
    loop {
        watcher(&run.journal.snapshot());
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
