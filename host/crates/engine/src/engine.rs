use std::path::PathBuf;
use std::sync::Arc;

use airlock_cluster::ExecutorSettings;
use airlock_dataflow::{Failure, Rows};
use airlock_hocon::{Fault, Faults as Refusal};
use airlock_pipeline::Policy;
use airlock_project::{Facilities, Project};
use airlock_report::Report;
use airlock_sandbox::Runtime;

use crate::ceilings::Deadline;
use crate::cluster::Executor;
use crate::control_tables::load_project;
use crate::drawing::Drawing;
use crate::dry_run::preview;
use crate::explain::{Explanation, explain};
use crate::job::Job;
use crate::plan::Purpose;
use crate::run::{Refused, refuse_unresolved, run, tell_killed};
use crate::test_cases::read_cases;
use crate::testing::{TestOutcome, test};
use crate::threads::{join_large_thread, new_runtime, offload, offload_rows};
use crate::validation::Validated;
use crate::warehouse::Warehouse;

/// Runs pipelines. One can serve many, side by side; clones share their compiled components.
///
/// It works on threads of its own, so any executor can await its methods. Dropping such a future
/// stops its work at once, and [`Job::stop`] stops it cleanly.
#[derive(Clone)]
pub struct Engine {
    facilities: Facilities,
}

impl Engine {
    /// An engine that caches compiled components in `AIRLOCK_CACHE_DIR`, or else in the user's
    /// cache folder.
    pub fn new() -> Result<Self, Failure> {
        let runtime =
            Runtime::new(airlock_sandbox::cache_folder().as_deref()).map_err(Failure::new)?;
        Ok(Self::with(Facilities {
            runtime,
            supervisor: None,
        }))
    }

    /// An engine that compiles in the runtime of `facilities`, and asks their supervisor.
    pub fn with(facilities: Facilities) -> Self {
        Self { facilities }
    }

    /// The job's policy, if it has one.
    pub fn policy_of(&self, job: &Job) -> Result<Option<Policy>, Refusal> {
        job.read_policy(&self.facilities)
    }

    /// Runs the job. A run that started and failed is a report too.
    pub async fn run(&self, job: &Job) -> Result<Report, Refusal> {
        self.run_with_report(job)
            .await
            .map_err(|refused| refused.faults)
    }

    /// Like [`Self::run`], with the report that the hooks of a refused run were told.
    pub async fn run_with_report(&self, job: &Job) -> Result<Report, Refused> {
        let job = job.clone();
        let facilities = self.facilities.clone();
        let work = async move || match load_project(&job, &facilities).await {
            Ok(project) => run(&project, &job).await,
            Err(faults) => Err(refuse_unresolved(&job, &facilities, faults).await),
        };
        offload(work).await.map_err(no_thread)?
    }

    /// Tells the job's hooks of the end of a run whose own process was killed, and left `report`.
    pub async fn tell_killed(&self, job: &Job, report: Report) -> Result<(), Refusal> {
        let work = async move |project: Arc<Project>, job: Job| {
            tell_killed(&project, &job, report).await;
            Ok(())
        };
        self.with_project(job, work).await
    }

    /// Loads every component and checks every contract, and writes nothing. Gives how many
    /// components would run.
    pub async fn validate(&self, job: &Job) -> Result<usize, Refusal> {
        let work = async |project: Arc<Project>, job: Job| {
            read_cases(&project);
            let chosen = job.chosen(&project);
            let validated = Validated::make(&project, &chosen, Purpose::Validate, &job, None);
            let deadline = Deadline::of(project.policy.as_deref());
            let validated = deadline.bound(validated).await?;
            Ok(validated.plan.planned().count())
        };
        self.with_project(job, work).await
    }

    /// How the job would run on this machine. Like [`Self::validate`], it writes nothing.
    pub async fn explain(&self, job: &Job) -> Result<Explanation, Refusal> {
        let work = async |project: Arc<Project>, job: Job| {
            let deadline = Deadline::of(project.policy.as_deref());
            deadline.bound(explain(&project, &job)).await
        };
        self.with_project(job, work).await
    }

    /// The output of `component`, or what a sink would write, as a stream. It runs only what that
    /// needs, and commits nothing.
    pub async fn preview(&self, job: &Job, component: &str) -> Result<Rows, Refusal> {
        let component = component.to_owned();
        let work = async move |project: Arc<Project>, job: Job| {
            let deadline = Deadline::of(project.policy.as_deref());
            let rows = deadline.bound(preview(&project, &job, &component)).await?;
            Ok(offload_rows(deadline.bound_rows(rows)))
        };
        self.with_project(job, work).await
    }

    /// Runs the pipeline's `tests`.
    pub async fn test(&self, job: &Job) -> Result<Vec<TestOutcome>, Refusal> {
        let work = async |project: Arc<Project>, job: Job| {
            let deadline = Deadline::of(project.policy.as_deref());
            deadline.bound(test(&project, &job)).await
        };
        self.with_project(job, work).await
    }

    /// Like [`Self::draw`], with the components that come from control tables, which it reads.
    pub async fn draw_all(&self, job: &Job) -> Result<Drawing, Refusal> {
        let work = async |project: Arc<Project>, _: Job| {
            project.refusal().into_result(Some(Drawing::of(&project)))
        };
        self.with_project(job, work).await
    }

    /// The pipeline's graph, for which no data and no component is opened.
    pub fn draw(&self, job: &Job) -> Result<Drawing, Refusal> {
        let work = || {
            let project = job.read_project(&self.facilities)?;
            project.refusal().into_result(Some(Drawing::of(&project)))
        };
        join_large_thread(work).map_err(no_thread)?
    }

    /// Loads the job's project and does `work` with it, both on the engine's threads.
    async fn with_project<T: Send + 'static>(
        &self,
        job: &Job,
        work: impl AsyncFnOnce(Arc<Project>, Job) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let job = job.clone();
        let facilities = self.facilities.clone();
        let load_and_work = async move || {
            let project = load_project(&job, &facilities).await?;
            work(project, job).await
        };
        offload(load_and_work).await.map_err(no_thread)?
    }

    /// Serves as an executor, under `policy`, until the process is told to stop. Each task keeps to
    /// one thread, as each core has a task.
    pub async fn serve_executor(
        &self,
        mut settings: ExecutorSettings,
        policy: Option<PathBuf>,
    ) -> Result<(), Failure> {
        let job = Job {
            policy: policy.clone(),
            ..Job::default()
        };
        let first = job.read_policy(&self.facilities).map_err(Failure::new)?;
        if let Some(run_memory) = first.and_then(|policy| policy.run_memory) {
            // Half of it is for the tasks' components, and half for their SQL.
            let allowed = run_memory.saturating_mul(2 * settings.cores as u64);
            settings.memory = settings.memory.min(allowed);
        }
        let threads = new_runtime(Some(settings.cores))?;
        // They last as long as the process.
        let threads = Box::leak(Box::new(threads)).handle().clone();
        let worker = Executor::new(self.facilities.clone(), policy, &settings, threads);
        airlock_cluster::serve_executor(settings, Arc::new(worker)).await
    }

    /// The tables in the folder, or under the URL, `place`, within the job's memory and policy. The
    /// job's file is not read.
    pub fn warehouse_at(&self, place: &str, job: &Job) -> Result<Warehouse, Refusal> {
        let policy = job.read_policy(&self.facilities)?;
        let faults = Refusal::default();
        let memory = airlock_project::memory_within(job.memory, policy.as_ref(), &faults);
        let warehouse = Warehouse::within(place, memory, policy.map(Arc::new));
        faults.into_result(Some(warehouse.map_err(Fault::new)?))
    }

    /// The tables of the job's `catalog`.
    pub fn warehouse_of(&self, job: &Job) -> Result<Warehouse, Refusal> {
        let work = || {
            let project = job.read_project(&self.facilities)?;
            let warehouse = Warehouse::of(&project).map_err(Fault::new)?;
            project.refusal().into_result(Some(warehouse))
        };
        join_large_thread(work).map_err(no_thread)?
    }
}

fn no_thread(error: std::io::Error) -> Refusal {
    Fault::new(format!("cannot start a thread: {error}")).into()
}
